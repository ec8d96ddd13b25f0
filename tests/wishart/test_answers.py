import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats
from scipy.spatial.distance import cdist

import tfield_jax as tj
from tfield_jax.analysis import exceedance_counts, joint_return_level, return_period


@pytest.fixture(scope="module")
def posterior(net, known):
    return known(transform="log", scale=0.33, mean=3.7).condition(net.x, net.rain)


def test_levels_are_predictive_quantiles_and_periods_undo_them(net, paper, posterior):
    year = paper.exponential(net.x, scale=0.33, mean=3.7).next_year(np.log(net.rain))
    t = stats.t(year.df, year.loc, np.diagonal(year.shape) ** 0.5)
    found = tj.return_levels(posterior, [2, 100])
    np.testing.assert_allclose(found.level, np.exp(t.ppf([[0.5], [0.99]])))
    np.testing.assert_allclose(return_period(posterior, found.level[1]), 100)


def test_the_interval_is_that_of_the_normal_inverse_chi_square(net, paper, posterior):
    year = paper.exponential(net.x, scale=0.33, mean=3.7).next_year(np.log(net.rain))
    doubt, random = 1 / (20 + 1 / 0.5), np.random.default_rng(0)
    sd = np.sqrt(year.shape[0, 0] / (1 + doubt) * year.df / random.chisquare(year.df, 400_000))
    true_levels = np.exp(random.normal(year.loc[0], sd * doubt**0.5) + special.ndtri(0.99) * sd)
    found = tj.return_levels(posterior, 100, level=0.8)
    np.testing.assert_allclose(
        [found.lower[0], found.upper[0]], np.quantile(true_levels, [0.1, 0.9]), rtol=2e-3
    )


def test_a_large_map_gives_the_same_levels_as_its_parts(posterior):
    x = np.random.default_rng(0).uniform(-50, 150, (1000, 2))
    whole, part = tj.return_levels(posterior, 100, x), tj.return_levels(posterior, 100, x[:10])
    for name in ("level", "lower", "upper"):
        np.testing.assert_allclose(getattr(whole, name)[:10], getattr(part, name), rtol=1e-6)


@pytest.mark.parametrize("year", [None, 3], ids=["future", "past"])
def test_tiled_maps_agree_with_the_dense_path(known, year, caplog):
    x = np.random.default_rng(0).uniform(0, 100, (400, 2))
    posterior = known().condition(x, known().simulate(jax.random.key(0), x, 10))
    grid = np.indices((200, 200)).reshape(2, -1).T / 2
    with caplog.at_level("INFO", logger="tfield_jax"):
        tiled = posterior.predict(grid, year=year)[::37]
    dense = posterior.predict(grid[::37], year=year, tolerance=0)
    errors = np.abs([tiled.loc - dense.loc, tiled.scale - dense.scale]) / dense.scale
    assert 1e-12 < errors.max() < 1e-3
    assert "computed exactly" not in caplog.text


def test_minima_mirror_maxima(net, known):
    high = known().condition(net.x, net.values)
    low = known(mean=-10.0, minima=True).condition(net.x, -net.values)
    above, below = tj.return_levels(high, 50), tj.return_levels(low, 50)
    np.testing.assert_allclose([below.level, below.lower], [-above.level, -above.upper])
    np.testing.assert_allclose(return_period(low, -14.0), return_period(high, 14.0))
    for up, down in (({"period": 10},) * 2, ({"threshold": 13}, {"threshold": -13})):
        expected = tj.exceedance(high, at_least=3, **up).probability
        assert tj.exceedance(low, at_least=3, **down).probability == pytest.approx(expected)


def test_joint_probabilities_match_mvtnorm(shared):
    sites = pd.read_csv(shared / "data/swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    for case in json.loads((shared / "reference/scalars.json").read_text())["multivariate_t"]:
        x = sites[: case["sites"]]
        law = tj.MultivariateT(case["df"], 0.0, np.exp(-cdist(x, x) / 80))
        for event, key in (("all", "all_exceed"), ("any", "any_exceeds")):
            found = tj.exceedance(law, threshold=case["threshold"], at_least=event)
            assert found.standard_error < 0.01 * found.probability
            assert (
                abs(found.probability - case[key])
                < 3 * found.standard_error + case[f"{event}_error"]
            )


@pytest.mark.parametrize(
    ("count", "threshold"), [(1, 9.0), (2, 6.0), (8, 4.0), (15, 3.0), (3, 0.5)]
)
def test_at_least_k_matches_quadrature_for_equal_correlations(count, threshold):
    shocks = np.linspace(-10, 10, 801)

    def given_scale(square):
        chances = special.ndtr((0.5**0.5 * shocks - threshold * (square / 12) ** 0.5) / 0.5**0.5)
        tails = stats.binom.sf(count - 1, 15, chances) * stats.norm.pdf(shocks)
        return np.trapezoid(tails, shocks) * stats.chi2.pdf(square, 12)

    expected = integrate.quad(given_scale, 0, 80, epsabs=0, epsrel=1e-5)[0]
    law = tj.MultivariateT(12, 0.0, (1 + np.eye(15)) / 2)
    found = tj.exceedance(law, threshold=threshold, at_least=count)
    assert found.standard_error < 0.01 * expected
    assert abs(found.probability - expected) < 4 * found.standard_error + 1e-4 * expected


def test_standard_errors_match_the_scatter_between_seeds(posterior):
    runs = [tj.exceedance(posterior, period=50, at_least=4, tolerance=1, seed=s) for s in range(25)]
    scatter = np.std([run.probability for run in runs], ddof=1)
    assert 0.6 < scatter / np.mean([run.standard_error for run in runs]) < 1.5


@pytest.mark.parametrize("case", ["complete", "gaps", "new sites", "stormy years"])
def test_the_count_of_exceedances_matches_simulated_years(net, known, case):
    model = known(year_df=8.0 if case == "stormy years" else None)
    posterior = model.condition(net.x, net.gappy if case == "gaps" else net.values)
    x = net.new if case == "new sites" else None
    years = posterior.simulate(jax.random.key(0), x, draws=100_000)
    counts = np.sum(years > tj.return_levels(posterior, 10, x).level, axis=1)
    found = exceedance_counts(posterior, x, period=10)
    expected = np.bincount(counts, minlength=years.shape[1] + 1) / len(counts)
    assert np.all(np.abs(found.probability - expected) < 4 * found.standard_error + 0.005)
    assert found.probability.sum() == pytest.approx(1)
    binomial = stats.binom.pmf(range(len(expected)), len(expected) - 1, 0.1)
    np.testing.assert_allclose(found.independent, binomial, atol=0.015)


@pytest.mark.parametrize(("count", "common"), [("any", True), (4, False), ("all", True)])
def test_the_joint_return_level_has_the_period_asked_for(posterior, common, count):
    found = joint_return_level(posterior, 200, at_least=count, common=common)
    check = tj.exceedance(posterior, threshold=found.levels, at_least=count, seed=1)
    assert check.period == pytest.approx(200, rel=0.05)
    assert 0 < found.standard_error < 0.02 * found.value
    expected = found.value if common else tj.return_levels(posterior, found.value).level
    np.testing.assert_allclose(found.levels, expected)


def test_certain_and_single_site_events(posterior):
    assert tj.exceedance(posterior, threshold=0, at_least="all").probability == pytest.approx(1)
    assert tj.exceedance(posterior, period=25, sites=[3]).period == pytest.approx(25, rel=1e-6)
    assert joint_return_level(posterior, 25, sites=[3]).value == pytest.approx(25, rel=1e-3)
