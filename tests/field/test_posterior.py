"""The closed form, against SciPy and against itself."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import tfield_jax as tj

PRIORS = ["flat", "reference", (3.0, 1.5)]


def test_with_a_conjugate_prior_and_no_trend_the_data_are_multivariate_t(sample, field):
    x, y, _ = sample
    weights = np.linspace(0.5, 2, len(y))
    process = dataclasses.replace(field, trend="zero", scale_prior=(3.0, 1.5))
    shape = 1.5**2 * (field.kernel.matrix(x, x) + np.diag(0.1 * weights))
    assert process.log_marginal_likelihood(x, y, error_variances=weights) == pytest.approx(
        stats.multivariate_t(shape=shape, df=3).logpdf(y), rel=1e-11
    )


@pytest.mark.parametrize(
    "options",
    [
        *({"scale_prior": prior} for prior in PRIORS),
        {"trend": "quadratic"},
        {"transform": tj.transforms.BoxCox(0.3, reference=4.0)},
    ],
    ids=str,
)
def test_the_predictive_density_is_a_ratio_of_marginal_likelihoods(options, sample, field):
    x, y, _ = sample
    field = dataclasses.replace(field, **options)
    gain = field.log_marginal_likelihood(x, y) - field.log_marginal_likelihood(x[:-3], y[:-3])
    joint = field.condition(x[:-3], y[:-3]).predict_joint(x[-3:])
    assert joint.log_prob(y[-3:]) == pytest.approx(gain, rel=1e-9)


@pytest.mark.parametrize(("prior", "df"), list(zip(PRIORS, [28, 29, 32], strict=True)), ids=str)
def test_the_prior_sets_the_degrees_of_freedom(prior, df, sample, field):
    x, y, targets = sample
    assert dataclasses.replace(field, scale_prior=prior).condition(x, y).predict(targets).df == df


def test_marginal_and_joint_predictions_agree(sample, field):
    x, y, targets = sample
    posterior = field.condition(x, y)
    for latent in (False, True):
        joint = posterior.predict_joint(targets, latent=latent)
        np.testing.assert_allclose(
            joint.interval(0.9), posterior.predict(targets, latent=latent).interval(0.9)
        )


def test_leaving_one_out_equals_conditioning_without_it(sample, field):
    x, y, _ = sample
    posterior = field.condition(x, y)
    expected = posterior.without([4]).predict(x[4]).interval(0.9)
    np.testing.assert_allclose(posterior.leave_one_out()[4:5].interval(0.9), expected)


def test_a_log_transform_gives_answers_in_the_datas_units(sample, field):
    x, y, targets = sample
    logged = field.condition(x, y).predict(targets)
    prediction = (
        dataclasses.replace(field, transform="log").condition(x, np.exp(y)).predict(targets)
    )
    np.testing.assert_allclose(prediction.interval(0.95), np.exp(logged.interval(0.95)))
    np.testing.assert_allclose(prediction.sf(100.0), logged.sf(np.log(100.0)))


def test_intervals_cover_at_their_rate_in_simulation(sample, x64):
    """Under the 1/σ prior the t interval is exact for every mean and scale."""
    x, runs = sample[0][:7], 4000
    field = tj.Field(tj.kernels.Matern32(0.4), nugget=0.1, scale_prior="reference")
    root = np.linalg.cholesky(field.kernel.matrix(x, x) + 0.1 * np.eye(7))
    values = 3 + 20 * np.random.default_rng(0).standard_normal((runs, 7)) @ root.T
    t = jax.jit(jax.vmap(lambda y: field.condition(x[:6], y).predict(x[6])))(values[:, :6])
    lower, upper = tj.StudentT(t.df, t.loc[:, 0], t.scale[:, 0]).interval(0.9)
    coverage = np.mean((lower < values[:, 6]) & (values[:, 6] < upper))
    assert coverage == pytest.approx(0.9, abs=3.5 * np.sqrt(0.09 / runs))
