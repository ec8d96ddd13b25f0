import copy
import pickle

import jax
import numpy as np
import pytest

import tfield_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore:.*limit:tfield_jax.TFieldWarning")


def levels(x, values, new=None, **options):
    posterior = tj.fit(tj.WishartField(**options), x, values).posterior
    return tj.return_levels(posterior, 100, new).level


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_units_and_origins_do_not_matter(net, factor):
    moved = [x * 1000 + [5e5, 5e6] for x in (net.x, net.new)]
    found = levels(moved[0], net.rain * factor, moved[1])
    np.testing.assert_allclose(found / factor, levels(net.x, net.rain, net.new), rtol=1e-3)


def test_negative_values_need_no_option_and_shift_with_the_data(net):
    found = levels(net.x, net.values - 1e6)
    np.testing.assert_allclose(found + 1e6, levels(net.x, net.values - 10) + 10, rtol=1e-3)


def test_sites_a_metre_apart_in_float32(net, known):
    expected = known().condition(net.x, net.values).predict(net.new)
    with tj.precision("float32"):
        found = known().condition(net.x + 5e6, net.values).predict(net.new + 5e6)
    np.testing.assert_allclose(found.interval(), expected.interval(), rtol=1e-4)


def test_longitude_conventions_agree(net, known):
    x, new = (points / 100 + [179.5, 60] for points in (net.x, net.new))
    model = known(lonlat=True, mean=None, trend="linear")
    wrapped = np.where(x > 180, x - 360, x)
    found = [model.condition(sites, net.values).predict(new).loc for sites in (x, wrapped)]
    np.testing.assert_allclose(*found)
    with pytest.raises(tj.InputError, match="projected"):
        model.condition(net.x * 1e4, net.values)


def test_a_smooth_kernel_over_the_globe_and_its_poles(known):
    random = np.random.default_rng(0)
    x = np.column_stack([random.uniform(0, 360, 200), random.uniform(-90, 90, 200)])
    model = tj.WishartField(tj.kernels.Gaussian(1e4), lonlat=True, transform=None)
    posterior = model.condition(x, random.normal(size=(5, 200)))
    levels = tj.return_levels(posterior, 100, [[0, 90], [123, 90], [-180, 0], [180, 0]]).level
    np.testing.assert_allclose(levels[::2], levels[1::2], equal_nan=False)


def test_whole_numbers_on_a_transect(net, known):
    x, values = (net.x * [1, 0]).round(), net.values.round()
    with pytest.warns(tj.TFieldWarning, match="Left out of the trend"):
        whole, real = (
            known(mean=None, trend="linear").condition(x.astype(kind), values.astype(kind))
            for kind in (int, float)
        )
    np.testing.assert_allclose(
        whole.predict([[5, 0]]).interval(), real.predict([[5, 0]]).interval()
    )


def test_a_stuck_gauge_and_a_wild_value_leave_the_rest_usable(net):
    spoilt = changed(changed(net.rain, (..., 0), 40.0), (3, 5), 4000.0)
    with pytest.warns(tj.TFieldWarning, match="4000 at site 5 in year 3"):
        ratios = levels(net.x, spoilt) / levels(net.x, net.rain)
    assert 0.7 < np.median(ratios) < 2


def test_too_many_sites_are_refused_before_any_allocation():
    with pytest.raises(tj.InputError, match="100,000"):
        tj.fit(tj.WishartField(), np.zeros((100_000, 2)), np.ones((2, 100_000)))


def test_two_sites_at_one_place(net, known):
    x = changed(net.x, 1, net.x[0])
    assert np.isfinite(levels(x, net.rain, x[:2])).all()
    assert np.isfinite(levels(x, changed(net.rain, (..., 1), net.rain[:, 0]), x[:2])).all()
    with pytest.raises(tj.InputError, match="Sites 0, 1 are at one place"):
        known(nugget=0).condition(x, net.values)


def test_predictions_at_a_gauge_are_finite_with_no_nugget(net, known):
    posterior = known(nugget=0).condition(net.x, net.values)
    np.testing.assert_allclose(posterior.predict(net.x).interval(), posterior.predict().interval())
    np.testing.assert_allclose(
        posterior.predict(net.x, year=2).interval(), [net.values[2]] * 2, atol=1e-5
    )


def test_a_singular_kernel_gets_jitter_and_says_so(net):
    model = tj.WishartField(tj.kernels.Gaussian(1e5), nugget=0, transform=None)
    with pytest.warns(tj.TFieldWarning, match="added to the nugget"):
        posterior = model.condition(net.x, net.values)
    assert np.isfinite(posterior.simulate(jax.random.key(0), net.new, draws=3)).all()


def test_independent_gaussian_sites_run_to_named_limits(net):
    values = np.exp(np.random.default_rng(1).normal(size=(20, 12)))
    with pytest.warns(tj.TFieldWarning, match="limit"):
        result = tj.fit(tj.WishartField(), net.x, values)
    assert "Gaussian" in result.message


def test_redundant_terms_are_left_out(net, known):
    twice = {"a": net.x[:, 0] ** 2, "b": net.x[:, 0] ** 2}
    with pytest.warns(tj.TFieldWarning, match="Left out of the trend.*b"):
        posterior = known(mean=None).condition(net.x, net.values, covariates=twice)
    assert posterior.coefficients["b"] == 0


def test_an_empty_site_is_left_out_and_an_empty_target_stays_in_its_row(net, known):
    x, values = np.vstack([net.x, [np.nan, 0]]), np.column_stack([net.values, np.full(20, np.nan)])
    with pytest.warns(tj.TFieldWarning, match="1 of 13 sites with no data: 12"):
        posterior = known().condition(x, values)
    found = tj.return_levels(posterior, 10, changed(net.new, (1, 0), np.nan))
    assert np.isnan(found.upper).tolist() == np.isnan(found.level).tolist() == [0, 1, 0, 0]
    assert tj.return_levels(posterior, [10, 20], np.zeros((0, 2))).level.shape == (2, 0)
    assert posterior.predict([3, 4]).shape == (1,)


def test_a_missing_value_code_is_named(net, known):
    with pytest.warns(tj.TFieldWarning, match="-999"):
        known().condition(net.x, changed(net.values, (2, 3), -999))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (changed(x, (4, 0), np.nan), y), "No coordinates for site 4"),
        (lambda x, y: (x, y[:1]), "single year"),
        (lambda x, y: (x[:1], y[:4, :1]), "at least 5 measured years"),
        (lambda x, y: (x, changed(y, (..., 5), 0)), "Every value at site 5 is 0"),
        (lambda x, y: (x, changed(y, (3, 5), np.inf)), "infinite"),
        (lambda x, y: (x, y.T), "a column for each of the 12 sites"),
        (lambda x, y: (x, 0 * y + 3), "no spread"),
        (lambda x, y: (x, y * np.nan), "nothing but gaps"),
    ],
)
def test_bad_data_are_named(net, spoil, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(tj.WishartField(), *spoil(net.x, net.rain))


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda p: tj.return_levels(p, [10, 1]), "period"),
        (lambda p: tj.exceedance(p, period=0.5), "period"),
        (lambda p: tj.exceedance(p, period=10, at_least=13), "at least 13 of 12 sites"),
        (lambda p: tj.exceedance(p), "either a period"),
        (lambda p: p.predict(sites=["x"]), "no site 'x'"),
        (lambda p: p.predict(sites=[1, 1]), "listed twice"),
        (lambda p: p.model.condition(p.network.x, p.values, years=[7] * 20), "Year 7 is repeated"),
        (
            lambda p: tj.WishartField(trend="quadratic").condition(
                p.points[:4], p.values[:, :4] + 50
            ),
            "at least 6 sites",
        ),
        (lambda p: tj.WishartField(df=0), "df must be"),
    ],
)
def test_bad_questions_are_named(net, known, ask, message):
    with pytest.raises(tj.InputError, match=message):
        ask(known().condition(net.x, net.values))


def test_copies_and_saved_models_give_the_same_answers(net, tmp_path):
    model = tj.WishartField(trend="spline", year_df=9.0)
    posterior = model.condition(net.x, np.exp(net.gappy / 6), time_covariates=np.arange(20.0))
    tj.save(posterior, tmp_path / "model.tfield")
    copies = [copy.deepcopy(posterior), pickle.loads(pickle.dumps(posterior))]
    for other in [*copies, tj.load(tmp_path / "model.tfield")]:
        found, expected = (tj.return_levels(p, 100, net.new, year=30) for p in (other, posterior))
        np.testing.assert_allclose([found.level, found.upper], [expected.level, expected.upper])
        assert other.summary() == posterior.summary()


def test_a_second_fit_and_more_predictions_compile_nothing(net, caplog):
    levels(net.x, net.rain, net.new)
    with jax.log_compiles():
        levels(net.x + 1, net.rain[::-1], net.new[:2])
    assert not [record for record in caplog.records if "Compiling" in record.message]
