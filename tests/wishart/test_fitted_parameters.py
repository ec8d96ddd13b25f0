"""What `fit` adds to the closed form, because its parameters are estimates."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import special, stats

import tfield_jax as tj
from tfield_jax.models.wishart import parameter_uncertainty, tails


def as_fitted(model, *data, **options):
    model, network = model.prepare(*data, **options)
    return model.posterior_after_fit(network, None)


def test_left_out_scores_are_those_of_each_sites_own_t(net, known, paper):
    years = np.arange(20.0)
    model = known(slopes=0.0, slope_ratio=0.3)
    records = model.condition(net.x, net.gappy, time_covariates=years).moments.records
    scores = parameter_uncertainty._left_out_scores(records, ~np.isnan(net.gappy[:, None]), np.inf)[
        :, 0, 4
    ]
    seen, design = np.flatnonzero(~np.isnan(net.gappy[:, 4])), records.prior.design
    for year in seen:
        rest = seen[seen != year]
        oracle = paper.exponential(net.x[4:5], ratios=[0.5, 0.3])
        t = oracle.next_year(net.gappy[rest, 4:5], design[rest], design[year])
        chance = stats.t.cdf(net.gappy[year, 4], t.df, t.loc[0], t.shape[0, 0] ** 0.5)
        assert scores[year] == pytest.approx(special.ndtri(chance), abs=0.01)


def test_intervals_keep_a_width_where_the_prior_leaves_sites_no_doubt(net, known):
    model = known(df=np.inf, mean_ratio=0.0)
    exact = tj.return_levels(model.condition(net.x, net.values), 100)
    fitted = tj.return_levels(as_fitted(model, net.x, net.values), 100)
    assert np.all(exact.upper - exact.lower < 0.05)
    assert np.all(fitted.upper - fitted.lower > 1)


def test_a_regional_slope_is_as_uncertain_as_a_regression_on_the_yearly_means(net, known):
    years = np.arange(20.0)
    model = known(df=np.inf, mean_ratio=0.0, slopes=0.0, slope_ratio=0.0)
    posterior = as_fitted(model, net.x, net.values, time_covariates=years)
    leverage = 1 / 20 + (100 - years.mean()) ** 2 / (20 * years.var())
    expected = leverage * net.values.mean(axis=1).var(ddof=1)
    np.testing.assert_allclose(posterior.climate(year=100).mean_variance, expected, rtol=1e-6)


def test_forecasts_that_were_too_narrow_widen_and_none_narrow(net, known):
    values = known(df=1e5).simulate(jax.random.key(0), net.x, 20)
    narrow, wide = (as_fitted(known(df=1e5, scale=s), net.x, values) for s in (1.0, 4.0))
    assert narrow.predict().sd.mean() == pytest.approx(2 * 1.1**0.5, rel=0.2)
    assert wide.parameter_uncertainty.widening == 1


@pytest.mark.parametrize("new", [False, True], ids=["gauged", "new"])
def test_margins_joint_laws_and_simulated_years_agree(net, known, new):
    extra = parameter_uncertainty.ParameterUncertainty(*np.array([[1.3], [0.04], [0.2]]))
    posterior = known(df=60.0, mean_ratio=0.05, year_df=20.0).condition(net.x, net.values)
    posterior, x = (
        dataclasses.replace(posterior, parameter_uncertainty=extra),
        net.new if new else None,
    )
    years, margins = posterior.simulate(jax.random.key(0), x, draws=100_000), posterior.predict(x)
    np.testing.assert_allclose(years.std(axis=0), margins.sd, rtol=0.015)
    np.testing.assert_allclose(np.mean(years > margins.quantile(0.99)), 0.01, rtol=0.1)
    covariance = posterior.predict_joint(x).covariance
    np.testing.assert_allclose(covariance, np.cov(years.T), atol=0.04 * covariance.max())


@pytest.mark.parametrize(("df", "year_df"), [(27.0, 8.0), (130.0, 16.0), (30.0, 5.0)])
def test_one_t_stands_in_for_a_t_with_stormy_years(df, year_df):
    heavier, factor = tails.with_stormy_years(np.array(df), year_df)
    storms = np.sqrt((year_df - 2) / stats.chi2.ppf((np.arange(20_000) + 0.5) / 20_000, year_df))
    for chance in (0.1, 0.01, 0.002):
        level = factor * stats.t.isf(chance, heavier)
        assert stats.t.sf(level / storms, df).mean() == pytest.approx(chance, rel=0.035)
