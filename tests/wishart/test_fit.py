import jax
import numpy as np
import optax
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.analysis import baselines
from tfield_jax.core.scores import pinball
from tfield_jax.distributions.transforms import SinhArcsinh

pytestmark = pytest.mark.filterwarnings("ignore:.*limit:tfield_jax.TFieldWarning")

SITES = np.random.default_rng(0).uniform(0, 100, (79, 2))  # as many as the Swiss network


def test_the_fit_recovers_df_length_scale_and_the_tail_shape():
    shape = SinhArcsinh(0.4, 0.7, log=True, centre=3.5, width=0.8)
    truth = tj.WishartField(
        tj.kernels.Exponential(30.0), df=25, scale=0.3, mean=3.5, transform=shape
    )
    found = []
    for seed in range(8):
        result = tj.fit(tj.WishartField(), SITES, truth.simulate(jax.random.key(seed), SITES, 24))
        assert result.converged
        assert result.posterior.year_df == np.inf
        assert result.posterior.parameters["wishart_df"] == result.parameters["df"] + 78
        found.append([result.parameters[name] for name in ("df", "length_scale", "skew")])
    df, length_scale, skew = np.median(found, axis=0)
    assert df == pytest.approx(25, rel=0.2)
    assert length_scale == pytest.approx(30, rel=0.15)
    assert 0.25 < skew < 0.6


def test_stormy_years_are_found():
    truth = tj.WishartField(
        tj.kernels.Exponential(30.0), df=200, scale=0.3, transform="log", year_df=10
    )
    fits = [
        tj.fit(tj.WishartField(), SITES, truth.simulate(jax.random.key(seed), SITES, 24))
        for seed in range(6)
    ]
    assert 6 < np.median([result.posterior.year_df for result in fits]) < 18


@pytest.mark.slow
def test_the_default_beats_gev_on_held_out_swiss_years(shared):
    x = pd.read_csv(shared / "data/swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    long = pd.read_csv(shared / "data/swiss_rain/maxima.csv")
    values = long.pivot(index="year", columns="site", values="value").to_numpy()
    random, scores, rates = np.random.default_rng(7), [], []
    for _ in range(50):
        train, test = np.split(random.permutation(values), [24])
        posterior = tj.fit(tj.WishartField(), x, train, standard_errors=False).posterior
        levels = [
            gev(train).return_level(100) for gev in (baselines.site_gev, baselines.regional_gev)
        ]
        levels.append(tj.return_levels(posterior, 100).level)
        scores.append([pinball(level, test, 0.99).mean() for level in levels])
        rates.append([np.mean(test > level) for level in levels])
    (site, regional, ours), (_, regional_rate, our_rate) = np.mean([scores, rates], axis=1)
    assert ours < min(0.88 * site, 0.97 * regional)
    assert our_rate < regional_rate


def test_adam_reaches_the_same_optimum(net):
    expected = tj.fit(tj.WishartField(), net.x, net.rain)
    found = tj.fit(tj.WishartField(), net.x, net.rain, optimizer=optax.adam(0.05))
    assert found.log_marginal_likelihood == pytest.approx(
        expected.log_marginal_likelihood, abs=0.01
    )


@pytest.mark.slow
def test_responses_and_a_time_trend_are_learnt_through_gaps(net, known):
    years = np.arange(20.0)
    truth = known(scale=[1.0, 3.0], response_correlation=[[1, 0.7], [0.7, 1]], df=50)
    values = truth.simulate(jax.random.key(0), net.x, 20) + years[:, None, None] * [0.3, -0.5]
    values[:4, :3], values[7, 5, 0] = np.nan, np.nan
    result = tj.fit(tj.WishartField(transform=None), net.x, values, time_covariates={"year": years})
    assert result.converged
    np.testing.assert_allclose(result.posterior.coefficients["year"], [0.3, -0.5], atol=0.15)
    assert result.model.scale[1] / result.model.scale[0] == pytest.approx(3, rel=0.25)
    assert result.model.response_correlation[0, 1] == pytest.approx(0.7, abs=0.15)
