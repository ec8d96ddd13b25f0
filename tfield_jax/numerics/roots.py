"""Roots of increasing functions, elementwise, by Newton's method inside a shrinking bracket."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import under_transform, xp

ValueAndSlope = Callable[..., tuple[Array, Array]]

_MOST_STEPS = 200


class _Search(NamedTuple):
    point: Array
    lower: Array
    upper: Array
    last_step: Array
    done: Array


def find_root(
    function: ValueAndSlope,
    lower: Scalar,
    upper: Scalar,
    *,
    start: Scalar | None = None,
    args: tuple[Array, ...] = (),
    stand_in: ValueAndSlope | None = None,
    rough_steps: int = 0,
) -> Array:
    """The x in [lower, upper] where `function(x, *args) -> (value, slope)` rises through zero.

    The function acts elementwise and should vary on a scale of about 1, since the search ends
    with a Newton step of under 1e-7 (1e-3 in float32), which leaves an error of its square.
    Under a JAX transform, derivatives of any order come from the implicit function theorem.
    Outside, the work is NumPy's. If `args` are given they must hold all that differs between
    elements, on trailing axes that broadcast with x: then finished elements cost nothing more.
    A `stand_in` is a faster function with the same values. It finds the root, but gives no slopes.
    On the host, the first `rough_steps` are taken in float32, and the search may then end with a
    step of 1e-6.
    """
    start = (lower + upper) / 2 if start is None else xp.clip(start, lower, upper)
    point, low, high = xp.broadcast_arrays(start, lower, upper)
    search = _Search(point, low, high, xp.full_like(point, np.inf), ~(high > low))
    if not under_transform():
        with np.errstate(all="ignore"):
            search = _roughly_advanced(stand_in or function, search, args, rough_steps)
            return _solve_on_host(stand_in or function, search, args, 16 if rough_steps else 1)
    return _solve_traced(function, stand_in or function, jax.lax.stop_gradient(search), args)


def _roughly_advanced(
    function: ValueAndSlope, search: _Search, args: tuple[Array, ...], steps: int
) -> _Search:
    """Plain Newton steps. They only choose the start, so the bracket stays as it is."""
    single, point = [np.asarray(arg, np.float32) for arg in args if steps], search.point
    for _ in range(steps):
        moved = point - np.divide(*function(point.astype(np.float32), *single))
        point = np.where((moved > search.lower) & (moved < search.upper), moved, point)
    return search._replace(point=point)


def _advance(search: _Search, value: Array, slope: Array, leeway: float = 1) -> _Search:
    """Take the Newton step if it stays in the bracket and is shrinking; otherwise bisect."""
    point, epsilon = search.point, xp.finfo(search.point.dtype).eps
    lower = xp.where(value < 0, point, search.lower)
    upper = xp.where(value < 0, search.upper, point)
    step = -value / slope
    regular = xp.isfinite(slope) & xp.isfinite(step)
    close = regular & (xp.abs(step) < 4 * leeway * epsilon**0.5)
    inside = (point + step > lower) & (point + step < upper)
    trusted = close | (regular & inside & (xp.abs(step) < 0.7 * search.last_step))
    moved = xp.where(trusted, xp.clip(point + step, lower, upper), (lower + upper) / 2)
    moved = xp.where(xp.isnan(value), np.nan, moved)
    done = close | ~(upper - lower > 2 * epsilon * (1 + xp.abs(moved)))
    moved = xp.where(search.done, point, moved).astype(point.dtype)
    return _Search(moved, lower, upper, xp.abs(moved - point), search.done | done)


def _solve_on_host(
    function: ValueAndSlope, search: _Search, args: tuple[Array, ...], leeway: float
) -> Array:
    roots = search.point.copy()
    unfinished: Any = np.arange(roots.size) if args and roots.ndim == 1 else ...
    for _ in range(_MOST_STEPS):
        if search.done.all():
            break
        if unfinished is not ... and search.done.mean() > 0.25:
            keep = np.flatnonzero(~search.done)
            args = tuple(
                arg.take(keep, axis=-1) if np.shape(arg)[-1:] == unfinished.shape else arg
                for arg in args
            )
            search, unfinished = _Search(*(part[keep] for part in search)), unfinished[keep]
        search = _advance(search, *function(search.point, *args), leeway)
        roots[unfinished] = search.point
    return roots


def _solve_traced(
    function: ValueAndSlope, stand_in: ValueAndSlope, search: _Search, args: tuple[Array, ...]
) -> Array:
    def solve(_: Any, __: Array) -> Array:
        def unfinished(state: tuple[Any, _Search]) -> Array:
            return (state[0] < _MOST_STEPS) & ~state[1].done.all()

        def step(state: tuple[Any, _Search]) -> tuple[Any, _Search]:
            return state[0] + 1, _advance(state[1], *stand_in(state[1].point, *args))

        return jax.lax.while_loop(unfinished, step, (0, search))[1].point

    def divide_by_slope(linearised: Callable[[Array], Array], change: Array) -> Array:
        slope = linearised(jnp.ones_like(change))
        return change / jnp.where(slope > 0, slope, jnp.inf)

    return jax.lax.custom_root(
        lambda x: function(x, *args)[0], search.point, solve, divide_by_slope
    )
