"""Results at the fixed point of an iteration, differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import stop_gradient, under_transform, while_loop, xp

MOST_STEPS = 100
_PLAIN_STEPS = 16  # after which a state that still moves is taken to be circling
_LONGEST_STRIDE = 8
_ROUGH = 1e-4
_UNSETTLED_COST = 1e4


class Iteration(NamedTuple):
    """The iteration between two steps. `result` is what the last step gave beside the state.

    `proposals` and `residuals` are those of the last two steps, the latest first.
    """

    state: Array
    result: Any
    proposals: Array
    residuals: Array
    stride: Array
    steps: Array

    @property
    def residual(self) -> Array:
        return self.residuals[0]

    @property
    def error(self) -> Array:
        return (xp.abs(self.residual) / (1 + xp.abs(self.state))).max()

    @property
    def tolerance(self) -> float:
        return float(np.finfo(self.state.dtype).eps) ** 0.38

    @property
    def settled(self) -> Array:
        return self.error < self.tolerance**0.5


def fixed_point(
    step: Callable[[Array], tuple[Array, Any]], start: Array, rough: bool = False
) -> Iteration:
    """Repeat `state, result = step(state)` until the vector `state` stays put, or `rough`ly so.

    Aitken's rule shortens the stride while steps reverse, which ends the oscillation that
    simultaneous updates are prone to, and lengthens it near the end while they do not. No
    stride ends a spiral, where one entry follows another a step late. Anderson's mixing does.
    """
    traced = under_transform()
    step = jax.jit(step) if traced else step  # traced once, for its shapes and for the loop

    def unfinished(search: Iteration) -> Array:
        tolerance = max(search.tolerance, _ROUGH * rough)
        moving = (search.steps < MOST_STEPS) & (search.error > tolerance)
        return (search.steps == 0) | moving

    def advance(search: Iteration) -> Iteration:
        proposed, result = step(search.state)
        residual = proposed - search.state
        stride = _next_stride(*stop_gradient((search.stride, residual, search.residual)))
        changes = proposed[None] - search.proposals, residual[None] - search.residuals
        mixed = proposed + _mixing(*stop_gradient((residual, *changes)))
        state = xp.where(search.steps < _PLAIN_STEPS, search.state + stride * residual, mixed)
        proposals = xp.stack([proposed, search.proposals[0]])
        residuals = xp.stack([residual, search.residual])
        return Iteration(state, result, proposals, residuals, stride, search.steps + 1)

    none = xp.zeros((2, len(start)), start.dtype)
    search = Iteration(start, None, none, none, xp.ones((), start.dtype), xp.int32(0))
    if traced:
        search = search._replace(
            result=jax.tree.map(jnp.zeros_like, jax.eval_shape(step, start)[1])
        )
    return while_loop(unfinished, advance, search)


def _next_stride(stride: Array, residual: Array, last: Array) -> Array:
    change = last - residual
    squared = change @ change
    aitken = stride * (last @ change) / xp.where(squared > 0, squared, 1)
    longest = xp.where(xp.abs(residual).max() < 0.03, _LONGEST_STRIDE, 1)
    return xp.where(aitken > 0, xp.clip(aitken, 0.1, longest), 1)


def _mixing(residual: Array, moves: Array, changes: Array) -> Array:
    """The blend of two past moves whose changes to the residual best cancel it, within reason."""
    (first, both), (_, second) = changes @ changes.T
    first, second = first * (1 + 1e-4), second * (1 + 1e-4)  # they may be parallel
    determinant, (one, other) = first * second - both**2, changes @ residual
    shares = xp.stack([second * one - both * other, first * other - both * one])
    blend = -shares / xp.where(determinant > 0, determinant, 1) @ moves
    size, longest = xp.abs(blend).max(), _LONGEST_STRIDE * xp.abs(residual).max()
    return blend * xp.minimum(1, longest / xp.where(size > 0, size, 1))


def result_at_fixed_point(
    step: Callable[[Array], tuple[Array, Any]], start: Array
) -> tuple[Any, Array]:
    """What `step` gives beside the state at its fixed point, and whether the search settled.

    The result may be any pytree, and is differentiable in all that `step` closes over.
    """
    if not under_transform():
        search = fixed_point(step, start)
        return search.result, search.settled
    step = jax.jit(step)

    def solve(excess: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
        search = fixed_point(lambda state: (state - excess(state), state), start)
        return search.result, search.settled.astype(start.dtype)

    def invert(linear: Callable[[Array], Array], target: Array) -> Array:
        size = jnp.maximum(
            xp.abs(target).max(), jnp.finfo(target.dtype).tiny
        )  # tolerances are for 1
        return size * solve(lambda state: linear(state) - target / size, 0 * target)[0]

    state, settled = jax.lax.custom_root(
        lambda state: state - step(state)[0],
        jnp.asarray(start),
        solve,
        lambda linear, target: jax.lax.custom_linear_solve(linear, target, invert, invert),
        has_aux=True,
    )
    return step(state)[1], settled > 0


Step = Callable[[Any, Array], tuple[Array, Array]]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_fixed_point(step: Step, rough: bool, inputs: Any, start: Array) -> Array:
    """The value v where `s, v = step(inputs, s)`. The start must not matter.

    This is `result_at_fixed_point` for a scalar, with a first derivative that compiles less.
    If `rough`, that derivative takes fewer steps and has four digits, and v beside it has eight.
    That suits a search for the highest v, which a state that circles for ever could mislead. So v
    is then far lower where the state has not settled.
    """
    return fixed_point(functools.partial(step, inputs), start).result


@at_fixed_point.defjvp
def _at_fixed_point_jvp(step: Step, rough: bool, primals: Any, tangents: Any) -> Any:
    value, gradient = _with_gradient(step, rough, *primals)
    change = eqx.filter(tangents[0], eqx.is_inexact_array)
    return value, sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, change)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _with_gradient(step: Step, rough: bool, inputs: Any, start: Array) -> tuple[Array, Any]:
    """The gradient is ∂v/∂inputs + λ·∂s/∂inputs, where λ = ∂v/∂s + λ·∂s/∂s is a fixed point too."""
    moving, fixed = eqx.partition(inputs, eqx.is_inexact_array)

    def linearised(state: Array) -> tuple[Array, Any]:
        """Keeping the last step's pull-back saves compiling the step a second time."""
        (state, value), pull = jax.vjp(lambda s, x: step(eqx.combine(x, fixed), s), state, moving)
        return state, (value, pull)

    forward = fixed_point(linearised, start, rough)
    value, pull = forward.result
    adjoint = fixed_point(lambda at: pull((at, jnp.ones_like(value))), jnp.zeros_like(start), rough)
    # λ also says how the value would change on the rest of the way to the fixed point.
    rest = xp.where(forward.settled & adjoint.settled, adjoint.state @ forward.residual, 0)
    return value + rest - _UNSETTLED_COST * (rough & ~forward.settled), adjoint.result


@_with_gradient.defjvp
def _with_gradient_jvp(step: Step, _: bool, primals: Any, tangents: Any) -> Any:
    """Loops cannot be reversed, so higher derivatives go by the implicit function theorem."""
    (moving, fixed), start = eqx.partition(primals[0], eqx.is_inexact_array), primals[1]

    def value(moving: Any) -> Array:
        return result_at_fixed_point(functools.partial(step, eqx.combine(moving, fixed)), start)[0]

    change = eqx.filter(tangents[0], eqx.is_inexact_array)
    return jax.jvp(jax.value_and_grad(value), (moving,), (change,))
