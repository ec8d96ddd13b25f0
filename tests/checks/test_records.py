import numpy as np
import pytest
from scipy import signal, stats

from tfield_jax.analysis.replicates import published
from tfield_jax.analysis.replicates.records import Discrepancy, PairExceedance, autocorrelation


@pytest.mark.parametrize("period", published.DISCREPANCY)
def test_true_levels_give_binomial_noise_and_the_papers_smallest_mod(period):
    values = np.random.default_rng(0).uniform(size=(63, 20_000))
    discrepancy = Discrepancy.of(values, 1 - 1 / period, period)
    assert round(100 * discrepancy.smallest, 2) == published.DISCREPANCY[period][1]
    assert discrepancy.observed == pytest.approx(discrepancy.noise, rel=0.02)


def test_discrepancy_counts_only_the_years_that_a_site_has():
    values = np.array([[1, 1, np.nan], [3, np.nan, np.nan], [1, 1, np.nan], [3, 1, np.nan]])
    discrepancy = Discrepancy.of(values, 2.0, 4)
    assert (discrepancy.observed, discrepancy.exceeded) == pytest.approx((0.25, 2 / 7))


def test_autocorrelation_goes_by_time_across_missing_years():
    generator = np.random.default_rng(0)
    series = signal.lfilter([1], [1, -0.6], generator.normal(size=(600, 30)), axis=0)
    years = np.sort(generator.permutation(600)[:400])
    correlation = autocorrelation(series[years], years, 3).mean(axis=1)
    np.testing.assert_allclose(correlation, [0.6, 0.36, 0.216], atol=0.04)


def test_pair_exceedance_matches_the_bivariate_normal_and_extreme_laws_lie_above():
    law = stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]], seed=0)
    independent = np.random.default_rng(0).normal(size=(50_000, 2))
    pairs = PairExceedance.of(np.array([[0.0], [7.0]]), law.rvs(50_000), independent, 10)
    assert pairs.distance.tolist() == [7]
    assert pairs.curves["data"] == pytest.approx(10 * law.cdf([stats.norm.ppf(0.1)] * 2), abs=0.02)
    assert pairs.curves["model"] == pytest.approx(0.1, abs=0.02)
    assert pairs.curves["Hüsler-Reiss"] > pairs.curves["data"] + 0.05


def test_the_papers_wave_model_is_positive_definite_on_its_grid():
    assert np.linalg.eigvalsh(published.shape_matrix()).min() == pytest.approx(0.089, abs=1e-3)
