"""A scalar read from the fixed point of a contraction, differentiated implicitly."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from tfield_jax.numerics.precision import Array

Inputs = TypeVar("Inputs")
State = TypeVar("State")

MOST_STEPS = 200


def fixed_point(step: Callable[[State], State], start: State) -> tuple[State, Array]:
    """Repeat `step` until nothing moves. Returns the state, and whether it did settle."""
    precision = jnp.finfo(jax.tree.leaves(start)[0].dtype).eps
    tolerance = precision**0.55

    def moving(loop: tuple[Array, State, Array]) -> Array:
        count, _, change = loop
        return (count < MOST_STEPS) & (change > tolerance)

    def advance(loop: tuple[Array, State, Array]) -> tuple[Array, State, Array]:
        count, old, _ = loop
        new = step(old)
        return count + 1, new, _relative_change(old, new)

    _, state, change = jax.lax.while_loop(moving, advance, (0, start, jnp.inf))
    return state, change < tolerance**0.5


def _relative_change(old: Any, new: Any) -> Array:
    def of_leaf(before: Array, after: Array) -> Array:
        return jnp.max(jnp.abs(after - before)) / (1 + jnp.max(jnp.abs(after)))

    return functools.reduce(jnp.maximum, jax.tree.leaves(jax.tree.map(of_leaf, old, new)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def at_fixed_point(
    read: Callable[[Inputs, State], Array],
    step: Callable[[Inputs, State], State],
    inputs: Inputs,
    start: State,
) -> Array:
    """`read(inputs, s)` at the state where `s = step(inputs, s)`.

    The gradient is ∂read/∂inputs + λ·∂step/∂inputs, where λ = ∂read/∂s + λ·∂step/∂s is itself a
    fixed point. No iteration is stored, and `jax.hessian` works.
    """
    return read(inputs, fixed_point(functools.partial(step, inputs), start)[0])


@at_fixed_point.defjvp
def _at_fixed_point_jvp(
    read: Callable[..., Array], step: Callable[..., Any], primals: Any, tangents: Any
) -> tuple[Array, Array]:
    inputs, start = primals
    state, _ = fixed_point(functools.partial(step, inputs), start)
    value, (direct, seed) = jax.value_and_grad(read, (0, 1), allow_int=True)(inputs, state)
    _, pull_back = jax.vjp(step, inputs, state)
    adjoint, _ = fixed_point(lambda old: jax.tree.map(jnp.add, seed, pull_back(old)[1]), seed)
    leaves = zip(*map(jax.tree.leaves, (direct, pull_back(adjoint)[0], tangents[0])), strict=True)
    return value, sum(
        jnp.sum((first + second) * tangent)
        for first, second, tangent in leaves
        if tangent.dtype != jax.dtypes.float0
    )
