import dataclasses

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import tfield_jax as tj
from tfield_jax.models.wishart.em import WishartEM
from tfield_jax.models.wishart.spline import ThinPlateSpline

SITES, YEARS = 40, 30
X = np.random.default_rng(0).uniform(size=(SITES, 2))
SHAPE = np.exp(-cdist(X, X) / 0.3) + 0.2 * np.eye(SITES)


def surface(x):
    return 3 + np.sin(4 * x[:, 0]) * x[:, 1]


def anomalies(df, seed=0, years=YEARS):
    covariance = stats.invwishart.rvs(df + SITES - 1, 0.05 * df * SHAPE, random_state=seed)
    return stats.multivariate_normal.rvs(cov=covariance, size=years, random_state=seed)


MAXIMA = np.exp(surface(X) + anomalies(20))


@pytest.fixture(scope="module")
def recipe():
    return tj.fit(tj.WishartField(), X, MAXIMA, method="em")


@pytest.mark.parametrize(("df", "years"), [(2, 5), (20, 30), (300, 100)])
def test_no_step_of_em_lowers_the_likelihood(df, years):
    problem = WishartEM.of(anomalies(df, years=years), SHAPE, 0.3)
    points = [np.log([50.0, 1.0])]
    for _ in range(50):
        points.append(problem.step(points[-1]))
    assert np.diff(list(map(problem.log_likelihood, points))).min() > 0
    assert np.diff(problem.run().history).min() > -1e-9


def test_em_agrees_with_optax_on_c_and_m():
    em = tj.fit(tj.WishartField(trend="constant"), X, MAXIMA, method="em")
    assert em.converged
    assert em.log_marginal_likelihood == pytest.approx(em.model.log_marginal_likelihood(X, MAXIMA))
    start = dataclasses.replace(em.model, df=100.0, scale=1.0)
    held = ["kernel", "nugget", "mean_ratio", "coefficients"]
    optax = tj.fit(start, X, MAXIMA, fixed=held, standard_errors=False, tolerance=1e-11).model
    assert optax.df * optax.scale**2 == pytest.approx(em.model.df * em.model.scale**2, rel=1e-4)
    assert optax.df == pytest.approx(em.model.df, rel=1e-4)


def test_the_defaults_are_the_papers_spline_of_logs_also_at_ungauged_sites(recipe):
    logs, posterior = np.log(MAXIMA), recipe.posterior
    spline = ThinPlateSpline.fit(X, logs.mean(axis=0))
    np.testing.assert_allclose(posterior.prior_mean, spline(X), rtol=1e-6)
    new = np.random.default_rng(1).uniform(0.2, 0.8, size=(20, 2))
    np.testing.assert_allclose(np.log(posterior.predict(new).median), surface(new), atol=0.15)


def test_phi_is_the_sill_less_a_fitted_variogram(recipe):
    reach = np.linalg.norm(np.ptp(X, axis=0)) / 2
    sample = tj.variogram(
        X, MAXIMA, transform="log", anomalies=True, width=reach / 20, cutoff=reach
    )
    fits = [sample.fit("exponential", sill=sill) for sill in (None, sample.variance)]
    shapes = [fit.nugget + fit.partial_sill - fit(cdist(X, X)) for fit in fits]
    ratios = [recipe.posterior.prior_scale_matrix / shape for shape in shapes]
    assert min(np.ptp(ratio) / ratio.mean() for ratio in ratios) < 1e-5


def test_the_constant_mean_and_f_follow_equation_seven():
    logs = np.log(MAXIMA)
    model = tj.fit(tj.WishartField(trend="constant"), X, MAXIMA, method="em").model
    means = logs.mean(axis=0)
    precisions = (YEARS - 3) / np.sum((logs - means) ** 2, axis=0)
    constant = np.average(means, weights=precisions)
    assert model.coefficients == pytest.approx(constant)
    assert model.mean_ratio == pytest.approx(
        np.mean((means - constant) ** 2 * precisions) - 1 / YEARS
    )


@pytest.mark.filterwarnings("ignore:.*mean_ratio:tfield_jax.TFieldWarning")
def test_the_spline_mean_also_fits_by_gradient(recipe):
    result = tj.fit(
        tj.WishartField(trend="spline", transform="log"), X, MAXIMA, standard_errors=False
    )
    assert result.converged
    assert result.log_marginal_likelihood > recipe.log_marginal_likelihood - 0.1


def test_units_change_nothing(recipe):
    moved = tj.fit(tj.WishartField(), 1e3 * X + 5e6, 1e6 * MAXIMA, method="em").model
    assert moved.df == pytest.approx(recipe.model.df, rel=1e-5)
    assert moved.kernel.length_scale == pytest.approx(1e3 * recipe.model.kernel.length_scale, 1e-5)


def test_data_that_the_kernel_explains_fully_run_to_the_gaussian_limit():
    exact = np.linalg.qr(np.random.default_rng(0).normal(size=(100, SITES)))[0]
    estimate = WishartEM.of(10 * exact @ np.linalg.cholesky(SHAPE).T, SHAPE, 0.0).run()
    assert (estimate.converged, estimate.gaussian) == (True, True)
    assert estimate.scale / estimate.df == pytest.approx(1, rel=0.01)


def test_data_beyond_the_recipe_are_refused_with_the_reason():
    gappy = MAXIMA.copy()
    gappy[:2, 0] = np.nan
    for values, reason in [(gappy, "2 gaps"), (MAXIMA[:3], "only 3 years")]:
        with pytest.raises(tj.InputError, match=reason):
            tj.fit(tj.WishartField(), X, values, method="em")
    with pytest.raises(tj.InputError, match="a WishartField also takes"):
        tj.fit(tj.Field("exponential"), X, MAXIMA[0], method="em")


def test_em_stops_at_max_steps():
    with pytest.warns(tj.TFieldWarning, match="raise max_steps"):
        result = tj.fit(tj.WishartField(), X, MAXIMA, method="em", max_steps=1)
    assert (result.steps, result.converged) == (1, False)
