"""Gauges' own curves: one gauge alone, unlike gauges, and one answer to every question."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import tfield_jax as tj
from tfield_jax.core.errors import collecting_notes
from tfield_jax.models.wishart.frequency_curves import unskewed
from tfield_jax.models.wishart.pooling import pooled

GEV = stats.genextreme(-0.1, 45, 14)
PEAKS = GEV.rvs(30, random_state=0)
SPREADS = np.geomspace(0.1, 0.6, 12)


def as_fitted(x, values, model=None, **options):
    """What `fit` gives, with the search's starting point for its optimum: nothing is compiled."""
    model, network = (model or tj.WishartField()).prepare(x, values, **options)
    return model.posterior_after_fit(network, None)


@pytest.fixture(scope="module")
def alone():
    return tj.fit(tj.WishartField(), None, pd.Series(PEAKS, range(1991, 2021), name="peak"))


@pytest.fixture(scope="module")
def unlike(net):
    logs = np.random.default_rng(0).normal(size=(40, 12)) * SPREADS
    return as_fitted(net.x, 30 * np.exp(logs), tj.WishartField(nugget=3.0, scale=0.18, year_df=15))


def test_one_gauge_needs_no_coordinates_and_is_saved_whole(alone, tmp_path):
    assert alone.converged
    assert list(alone.intervals()) == ["scale", "coefficients"]
    assert "one gauge" in alone.posterior.summary()
    assert "nugget" not in alone.posterior.summary()
    tj.save(alone.posterior, tmp_path / "gauge.tfield")
    found, again = (
        tj.return_levels(p, [10, 100])
        for p in (alone.posterior, tj.load(tmp_path / "gauge.tfield"))
    )
    assert np.all((GEV.isf([0.1, 0.01]) > found.lower.T) & (GEV.isf([0.1, 0.01]) < found.upper.T))
    np.testing.assert_array_equal([found.level, found.upper], [again.level, again.upper])


@pytest.mark.parametrize(("x", "values"), [([3.0, 4.0], PEAKS), ([[3.0, 4.0]], PEAKS[:, None])])
def test_a_position_changes_nothing_for_one_gauge(alone, x, values):
    found, expected = (tj.return_levels(p, 100) for p in (as_fitted(x, values), alone.posterior))
    np.testing.assert_allclose([found.level, found.upper], [expected.level, expected.upper], 0.01)


@pytest.mark.parametrize(("shape", "ratio"), [(-0.1, 3), (0.3, 3), (0.3, 50)])
def test_one_gauges_intervals_hold_the_true_level(shape, ratio):
    law = stats.genextreme(-shape, ratio)
    found = [
        tj.return_levels(as_fitted(None, record), 100, level=0.9)
        for record in law.rvs((40, 30), random_state=1)
    ]
    assert np.mean([f.lower < law.isf(0.01) < f.upper for f in found]) >= 0.8
    assert np.median([(f.upper - ratio) / (law.isf(0.01) - ratio) for f in found]) < 2.5


def test_sites_with_no_coordinates_share_one_correlation(net):
    posterior = as_fitted(None, net.rain, tj.WishartField(nugget=2.0, scale=0.2))
    matrix = posterior.prior_scale_matrix
    assert np.ptp(matrix[np.triu_indices(12, 1)]) == pytest.approx(0, abs=1e-9)
    assert posterior.model.unidentified(posterior.network) == ("length_scale",)
    assert 0.8 < tj.validate(posterior).coverage <= 1
    with pytest.raises(tj.InputError, match="no coordinates"):
        posterior.predict(net.new)
    with pytest.raises(tj.InputError, match="linear trend needs coordinates"):
        tj.WishartField(trend="linear").condition(None, net.rain)


def test_unlike_gauges_keep_their_own_spreads(unlike):
    def error(posterior):
        return np.abs(np.log(tj.return_levels(posterior, 20).level / 30) - 1.645 * SPREADS).mean()

    assert error(unlike) < 0.6 * error(dataclasses.replace(unlike, curves=None))


def test_the_depth_of_a_dry_year_hardly_moves_the_floods():
    driest = PEAKS.argmin()
    levels = [
        tj.return_levels(as_fitted(None, np.where(np.arange(30) == driest, dry, PEAKS)), 100).median
        for dry in (24.0, 19.0)
    ]
    assert levels[1] == pytest.approx(levels[0], rel=0.02)


def test_every_question_follows_the_curves(unlike):
    levels, year = tj.return_levels(unlike, 50).level, unlike.predict()
    np.testing.assert_allclose(tj.analysis.return_period(unlike, levels), 50)
    np.testing.assert_allclose(year[3:5].sf(levels[3:5]), 0.02)
    np.testing.assert_allclose(unlike.predict(sites=[7, 2]).sf(levels[[7, 2]]), 0.02)
    np.testing.assert_allclose(unlike.predict_joint(data_units=True).marginals.sf(levels), 0.02)
    passed = unlike.simulate(jax.random.key(0), draws=40_000) > levels
    np.testing.assert_allclose(passed.mean(axis=0), 0.02, rtol=0.15)
    for asked in ({"period": 50}, {"threshold": levels}):
        chance = tj.exceedance(unlike, **asked).probability
        assert chance == pytest.approx(passed.any(axis=1).mean(), rel=0.05)
    common = tj.analysis.joint_return_level(unlike, 20, common=True)
    np.testing.assert_allclose(common.levels, common.value)
    assert tj.exceedance(unlike, threshold=common.value).period == pytest.approx(20, rel=0.05)


def test_a_curve_is_a_law_with_a_density(unlike):
    year, values = unlike.predict()[11], np.geomspace(5, 300, 4001)
    area = integrate.trapezoid(np.exp(year.log_prob(values)), values)
    assert area == pytest.approx(np.ptp(year.cdf(values)), rel=1e-3)
    np.testing.assert_array_equal(year.cdf([-1, 0, np.inf]), [0, 0, 1])
    np.testing.assert_array_equal(year.quantile([0, 1]), [0, np.inf])
    assert np.all(np.diff(tj.return_levels(unlike, np.geomspace(1.01, 1e6, 50)).level, axis=0) > 0)


def test_a_traced_year_takes_the_curve_only_in_the_future(unlike):
    found = jax.jit(jax.vmap(lambda year: unlike.predict(year=year).median))(np.array([3.0, 99]))
    np.testing.assert_allclose(found, [unlike.values[3], unlike.predict().median], rtol=1e-4)


def test_minima_mirror_maxima(net):
    high = tj.return_levels(as_fitted(net.x, net.values - 10), 50)
    low = tj.return_levels(as_fitted(net.x, 10 - net.values, tj.WishartField(minima=True)), 50)
    np.testing.assert_allclose([high.level, high.upper], [-low.level, -low.lower], rtol=1e-6)


def test_a_curve_moves_with_a_trend_over_time():
    years = np.arange(30.0)
    posterior = as_fitted(None, PEAKS * np.exp(0.05 * years), time_covariates=years)
    early, late, far = (tj.return_levels(posterior, 10, year=year) for year in (5, 25, 100))
    assert late.median / early.median == pytest.approx(np.e, rel=0.2)
    assert far.upper / far.lower > 2 * late.upper / late.lower


def test_a_gauge_with_a_tail_of_its_own_is_named(net):
    chances = np.random.default_rng(0).random((80, 12))
    for odd, expected in ((0.0, []), (0.7, ["does not fit site 4, "])):
        with collecting_notes() as notes, tj.precision("float64"):
            shapes = np.where(np.arange(12) == 4, odd, 0.0)
            as_fitted(net.x, stats.genextreme(-shapes, 9).ppf(chances.clip(0.01, 0.99)))
        said = [note for note in notes if "regional frequency curve" in note]
        assert len(said) == len(expected)
        assert all(words in note for words, note in zip(expected, said, strict=True))


def test_the_cube_root_makes_pearsons_third_law_normal():
    scores = np.linspace(0.1, 3, 9)
    values = unskewed(scores, -0.5, 3.0)[0]
    pearson = stats.pearson3(0.5)
    expected = pearson.ppf(special.ndtr(scores)) - pearson.median()
    np.testing.assert_allclose(values, expected, rtol=0.02)
    np.testing.assert_allclose(unskewed(values, 0.5, 3.0)[0], scores)


def test_pooling_follows_the_evidence_and_counts_shared_errors_once():
    estimates, eye = np.random.default_rng(0).normal(size=30), np.eye(30)
    priors = {"regional_sd": 10.0, "between_sd": 0.3}
    alike, variance = pooled(estimates, eye, eye, **priors)
    assert alike.std() < 0.2 * estimates.std()
    np.testing.assert_allclose(
        pooled(estimates, 1e-3 * eye, eye, **priors)[0], estimates, atol=0.01
    )
    assert variance.max() < 0.2 < 0.5 < pooled(estimates, 0.5 + 0.5 * eye, eye, **priors)[1].min()


def test_a_stuck_gauge_does_not_loosen_the_pooling_of_the_others(net):
    values, model = GEV.rvs((30, 12), random_state=3), tj.WishartField(nugget=9.0, scale=0.1)
    stuck = np.where(np.arange(12) == 0, 50, values)
    found, expected = (tj.return_levels(as_fitted(net.x, v, model), 50) for v in (stuck, values))
    np.testing.assert_allclose(found.level[1:], expected.level[1:], rtol=0.06)
