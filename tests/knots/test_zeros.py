"""Biomass with zeros: the delta and Tweedie families, and categories with no catch."""

import jax
import mpmath
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import tfield_jax as tj
from tfield_jax.distributions import StudentTMixture

KEY, TARGETS = jax.random.key(0), np.array([[1.0, 2], [5, 5], [9, 3]])
PRESENCE = tj.families.Presence(tj.kernels.Gaussian(4.0), scale=0.9, coefficients=[0.4])
FAMILIES = {
    "delta-lognormal": {"family": tj.families.DeltaLognormal(0.6), "presence": PRESENCE},
    "delta-gamma": {"family": tj.families.DeltaGamma(0.6), "presence": PRESENCE},
    "tweedie": {"family": tj.families.Tweedie(1.4, 2.0)},
}


@pytest.fixture(scope="module", params=FAMILIES)
def posterior(request, survey, make, draw):
    model = make(**FAMILIES[request.param], persistent_scale=0.5)
    return model.condition(survey[0], draw(model), survey[1])


def compound_poisson(mean, power, dispersion):
    """The expected number of clumps, and their gamma shape and scale."""
    clumps = mean ** (2 - power) / (dispersion * (2 - power))
    return clumps, (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)


@pytest.mark.parametrize("power", [1.02, 1.3, 1.5, 1.8, 1.98])
def test_the_tweedie_density_is_that_of_a_poisson_sum_of_gammas(power):
    for y, mean, dispersion in [
        (1e-6, 2, 3),
        (0.7, 2, 3),
        (40, 3, 0.5),
        (900, 700, 6),
        (5, 5, 0.02),
    ]:
        with mpmath.workdps(30):
            clumps, shape, scale = compound_poisson(*map(mpmath.mpf, (mean, power, dispersion)))
            peak = int(y ** (2 - power) / (dispersion * (2 - power)))
            reach = 30 + int(12 * peak**0.5)
            density = mpmath.fsum(
                clumps**j
                / mpmath.factorial(j)
                * (y / scale) ** (j * shape)
                / mpmath.gamma(j * shape)
                for j in range(max(peak - reach, 1), peak + reach)
            )
            expected = float(mpmath.log(density / y) - clumps - y / scale)
        family = tj.families.Tweedie(power, dispersion)
        found, at_zero = family.log_prob(np.array([y, 0.0]), np.log(mean), 1)
        assert found == pytest.approx(expected, abs=1e-9)
        assert at_zero == pytest.approx(-float(clumps))


@pytest.mark.parametrize(
    ("power", "dispersion", "sd"),
    [(1.5, 3, 0.4), (1.2, 0.2, 1.5), (1.8, 0.02, 0.5), (1.6, 9, 0.01)],
)
def test_the_tweedie_cdf_averages_over_the_link(power, dispersion, sd):
    link = StudentTMixture(np.ones(1), np.inf, [[1.0]], [[sd]])
    law = tj.families.Tweedie(power, dispersion).observed(link, np.ones(1), np.asarray(True))
    scores, counts = np.linspace(-7, 7, 701), np.arange(1, 900)[:, None]
    clumps, shape, scale = compound_poisson(np.exp(1 + sd * scores), power, dispersion)
    for y in 0.0, 0.01, 2.0, 12.0:
        below = stats.poisson.pmf(counts, clumps) * special.gammainc(counts * shape, y / scale)
        expected = (np.exp(-clumps) + below.sum(axis=0)) @ stats.norm.pdf(scores) * 0.02
        assert law.cdf(y) == pytest.approx([expected], abs=2e-5)
        assert law.sf(y) == pytest.approx([1 - expected], abs=2e-5)


@pytest.mark.parametrize("kind", ["Lognormal", "Gamma"])
def test_a_delta_model_is_its_two_parts(rows, make, draw, kind):
    x, effort = rows[["x", "y"]], np.log(rows.depth / 50)
    model = make(getattr(tj.families, f"Delta{kind}")(0.6), presence=PRESENCE, knots=TARGETS)
    y = draw(model, offset=effort)
    sizes = make(getattr(tj.families, kind)(0.6), knots=TARGETS)
    chances = make("binomial", kernel=PRESENCE.kernel, scale=0.9, coefficients=[0.4], knots=TARGETS)
    caught, every = (x[y > 0], y[y > 0], rows.year[y > 0]), (x, y > 0, rows.year)
    apart = sizes.log_marginal_likelihood(*caught, offset=effort[y > 0])
    apart += chances.log_marginal_likelihood(*every)
    assert model.log_marginal_likelihood(x, y, rows.year, offset=effort) == pytest.approx(apart)

    law = model.condition(x, y, rows.year, offset=effort).predict(TARGETS, 2007, offset=0.3)
    size = sizes.condition(*caught, offset=effort[y > 0]).predict(TARGETS, 2007, offset=0.3)
    none = chances.condition(*every).predict(TARGETS, 2007).cdf(0)
    np.testing.assert_allclose(law.mass(0), none, atol=0.02)  # alone, a part keeps to its mode
    np.testing.assert_allclose(law.sf(2.0), (1 - none) * size.sf(2.0), atol=0.02)


def test_a_catch_is_predicted_from_the_posterior_mean_and_not_the_mode():
    """With one knot and no spatial variation the exact posterior is a single integral."""
    y, known = np.array([0, 0.5, 4.0, 0.1]), {"df": np.inf, "scale": 2.0, "coefficients": [0.0]}
    presence = tj.families.Presence(scale=1e-4, coefficients=[30.0])
    model = tj.KnotField(family="delta-gamma", knots=1, presence=presence, **known)
    found = model.condition(np.zeros(4), y).predict([0.0], link=True).mean
    link = np.linspace(-10, 15, 2000)
    mass = stats.norm.pdf(link, scale=2) * np.exp(-3 * link - y.sum() * np.exp(-link))
    mean, mode = link @ mass / mass.sum(), link[mass.argmax()]
    assert abs(found - mean) < 0.02 < 0.1 < mean - mode


@pytest.mark.parametrize("time", [2007, 2020])
def test_predictions_and_draws_agree(posterior, time):
    for options in {}, {"latent": True}:
        law = posterior.predict(TARGETS, time, **options)
        draws = posterior.simulate(KEY, TARGETS, time, draws=4000, **options)
        for value in 0.0, 0.5, 2.0, 6.0:
            np.testing.assert_allclose(law.cdf(value), np.mean(draws <= value, axis=0), atol=0.03)


def test_a_prediction_is_one_consistent_law(posterior):
    law = posterior.predict(TARGETS, 2007)
    zero = law.mass(0)
    np.testing.assert_allclose(np.exp(law.log_prob(0)), zero)
    np.testing.assert_array_equal(law.quantile(zero / 2), 0)
    np.testing.assert_allclose(law.cdf(law.quantile(0.9)), 0.9, atol=1e-6)
    assert np.all(law.cdf(-1) == 0)
    assert np.all(law.log_prob(-1) == -np.inf)
    slope = (law.cdf(1.501) - law.cdf(1.499)) / 0.002
    np.testing.assert_allclose(np.exp(law.log_prob(1.5)), slope, rtol=2e-3)
    np.testing.assert_allclose(np.mean(law.sample(KEY, 3000) == 0, axis=0), zero, atol=0.03)
    cuts = np.linspace(0, 1, 41)[:, None] ** 3
    below, above = 1.5 * cuts, 1.5 + 80 * cuts
    score = integrate.simpson(law.cdf(below) ** 2, x=below, axis=0)
    score += integrate.simpson(law.sf(above) ** 2, x=above, axis=0)
    np.testing.assert_allclose(law.crps(1.5), score, rtol=0.01)
    gappy = posterior.predict([[np.nan, 1], [5, 5]], 2007)
    np.testing.assert_allclose(gappy.quantile(0.9), [np.nan, law.quantile(0.9)[1]])


def test_residuals_and_held_out_rows_are_calibrated(posterior):
    assert stats.kstest(tj.analysis.quantile_residuals(posterior), "norm").pvalue > 0.005
    assert stats.kstest(tj.validate(posterior, folds=3).cases.pit, "uniform").pvalue > 0.005


def test_many_zeros_make_a_positive_family_a_delta_one(survey, make, draw):
    y = draw(make(**FAMILIES["delta-gamma"]))
    with pytest.warns(tj.TFieldWarning, match=r"is 0 in \d+ of 240 rows.*is delta-gamma"):
        model, _ = tj.KnotField(family=tj.families.Gamma(0.3)).prepare(survey[0], y, survey[1])
    assert (model.family.name, model.family.cv) == ("delta-gamma", 0.3)


@pytest.mark.parametrize(
    ("zeros", "message"),
    [(0, "no zeros to explain. Use gamma"), (238, "Only 2 values are above 0")],
)
def test_a_delta_family_needs_both_zeros_and_catches(survey, zeros, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(
            tj.KnotField(family="delta-gamma"), survey[0], (np.arange(240.0) + 1 - zeros).clip(0)
        )


def test_bad_parameters_are_explained():
    with pytest.raises(tj.InputError, match="strictly between 1 and 2"):
        tj.families.Tweedie(power=2.0)
    with pytest.raises(tj.InputError, match="needs a delta family"):
        tj.KnotField(family="gamma", presence=PRESENCE)


@pytest.mark.filterwarnings("ignore:.*limit")
@pytest.mark.parametrize(
    ("family", "formula"), [("poisson", "0 + C(year)"), ("delta-lognormal", "C(year)")]
)
def test_a_year_with_no_catch_gets_a_small_total_with_an_upper_bound(family, formula):
    generator = np.random.default_rng(0)
    x, year = generator.uniform(0, 100, (180, 2)), np.repeat(np.arange(2001, 2007), 30)
    y = generator.poisson(np.exp(0.5 + np.sin(x[:, 0] / 25 + year))) * (year != 2001)
    y = np.where(year == 2004, y + 1, y)  # and one with no zero
    model = tj.KnotField(family=family, knots=6, formula=formula, df=np.inf)
    with pytest.warns(tj.TFieldWarning, match="Every value is 0 for year 2001"):
        result = tj.fit(model, x, y, year, covariates=pd.DataFrame({"year": year}))
    index = tj.analysis.area_totals(result.posterior, x[:30], draws=500)
    assert result.converged
    assert 0 < index.lower[0] < index.median[0] < 1.5 < index.upper[0] < index.median[1:].max()
    np.testing.assert_allclose(index.median[1:], y.reshape(6, 30).sum(axis=1)[1:], rtol=0.35)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*limit")
def test_stepping_in_both_parts_at_once_gives_the_same_curvature(survey, make, draw, monkeypatch):
    def covariance():
        model, limits = tj.KnotField(family="delta-lognormal", knots=5), {"df": (2, 10)}
        return tj.fit(model, survey[0], y, survey[1], bounds=limits).uncertainty.covariance

    y = draw(make(**FAMILIES["delta-lognormal"]), seed=3)
    together = covariance()
    monkeypatch.setattr(tj.KnotField, "term_of", lambda self, name: 0)
    alone = covariance()
    sizes = np.sqrt(np.diag(alone))
    assert np.count_nonzero(sizes) >= 7
    assert np.all(abs(together - alone) <= 0.02 * np.outer(sizes, sizes) + 1e-12)
