"""Work on many targets in bounded memory. Every array has a row for each target."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.solvers.batching import map_batches

_ROWS_AT_ONCE = 2**15


def in_batches(function: Callable[..., Any], shared: Any, rows: Any, size: int) -> Any:
    """`function(*shared, *rows)`, of which the host takes `size` rows at a time."""
    if under_transform():
        return map_batches(functools.partial(eqx.filter_jit(function), *shared), *rows, width=1)
    starts = range(0, max(len(jax.tree.leaves(rows)[0]), 1), size)
    return _joined(rows, ((slice(start, start + size), shared) for start in starts), function)


def at_times(function: Callable[..., Any], time: Array, rows: Any, width: int) -> Any:
    """`function(time, *rows)`, which takes one time, where each row may have its own."""

    def alone(time: Array, *row: Array) -> Any:
        result = function(time, *jax.tree.map(lambda part: part[None], row))
        return jax.tree.map(lambda part: part[0], result)

    if under_transform():
        if time.ndim == 0:
            return function(time, *rows)
        return map_batches(jax.vmap(alone), time, *rows, width=width)
    batches = (
        (positions[start : start + _ROWS_AT_ONCE], [when])
        for when, positions in by_value(np.broadcast_to(time, len(rows[0])))
        for start in range(0, len(positions), _ROWS_AT_ONCE)
    )
    return _joined(rows, batches, function) if len(rows[0]) else function(time.sum(), *rows)


def by_value(values: Array) -> list[tuple[Array, Array]]:
    """Each distinct value, in ascending order, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct, np.split(order, starts[1:]), strict=False))


def _joined(rows: Any, batches: Iterable[tuple[Any, Any]], function: Callable[..., Any]) -> Any:
    count, joined = len(jax.tree.leaves(rows)[0]), None
    for positions, shared in batches:
        batch = function(*shared, *jax.tree.map(lambda part, at=positions: part[at], rows))
        if joined is None:
            joined = jax.tree.map(lambda out: np.empty((count, *out.shape[1:]), order="F"), batch)
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(batch), strict=True):
            whole[positions] = part
    return joined
