"""Working through many targets in bounded memory."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.solvers.batching import map_batches

T = TypeVar("T")


def in_chunks(function: Callable[[Array], T], points: Array, width: int) -> T:
    """A row-wise `function` that needs `width` numbers a row. Tiles need large chunks to pay."""
    if under_transform():
        return map_batches(function, points, width=width)
    size = max(2**24 // width, 1024)
    parts = [function(points[start : start + size]) for start in range(0, len(points) or 1, size)]
    return jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
