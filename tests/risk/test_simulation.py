import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.analysis import simulate
from tfield_jax.models.field.spectral import spectral_emphasis
from tfield_jax.models.field.waves import WAVES

KEY = jax.random.key(0)
TARGETS = np.array([[0.5, 0.5], [0.53, 0.48], [0.1, 0.9], [1.2, -0.1]])
both_methods = pytest.mark.parametrize("method", ["exact", "spectral"])


def assert_marginals(posterior, x, fields, **options):
    for uniform in posterior.predict(x, **options).cdf(fields).T:
        assert stats.kstest(uniform, "uniform").pvalue > 1e-3


@both_methods
def test_marginals_and_joint_tails_match_the_closed_form(posterior, method):
    fields = simulate(posterior, KEY, TARGETS, draws=6000, method=method)
    assert_marginals(posterior, TARGETS, fields)
    joint = posterior.predict_joint(TARGETS)
    high = joint.quantile(0.9)
    for pair in ([0, 1], [0, 2], [2, 3]):
        exact = joint[pair].sf(high[pair])
        share = np.mean((fields[:, pair] > high[pair]).all(axis=1))
        assert abs(share - exact) < 3.5 * np.sqrt(exact / len(fields))


@both_methods
@pytest.mark.filterwarnings("ignore:The target .* lies far outside")
def test_each_field_has_one_scale(posterior, method):
    """Far from the data and from each other, a draw's variance is its σ² alone."""
    far = np.column_stack([np.arange(256.0) * 5 + 5, np.zeros(256)])
    variances = simulate(posterior, KEY, far, draws=320, latent=True, method=method).var(axis=1)
    oracle = stats.f(255, posterior.df, scale=posterior.scale**2)
    assert stats.kstest(variances, oracle.cdf).pvalue > 1e-3


@both_methods
def test_averaged_and_transformed_posteriors(averaged, method):
    fields = simulate(averaged, KEY, TARGETS, draws=1500, method=method)
    assert_marginals(averaged, TARGETS, fields)
    assert stats.ks_2samp(*np.split(fields[:300, 0], 2)).pvalue > 1e-3


@both_methods
def test_lonlat_across_the_date_line_with_a_trend_and_error_variances(data, method):
    def placed(x):
        return (x * 20 + [170, 40] + 180) % 360 - 180

    field = tj.Field(kernels.Exponential([900, 400], azimuth=30), 0.1, lonlat=True, trend="linear")
    posterior = field.condition(placed(data[0]), data[1], error_variances=np.arange(20) / 4)
    fields = simulate(posterior, KEY, placed(TARGETS), draws=1000, latent=True, method=method)
    assert_marginals(posterior, placed(TARGETS), fields, latent=True)


@both_methods
def test_nearest_neighbour_posteriors(condition, method):
    posterior = condition(neighbours=12)
    assert_marginals(
        posterior, TARGETS, simulate(posterior, KEY, TARGETS, draws=1000, method=method)
    )


@pytest.mark.parametrize(
    ("kernel", "variance_error"),
    [
        (kernels.Exponential(0.3), 0.02),
        (kernels.Matern32([0.5, 0.1], azimuth=30), 0.02),
        (kernels.Matern52(0.5), 0.02),
        (kernels.Matern(0.3, smoothness=0.2), 0.02),
        (kernels.Gaussian(0.3), 0.02),
        (kernels.Spherical(0.4), 0.05),
        (kernels.Wave(0.1), 0.05),
        (kernels.Gaussian(0.3) + kernels.Exponential(0.1), 0.02),
        (kernels.Gaussian(0.3) * kernels.Exponential(0.5), 0.08),
        (kernels.RationalQuadratic(0.3), 0.08),
        (kernels.PowerExponential(0.3, power=1.7), 0.08),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_stated_accuracy_of_one_set_of_waves(kernel, variance_error, data):
    """The conditional covariance that the waves imply, against the exact one."""
    random, (x, _) = np.random.default_rng(1), data
    targets = random.random((20, 2))
    weights = np.linalg.solve(kernel.matrix(x, x) + 1e-8 * np.eye(20), kernel.matrix(x, targets))
    exact = kernel.matrix(targets, targets) - kernel.matrix(targets, x) @ weights
    errors = []
    for seed in np.arange(30, dtype=np.uint32)[:, None]:
        waves = kernel.waves(2, WAVES, spectral_emphasis(exact.diagonal()), seed)
        at_targets, at_data = (np.exp(1j * p @ waves.frequencies.T) for p in (targets, x))
        residual = at_targets - weights.T @ at_data
        implied = ((residual * waves.weights) @ residual.conj().T).real + 1e-8 * weights.T @ weights
        errors.append((implied - exact) / np.sqrt(np.outer(exact.diagonal(), exact.diagonal())))
    errors = np.array(errors)
    assert np.sqrt(np.mean(errors.diagonal(axis1=1, axis2=2) ** 2)) < variance_error
    assert np.sqrt(np.mean(errors**2)) < 0.05
    assert np.abs(errors.mean(axis=0)).max() < 0.04


def test_large_sets_take_the_spectral_method_and_say_so(posterior, caplog):
    targets = np.random.default_rng(0).random((3000, 2))
    with caplog.at_level("INFO", "tfield_jax"):
        fields = simulate(posterior, KEY, targets, draws=64)
    assert "spectral" in caplog.text
    assert_allclose(np.mean(posterior.predict(targets).cdf(fields) > 0.9), 0.1, atol=0.025)


def test_the_key_alone_decides_the_draws(posterior):
    first = simulate(posterior, KEY, TARGETS)
    assert_array_equal(first, simulate(posterior, jax.random.PRNGKey(0), TARGETS))
    assert (first != simulate(posterior, jax.random.key(1), TARGETS)).all()
