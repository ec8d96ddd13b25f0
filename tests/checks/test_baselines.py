import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tfield_jax.analysis import baselines
from tfield_jax.core.errors import InputError


def draw_gev(shape, size, seed=0):
    return stats.genextreme.rvs(-shape, 30, 8, size=size, random_state=seed)


def test_likelihood_fit_matches_evd(shared):
    maxima = pd.read_csv(shared / "data/swiss_rain/maxima.csv")
    record = maxima.loc[maxima.site == "S01", "value"].to_numpy()
    expected = json.loads((shared / "reference/scalars.json").read_text())["swiss_s01_gev"]
    fit = baselines.site_gev(record, method="likelihood")
    for name in ("loc", "scale", "shape"):
        assert getattr(fit, name)[0] == pytest.approx(expected[name], rel=1e-3)
    assert fit.log_prob(record).sum() == pytest.approx(expected["log_likelihood"], abs=1e-6)


@pytest.mark.parametrize("shape", [-0.3, 0.0, 1e-12, 0.25])
def test_the_law_matches_scipy_inside_and_outside_its_support(shape):
    ours, theirs = baselines.GEV(30.0, 8.0, shape), stats.genextreme(-shape, 30, 8)
    values = np.array([-10.0, 20.0, 45.0, 90.0])
    np.testing.assert_allclose(ours.cdf(values), theirs.cdf(values), rtol=1e-9)
    np.testing.assert_allclose(ours.log_prob(values), theirs.logpdf(values), rtol=1e-9)
    assert ours.return_level(100) == pytest.approx(theirs.isf(0.01), rel=1e-10)


def test_likelihood_fits_are_as_likely_as_scipys_and_short_records_stay_finite():
    values = np.column_stack([draw_gev(shape, 60, seed=3) for shape in (-0.4, 0, 0.2, 0.6)])
    values[::4, 1] = np.nan
    ours = np.nansum(baselines.site_gev(values, method="likelihood").log_prob(values), axis=0)
    for record, likelihood in zip(values.T, ours, strict=True):
        record = record[np.isfinite(record)]
        theirs = stats.genextreme(*stats.genextreme.fit(record, 0, loc=30, scale=8))
        assert likelihood == pytest.approx(theirs.logpdf(record).sum(), abs=1e-5)
    short = baselines.site_gev(draw_gev(0.1, (5, 500)).round(), method="likelihood")
    assert np.isfinite(short.return_level(100)).all()


def test_l_moment_fit_has_the_samples_l_moments_despite_gaps():
    values = draw_gev(0.15, (40, 2))
    values[::3, 1] = np.nan
    fit = baselines.site_gev(values)
    grid = (np.arange(400_000)[:, None] + 0.5) / 400_000
    for record, quantiles in zip(values.T, fit.quantile(grid).T, strict=True):
        sample = stats.lmoment(record[np.isfinite(record)], order=[1, 2, 3])
        np.testing.assert_allclose(stats.lmoment(quantiles, order=[1, 2, 3]), sample, atol=2e-3)


@pytest.mark.parametrize("method", ["l-moments", "likelihood"])
def test_short_and_constant_records_are_not_fitted(method):
    values = draw_gev(0.1, (20, 4))
    values[2:, 1], values[:, 2], values[:, 3] = np.nan, 7.0, np.nan
    levels = baselines.site_gev(values, method=method).return_level(10)
    assert np.isfinite(levels).tolist() == [True, False, False, False]
    with pytest.raises(InputError, match="4 or more years"):
        baselines.site_gev(values[:, 1:], method=method)


def test_index_flood_recovers_a_shared_growth_curve():
    index = np.linspace(1, 5, 300)
    fit = baselines.regional_gev(draw_gev(0.15, (60, 300)) * index)
    truth = stats.genextreme.isf(0.01, -0.15, 30, 8) * index
    assert np.mean(fit.return_level(100) / truth) == pytest.approx(1, abs=0.02)
    with pytest.raises(InputError, match="positive"):
        baselines.regional_gev(-draw_gev(0.1, (20, 3)))


def test_smoothing_averages_the_nearest_fitted_sites():
    values, points = draw_gev(0.1, (30, 4)), np.array([0.0, 1.0, 10.0, 1.2])
    values[:, 3] = np.nan
    sitewise = baselines.site_gev(values).loc
    smoothed = baselines.smoothed_gev(values, points, neighbours=2).loc
    np.testing.assert_allclose(smoothed[[0, 3]], sitewise[:2].mean())
    ungauged = baselines.smoothed_gev(values, points, neighbours=1, at=[9.0])
    np.testing.assert_allclose(ungauged.loc, sitewise[2])


@pytest.mark.parametrize("shape", [-0.2, 0.2])
def test_peaks_match_scipy_and_give_the_annual_maximum(shape):
    daily = stats.genpareto.rvs(shape, scale=5, size=365 * 2000, random_state=1)
    daily[1::2] = 0  # no two events run together
    fit = baselines.peaks_over_threshold(daily, days_a_year=365)
    excesses = daily[daily > fit.threshold] - fit.threshold
    expected_shape, _, expected_scale = stats.genpareto.fit(excesses, floc=0)
    assert (fit.shape[0], fit.scale[0]) == pytest.approx((expected_shape, expected_scale), rel=2e-3)
    truth = stats.genpareto.ppf(0.9 ** (2 / 365), shape, scale=5)
    assert fit.return_level(10)[0] == pytest.approx(truth, rel=0.05)


def test_a_run_of_wet_days_is_one_peak():
    daily = np.zeros((20, 365))
    daily[:, 100:103] = np.random.default_rng(0).exponential(size=(20, 3)) + 1
    fit = baselines.peaks_over_threshold(daily.ravel(), threshold=0.5, days_a_year=365)
    assert fit.rate[0] == pytest.approx(1)
    with pytest.raises(InputError, match="Lower it"):
        baselines.peaks_over_threshold(daily.ravel(), threshold=99)


@pytest.mark.parametrize("name", baselines.PAIR_LAWS)
def test_pair_laws_span_independence_to_total_dependence(name):
    law = baselines.PAIR_LAWS[name]
    assert law.exponent(1.0, 1.0, law.dependence(1.4)) == pytest.approx(1.4)
    assert law.both_exceed(5, 20, law.dependence(2 - 1e-9)) == pytest.approx(1 / 100, rel=1e-5)
    assert law.both_exceed(5, 20, law.dependence(1 + 1e-9)) == pytest.approx(1 / 20, rel=1e-5)


def test_marshall_olkin_law_and_its_fit_match_the_shock_construction():
    shocks, dependence = -np.random.default_rng(0).exponential(size=(3, 200_000)), 0.6
    ranks = np.exp(np.maximum(shocks[1:] / (1 - dependence), shocks[0] / dependence))
    law = baselines.PAIR_LAWS["Marshall-Olkin"]
    assert law.matching(np.corrcoef(ranks)[0, 1]) == pytest.approx(0.6, abs=0.01)
    observed = np.mean((ranks[0] > 0.8) & (ranks[1] > 0.9))
    assert law.both_exceed(5, 10, dependence) == pytest.approx(observed, abs=2e-3)


def test_a_period_of_one_year_is_refused():
    with pytest.raises(InputError, match="more than 1 year"):
        baselines.GEV(0.0, 1.0, 0.1).return_level([1, 10])
