import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import tfield_jax as tj
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots import KnotPosterior
from tfield_jax.models.knots.compound import Compound

NORMAL, KEY = tj.families.Normal(0.3), jax.random.key(0)
TARGETS = np.array([[1.0, 2], [5, 5], [9, 3], [4, 8], [7, 7]])
TIMES = np.array([2003, 2015, 2004, 2009, 2018])  # seen, seen, in a gap, in a gap, ahead


@pytest.fixture(scope="module")
def gaussian(survey, make, draw, dense):
    """A Gaussian field's posterior with a flat prior on the mean, and kriging's answer."""
    model = make(NORMAL, df=np.inf, autocorrelation=0.8, walk_scale=0.2)
    (x, time), y = survey, draw(model)
    model, data = model.prepare(x, y, time)
    every = np.vstack([x, TARGETS]), np.append(time, TIMES)
    whole, seen = dense(model, model.knots, *every, np.arange(2001, 2019)), len(y)
    inverse = np.linalg.inv(whole[:seen, :seen] + 0.09 * np.eye(seen))
    weights = whole[seen:, :seen] @ inverse
    left = 1 - weights.sum(axis=1)
    covariance = whole[seen:, seen:] - weights @ whole[:seen, seen:]
    posterior = KnotPosterior.of(model, data, [np.full((1, 1), 1 / inverse.sum())])
    return posterior, 0.5 + weights @ (y - 0.5), covariance + np.outer(left, left) / inverse.sum()


@pytest.fixture(scope="module")
def counts(survey, make, draw):
    model = make(tj.families.NegativeBinomial(3.0), autocorrelation=0.6, coefficients=[1.5])
    return model.condition(survey[0], draw(model), survey[1])


def test_predictions_match_kriging_in_seen_and_unseen_years(gaussian):
    posterior, mean, covariance = gaussian
    latent, new = (posterior.predict(TARGETS, TIMES, latent=flag) for flag in (True, False))
    np.testing.assert_allclose(latent.mean, mean, rtol=1e-8)
    np.testing.assert_allclose(latent.sd**2, np.diag(covariance), rtol=1e-8)
    np.testing.assert_allclose(new.sd**2, np.diag(covariance) + 0.09, rtol=1e-8)


def test_joint_draws_match_kriging(gaussian):
    posterior, mean, covariance = gaussian
    draws = posterior.simulate(KEY, TARGETS, TIMES, draws=8000, latent=True)
    sd = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.05)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.06)


def test_area_totals_match_kriging(gaussian):
    posterior, mean, covariance = gaussian
    totals = tj.analysis.area_totals(posterior, TARGETS, TIMES, areas=2.0, draws=8000, level=0.8)
    sd, order = np.sqrt(np.diag(covariance)), np.argsort(TIMES)
    np.testing.assert_array_equal(totals.time, TIMES[order])
    scores = (np.array([totals.lower, totals.upper]) / 2 - mean[order]) / sd[order]
    np.testing.assert_allclose(scores, np.full((5, 2), [-1.2816, 1.2816]).T, atol=0.07)


def test_area_totals_sum_joint_draws_in_every_fitted_year(counts):
    totals = tj.analysis.area_totals(counts, TARGETS, areas=np.arange(5.0), draws=501)
    draws = counts.simulate(KEY, TARGETS, 2007, draws=501, latent=True)
    np.testing.assert_array_equal(totals.time, counts.times)
    assert totals.median[5] == pytest.approx(np.median(draws @ np.arange(5.0)))


def test_an_unseen_independent_year_is_student_t(survey, make, draw, dense):
    model = make(NORMAL, df=2.5)
    posterior = model.condition(survey[0], draw(model), survey[1])
    variance = np.diag(dense(model, posterior.knots, TARGETS, np.zeros(5), np.zeros(1)))
    expected = stats.t(2.5, 0.5, np.sqrt(variance))
    for time in (1990, 2004, 2030):
        law = posterior.predict(TARGETS, time, latent=True)
        for probability in (0.005, 0.1, 0.975):
            np.testing.assert_allclose(
                law.quantile(probability), expected.ppf(probability), rtol=0.02
            )


def test_slice_scales_find_the_extreme_year(survey, make, draw, dense):
    x, time = survey
    field = draw(make(NORMAL, df=np.inf), latent=True) - 0.5
    y = 0.5 + np.where(time == 2006, 8, 1) * field + np.random.default_rng(0).normal(0, 0.3, len(x))
    posterior = make(NORMAL).condition(x, y, time)
    scales, rows = posterior.slice_scales(0.9), time == 2006
    assert scales.time[np.argmax(scales.median)] == 2006

    log_w = np.linspace(-2, 12, 700)
    shape = dense(posterior.model, posterior.knots, x[rows], np.zeros(20), np.zeros(1))
    density = stats.invgamma.logpdf(np.exp(log_w), 1.5, scale=1.5) + log_w
    density += [
        stats.multivariate_normal.logpdf(y[rows] - 0.5, cov=w * shape + 0.09 * np.eye(20))
        for w in np.exp(log_w)
    ]
    exact = np.exp(np.interp([0.05, 0.5, 0.95], np.cumsum(special.softmax(density)), log_w) / 2)
    np.testing.assert_allclose(
        [scales.lower[4], scales.median[4], scales.upper[4]], exact, rtol=0.02
    )


def test_predictions_agree_with_draws_under_heavy_tails(counts):
    law = counts.predict(TARGETS, TIMES)
    for draws in (counts.simulate(KEY, TARGETS, TIMES, draws=6000), law.sample(KEY, 6000)):
        for value in (0, 3, 12):
            np.testing.assert_allclose(np.mean(draws <= value, axis=0), law.cdf(value), atol=0.025)
    assert not hasattr(law, "mean")
    link, latent = (counts.predict(TARGETS, TIMES, **{flag: True}) for flag in ("link", "latent"))
    np.testing.assert_allclose(np.exp(link.quantile(0.9)), latent.quantile(0.9))


def test_prior_draws_are_multivariate_t_and_autocorrelated(make, dense):
    model, x = make(NORMAL, df=4.0, autocorrelation=0.7), np.tile(TARGETS, (2, 1))
    draws = model.simulate(KEY, x, np.repeat([0, 2], 5), draws=4000, link=True) - 0.5
    shape = dense(model, TARGETS, TARGETS, np.zeros(5), np.zeros(1))
    for values, steps in ((draws[:, :5], 1), (draws[:, 5:] - 0.49 * draws[:, :5], 1.49)):
        radius = np.sum(values @ np.linalg.inv(steps * shape) * values, axis=1) / 5
        assert stats.kstest(radius, stats.f(5, 4).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    "family", ["normal", "lognormal", "gamma", "poisson", "negative-binomial", "binomial"]
)
def test_residuals_and_held_out_rows_are_calibrated(survey, make, draw, family):
    model = make(family, autocorrelation=0.6, df=5.0, variance_correction=family == "poisson")
    trials = {"trials": 6} if family == "binomial" else {}
    posterior = model.condition(survey[0], draw(model, **trials), survey[1], **trials)
    assert stats.kstest(tj.analysis.quantile_residuals(posterior), "norm").pvalue > 0.005
    validation = tj.analysis.validate(posterior, folds=3)
    assert stats.kstest(validation.cases.pit, "uniform").pvalue > 0.005


def test_residuals_expose_a_wrong_family(survey, make, draw):
    y = draw(make(tj.families.NegativeBinomial(0.7), coefficients=[2.0]))
    posterior = make("poisson", coefficients=[2.0]).condition(survey[0], y, survey[1])
    assert tj.analysis.quantile_residuals(posterior).std() > 1.8


def test_holding_rows_out_equals_leaving_them_out(counts, survey):
    (x, time), kept = survey, np.arange(len(survey[1])) % 3 > 0
    kept[time == 2003] = True
    without = counts.model.condition(x[kept], counts.survey.y[kept], time[kept])
    held = tj.analysis.validate(without, x[~kept], counts.survey.y[~kept], time[~kept])
    masked = counts.without(~kept).predict(x[~kept], time[~kept])
    np.testing.assert_allclose(
        masked.log_prob(held.cases.observed), held.cases.log_density, rtol=1e-5
    )


@pytest.mark.parametrize("spread", [0.02, 0.4, 1.5])
@pytest.mark.parametrize(
    ("family", "law"),
    [
        (tj.families.Gamma(0.1), lambda link: stats.gamma(100, scale=np.exp(link) / 100)),
        (tj.families.Gamma(1.3), lambda link: stats.gamma(1.3**-2, scale=np.exp(link) * 1.3**2)),
        (tj.families.Poisson(), lambda link: stats.poisson(np.exp(link))),
        (
            tj.families.NegativeBinomial(0.8),
            lambda link: stats.nbinom(0.8, 1 / (1 + np.exp(link) / 0.8)),
        ),
        (tj.families.Binomial(), lambda link: stats.binom(30, special.expit(link))),
    ],
)
def test_compound_matches_a_fine_grid(family, law, spread):
    weights, loc, scale = np.array([0.7, 0.3]), np.array([2.0, 2.1]), spread * np.array([1, 1.3])
    link = StudentTMixture(weights, np.inf, loc[:, None], scale[:, None])
    compound = Compound(family, link, np.array([30.0 if family.name == "binomial" else 1]), True)
    grid = 2 + spread * np.linspace(-14, 14, 3001)
    mass = stats.norm.pdf(grid[:, None], loc, scale) @ weights * (grid[1] - grid[0])
    given = law(grid)

    values = compound.quantile(np.array([[0.02], [0.5], [0.98]]))
    for probability, (value,) in zip([0.02, 0.5, 0.98], values, strict=True):
        density = given.pmf(value) if compound.discrete else given.pdf(value)
        assert compound.log_prob(value) == pytest.approx(np.log(mass @ density), abs=2e-3)
        assert compound.cdf(value) == pytest.approx(mass @ given.cdf(value), abs=3e-4)
        assert compound.sf(value) == pytest.approx(mass @ given.sf(value), abs=3e-4)
        assert (
            compound.cdf(value - compound.discrete) - 1e-7
            < probability
            < compound.cdf(value) + 1e-7
        )
    mean = mass @ given.mean()
    assert compound.mean == pytest.approx(mean, rel=1e-4)
    assert compound.sd**2 == pytest.approx(
        mass @ (given.var() + (given.mean() - mean) ** 2), rel=1e-3
    )
    assert (compound.cdf(-1), compound.cdf(np.inf), compound.log_prob(-1)) == (0, 1, -np.inf)

    points = np.arange(4000.0) if compound.discrete else np.geomspace(1e-6, 4000, 4000)
    gaps = (compound.cdf(points) - (points >= 9)) ** 2
    crps = gaps.sum() if compound.discrete else integrate.trapezoid(gaps, points)
    assert compound.crps(9.0) == pytest.approx(crps, rel=0.02)


def test_targets_in_parts_share_realisations_and_not_noise(survey, make, draw):
    model = make(NORMAL, df=np.inf, autocorrelation=0.9)
    posterior = model.condition(survey[0], draw(model), survey[1])
    first, second = (
        posterior.targets(TARGETS[:2], [2020, 2021]),
        posterior.targets(TARGETS[:2], 2021),
    )
    fields, values = (posterior.sampler(KEY, 2000, latent=flag) for flag in (True, False))
    np.testing.assert_allclose(fields(first)[:, 1], fields(second)[:, 1])
    noises = [(values(part) - fields(part))[:, 1] for part in (first, second, first)]
    assert abs(np.corrcoef(noises[:2])[0, 1]) < 0.1
    np.testing.assert_array_equal(noises[0], noises[2])


@pytest.mark.parametrize(
    ("family", "trials", "law"),
    [
        (tj.families.Gamma(2.0), 1, lambda link: stats.gamma(0.25, scale=4 * np.exp(link))),
        (tj.families.Poisson(), 1, lambda link: stats.poisson(np.exp(link))),
        (tj.families.NegativeBinomial(1.0), 1, lambda link: stats.nbinom(1, special.expit(-link))),
        (tj.families.Binomial(), 30, lambda link: stats.binom(30, special.expit(link))),
    ],
)
def test_responses_are_drawn_as_scipys_quantiles(family, trials, law):
    scores, link = np.random.default_rng(0).normal(0, [[1.5], [3]], (2, 500))
    expected = law(link).ppf(special.ndtr(scores))
    np.testing.assert_allclose(family.at_scores(scores, link, np.full(500, trials)), expected)
