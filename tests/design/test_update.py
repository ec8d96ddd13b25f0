"""`update` against conditioning afresh on all the rows."""

import jax
import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.local_scale import Smoothing
from tfield_jax.solvers import dense

RANDOM = np.random.default_rng(0)
X, NEW = RANDOM.random((460, 2)), RANDOM.random((7, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.05 * RANDOM.standard_normal(460)
FIELD = tj.Field(tj.kernels.Matern52([0.4, 0.7]), 0.01, trend="linear")


def answers(posterior, new=NEW, **where):
    prediction, left_out = posterior.predict(new, **where), posterior.leave_one_out()
    coefficients = posterior.coefficients
    return [
        *prediction.interval(),
        *left_out.interval(),
        posterior.log_marginal_likelihood,
        coefficients.loc,
        coefficients.scale,
    ]


def assert_alike(found, expected, tolerance=1e-8):
    for a, b in zip(found, expected, strict=True):
        np.testing.assert_allclose(a, b, rtol=tolerance, atol=tolerance)


@pytest.fixture
def factorised(monkeypatch):
    """The size of each matrix that is factorised whole."""
    sizes, original = [], dense._factorise

    def counted(bands, noise):
        sizes.append(len(noise))
        return original(bands, noise)

    monkeypatch.setattr(dense, "_factorise", counted)
    return sizes


@pytest.mark.parametrize("first", [20, 430])
def test_rows_added_singly_and_together_need_no_new_factor(first, factorised):
    start = FIELD.condition(X[:first], Y[:first])
    one = start.update(X[first], Y[first])
    other = start.update(X[-1], Y[-1])
    more = one.update(X[first + 1 : first + 9], Y[first + 1 : first + 9])
    assert factorised == [first]
    cases = [(start, range(first)), (one, range(first + 1)), (more, range(first + 9))]
    for posterior, rows in [*cases, (other, [*range(first), -1])]:
        assert_alike(answers(posterior), answers(FIELD.condition(X[rows], Y[rows])))


def test_a_large_factor_is_shared_and_serves_maps_programs_and_files(x64, tmp_path):
    start, afresh = FIELD.condition(X[:-2], Y[:-2]), FIELD.condition(X, Y)
    updated = start.update(X[-2], Y[-2]).update(X[-1], Y[-1])
    assert np.shares_memory(updated.factor.leading, start.factor.leading)
    grid = np.random.default_rng(1).random((6000, 2))
    np.testing.assert_allclose(updated.predict(grid).scale, afresh.predict(grid).scale, 2e-3)
    traced = jax.jit(lambda posterior: posterior.predict(NEW).loc)(updated)
    np.testing.assert_allclose(traced, afresh.predict(NEW).loc, atol=1e-8)
    tj.save(updated, tmp_path / "model.tfield")
    assert_alike(answers(tj.load(tmp_path / "model.tfield")), answers(afresh))


@pytest.mark.parametrize(
    "field",
    [
        tj.Field("matern32", transform="log", trend="quadratic", scale_prior=(3, 1)),
        tj.Field(tj.kernels.Exponential(80.0), lonlat=True, trend="linear"),
        tj.Field(tj.kernels.Exponential([80.0, 30.0], azimuth=20), lonlat=True),
        pytest.param(tj.Field("matern32", neighbours=8), marks=pytest.mark.slow),
    ],
)
def test_every_kind_of_field_takes_frames_covariates_and_errors(field):
    table = pd.DataFrame({"a": X[:30, 0], "b": X[:30, 1], "depth": X[30:60, 0]})
    y, errors = np.exp(Y[:30]), 0.5 + X[60:90, 0]

    def conditioned(rows):
        given = {"covariates": table[["depth"]][:rows], "error_variances": errors[:rows]}
        return field.condition(table[["a", "b"]][:rows], y[:rows], **given)

    later = table[["depth", "b", "a"]][24:]
    updated = (
        conditioned(24).labelled(value="zinc").update(later, y[24:], error_variances=errors[24:])
    )
    assert_alike(answers(updated, table + 0.01), answers(conditioned(30), table + 0.01))
    assert updated.schema.value == "zinc"


def kriged(case):
    x, y = X[:40], Y[:40].copy()
    if case == "warp":
        return tj.krige(x, np.exp(2 * y)), np.exp(2 * Y[40:44]), {}
    if case == "local scale and wild value":
        x, y = X[:90], Y[:90] + 0.5 * (X[:90, 0] > 0.7) * np.random.default_rng(1).normal(size=90)
        y[3] = 60
        with pytest.warns(tj.TFieldWarning, match="treated as an outlier"):
            posterior = tj.krige(x, y, average=False)
        assert posterior.adaptation.varies
        return posterior, Y[40:44], {}
    if case == "errors":
        return tj.krige(x, y, error_sd=0.05), Y[40:44], {"error_sd": [0.1, 0.2, 0.1, 0]}
    return tj.krige(x, np.maximum(y, 0), average=False), np.array([0, 0.5, 0, 1]), {}


@pytest.mark.parametrize(
    "case",
    [
        "local scale and wild value",
        "floor",
        *(pytest.param(case, marks=pytest.mark.slow) for case in ("warp", "errors")),
    ],
)
def test_what_krige_chose_is_laid_out_as_for_all_the_rows(case, factorised, tmp_path):
    start, y, options = kriged(case)
    factorised.clear()
    updated = start.update(X[40:44] + 0.01, y, **options)
    assert not factorised
    tj.save(updated, tmp_path / "model.tfield")  # a file holds no factor
    assert_alike(answers(updated), answers(tj.load(tmp_path / "model.tfield")))
    undone = updated.without(len(start.y) + np.arange(4))
    assert_alike(answers(undone), answers(start), 1e-7)


def test_heavy_tails_alone_are_carried_over_without_the_host(x64):
    heavy = Choices(smoothing=Smoothing(0, 1.0, 4.0, 0.8))
    start, afresh = (FIELD.condition(X[:rows], Y[:rows]).adapted(heavy) for rows in (20, 21))
    assert_alike(answers(start.update(X[20], Y[20])), answers(afresh))
    traced = jax.jit(lambda y: start.update(X[20], y).predict(NEW).scale)(Y[20])
    np.testing.assert_allclose(traced, afresh.predict(NEW).scale, 1e-8)


def test_members_are_weighed_by_how_well_they_foresaw_the_row():
    start = tj.krige(X[:15], Y[:15], transform=None)
    foresight = [member.predict(X[15]).log_prob(Y[15])[0] for member in start.components]
    expected = start.weights * np.exp(start.tempering * np.array(foresight))
    np.testing.assert_allclose(start.update(X[15], Y[15]).weights, expected / expected.sum(), 1e-8)


def test_a_censored_row_moves_the_field_as_its_side_of_the_limit_does():
    start = tj.krige(
        X[:25], Y[:25], error_sd=1e-6, transform=None, average=False, local_scale=False
    )
    place = [0.5, 1.3]
    before = start.predict(place)
    after = start.update(place, before.loc, censored=True).predict(place, latent=True)
    share = (start.predict(place, latent=True).scale / before.scale) ** 2
    half_normal = before.loc - share * before.scale * np.sqrt(2 / np.pi)
    np.testing.assert_allclose(after.loc, half_normal, atol=1e-3)


def test_gaps_and_repeats_count_as_they_do_in_condition():
    exact = tj.Field("matern32", nugget=0)
    start = exact.condition(X[:10], Y[:10])
    with pytest.warns(tj.TFieldWarning, match="1 of 2 rows with a missing value: row 0"):
        assert len(start.update(X[10:12], [np.nan, Y[11]]).y) == 11
    with pytest.warns(tj.TFieldWarning, match="count once"):
        assert_alike(answers(start.update(X[3], Y[3])), answers(start))
    with pytest.raises(tj.InputError, match=r"row 3 of the earlier data and 9 in row 0"):
        start.update(X[3], 9)
    rows = [*range(10), 3]
    noisy = FIELD.condition(X[:10], Y[:10]).update(X[3], Y[3])
    assert_alike(answers(noisy), answers(FIELD.condition(X[rows], Y[rows])))


def test_jitter_is_announced_once():
    field = tj.Field(tj.kernels.Gaussian(0.5), nugget=0)
    with pytest.warns(tj.TFieldWarning, match="jitter"):
        near = field.condition(X[:8], Y[:8]).update(X[0] + 1e-12, Y[0])
    assert np.isfinite(near.update(X[9], Y[9]).predict(NEW).scale).all()


def test_a_negative_value_lifts_a_guessed_floor_and_is_refused_by_a_firm_one():
    options = {"kernel": "matern32", "average": False}
    lifted = tj.krige(X[:20], Y[:20] + 1.2, **options).update([0.9, 0.1], -1.0)
    assert lifted.predict([0.9, 0.1]).quantile(0.01) < 0
    firm = tj.krige(X[:20], Y[:20] + 1.2, floor=0, **options)
    with pytest.raises(tj.InputError, match="beyond the floor"):
        firm.update([0.9, 0.1], -1.0)
    with pytest.raises(tj.InputError, match="no censored values"):
        firm.update([0.9, 0.1], 1.0, censored=True)


@pytest.mark.parametrize(
    ("x", "y", "message"),
    [(X[:2], 1.0, "each of 2 rows"), (np.ones(3), 1.0, "same columns"), (X[0], np.inf, "infinite")],
)
def test_bad_rows_are_refused(x, y, message):
    with pytest.raises(tj.InputError, match=message):
        FIELD.condition(X[:10], Y[:10]).update(x, y)


def test_bounds_stay():
    field = tj.Field("matern32")
    updated = tj.bounded(field.condition(X[:6], Y[:6]), scale=(0, 2)).update(X[6], Y[6])
    afresh = tj.bounded(field.condition(X[:7], Y[:7]), scale=(0, 2))
    np.testing.assert_allclose(updated.predict(NEW).sd, afresh.predict(NEW).sd, 1e-8)


@pytest.mark.parametrize("averaged", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_transforms_give_the_plain_answer_and_its_slope(averaged, x64):
    start = FIELD.condition(X[:12], Y[:12])
    if averaged:
        start = tj.krige(X[:12], np.exp(2 * Y[:12]), local_scale=False)

    def chance(posterior, row):
        return posterior.update(row[:2], row[2]).predict(NEW[0]).sf(1.0)[0]

    rows, step = np.array([[0.3, 0.4, 1.0], [0.8, 0.1, 0.2]]), 1e-6 * np.ones(3)
    both = jax.jit(jax.vmap(jax.value_and_grad(chance, 1), (None, 0)))
    for row, value, slope in zip(rows, *both(start, rows), strict=True):
        assert value == pytest.approx(chance(start, row), abs=1e-9)
        rise = chance(start, row + step) - chance(start, row - step)
        assert slope @ step == pytest.approx(rise / 2, rel=1e-4)


def test_a_traced_gap_counts_for_nothing_then_or_later(x64):
    start = FIELD.condition(X[:12], Y[:12])
    gapped = jax.jit(start.update)(X[12:14], np.array([np.nan, Y[13]]))
    rows = [*range(12), 13, 14]
    assert_alike(answers(gapped.update(X[14], Y[14])), answers(FIELD.condition(X[rows], Y[rows])))


def test_choices_that_need_the_host_say_so():
    start = kriged("local scale and wild value")[0]
    with pytest.raises(tj.InputError, match="local_scale=False"):
        jax.jit(start.update)(X[0] + 0.1, 1.0)


def test_dates_and_categories_are_read_as_at_the_fit():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(50 * X[:20, 1]), "D")
    x, soil = (
        pd.DataFrame({"east": X[:20, 0], "day": days}),
        pd.DataFrame({"soil": list("abcd" * 5)}),
    )
    field = tj.Field(tj.kernels.Matern32([0.4, 20]))
    table = x.join(soil)
    updated = field.condition(x[:18], Y[:18], covariates=soil[:18]).update(table[18:], Y[18:20])
    afresh = field.condition(x, Y[:20], covariates=soil)
    assert_alike(answers(updated, table), answers(afresh, table))
