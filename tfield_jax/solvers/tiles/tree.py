"""Cutting the targets into tiles. Each tile is made from its parent, and knows its own error."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from tfield_jax.numerics.arrays import Scalar
from tfield_jax.solvers.tiles import chebyshev
from tfield_jax.solvers.tiles.space import Chart, HostMatrix
from tfield_jax.solvers.tiles.tile import Tile, Whole, narrowed_form

NEAR = {1: 3.0, 2: 1.6, 3: 2.0}  # by dimension: sites within this many radii of a tile are near
NODES = {1: (14, 28), 2: (11, 15, 20), 3: (11, 14)}  # per axis, at each attempt
FIRST_CUTS = {1: 16, 2: 5, 3: 4}
LATER_CUTS = {1: 4, 2: 3, 3: 2}
DEEPEST = 12
BETWEEN_NODES = 2  # an error seen at some nodes may be this many times larger elsewhere

# Costs, counted in the operations of a matrix product that take as long.
CORRELATION_COST = 200
TERM_COST = 60
SORTING_COST = 1000
TILE_COST = 2e7

AnyTile = TypeVar("AnyTile", Tile, Whole)


@dataclass(frozen=True)
class Region(Generic[AnyTile]):
    """Some of the targets, and the smallest tile so far that holds them.

    Attributes:
        rows: Their positions among all targets.
        error: How far the tile may be off in the norm of k′R⁻¹Z, and in k′R⁻¹k.
    """

    rows: np.ndarray
    places: np.ndarray
    tile: AnyTile
    error: np.ndarray

    def part(self, which: slice) -> "Region[AnyTile]":
        return Region(self.rows[which], self.places[:, which], self.tile, self.error)


@dataclass(frozen=True)
class Tolerance:
    """A bound on errors in location and scale, as a share of √(variance + noise)."""

    share: float
    noise: float

    def errors_at(self, variance: Scalar) -> np.ndarray:
        """The errors in standardised k′R⁻¹Z and in the variance that would use it up."""
        total = np.maximum(variance, 0) + self.noise
        return self.share * np.array([np.sqrt(total), 2 * total])

    def least_variance(self, errors: np.ndarray) -> float:
        """The variance above which these errors are within it."""
        return max((errors[0] / self.share) ** 2, errors[1] / (2 * self.share)) - self.noise


@dataclass(frozen=True)
class Tiler:
    """Makes tiles that each stay within `tolerance` of their parent, but where the variance is
    below `low_variance`."""

    correlations: HostMatrix
    chart: Chart
    tolerance: Tolerance
    low_variance: float

    def leaves(self, region: Region, depth: int) -> Iterator[Region]:
        """The region in parts, each too cheap to be worth cutting again."""
        if parts := self.parts(region, depth):
            for part in parts:
                yield from self.leaves(self.narrowed(part), depth + 1)
        else:
            yield region

    def parts(self, region: Region, depth: int) -> list[Region]:
        """The region cut once, or nothing if that would not pay."""
        cuts = (LATER_CUTS if depth else FIRST_CUTS)[len(region.places)]
        while cuts > 1 and not _cutting_pays(region, cuts):
            cuts -= 1
        parts = list(_cut(region, cuts)) if cuts > 1 and depth < DEEPEST else []
        return parts if len(parts) > 1 else []

    def narrowed(self, region: Region) -> Region:
        """The region with a tile of its own. Where none is good enough, the parent's serves on."""
        for per_axis in NODES[len(region.places)]:
            pays = len(region.rows) * _target_cost(region.tile) > _making_cost(region, per_axis)
            if pays and (found := self._attempt(region, per_axis)):
                return replace(region, tile=found[0], error=region.error + found[1])
        return region

    def _attempt(self, region: Region, per_axis: int) -> tuple[Tile, np.ndarray] | None:
        parent, dimension = region.tile, len(region.places)
        nodes = chebyshev.nodes(dimension, per_axis)
        centre, reach = _box(region.places)
        places = centre[:, None] + reach[:, None] * nodes.places
        points = self.chart.points(places)
        radii = self._radii(parent.sites, points)
        near = np.flatnonzero(radii < NEAR[dimension])
        at_nodes = self.correlations(parent.sites, points, float)
        sums, features = parent.expand(places, at_nodes)
        at_nodes, weights = at_nodes[near], parent.site_weights[near]

        probed, lowest = features[:, nodes.probes], 0
        # The variance dips at each site, so the probes show its least only in an empty tile.
        if not np.any(radii < 1):
            lowest = (1 - np.einsum("ij,ij->j", probed, parent.apply_form(probed)).max()) / 2
        budget = self.tolerance.errors_at(max(lowest, self.low_variance))

        far = nodes.shortest_series(sums - at_nodes.T @ weights, budget[0] / BETWEEN_NODES)
        if far is None:
            return None
        far_series, far_degree, far_error = far

        for degree in range(far_degree // 2 + 2, per_axis, 2):
            analysis = nodes.analysis[: chebyshev.term_count(dimension, degree)].T
            form, expected = narrowed_form(parent, near, features @ analysis, probed)
            series = far_series, at_nodes @ analysis, form, max(degree, far_degree)
            tile = Tile(centre, reach, parent.sites[near], weights, *series)
            _, explained = tile.project(places[:, nodes.probes], at_nodes[:, nodes.probes])
            if (error := BETWEEN_NODES * np.abs(explained - expected).max()) <= budget[1]:
                return tile, np.array([BETWEEN_NODES * far_error, error])
        return None

    def _radii(self, sites: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Each site's distance from the middle of the points, in units of the farthest one's."""
        offsets = self.chart.metric @ (np.vstack([sites, points]) - points.mean(axis=0)).T
        distances = np.sqrt(np.sum(offsets**2, axis=0))
        return distances[: len(sites)] / distances[len(sites) :].max()


def _box(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    low, high = places.min(axis=1), places.max(axis=1)
    reach = (high - low) / 2
    return low + reach, np.maximum(reach, 1e-6 * reach.max() or 1e-6)


def _cut(region: Region, cuts: int) -> Iterator[Region]:
    """Nearly square parts, `cuts` of them along the longest side."""
    centre, reach = _box(region.places)
    counts = np.maximum(np.round(cuts * reach / reach.max()), 1).astype(int)
    cells = np.zeros(len(region.rows), np.uint8)  # bytes sort in linear time
    for along, middle, half, count in zip(region.places, centre, reach, counts, strict=True):
        cells *= np.uint8(count)
        for step in range(1, count):
            cells += along > middle + half * (2 * step / count - 1)
    order = np.argsort(cells, kind="stable")
    region = replace(region, rows=region.rows.take(order), places=region.places.take(order, axis=1))
    for start, stop in itertools.pairwise([0, *np.cumsum(np.bincount(cells))]):
        if stop > start:
            yield region.part(slice(start, stop))


def _cutting_pays(region: Region, cuts: int) -> bool:
    dimension = len(region.places)
    parts = cuts**dimension
    saving = _target_cost(region.tile) - _target_cost(region.tile, 1 / parts) - SORTING_COST
    return len(region.rows) * saving > parts * _making_cost(region, NODES[dimension][0])


def _target_cost(tile: Tile | Whole, share_of_sites: float = 1) -> float:
    sites, terms = share_of_sites * len(tile.sites), len(tile.form) - len(tile.sites)
    return 2 * (sites + terms) ** 2 + CORRELATION_COST * sites + TERM_COST * terms


def _making_cost(region: Region, per_axis: int) -> float:
    """Of a tile for the region, from the one that it has."""
    dimension, size = len(region.places), len(region.tile.form)
    terms = chebyshev.term_count(dimension, per_axis // 2 + 1)
    at_each_node = len(region.tile.sites) * CORRELATION_COST + 2 * size * terms
    # The many nodes of a volume overflow the cache, and its series often take a second try.
    at_nodes = per_axis**dimension * at_each_node * (3 if dimension == 3 else 1)
    return TILE_COST + 2 * terms * _target_cost(region.tile) + at_nodes
