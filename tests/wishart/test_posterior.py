import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tfield_jax as tj


def test_next_year_is_the_papers_t(net, known, paper):
    posterior = known().condition(net.x, net.values)
    expected, joint = paper.exponential(net.x).next_year(net.values), posterior.predict_joint()
    assert joint.df == posterior.predict().df == 27
    np.testing.assert_allclose(joint.loc, expected.loc)
    np.testing.assert_allclose(joint.scale_matrix, expected.shape)
    np.testing.assert_allclose(posterior.predict().loc, expected.loc)
    np.testing.assert_allclose(posterior.predict().scale ** 2, np.diagonal(expected.shape))


def test_a_past_year_at_new_sites_is_the_papers_theorem(net, known, paper):
    prior = paper.exponential(np.vstack([net.x, net.new])).next_year(np.zeros((0, 16)))
    df, loc, matrix = paper.given(prior, np.arange(16) < 12, net.values[3])
    posterior = known().condition(net.x, net.values, years=range(1990, 2010))
    joint, alone = (
        posterior.predict_joint(net.new, year=1993),
        posterior.predict(net.new, year=1993),
    )
    assert joint.df == pytest.approx(df) == alone.df
    np.testing.assert_allclose([joint.loc, alone.loc], [loc, loc])
    np.testing.assert_allclose(joint.scale_matrix, matrix)
    np.testing.assert_allclose(alone.scale**2, np.diagonal(matrix))
    np.testing.assert_allclose(posterior.predict(year=1993).interval(), [net.values[3]] * 2)


def test_a_future_year_at_new_sites_agrees_with_the_two_step_mixture(net, known, paper):
    """The oracle draws next year at the gauges, and averages the conditional t's."""
    prior = paper.exponential(np.vstack([net.x, net.new]), df=40).next_year(np.zeros((0, 16)))
    values = known(df=40).simulate(jax.random.key(0), net.x, 20)
    years = paper.exponential(net.x, df=40).next_year(values).rvs(12_000, random_state=0)
    parts = [paper.given(prior, np.arange(16) < 12, year) for year in years]
    locs, scales = [part[1] for part in parts], [np.diagonal(part[2]) ** 0.5 for part in parts]
    posterior = known(df=40).condition(net.x, values)
    lower, upper = posterior.predict(net.new).interval(0.98)
    parts = stats.t(52, locs, scales)
    np.testing.assert_allclose((parts.cdf(lower) + parts.sf(upper)).mean(0), 0.02, rtol=0.07)
    drawn = posterior.simulate(jax.random.key(0), net.new, draws=200_000)
    np.testing.assert_allclose((drawn > upper).mean(0), parts.sf(upper).mean(0), rtol=0.1)
    np.testing.assert_allclose(drawn.std(0), posterior.predict(net.new).sd, rtol=0.01)
    covariance = posterior.predict_joint(net.new).covariance
    np.testing.assert_allclose(covariance, np.cov(drawn.T), atol=0.1 * covariance.max())


def test_a_small_network_keeps_the_weight_of_a_new_sites_tails(net, known):
    """With δ + g = 19 the mixture is skewed, which no t is: the two tails are judged together."""
    posterior = known().condition(net.x, net.values)
    drawn = posterior.simulate(jax.random.key(0), net.new, draws=200_000)
    for level in (0.8, 0.98):
        lower, upper = posterior.predict(net.new).interval(level)
        outside = np.mean((drawn < lower) | (drawn > upper), axis=0)
        np.testing.assert_allclose(outside, 1 - level, rtol=0.1)


def test_a_stated_year_follows_the_trend(net, known, paper):
    years = np.arange(1990.0, 2010)
    model = known(slopes=0.0, slope_ratio=0.3)
    posterior = model.condition(net.x, net.values, years=years, time_covariates={"year": years})
    standard = (np.append(years, 2050) - years.mean()) / years.std()
    design = np.column_stack([np.ones(21), standard])
    oracle = paper.exponential(net.x, ratios=[0.5, 0.3])
    expected = oracle.next_year(net.values, design[:20], design[20])
    for found in (
        posterior.predict(year=2050),
        posterior.predict(time_covariates={"year": [2050]}),
    ):
        np.testing.assert_allclose(found.loc, expected.loc)
        np.testing.assert_allclose(found.scale**2, np.diagonal(expected.shape))
    other = model.condition(net.x, net.values, years=years, time_covariates=np.sin(years))
    with pytest.raises(tj.InputError, match="no year 2050"):
        other.predict(year=2050)


def test_each_response_has_its_own_predictions(net, known):
    model = known(scale=[1.0, 3.0], response_correlation=[[1, 0.9], [0.9, 1]])
    values = model.simulate(jax.random.key(1), net.x, 20)
    posterior = model.condition(net.x, values, responses=["hour", "day"])
    alone = known(scale=3.0).condition(net.x, values[..., 1])
    np.testing.assert_allclose(posterior.predict(response="day").scale, alone.predict().scale)
    drawn = posterior.simulate(jax.random.key(0), net.new, draws=50_000)
    np.testing.assert_allclose(
        drawn[..., 1].std(0), posterior.predict(net.new, response=1).sd, rtol=0.02
    )
    assert np.corrcoef(drawn[:, 0].T)[0, 1] > 0.7
    with pytest.raises(tj.InputError, match="hour, day"):
        posterior.predict()


def test_a_mean_may_be_an_array_or_a_function(net, known):
    def mean(x):
        return 8 + x[:, 0] / 25

    by_array = known(mean=mean(net.x)).condition(net.x, net.values)
    by_function = known(mean=mean).condition(net.x, net.values)
    np.testing.assert_allclose(by_array.predict().loc, by_function.predict().loc)
    assert by_function.predict([[1e4, 0]]).loc == pytest.approx(408)
    with pytest.raises(tj.InputError, match="only at the gauged sites"):
        by_array.predict(net.new)


def test_a_trend_keeps_its_meaning_on_other_sites(net, known):
    values = net.values + net.x[:, 0] / 5
    for trend in ("linear", "spline"):
        posterior = known(mean=None, trend=trend).condition(net.x, values)
        fewer = posterior.model.condition(net.x[:7], values[:5, :7])
        np.testing.assert_allclose(fewer.prior_mean, posterior.prior_mean[:7])
        assert np.corrcoef(posterior.prior_mean, net.x[:, 0])[0, 1] > 0.9


def test_a_spline_does_not_run_away_beyond_the_gauges(net, known):
    posterior = known(mean=None, trend="spline").condition(net.x, net.values + net.x[:, 0] / 5)
    assert posterior.predict([[1e4, 50]]).loc == pytest.approx(posterior.prior_mean.max())


def test_data_frames_name_the_sites_and_years(net, known):
    names = [f"{number:03}" for number in range(12)]
    sites = pd.DataFrame(net.x, names, ["east", "north"])
    values = pd.DataFrame(net.values, range(1990, 2010), names)
    posterior = known().condition(sites[::-1], values)
    expected = known().condition(net.x, net.values)
    np.testing.assert_allclose(
        posterior.predict(sites=["007", "002"]).loc, expected.predict().loc[[7, 2]]
    )
    targets = pd.DataFrame({"north": net.new[:, 1], "east": net.new[:, 0]}, index=[9, 3, 5, 1])
    np.testing.assert_allclose(
        posterior.predict(targets, year=1992).loc, expected.predict(net.new, year=2).loc
    )
    with pytest.raises(tj.InputError, match="site 011"):
        known().condition(sites[:11], values)


def test_the_joint_law_in_the_datas_units_has_the_predicted_margins(net, known):
    posterior = known(transform="log", scale=0.33, mean=3.7).condition(net.x, net.rain)
    joint, logs = posterior.predict_joint(data_units=True), posterior.predict_joint()
    np.testing.assert_allclose(joint.interval(), posterior.predict().interval())
    year = np.log(net.rain[0])
    assert joint.log_prob(net.rain[0]) == pytest.approx(logs.log_prob(year) - year.sum())
