"""A map's columns from a few of its cells, since predictions are smooth away from the data.

A coarse lattice is computed, and its step is halved again and again by cubic interpolation. At each
step, the cells beside a site are computed, and so are those where the coarser lattice is rough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.core.lattice import Lattice
from tfield_jax.numerics import cubic

Layers = Float[np.ndarray, "layers *cells"]
Nodes = tuple[np.ndarray, np.ndarray]  # the rows and the columns of a coarser lattice

SAMPLE = 512  # interpolated cells that are checked
_FEWEST_CELLS, _CELLS_PER_SITE = 2**15, 200  # below these, too few cells would be spared
_COARSEST, _FEWEST_NODES = 32, 6
_ROUNDING, _TRIFLE = 1e-9, 0.05  # as shares of the error allowed
_NEAR = 0.2  # only the two nearest nodes weigh more than this in a cubic
_BESIDE_SITE = 2  # steps
# The error of interpolation, over that of predicting a node from its neighbours: 0.14 if the layer
# is smooth, and about 0.5 at a kink. These leave a margin, for a first attempt and a second.
_ERROR_SHARES = (1.0, 6.0)


def lattice_worth_interpolating(
    points: Float[np.ndarray, "targets 2"], sites: int
) -> Lattice | None:
    if len(points) < max(_FEWEST_CELLS, _CELLS_PER_SITE * sites):
        return None
    lattice = Lattice.of(points)
    return lattice if lattice and min(lattice.targets.shape) >= 4 * _FEWEST_NODES else None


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
        cells = self.lattice.cells
        sample = np.random.default_rng(0).choice(len(cells), SAMPLE, replace=False)
        exact = self.compute(sample)
        for share in _ERROR_SHARES:
            layers = self._refined(len(exact), share).reshape(len(exact), -1).take(cells, axis=1)
            with np.errstate(invalid="ignore"):
                close = np.abs(layers[:, sample] - exact) <= self.allowed(exact)
            if np.all(close | (layers[:, sample] == exact)):
                return layers
        return None

    def _refined(self, count: int, share: float) -> Layers:
        lattice, step = self.lattice, _COARSEST
        while step * (_FEWEST_NODES - 1) > min(lattice.targets.shape):
            step //= 2
        nodes = self._nodes(step)
        values = np.full((count, *map(len, nodes)), np.nan)
        known, rough = np.zeros((2, *values.shape[1:]), bool)
        low, high = np.full((count, 1, 1), np.inf), np.full((count, 1, 1), -np.inf)
        while True:
            targets = lattice.targets[np.ix_(*nodes)]
            strays = self._strays(values, low, high)
            wanted = (rough | strays | self._beside_sites(nodes)) & ~known & (targets >= 0)
            if wanted.any():
                values[:, wanted] = exact = self.compute(targets[wanted])
                low = np.fmin(low, exact.min(axis=1)[:, None, None])
                high = np.fmax(high, exact.max(axis=1)[:, None, None])
            if step == 1:
                return values
            step //= 2
            finer = self._nodes(step)
            marks = np.zeros((2, *map(len, finer)), bool)
            old = np.ix_(*map(np.searchsorted, finer, nodes))
            marks[0][old], marks[1][old] = known | wanted, self._rough(values, nodes, share)
            values, nodes = self._interpolated(values, nodes, finer), finer
            known, rough = marks[0], _widened(marks[1], 1)

    def _strays(self, values: Layers, low: Layers, high: Layers) -> Bool[np.ndarray, "*cells"]:
        """Where a value is NaN, as beside a hole, or beyond all computed ones, as below a floor.

        A trifling overshoot is mended in place.
        """
        strays = np.asarray(~((values >= low) & (values <= high)).all(axis=0))
        held = np.clip(beyond := values[:, strays], low[..., 0], high[..., 0])
        values[:, strays] = held
        if beyond.size and np.isfinite(low).all():
            with np.errstate(invalid="ignore"):
                trifling = np.abs(beyond - held) <= _TRIFLE * self.allowed(held)
            strays[strays] = ~trifling.all(axis=0)
        return strays

    def _rough(self, values: Layers, nodes: Nodes, share: float) -> Bool[np.ndarray, "*cells"]:
        """The nodes that their neighbours predict badly, down or across."""
        down, across = map(cubic.from_neighbours, self._places(nodes))
        rough = np.zeros(values.shape[1:], bool)
        with np.errstate(invalid="ignore"):
            for layer, allowed in zip(values, self.allowed(values), strict=True):
                misses = np.abs(down @ layer - layer) + np.abs((across @ layer.T).T - layer)
                rough |= ~(share * misses <= allowed)
                # The edge of a plateau, as at a floor, is a kink that is followed all the way.
                rough |= (misses > _ROUNDING * allowed) & _level_with_a_neighbour(layer)
        return rough

    def _interpolated(self, values: Layers, coarse: Nodes, fine: Nodes) -> Layers:
        down, across = map(cubic.between, self._places(coarse), self._places(fine))
        finer = np.array([down @ (across @ layer.T).T for layer in values])
        for layer, result in zip(values, finer, strict=True):
            for limit in np.fmin.reduce(layer, axis=None), np.fmax.reduce(layer, axis=None):
                if np.count_nonzero(layer == limit) >= 4:  # a plateau takes no ripple from afar
                    off = (down > _NEAR) @ ((across > _NEAR) @ (layer != limit).T).T
                    result[~off] = limit
        return finer

    def _nodes(self, step: int) -> Nodes:
        shape = self.lattice.targets.shape
        rows, columns = (np.union1d(np.arange(0, count, step), count - 1) for count in shape)
        return rows, columns

    def _places(self, nodes: Nodes) -> list[np.ndarray]:
        return [axis[kept] for axis, kept in zip(self.lattice.axes, nodes, strict=True)]

    def _beside_sites(self, nodes: Nodes) -> Bool[np.ndarray, "rows columns"]:
        """A site beyond the edge counts as on it."""
        nearest = [
            np.searchsorted((axis[1:] + axis[:-1]) / 2, along)
            for axis, along in zip(self._places(nodes), self.sites.T[::-1], strict=True)
        ]
        marks = np.zeros(tuple(map(len, nodes)), bool)
        marks[tuple(nearest)] = True
        return _widened(marks, _BESIDE_SITE)


def _level_with_a_neighbour(layer: np.ndarray) -> np.ndarray:
    level = np.zeros(layer.shape, bool)
    for marks, values in (level, layer), (level.T, layer.T):
        same = values[1:] == values[:-1]
        marks[1:] |= same
        marks[:-1] |= same
    return level


def _widened(marks: np.ndarray, cells: int) -> np.ndarray:
    marks = marks.copy()
    for view in (marks, marks.T) * cells:
        view[1:] |= view[:-1]
        view[:-1] |= view[1:]
    return marks
