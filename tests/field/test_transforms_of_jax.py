"""jit, vmap and grad through the model, and the precision rule."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import tfield_jax as tj
from tfield_jax import kernels


def central_differences(function, point, step=1e-5):
    shifts = step * np.eye(len(point))
    return np.array([function(point + s) - function(point - s) for s in shifts]) / (2 * step)


@pytest.mark.parametrize(
    "rows", [30, pytest.param(901, marks=pytest.mark.slow)], ids=["one band", "three bands"]
)
def test_first_and_second_derivatives_match_finite_differences(rows, x64):
    rng = np.random.default_rng(0)
    x, y = rng.random((rows, 2)), rng.standard_normal(rows)

    def evidence(theta):
        kernel = kernels.Matern52(theta[:2], azimuth=100 * theta[2])
        return tj.Field(kernel, theta[3]).log_marginal_likelihood(x, y + theta[4] * x[:, 0])

    theta, both = np.array([0.2, 0.4, 0.3, 0.5, 1.0]), jax.jit(jax.value_and_grad(evidence))
    slopes = central_differences(lambda theta: both(theta)[0], theta)
    np.testing.assert_allclose(both(theta)[1], slopes, rtol=1e-6)
    curvatures = central_differences(lambda theta: both(theta)[1], theta)
    np.testing.assert_allclose(jax.jit(jax.hessian(evidence))(theta), curvatures, 1e-5, 1e-6)


def test_a_network_that_warps_the_inputs_trains_through_the_likelihood(x64):
    x = np.linspace(-1, 1, 30)[:, None]
    y = np.tanh(20 * x[:, 0]) + 0.02 * np.random.default_rng(0).standard_normal(30)
    network = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    field, optimizer = tj.Field(kernels.Matern52(0.2), 1e-3), optax.adam(0.05)

    @eqx.filter_jit
    def step(network, state):
        loss, gradient = eqx.filter_value_and_grad(
            lambda network: -field.log_marginal_likelihood(jax.vmap(network)(x), y)
        )(network)
        updates, state = optimizer.update(gradient, state)
        return eqx.apply_updates(network, updates), state, loss

    state = optimizer.init(eqx.filter(network, eqx.is_array))
    for _ in range(300):
        network, state, loss = step(network, state)
    assert -loss > field.log_marginal_likelihood(x, y) + 20


@pytest.mark.slow
def test_the_optimum_is_differentiable_in_the_data(sample, field, x64):
    x, y, _ = sample

    def length_scale(shift):
        options = {"standard_errors": False, "starts": 1, "fixed": "nugget", "tolerance": 1e-14}
        return tj.fit(field, x, y + shift[0] * x[:, 0], **options).model.kernel.length_scale

    both = jax.jit(jax.value_and_grad(length_scale))
    expected = central_differences(lambda shift: both(shift)[0], np.zeros(1), step=1e-2)
    np.testing.assert_allclose(both(np.zeros(1))[1], expected, rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")
@pytest.mark.slow
def test_fits_batch_under_vmap_without_hanging(field, x64):
    rng = np.random.default_rng(0)
    x = rng.random((200, 30, 2))
    y = np.sin(9 * x[..., 0]) * np.cos(7 * x[..., 1]) + 0.1 * rng.standard_normal((200, 30))
    results = jax.jit(jax.vmap(lambda x, y: tj.fit(field, x, y, standard_errors=False)))(x, y)
    assert results.converged.all()
    alone = tj.fit(field, x[7], y[7]).log_marginal_likelihood
    assert results.log_marginal_likelihood[7] == pytest.approx(alone, abs=1e-5)


def test_a_traced_nan_is_a_gap(sample, field, x64):
    x, y, _ = sample
    traced = jax.jit(field.log_marginal_likelihood)(x, np.append(y[:-3], [np.nan] * 3))
    assert traced == pytest.approx(field.log_marginal_likelihood(x[:-3], y[:-3]), rel=1e-10)


def test_bound_methods_can_be_compiled(sample, field, x64):
    x, y, targets = sample
    posterior = field.condition(x, y)
    t = jax.jit(posterior.predict)(targets)
    np.testing.assert_allclose(t.scale, posterior.predict(targets).scale)
    np.testing.assert_allclose(jax.jit(t.log_prob)(y[:5]), t.log_prob(y[:5]))


def test_concrete_calls_give_float64_and_change_no_setting(sample, field):
    x, y, targets = sample
    t = field.condition(jnp.asarray(x), jnp.asarray(y)).predict(targets)
    assert t.loc.dtype == t.interval(0.9)[0].dtype == np.float64
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("kind", ["closed form", "averaged"])
def test_inside_a_users_jit_their_float32_rules(kind, sample, field, averaged):
    x, y, targets = sample
    posterior = averaged if kind == "averaged" else field.condition(x, y)
    expected = posterior.predict(targets).mean
    mean = jax.jit(lambda targets: posterior.predict(targets).mean)(targets)
    assert mean.dtype == np.float32
    np.testing.assert_allclose(mean, expected, rtol=1e-3)
    np.testing.assert_array_equal(posterior.predict(targets).mean, expected)
