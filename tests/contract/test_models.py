"""What every model promises under jit, vmap and grad, with x64 on and off."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj

pytestmark = pytest.mark.filterwarnings("error::DeprecationWarning:tfield_jax")


def directions(*arrays):
    random = np.random.default_rng(1)
    return [random.normal(size=array.shape) * ~np.isnan(array) for array in arrays]


def test_the_likelihood_and_its_slopes_in_parameters_sites_and_values(problem, tolerance):
    def evidence(parameters, x, y):
        return problem.make(parameters).log_marginal_likelihood(x, y, *problem.more)

    point = problem.start, problem.x, problem.y
    program = jax.jit(jax.vmap(jax.value_and_grad(evidence, (0, 1, 2)), in_axes=(0, None, 0)))
    other = 1.1 * problem.start, problem.x, problem.y + 1
    values, slopes = program(
        np.stack([point[0], other[0]]), point[1], np.stack([point[2], other[2]])
    )
    assert_allclose(values, [evidence(*point), evidence(*other)], tolerance)
    for which, direction in enumerate(directions(*point)):
        if which == 2 and problem.more:  # counts cannot move by a small step
            continue
        above, below = (
            [*point[:which], point[which] + h * direction, *point[which + 1 :]]
            for h in (1e-6, -1e-6)
        )
        difference = (evidence(*above) - evidence(*below)) / 2e-6
        assert np.sum(slopes[which][0] * direction) == pytest.approx(difference, rel=30 * tolerance)


def test_the_likelihood_has_a_slope_in_each_argument_alone(problem, x64):
    """The others then have no tangent at all, which a custom rule must allow for."""

    def evidence(parameters, x, y):
        return problem.make(parameters).log_marginal_likelihood(x, y, *problem.more)

    point = problem.start, problem.x, problem.y
    for which, argument in enumerate(point):
        assert jax.eval_shape(jax.grad(evidence, which), *point).shape == argument.shape


@pytest.mark.slow
def test_conditioning_is_traceable_in_the_parameters(problem, targets, tolerance):
    """The program's posterior answers plain calls too, whatever its precision."""

    def chance_by(posterior):
        return posterior.predict(targets, *problem.when).sf(np.nanmedian(problem.y)).sum()

    def chance(parameters):
        posterior = problem.make(parameters).condition(problem.x, problem.y, *problem.more)
        return chance_by(posterior), posterior

    (value, posterior), slopes = jax.jit(jax.value_and_grad(chance, has_aux=True))(problem.start)
    step = 1e-4 * problem.start * directions(problem.start)[0]
    assert_allclose([value, chance_by(posterior)], chance(problem.start)[0], tolerance)
    difference = (chance(problem.start + step)[0] - chance(problem.start - step)[0]) / 2
    assert slopes @ step == pytest.approx(difference, rel=max(30 * tolerance, 1e-3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(limit|too few time steps):tfield_jax.TFieldWarning")
def test_a_traced_fit_finds_the_plain_optimum(problem, tolerance):
    def evidence(y):
        options = {"starts": 1, "standard_errors": False}
        result = tj.fit(problem.make(problem.start), problem.x, y, *problem.more, **options)
        return result.log_marginal_likelihood

    # Several outputs with no noise call for a nugget that float32 cannot hold, and say so.
    noisy = isinstance(problem.make(problem.start), tj.CoField)
    y = problem.y + 0.2 * directions(problem.y)[0] if noisy else problem.y
    assert jax.jit(evidence)(y) == pytest.approx(evidence(y), abs=max(30 * tolerance, 1e-3))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:There are too few time steps")
def test_second_derivatives_and_fits_can_be_taken_in_reverse(problem):
    """Both would fail while tracing if a loop that runs until it settles were in the way."""

    def evidence(parameter):
        model = problem.make(parameter * problem.start)
        return model.log_marginal_likelihood(problem.x, problem.y, *problem.more)

    def fitted(y):
        options = {"starts": 1, "standard_errors": False}
        result = tj.fit(problem.make(problem.start), problem.x, y, *problem.more, **options)
        return result.parameters["length_scale"].sum()

    assert jax.eval_shape(jax.grad(jax.grad(evidence)), 1.0).shape == ()
    assert jax.eval_shape(jax.grad(fitted), problem.y).shape == problem.y.shape


def test_any_free_parameters_give_a_valid_model(problem):
    model, data = problem.make(problem.start), (problem.x, problem.y, *problem.more)
    free, rebuild = tj.unconstrain(model, *data, fixed="length_scale")
    assert "length_scale" not in free
    expected = model.log_marginal_likelihood(*data)
    assert rebuild(free).log_marginal_likelihood(*data) == pytest.approx(expected, rel=1e-9)
    for far in (-1e30, -40, 40, 1e30):
        moved = rebuild({name: value + far for name, value in free.items()})
        assert_allclose(moved.kernel.length_scale, model.kernel.length_scale)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(moved))
        moved.__check_init__()
    traced = jax.jit(rebuild)(jax.tree.map(jnp.asarray, free))
    assert_allclose(jax.tree.leaves(traced)[1], jax.tree.leaves(rebuild(free))[1], 1e-5)
    with pytest.raises(tj.InputError, match="like `free`"):
        rebuild({})
