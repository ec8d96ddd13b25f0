"""Chebyshev series on the cube [−1, 1]ᵈ. Places are columns.

Terms come in order of total degree, so a shorter series is the start of a longer one.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp


def term_count(dimension: int, degree: int) -> int:
    return math.comb(degree + dimension, dimension)


def terms(places: Array, degree: int) -> Array:
    """Every term up to total `degree`, as a (terms, places) array."""
    table = xp.asarray([places**0, places])
    while len(table) <= degree:  # T(m + k) = 2·T(m)·T(k) − T(m − k)
        more = min(len(table) - 1, degree + 1 - len(table))
        table = xp.concatenate([table, 2 * table[-1] * table[1 : more + 1] - table[-2::-1][:more]])
    powers = _powers(len(places), degree + 1)[:, : term_count(len(places), degree)]
    product = table[powers[0], 0]
    for axis in range(1, len(places)):
        product *= table[powers[axis], axis]
    return product


@dataclass(frozen=True)
class Nodes:
    """A tensor grid of Chebyshev nodes, corners included.

    Attributes:
        analysis: The (terms, nodes) matrix from values to coefficients.
        synthesis: The (nodes, terms) matrix that goes back.
        probes: The indices of a few nodes, among them those where a cut series errs most.
    """

    places: np.ndarray
    analysis: np.ndarray
    synthesis: np.ndarray
    probes: np.ndarray

    def shortest_series(
        self, values: np.ndarray, allowed: float
    ) -> tuple[np.ndarray, int, float] | None:
        """Coefficients, degree and error of a series close to each row of `values`, if any is."""
        series, missed = self.analysis @ values, values.copy()
        start, degree = 0, 0
        while start < len(series):
            stop = term_count(len(self.places), degree)
            missed -= self.synthesis[:, start:stop] @ series[start:stop]
            error = math.sqrt(np.einsum("ij,ij->i", missed, missed).max())
            # The last degree interpolates, and so would hide its error.
            if error <= allowed and stop < len(series):
                return series[:stop], degree, error
            start, degree = stop, degree + 1
        return None


@functools.cache
def nodes(dimension: int, per_axis: int) -> Nodes:
    line = chebyshev.chebpts2(per_axis)
    along = np.linalg.inv(chebyshev.chebvander(line, per_axis - 1))
    grid = np.indices([per_axis] * dimension).reshape(dimension, -1)
    powers = _powers(dimension, per_axis)[:, : term_count(dimension, per_axis - 1)]
    analysis = math.prod(along[np.ix_(power, at)] for power, at in zip(powers, grid, strict=True))
    probed = np.isin(grid, [0, per_axis // 2, per_axis - 1]).all(axis=0)
    synthesis = terms(line[grid], per_axis - 1).T
    return Nodes(line[grid], np.asarray(analysis), np.asarray(synthesis), np.flatnonzero(probed))


@functools.cache
def _powers(dimension: int, per_axis: int) -> np.ndarray:
    """Each term's degree along each axis."""
    grid = np.indices([per_axis] * dimension).reshape(dimension, -1)
    return grid[:, np.argsort(grid.sum(axis=0), kind="stable")]
