"""Paths against the closed form: marginals, joint tails and slopes."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tfield_jax as tj
from tests.contract.conftest import case_named
from tests.functions.conftest import NEW, X, Y, surface
from tfield_jax import kernels

KEY, DRAWS = jax.random.key(0), 1500
FIELD = tj.Field(kernels.Matern52([0.4, 0.7]), 0.003, trend="linear")


def assert_marginals(draws, law):
    for probability in (0.02, 0.25, 0.5, 0.75, 0.98):
        level = law.quantile(probability)
        counts, chances = (draws <= level).sum(axis=0), law.cdf(level)
        scores = (counts - len(draws) * chances) / np.sqrt(len(draws) * chances * (1 - chances) + 1)
        assert np.abs(scores).max() < 4


@pytest.mark.parametrize(
    "field",
    [
        FIELD,
        tj.Field(kernels.Exponential(0.3), 0.0, mean=lambda x: 3 * x[0]),
        tj.Field(kernels.Gaussian(0.8), 1e-9, transform="sinharcsinh"),
        tj.Field(kernels.named("periodic(0.7)[0] * linear[1] + matern32(0.5)"), trend="zero"),
        *(
            pytest.param(field, marks=pytest.mark.slow)
            for field in [
                tj.Field(kernels.Periodic([0.9, 2.0], length_scale=0.7), 1e-4),
                tj.Field(kernels.named("spherical(0.8) * gaussian(0.5)")),
                tj.Field(kernels.Matern32([50.0, 20.0], azimuth=60), lonlat=True),
            ]
        ),
    ],
    ids=lambda field: field.kernel.name,
)
@pytest.mark.usefixtures("optimised")
def test_marginals_are_the_closed_form_s(field):
    posterior = field.condition(X, Y)
    assert_marginals(posterior.sample_paths(KEY, DRAWS)(NEW), posterior.predict(NEW, latent=True))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["averaged", "adaptive"])
def test_they_follow_all_that_krige_lays_over_a_field(name):
    posterior = case_named(name).posterior
    new = np.vstack([NEW, posterior.x[3] + 0.01])  # beside the wild value
    assert_marginals(posterior.sample_paths(KEY, DRAWS)(new), posterior.predict(new, latent=True))


@pytest.mark.slow
@pytest.mark.usefixtures("optimised")
def test_one_scale_for_each_path_gives_the_t_s_joint_tails():
    posterior = tj.Field(kernels.Matern32(0.2), 0.01).condition(X[:6], Y[:6])
    far = np.array([[3.0, 0], [0, 3], [-3, 0], [0, -3]])
    joint = posterior.predict_joint(far, latent=True)
    level, draws = joint.quantile(0.9), posterior.sample_paths(KEY, 8000)(far)
    law = stats.multivariate_t(-joint.loc, joint.scale_matrix, joint.df, seed=0)
    chance = law.cdf(-level)
    assert np.mean((draws > level).all(axis=1)) == pytest.approx(
        chance, abs=3.5 * (chance / 8000) ** 0.5
    )
    radii = np.einsum(
        "di,ij,dj->d", *[draws - joint.loc, np.linalg.inv(joint.scale_matrix)], draws - joint.loc
    )
    assert stats.kstest(radii / 4, stats.f(4, joint.df).cdf).pvalue > 1e-3


def test_a_path_is_one_function_and_passes_through_exact_data():
    paths = tj.Field("exponential", 0).condition(X, Y).sample_paths(KEY, 3)
    many = np.random.default_rng(0).random((600, 2))
    assert_allclose(paths(X), np.tile(Y, (3, 1)), atol=1e-6)
    assert_allclose(paths(many)[:, 400:401], paths(many[400]), atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(paths))(NEW), paths(NEW))
    assert np.isnan(paths([[np.nan, 0], [0, 0]])).tolist() == [[True, False]] * 3
    assert paths(np.zeros((0, 2))).shape == (3, 0)


@pytest.mark.parametrize("kernel", ["exponential", "matern52"])
def test_slopes_are_those_of_the_values_even_for_a_rough_field(kernel, x64):
    paths = tj.Field(kernel).condition(X, Y).sample_paths(KEY, 4)
    slopes = jax.jit(lambda paths, x: jax.jacrev(paths)(x))(paths, NEW[0])[:, 0]
    rises = [paths(NEW[0] + h) - paths(NEW[0] - h) for h in 1e-6 * np.eye(2)]
    assert_allclose(slopes, np.hstack(rises) / 2e-6, 1e-5, 1e-6)


@pytest.mark.slow
def test_slopes_follow_the_predicted_gradient(x64):
    posterior = FIELD.condition(X, Y)
    slopes = jax.jit(jax.vmap(jax.jacfwd(posterior.sample_paths(KEY, DRAWS))))(NEW)
    assert_marginals(np.swapaxes(slopes[:, :, 0], 0, 1), posterior.predict_gradient(NEW))


def test_in_float32_they_stay_on_the_device_and_export():
    paths = tj.krige(X, surface(X) ** 2).sample_paths(KEY, 5)
    program = jax.jit(paths)
    assert_allclose(program(NEW), paths(NEW), atol=5e-3, rtol=5e-3)
    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), np.float32)
    assert "callback" not in jax.export.export(program, platforms=["cuda"])(shape).mlir_module()


@pytest.mark.slow
def test_drawn_inside_a_program_they_are_the_same_paths(x64):
    def value(key, length, y):
        kernel = kernels.Matern52(length) * kernels.Periodic(2.0)
        return tj.Field(kernel).condition(X, y).sample_paths(key, 2)(NEW[:2]).sum()

    found, slope = jax.jit(jax.value_and_grad(value, 1))(KEY, 0.5, Y)
    assert found == pytest.approx(value(KEY, 0.5, Y), 1e-8)
    assert slope == pytest.approx((value(KEY, 0.500001, Y) - value(KEY, 0.499999, Y)) / 2e-6, 1e-4)

    averaged, keys = case_named("averaged").posterior, jax.random.split(KEY, 2)
    each = jax.jit(jax.vmap(lambda p, key: p.sample_paths(key, 3)(NEW), (None, 0)))(averaged, keys)
    assert_allclose(each[1], averaged.sample_paths(keys[1], 3)(NEW), 1e-6)


def test_what_has_no_paths_is_refused(x64):
    class Own(kernels.Kernel):
        def evaluate(self, a, b):
            return jnp.exp(-jnp.sum((a - b) ** 2))

    def in_power(power):
        field = tj.Field(kernels.PowerExponential(power=power))
        return field.condition(X, Y).sample_paths(KEY)(NEW).sum()

    for call, message in [
        (lambda: tj.Field(Own()).condition(X, Y).sample_paths(KEY), "Own has none"),
        (lambda: tj.Field("matern32", neighbours=5).condition(X, Y).sample_paths(KEY), "jump"),
        (lambda: FIELD.condition(X, Y).sample_paths(KEY, 10**6), "over the limit"),
        (lambda: FIELD.condition(X, Y).sample_paths(0), "random key"),
        (lambda: jax.jit(jax.grad(in_power))(1.5), "no derivative in power"),
    ]:
        with pytest.raises(tj.InputError, match=message):
            call()
