import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import tfield_jax as tj
from tfield_jax.analysis import baselines, check_fitted_years, check_held_out_years
from tfield_jax.core.holdout import random_folds
from tfield_jax.core.scores import pinball

SITES, YEARS = 16, 30
X = np.random.default_rng(0).uniform(size=(SITES, 2))
SHAPE = np.exp(-cdist(X, X) / 0.3) + 0.2 * np.eye(SITES)
LOGS = stats.multivariate_normal.rvs(np.full(SITES, 3), 0.09 * SHAPE, 2 * YEARS, random_state=0)
FITTED, UNSEEN = np.split(np.exp(LOGS), 2)


def model(**changes):
    settings = {"nugget": 0.2, "df": 200.0, "scale": 0.3, "mean_ratio": 0.1, "transform": "log"}
    return tj.WishartField(tj.kernels.Exponential(0.3), **settings | changes)


@pytest.fixture(scope="module")
def posterior():
    return model().condition(X, FITTED)


@pytest.fixture(scope="module")
def checks(posterior):
    return check_fitted_years(posterior, draws=40_000)


def test_a_site_left_out_is_predicted_as_an_ungauged_one(posterior):
    cases = tj.validate(posterior).cases
    rest = posterior.given(sites=np.arange(1, SITES))
    upper = rest.predict(X[:1], year=7).interval(0.95)[1]
    assert cases.upper.reshape(YEARS, SITES)[7, 0] == pytest.approx(upper[0], rel=1e-8)
    as_test = tj.validate(rest, X[:1], FITTED[:, :1], years=np.arange(YEARS))
    np.testing.assert_allclose(as_test.cases.crps, cases.crps[::SITES], rtol=1e-8)


def test_a_fold_of_years_is_forecast_from_the_others(posterior):
    validation = tj.validate(posterior, scheme="years", folds=3, seed=1)
    np.testing.assert_array_equal(validation.cases.observed, FITTED.ravel())
    held = random_folds(YEARS, 3, 1) == 0
    expected = posterior.given(~held).predict().cdf(FITTED[held])
    np.testing.assert_allclose(validation.cases.pit.reshape(YEARS, SITES)[held], expected)


def test_a_spline_mean_does_not_see_the_held_out_years():
    changed, held = FITTED.copy(), random_folds(YEARS, 3, 0) == 0
    changed[held, 0] *= 100
    medians = [
        tj.validate(
            model(trend="spline").condition(X, values), scheme="years", folds=3
        ).cases.median.reshape(YEARS, SITES)[held]
        for values in (FITTED, changed)
    ]
    np.testing.assert_allclose(*medians)


def test_test_sites_go_by_place_and_fitted_values_are_no_test(posterior):
    plain, turned = (tj.validate(posterior, X[::step], UNSEEN[:, ::step]) for step in (1, -1))
    assert turned.crps == pytest.approx(plain.crps)
    assert plain.log_score == pytest.approx(-posterior.predict().log_prob(UNSEEN).mean())
    with pytest.raises(tj.InputError, match="site 0 in year 29, so that is no test"):
        tj.validate(posterior, X, UNSEEN, years=np.arange(YEARS) + 29)


def test_the_true_model_passes_the_papers_checks(checks):
    assert checks.removals.coverage(0.95).mean() == pytest.approx(0.95, abs=0.04)
    assert not checks.outliers
    assert np.abs(checks.autocorrelation.mean(axis=1)).max() < 0.25


def test_return_levels_three_ways(posterior, checks):
    exact, sampled, normal = (levels[100] for levels in checks.return_levels.values())
    t = posterior.predict().base
    np.testing.assert_allclose(exact, np.exp(stats.t.ppf(0.99, t.df, t.loc, t.scale)))
    np.testing.assert_allclose(normal, np.exp(stats.norm.ppf(0.99, t.loc, t.scale)))
    np.testing.assert_allclose(sampled, exact, rtol=0.03)


def test_a_faulty_gauge_is_named():
    faulty = FITTED.copy()
    faulty[:, 5] *= np.exp(np.random.default_rng(0).normal(size=YEARS))
    names = [f"G{site}" for site in range(SITES)]
    checks = check_fitted_years(model().condition(X, faulty, site_names=names), draws=100)
    assert checks.outliers[0].site == "G5"
    assert checks.outliers[0].ellipsoids < 0.7


def test_the_spread_that_the_prior_allows_makes_no_outlier():
    named = 0
    for seed in range(10):
        covariance = stats.invwishart.rvs(6 + SITES - 1, 0.09 * 6 * SHAPE, random_state=seed)
        logs = stats.multivariate_normal.rvs(np.full(SITES, 3), covariance, YEARS, seed)
        posterior = model(df=6.0).condition(X, np.exp(logs))
        named += len(check_fitted_years(posterior, repeats=5, draws=100).outliers)
    assert named <= 1


def test_baselines_are_fitted_to_the_same_years_and_scored_on_the_same_values(posterior):
    daily = np.random.default_rng(0).exponential(4, size=(100 * (YEARS + 5), SITES))
    years = np.repeat(np.arange(YEARS + 5), 100)
    scores = check_held_out_years(posterior, X, UNSEEN, daily=(years, daily)).discrepancy
    peaks = baselines.peaks_over_threshold(daily[years < YEARS], days_a_year=100)
    for method, level in {
        "this model": posterior.predict().quantile(0.98),
        "regional GEV": baselines.regional_gev(FITTED).return_level(50),
        "peaks over threshold": peaks.return_level(50),
    }.items():
        assert scores[method][50].quantile_score == pytest.approx(
            pinball(level, UNSEEN, 0.98).mean()
        )


def test_minima_mirror_maxima():
    high = model(transform=None).condition(X, LOGS[:YEARS])
    low = model(transform=None, minima=True).condition(X, -LOGS[:YEARS])
    mirrored = [check_held_out_years(each, folds=3).discrepancy for each in (high, low)]
    for method, scores in mirrored[0].items():
        assert mirrored[1][method][10].quantile_score == pytest.approx(scores[10].quantile_score)
    fitted = [check_fitted_years(each, draws=100).discrepancy["exact t"] for each in (high, low)]
    assert fitted[0][10].exceeded == fitted[1][10].exceeded


def test_gaps_responses_and_a_trend_over_time_together():
    generator, time = np.random.default_rng(2), np.arange(YEARS)
    values = np.stack([FITTED, 2 * UNSEEN], axis=-1) * np.exp(0.02 * time)[:, None, None]
    values[generator.uniform(size=values.shape) < 0.2] = np.nan
    values[0, 3], values[1:, 3] = values[0, 4], np.nan  # a site that some folds never see
    field = model(slopes=np.full((1, 2), 0.02 * time.std()))
    posterior = field.condition(X, values, time_covariates=time, draws=8)
    for validation in (tj.validate(posterior), check_held_out_years(posterior, folds=3).validation):
        np.testing.assert_array_equal(validation.cases.observed, values[np.isfinite(values)])
        assert validation.coverage == pytest.approx(0.95, abs=0.03)
    checks = check_fitted_years(posterior, response=1, draws=200)
    assert checks.discrepancy["exact t"][10].exceeded == pytest.approx(0.1, abs=0.04)
    assert checks.removals.coverage(0.95).mean() == pytest.approx(0.95, abs=0.04)


@pytest.mark.parametrize(
    ("options", "message"), [({"removed": 16}, "from 1 to 15"), ({"periods": [1]}, "more than 1")]
)
def test_bad_options_are_refused(posterior, options, message):
    for check in (check_fitted_years, check_held_out_years):
        with pytest.raises(tj.InputError, match=message):
            check(posterior, **options)
