"""A map's columns from a few of its cells, since predictions are smooth away from the data.

A coarse lattice is computed, and its step is halved again and again by cubic interpolation. At each
step, the cells beside a site are computed, and so are those where the last step missed.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

Layers = Float[np.ndarray, "layers *cells"]
Nodes = tuple[np.ndarray, np.ndarray]  # the rows and the columns of a coarser lattice

SAMPLE = 512  # interpolated cells that are checked
_FEWEST_CELLS, _CELLS_PER_SITE = 2**15, 200  # below these, too few cells would be spared
_COARSEST, _FEWEST_NODES = 32, 6
_BESIDE_SITE = 2  # steps
# Halving the step cuts a smooth layer's error sixteenfold, so a step may miss by more at first.
_STRICTNESS = (1 / 3, 3)


class Lattice(NamedTuple):
    """Targets that are cells of a rectilinear grid, in any order and with any holes.

    Attributes:
        axes: The coordinates of its rows, and of its columns.
        targets: The target in each cell, or −1.
    """

    axes: tuple[np.ndarray, np.ndarray]
    targets: Int[np.ndarray, "rows columns"]

    @classmethod
    def of(cls, points: Float[np.ndarray, "targets 2"], sites: int) -> Self | None:
        """None unless they are such, and so many that interpolation pays."""
        if len(points) < max(_FEWEST_CELLS, _CELLS_PER_SITE * sites):
            return None
        (column, xs), (row, ys) = (pd.factorize(axis, sort=True) for axis in points.T)
        if len(xs) * len(ys) > 10 * len(points) or min(len(xs), len(ys)) < 4 * _FEWEST_NODES:
            return None
        targets = np.full((len(ys), len(xs)), -1)
        targets[row, column] = np.arange(len(points))
        distinct = np.count_nonzero(targets >= 0) == len(points)
        return cls((ys, xs), targets) if distinct and min(row.min(), column.min()) >= 0 else None

    def nodes(self, step: int) -> Nodes:
        rows, columns = (np.union1d(np.arange(0, n, step), n - 1) for n in self.targets.shape)
        return rows, columns


class Interpolation(NamedTuple):
    """What is to be mapped.

    Attributes:
        compute: The layers at some of the targets.
        allowed: The error allowed in each of these values of the layers.
        sites: Where the layers may have a cusp, as (x, y).
    """

    lattice: Lattice
    compute: Callable[[np.ndarray], Layers]
    allowed: Callable[[Layers], Layers]
    sites: Float[np.ndarray, "sites 2"]

    def layers(self) -> Layers | None:
        """At every target, or None if a random sample of them shows too large an error."""
        present = self.lattice.targets.ravel() >= 0
        cells = np.empty(np.count_nonzero(present), np.intp)
        cells[self.lattice.targets.ravel()[present]] = np.flatnonzero(present)
        sample = np.random.default_rng(0).choice(len(cells), SAMPLE, replace=False)
        exact = self.compute(sample)
        for strictness in _STRICTNESS:
            layers = self._refined(len(exact), strictness).reshape(len(exact), -1).take(cells, 1)
            if not self._misses(layers[:, sample], exact, 1).any():
                return layers
        return None

    def _refined(self, count: int, strictness: float) -> Layers:
        lattice, step = self.lattice, _COARSEST
        while step * (_FEWEST_NODES - 1) > min(lattice.targets.shape):
            step //= 2
        nodes = lattice.nodes(step)
        values = np.full((count, *map(len, nodes)), np.nan)
        known, missed = np.zeros(values.shape[1:], bool), np.zeros(values.shape[1:], bool)
        low, high = np.full((count, 1, 1), np.inf), np.full((count, 1, 1), -np.inf)
        while True:
            targets = lattice.targets[np.ix_(*nodes)]
            # An overshoot marks the kink at a floor, and NaN the edge of a hole.
            strays = _widened(((values < low) | (values > high)).any(axis=0), 2)
            strays |= ~np.isfinite(values).all(axis=0)
            wanted = (missed | strays | self._beside_sites(nodes)) & ~known & (targets >= 0)
            values[:, targets < 0], missed = np.nan, np.zeros_like(missed)
            if wanted.any():
                exact = self.compute(targets[wanted])
                missed[wanted] = self._misses(values[:, wanted], exact, strictness)
                values[:, wanted], known = exact, known | wanted
                low = np.fmin(low, exact.min(axis=1)[:, None, None])
                high = np.fmax(high, exact.max(axis=1)[:, None, None])
            if step == 1:
                return values
            step //= 2
            values, known, missed = self._halved(nodes, lattice.nodes(step), values, known, missed)
            nodes = lattice.nodes(step)

    def _misses(
        self, guess: Layers, exact: Layers, strictness: float
    ) -> Bool[np.ndarray, " cells"]:
        with np.errstate(invalid="ignore"):
            close = strictness * np.abs(guess - exact) <= self.allowed(exact)
        return ~(close | (guess == exact)).all(axis=0)

    def _halved(
        self, coarse: Nodes, fine: Nodes, values: Layers, known: np.ndarray, missed: np.ndarray
    ) -> tuple[Layers, np.ndarray, np.ndarray]:
        down, across = (
            _cubic(axis[old], axis[new])
            for axis, old, new in zip(self.lattice.axes, coarse, fine, strict=True)
        )
        finer = np.empty((len(values), *map(len, fine)))
        for layer, result in zip(values, finer, strict=True):
            result[:] = down @ (across @ layer.T).T
        old = np.ix_(*map(np.searchsorted, fine, coarse))
        still_known, around = np.zeros((2, *finer.shape[1:]), bool)
        still_known[old], around[old] = known, missed
        return finer, still_known, _widened(around, 2)

    def _beside_sites(self, nodes: Nodes) -> Bool[np.ndarray, "rows columns"]:
        """A site beyond the edge counts as on it."""
        nearest = [
            np.searchsorted((axis[kept][1:] + axis[kept][:-1]) / 2, along)
            for axis, kept, along in zip(self.lattice.axes, nodes, self.sites.T[::-1], strict=True)
        ]
        marks = np.zeros(tuple(map(len, nodes)), bool)
        marks[tuple(nearest)] = True
        return _widened(marks, _BESIDE_SITE)


def _cubic(old: np.ndarray, new: np.ndarray) -> sparse.csr_array:
    """Lagrange's weights of the four nearest old places, at each new one."""
    stencil = np.clip(np.searchsorted(old, new) - 2, 0, len(old) - 4)[:, None] + np.arange(4)
    gaps, weights = new[:, None] - old[stencil], np.ones(stencil.shape)
    for shift in (1, 2, 3):
        others = np.roll(gaps, shift, axis=1)
        weights *= others / (others - gaps)
    starts = 4 * np.arange(len(new) + 1)
    matrix = sparse.csr_array((weights.ravel(), stencil.ravel(), starts), (len(new), len(old)))
    matrix.eliminate_zeros()  # so that an old value stays, even beside a NaN
    return matrix


def _widened(marks: np.ndarray, cells: int) -> np.ndarray:
    marks = marks.copy()
    for view in (marks, marks.T) * cells:
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return marks
