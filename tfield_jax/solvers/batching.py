"""Row-wise work in batches of a few fixed sizes: bounded memory, and few compilations."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.numerics.precision import Array, namespace, under_transform
from tfield_jax.progress import task

BATCH_SIZES = (16, 256, 1024, 4096)
BATCH_NUMBERS = 2**21  # the working array of one batch stays near the size of the cache


def batch_size(rows: int, width: int) -> int:
    """The batch for `rows` rows that each need `width` numbers of working memory."""
    fitting = [size for size in BATCH_SIZES if size <= 256 or size * width <= BATCH_NUMBERS]
    return next((size for size in fitting if size >= rows), fitting[-1])


def map_batches(function: Callable[..., Any], *arrays: Array, width: int) -> Any:
    """Apply a compiled `function` to batches of the arrays' rows, and join its outputs."""
    rows = len(arrays[0])
    size = batch_size(rows, width)
    if under_transform():
        return function(*arrays) if rows <= size else _scan(function, arrays, size)
    joined = None
    with task("Predicting", rows) as advance:
        for start in range(0, max(rows, 1), size):
            count = min(size, rows - start)
            batch = function(*(_padded(array[start : start + count], size) for array in arrays))
            if joined is None:
                joined = jax.tree.map(
                    lambda out: np.empty((rows, *out.shape[1:]), out.dtype), batch
                )
            for whole, part in zip(jax.tree.leaves(joined), jax.tree.leaves(batch), strict=True):
                whole[start : start + count] = np.asarray(part)[:count]
            advance(count)
    return joined


def _scan(function: Callable[..., Any], arrays: tuple[Array, ...], size: int) -> Any:
    rows = len(arrays[0])
    total = -(-rows // size) * size
    batches = [jnp.reshape(_padded(a, total), (-1, size, *a.shape[1:])) for a in arrays]
    outputs = jax.lax.map(lambda batch: function(*batch), batches)
    return jax.tree.map(lambda out: out.reshape(total, *out.shape[2:])[:rows], outputs)


def _padded(array: Array, size: int) -> Array:
    """Repeat the last row, which unlike zeros is sure to be a valid input."""
    padding = [(0, size - len(array))] + [(0, 0)] * (array.ndim - 1)
    return namespace(array).pad(array, padding, mode="edge" if len(array) else "constant")
