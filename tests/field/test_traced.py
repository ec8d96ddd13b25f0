"""Traced calls on a field that once differed from the plain call."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.analysis import area_above, area_mean, block_mean, linear_functional
from tfield_jax.analysis.laws import Uniform

RANDOM = np.random.default_rng(0)
X = RANDOM.random((24, 2))
Y = np.sin(5 * X[:, 0]) + X[:, 1] + 0.1 * RANDOM.normal(size=24)
KEY, KERNEL = jax.random.key(0), kernels.Matern52([0.25, 0.7])


class Cauchy(kernels.Matern32):
    def profile(self, r):
        return 1 / (1 + r**2)


class Independent(kernels.Matern32):
    def evaluate(self, a, b):
        return 2.0 * jnp.all(a == b)


@pytest.mark.parametrize(
    ("kernel", "curvature"),
    [
        (kernels.Gaussian(0.5), 4),
        (kernels.Matern32(0.5), 12),
        (kernels.Matern52(0.5), 20 / 3),
        (kernels.Matern(0.5, smoothness=3.0), 6),
        (kernels.RationalQuadratic(0.5), 4),
        (kernels.PowerExponential(0.5, power=2.0), 8),
        (kernels.Wave(0.5), 4 / 3),
        (kernels.Gaussian(0.5) * kernels.Matern32(0.5), 16),
        (Cauchy(0.5), 8),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_a_slope_has_its_variance_at_distance_zero(kernel, curvature, x64):
    slope_variance = jax.jit(jax.grad(jax.grad(kernel.evaluate, 0), 1))
    assert slope_variance(0.2, 0.2) == pytest.approx(curvature)


def test_the_mean_has_its_curvature_at_a_datum(x64):
    posterior = tj.Field(kernels.Gaussian(0.3), 0.02).condition(X[:, 0], Y)

    def mean(at):
        return posterior.predict(at[None, None]).loc[0]

    at, h = X[0, 0], 1e-4
    difference = (mean(at + h) - 2 * mean(at) + mean(at - h)) / h**2
    assert jax.jit(jax.hessian(mean))(at) == pytest.approx(difference, rel=1e-5)


def test_a_subclass_keeps_its_own_formula():
    field = tj.Field(Cauchy(0.5))
    posterior = field.condition(X, Y)
    assert posterior.log_marginal_likelihood == pytest.approx(field.log_marginal_likelihood(X, Y))
    with pytest.raises(tj.InputError, match="built-in stationary kernels"):
        posterior.simulate(KEY, X, method="spectral")
    assert_array_equal(Independent().matrix(X[:3], X[:3]), 2 * np.eye(3))
    assert_array_equal(Independent().diagonal(X[:3]), 2)


@pytest.mark.parametrize(
    "options",
    [
        {"neighbours": 3},
        {"transform": "boxcox"},
        {"lonlat": True, "trend": "linear", "kernel": kernels.Matern52([30.0, 80.0])},
    ],
    ids=["neighbours", "box-cox", "lonlat"],
)
def test_traced_gaps_carry_no_weight(options, x64):
    field, x = tj.Field(**{"kernel": KERNEL, "nugget": 0.02} | options), X + np.array([0, 60])

    def answers(x, y):
        posterior = field.condition(x, y)
        left_out = posterior.leave_one_out().log_prob(posterior.y).sum()
        medians = posterior.predict(x[:3] + 0.05).median
        return field.log_marginal_likelihood(x, y), left_out, *medians

    padded = np.where(np.arange(24) < 12, np.exp(Y), np.nan)
    assert_allclose(jax.jit(answers)(x, padded), answers(x[:12], padded[:12]), 1e-7)


def test_a_traced_term_that_adds_nothing_is_left_out(x64):
    def evidence(covariates):
        return tj.Field(KERNEL).log_marginal_likelihood(X, Y, covariates=covariates)

    twice = np.column_stack([X[:, 0] ** 2, 3 * X[:, 0] ** 2 + 1])
    assert jax.jit(evidence)(twice) == pytest.approx(evidence(twice[:, :1]))


def test_neighbours_found_on_a_device_are_those_found_by_trees(x64):
    x = np.random.default_rng(1).random((400, 2)) ** 2
    solver = tj.Field(KERNEL, neighbours=4).prepare(x, x[:, 0])[1].solver
    points, targets = x - x.mean(axis=0), 1.4 * X - 0.6
    sets, cell = solver.layout.cells(points, targets, 4)
    scanned = jax.jit(lambda targets: solver.layout.scanned(points, targets, 4))(targets)
    assert_array_equal(np.sort(scanned), np.sort(sets[cell]))


def test_float32_says_when_it_is_far_off():
    x = np.random.default_rng(0).random(60)
    y = np.sin(6 * x)

    @jax.jit
    def evidence(nugget):
        return tj.Field(kernels.Gaussian(0.3), nugget).log_marginal_likelihood(x, y)

    with warnings.catch_warnings(record=True, action="always") as said:
        evidence(0.1).block_until_ready()
        assert not said
        evidence(1e-6).block_until_ready()
    assert "float32" in str(said[0].message)
    posterior = tj.Field(kernels.Gaussian(0.3), 1e-7).condition(x, y)
    with pytest.warns(tj.TFieldWarning, match="float32"):
        jax.jit(lambda at: posterior.predict(at).scale)(x[:2])


def test_a_live_float32_program_spoils_no_plain_call():
    field = tj.Field(KERNEL, 0.02)
    posterior = field.condition(X, Y)

    def answers():
        return field.log_marginal_likelihood(X, Y), *posterior.leave_one_out().median

    before = answers()
    program = jax.jit(
        lambda at: (
            posterior.predict(at).median.sum()
            + (X * Y[:, None] * at[0]).sum()
            + jnp.dot(Y, X) @ at[0]
        )
    )
    program(X[:2])
    assert answers() == before


def test_the_slope_of_a_fit_in_float32_holds_or_warns():
    """The first optimum is sharp. The second lies on a ridge, where rounding hides the top."""
    model = tj.Field(KERNEL, 0.05, scale_prior="reference")
    direction = np.random.default_rng(1).normal(size=24)

    def lengths(step, y):
        result = tj.fit(model, X, y + step * direction, starts=1, standard_errors=False)
        return result.parameters["length_scale"]

    slope, sharp = jax.jit(jax.jacrev(lengths)), Y + np.cos(7 * X[:, 1])
    difference = (lengths(1e-3, sharp) - lengths(-1e-3, sharp)) / 2e-3
    assert_allclose(slope(0.0, sharp), difference, 0.03)
    with pytest.warns(tj.TFieldWarning, match="off by more than 1%"):
        jax.block_until_ready(slope(0.0, Y))


def test_a_plain_optax_loop_reaches_the_optimum_of_fit(x64):
    model, optimizer = tj.Field(KERNEL, scale_prior="reference"), optax.adam(0.1)
    free, rebuild = tj.unconstrain(model, X, Y)

    def step(carry, _):
        free, state = carry
        loss, slopes = jax.value_and_grad(lambda f: -rebuild(f).log_marginal_likelihood(X, Y))(free)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(free, updates), state), loss

    losses = jax.lax.scan(step, (free, optimizer.init(free)), length=300)[1]
    assert -losses[-1] == pytest.approx(tj.fit(model, X, Y).log_marginal_likelihood, abs=1e-3)


def test_means_over_blocks_and_areas_are_traceable(averaged, sample, x64):
    def scales(x):
        laws = (
            block_mean(averaged, x, 0.1, divisions=2),
            area_mean(averaged, x),
            linear_functional(averaged, x, [1, -1]),
        )
        return [law.sd for law in laws]

    x = sample[2][:2]
    assert_allclose(np.hstack(jax.jit(scales)(x)), np.hstack(scales(x)), 1e-7)


def test_an_average_is_one_program_whatever_its_size(averaged):
    def lines(posterior):
        program = jax.jit(lambda posterior, x: posterior.predict(x).interval())
        shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("m, 2"), np.float32)
        exported = jax.export.export(program, platforms=["cuda"])(posterior, shape)
        return exported.mlir_module().count("stablehlo.")

    assert len(averaged.members()) > 10
    assert lines(averaged) < 2 * lines(averaged.members()[0][1])


@pytest.mark.parametrize(
    ("call", "remedy"),
    [
        (lambda p, a: tj.failure_risk(p, [Uniform(0, 1)] * 2, above=a), "mean_risk"),
        (lambda p, a: p.simulate(KEY, a * X, method="spectral"), "method='exact'"),
        (lambda p, a: p.without([0]), "NaN in those rows"),
        (lambda p, a: area_above(p, X, a), "sf"),
        (lambda p, a: tj.krige(X, a * Y), "use fit"),
        (lambda p, a: tj.variogram(X, a * Y), "with fit"),
    ],
)
def test_a_call_that_needs_the_host_names_what_to_use(call, remedy):
    posterior = tj.Field(KERNEL).condition(X, Y)
    with pytest.raises(tj.InputError, match=remedy):
        jax.jit(call)(posterior, 0.5)
