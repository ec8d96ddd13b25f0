"""Work on many targets in bounded memory. Every array has a row for each target."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from tfield_jax.models.knots.survey import Samples
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.numerics.dispatch import compiled_when_traced
from tfield_jax.solvers.batching import by_parts, in_chunks, map_batches

_ROWS_AT_ONCE = 2**15


def in_batches(function: Callable[..., Any], shared: Any, rows: Any, size: int) -> Any:
    """`function(*shared, *rows)`, of which the host takes `size` rows at a time."""
    return in_chunks(functools.partial(compiled_when_traced(function), *shared), *rows, size=size)


def at_times(at_time: Callable[..., Any], targets: Samples, *more: Array, width: int) -> Any:
    """`at_time(targets, *more)`, which takes targets at one time, where each may have its own."""
    time, rows = targets.time, (targets.x, *targets[2:], *more)

    def function(time: Array, x: Array, *columns: Array) -> Any:
        own = len(columns) - len(more)
        return at_time(Samples(x, time, *columns[:own]), *columns[own:])

    def alone(time: Array, *row: Array) -> Any:
        result = function(time, *jax.tree.map(lambda part: part[None], row))
        return jax.tree.map(lambda part: part[0], result)

    if under_transform():
        if time.ndim == 0:
            return function(time, *rows)
        return map_batches(jax.vmap(alone), time, *rows, width=width)
    batches = (
        (positions[start : start + _ROWS_AT_ONCE], functools.partial(function, when))
        for when, positions in by_value(np.broadcast_to(time, len(rows[0])))
        for start in range(0, len(positions), _ROWS_AT_ONCE)
    )
    return by_parts(batches, rows) if len(rows[0]) else function(time.sum(), *rows)


def by_value(values: Array) -> list[tuple[Array, Array]]:
    """Each distinct value, in ascending order, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct, np.split(order, starts[1:]), strict=False))
