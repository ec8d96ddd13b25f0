"""Targets that turn out to be the cells of a grid."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

_SPARSEST = 10  # cells for each target


class Lattice(NamedTuple):
    """A rectilinear grid whose cells are targets, in any order and with any holes.

    Attributes:
        axes: The coordinates of its rows, and of its columns, ascending.
        cells: Each target's cell, counted row by row.
        targets: Each cell's target, or −1.
    """

    axes: tuple[np.ndarray, np.ndarray]
    cells: Int[np.ndarray, " targets"]
    targets: Int[np.ndarray, "rows columns"]

    @classmethod
    def of(cls, points: Float[np.ndarray, "targets axes"]) -> Self | None:
        """None if the points are scattered, repeated, incomplete or not in two dimensions."""
        from pandas import factorize  # it hashes, where NumPy would sort

        if points.shape[1:] != (2,) or not len(points) or not np.isfinite(points).all():
            return None
        (column, xs), (row, ys) = (factorize(axis, sort=True) for axis in points.T)
        if len(xs) * len(ys) > _SPARSEST * len(points):
            return None
        targets = np.full((len(ys), len(xs)), -1)
        targets[row, column] = np.arange(len(points))
        distinct = np.count_nonzero(targets >= 0) == len(points)
        return cls((ys, xs), row * len(xs) + column, targets) if distinct else None
