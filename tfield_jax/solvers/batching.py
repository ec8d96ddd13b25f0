"""Row-wise work in batches of a few fixed sizes: bounded memory, and few compilations."""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.progress import task
from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, under_transform, xp
from tfield_jax.solvers import devices

BATCH_SIZES = (16, 256, 1024, 4096)
CPU_NUMBERS, ACCELERATOR_NUMBERS = 2**21, 2**26  # in one batch: to stay in cache, or to fill it


def batch_size(rows: int, width: int) -> int:
    """The batch for `rows` rows that each need `width` numbers of working memory."""
    most = CPU_NUMBERS if devices.on_cpu() else ACCELERATOR_NUMBERS
    fitting = [size for size in BATCH_SIZES if size <= 256 or size * width <= most]
    return next((size for size in fitting if is_concrete(rows) and size >= rows), fitting[-1])


def map_batches(function: Callable[..., Any], *arrays: Any, width: int) -> Any:
    """Apply a compiled `function` to batches of the arrays' rows, and join its outputs."""
    return _map(function, arrays, batch_size(_row_count(arrays), width))


def in_chunks(function: Callable[..., Any], *arrays: Any, size: int, width: int = 1) -> Any:
    """`map_batches` for NumPy's work, which needs no padding: the host takes `size` rows a time."""
    if under_transform():
        return map_batches(function, *arrays, width=width)
    starts = range(0, max(_row_count(arrays), 1), size)
    return by_parts(((slice(start, start + size), function) for start in starts), arrays)


def in_threads(function: Callable[..., Any], *arrays: Any, size: int) -> Any:
    """`in_chunks` on the host, for work long enough to share among the cores."""
    rows = _row_count(arrays)
    if rows <= size:
        return function(*arrays)
    chunks = [slice(start, min(start + size, rows)) for start in range(0, rows, size)]

    def work(chunk: slice) -> Any:
        return function(*jax.tree.map(operator.itemgetter(chunk), arrays))

    def answers() -> Iterator[tuple[slice, Any]]:
        for chunk, answer in zip(chunks, map_in_threads(work, chunks), strict=True):
            yield chunk, answer
            advance(chunk.stop - chunk.start)

    with one_blas_thread(), task("Predicting", rows) as advance:
        return _joined(answers(), rows)


def by_parts(parts: Iterable[tuple[Any, Callable[..., Any]]], arrays: Any) -> Any:
    """Apply each function to its own rows of the arrays, and put the answers in those rows."""
    answers = (
        (rows, function(*jax.tree.map(operator.itemgetter(rows), arrays)))
        for rows, function in parts
    )
    return _joined(answers, _row_count(arrays))


def _joined(parts: Iterable[tuple[Any, Any]], count: int) -> Any:
    joined = None
    for rows, answers in parts:
        if joined is None:
            joined = jax.tree.map(lambda out: np.empty((count, *out.shape[1:]), order="F"), answers)
        for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(answers), strict=True):
            whole[rows] = part
    return joined


def map_on_devices(function: Callable[..., Any], shared: Any, *arrays: Any, width: int) -> Any:
    """`map_batches` of `function(shared, *batch)`, with a batch for every device at each step.

    The function is compiled here, so it should be one defined at module level.
    """
    rows, count = _row_count(arrays), jax.device_count()
    if under_transform() or count == 1 or rows <= BATCH_SIZES[0]:
        on_one = functools.partial(_on_one, function, devices.placed(shared))
        return map_batches(on_one, *arrays, width=width)
    on_all = functools.partial(_on_all, function, devices.replicated(shared))
    return _map(on_all, arrays, count * batch_size(-(-rows // count), width))


@eqx.filter_jit
def _on_one(function: Callable[..., Any], shared: Any, *batch: Any) -> Any:
    return function(shared, *batch)


_on_all = eqx.filter_jit(devices.sharded)


def _map(function: Callable[..., Any], arrays: Any, size: int) -> Any:
    rows = _row_count(arrays)
    if under_transform():
        # An exported program leaves the size of a batch to its caller.
        whole = not is_concrete(rows) or rows <= size
        return function(*arrays) if whole else _scan(function, arrays, size)
    joined = None
    with task("Predicting", rows) as advance:
        for start in range(0, max(rows, 1), size):
            count = min(size, rows - start)
            batch = function(*padded_rows(arrays, start, size))
            if joined is None:
                joined = jax.tree.map(
                    lambda out: np.empty((rows, *out.shape[1:]), out.dtype), batch
                )
            for output, part in zip(jax.tree.leaves(joined), jax.tree.leaves(batch), strict=True):
                output[start : start + count] = np.asarray(part)[:count]
            advance(count)
    return joined


def _scan(function: Callable[..., Any], arrays: Any, size: int) -> Any:
    rows = _row_count(arrays)
    total = -(-rows // size) * size
    batches = jax.tree.map(
        lambda a: a.reshape(-1, size, *a.shape[1:]), padded_rows(arrays, 0, total)
    )
    outputs = jax.lax.map(lambda batch: function(*batch), batches)
    return jax.tree.map(lambda out: out.reshape(total, *out.shape[2:])[:rows], outputs)


def _row_count(arrays: Any) -> int:
    return jax.tree.leaves(arrays)[0].shape[0]


def padded_rows(arrays: Any, start: int, size: int) -> Any:
    """`size` rows from `start`. The last one repeats, as zeros may be no valid input."""

    def rows_of(array: Array) -> Array:
        rows = array[start : start + size]
        padding = [(0, size - len(rows))] + [(0, 0)] * (rows.ndim - 1)
        return xp.pad(rows, padding, mode="edge" if len(rows) else "constant")

    return jax.tree.map(rows_of, arrays)
