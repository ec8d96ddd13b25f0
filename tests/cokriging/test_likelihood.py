"""The closed forms, against SciPy, dense formulas and Monte Carlo."""

import jax
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import tfield_jax as tj
from tests.cokriging.cases import KERNEL, NUGGET, three_outputs, with_gaps

DF, SCALE = 4.0, np.array([1, 2, 0.5])
NEW = np.array([[0.3, 0.6], [0.8, 0.1]])


def model(trend="zero", **options):
    return tj.CoField(tj.Field(KERNEL, NUGGET, trend=trend), DF, scale=SCALE, **options)


def correlation(x):
    return KERNEL.matrix(x, x) + NUGGET * np.eye(len(x))


def log_matrix_t(y, rows, spread, df):
    (n, r), log_det = y.shape, lambda matrix: np.linalg.slogdet(matrix)[1]
    total, prior = (df + n + r - 1) / 2, (df + r - 1) / 2
    gammas = special.multigammaln(total, r) - special.multigammaln(prior, r)
    rest = prior * log_det(spread) - total * log_det(spread + y.T @ np.linalg.solve(rows, y))
    return gammas - r / 2 * (n * np.log(np.pi) + log_det(rows)) + rest


@pytest.mark.skipif(not hasattr(stats, "matrix_t"), reason="needs SciPy 1.17")
def test_complete_data_are_scipys_matrix_t():
    x, y = three_outputs(0)
    law = stats.matrix_t(row_spread=correlation(x), col_spread=DF * np.diag(SCALE**2), df=DF)
    assert model().log_marginal_likelihood(x, y) == pytest.approx(law.logpdf(y), abs=1e-9)
    assert model().condition(x, y).log_marginal_likelihood == pytest.approx(law.logpdf(y), abs=1e-9)


@given(st.integers(0, 99), st.floats(0.2, 50), st.floats(0.01, 100))
def test_a_field_with_a_conjugate_prior_takes_several_outputs(seed, df, scale):
    x, y = three_outputs(seed)
    field = tj.Field(KERNEL, NUGGET, trend="zero", scale_prior=(df, scale))
    expected = log_matrix_t(y, correlation(x), df * scale**2 * np.eye(3), df)
    assert field.log_marginal_likelihood(x, y) == pytest.approx(expected, abs=1e-9)


def test_a_trend_leaves_the_matrix_t_of_the_contrasts():
    x, y = three_outputs(1)
    terms = np.column_stack([np.ones(len(x)), x])
    contrasts = linalg.null_space(terms.T)
    rows = contrasts.T @ correlation(x) @ contrasts
    expected = log_matrix_t(contrasts.T @ y, rows, DF * np.diag(SCALE**2), DF)
    expected -= 3 / 2 * np.linalg.slogdet(terms.T @ terms)[1]
    assert model("linear").log_marginal_likelihood(x, y + 1e4) == pytest.approx(expected, abs=1e-9)


def test_predictions_from_complete_data_are_the_matrix_ts():
    x, y = three_outputs(2)
    weights = np.linalg.solve(correlation(x), KERNEL.matrix(x, NEW))
    squares = DF * SCALE**2 + np.diag(y.T @ np.linalg.solve(correlation(x), y))
    left = 1 + NUGGET - np.sum(weights * KERNEL.matrix(x, NEW), axis=0)
    prediction = model().condition(x, y).predict(NEW)
    assert_allclose(prediction.df, DF + len(x))
    assert_allclose(prediction.loc, weights.T @ y, 1e-9)
    assert_allclose(prediction.scale**2, np.outer(left, squares) / (DF + len(x)), 1e-9)


def integrated(x, y, draws=2000):
    """The likelihood and the gaps' means and sds, by importance sampling of Σ."""
    seen, rows = ~np.isnan(y.ravel()), correlation(x)
    prior = stats.invwishart(DF + 2, DF * np.diag(SCALE**2))
    spread = prior.scale + 6 * np.cov(np.nan_to_num(y).T)
    for _ in range(2):
        proposal = stats.invwishart(DF + 8, spread)
        sigmas = proposal.rvs(draws, random_state=0)
        whole = np.einsum("ab,sij->saibj", rows, sigmas).reshape(draws, y.size, y.size)
        known, cross = whole[:, seen][:, :, seen], whole[:, seen][:, :, ~seen]
        values = np.broadcast_to(y.ravel()[seen, None], (draws, seen.sum(), 1))
        solved = np.linalg.solve(known, np.concatenate([values, cross], axis=2))
        logs = (
            -(np.linalg.slogdet(2 * np.pi * known)[1] + (values * solved[..., :1]).sum((1, 2))) / 2
        )
        logs += prior.logpdf(sigmas.T) - proposal.logpdf(sigmas.T)
        weights = special.softmax(logs)
        spread = (DF + 4) * np.tensordot(weights, sigmas, 1)
    means = (cross * solved[..., :1]).sum(axis=1)
    variances = np.diagonal(whole, 0, 1, 2)[:, ~seen] - (cross * solved[..., 1:]).sum(axis=1)
    mean = weights @ means
    return (
        special.logsumexp(logs) - np.log(draws),
        mean,
        (weights @ (variances + means**2) - mean**2) ** 0.5,
    )


@pytest.mark.parametrize(("pattern", "allowed"), [("nested", 0.1), ("scattered", 1), ("apart", 1)])
def test_gaps_are_integrated_out(pattern, allowed):
    x, y = three_outputs(3, 15)
    y = with_gaps(y, pattern)
    evidence, mean, sd = integrated(x, y)
    posterior, gaps = model().condition(x, y), np.isnan(y)
    prediction = posterior.predict(x)
    assert model().log_marginal_likelihood(x, y) == pytest.approx(evidence, abs=allowed)
    assert posterior.log_marginal_likelihood == pytest.approx(model().log_marginal_likelihood(x, y))
    assert np.abs((prediction.mean[gaps] - mean) / sd).max() < 0.1 + 0.3 * allowed
    assert_allclose(prediction.sd[gaps], sd, 0.2)


@pytest.mark.slow
def test_a_traced_pattern_gives_the_plain_likelihood_and_slope(x64):
    x, y = three_outputs(4, 10)
    y = with_gaps(y, "nested")
    y[0, 1] = np.nan

    def evidence(y):
        return model("constant").log_marginal_likelihood(x, y)

    value, slope = jax.jit(jax.value_and_grad(evidence))(y)
    step = 1e-6 * np.random.default_rng(0).normal(size=y.shape) * ~np.isnan(y)
    assert value == pytest.approx(evidence(y), abs=1e-7)
    assert np.sum(slope * step) == pytest.approx(
        (evidence(y + step) - evidence(y - step)) / 2, 1e-4
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*df (ran|cannot):tfield_jax.TFieldWarning")
def test_optax_fits_few_degrees_of_freedom_only_to_related_outputs():
    x, y = three_outputs(5, 40)

    normals = np.random.default_rng(0).normal(size=(40, 3))
    unrelated = np.linalg.cholesky(correlation(x)) @ normals
    adam, field = optax.adam(0.1), tj.Field(KERNEL, NUGGET)
    related, apart = (
        tj.fit(field, x, each, fixed="fields", optimizer=adam) for each in (y, unrelated)
    )
    assert related.converged
    assert related.parameters["df"] < 3 < 10 < apart.parameters["df"]
    assert related.posterior.predict(NEW).median.shape == (2, 3)


def test_a_noise_of_its_own_is_found_by_structure():
    """Two instruments read one field, with independent errors."""
    random = np.random.default_rng(0)
    x = random.random((60, 2))
    field = np.linalg.cholesky(correlation(x) - 0.0999 * np.eye(60)) @ random.normal(size=(60, 1))
    y = field + 0.4 * random.normal(size=(60, 2))
    fields = [tj.Field(KERNEL, 0.16), tj.Field(KERNEL, 100.0)]
    one, two = (tj.CoField(fields, 1, scale=[1, 0.04], by_structure=each) for each in (False, True))
    assert two.log_marginal_likelihood(x, y) > one.log_marginal_likelihood(x, y) + 2
    found = two.condition(x, y).describe().facts["correlations"]
    assert abs(found["noise"][0, 1]) < 0.3 < 0.95 < found["field"][0, 1]
