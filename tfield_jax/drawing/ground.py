"""How points lie on a map: its extent and shape, the date line, lattices and remote places."""

import math

import numpy as np
from scipy.spatial import KDTree

_MOST_SITES = 50_000  # a map has no more pixels to tell apart


def remoteness(points: np.ndarray, sites: np.ndarray, lonlat: bool) -> np.ndarray:
    """0 for a point among the sites, rising to 1 well beyond their usual spacing.

    It is 0 throughout if the sites leave no more than the map's corners bare.
    """
    sites = sites[:: len(sites) // _MOST_SITES + 1]
    if lonlat:
        points, sites = unwrapped(points, points), unwrapped(sites, points)
    width, height = extent_of(points)
    as_drawn = np.array([1, true_aspect(points, lonlat) or width / height])
    tree = KDTree(np.unique(sites, axis=0) * as_drawn)
    spacing = np.quantile(tree.query(tree.data, [min(4, tree.n)])[0], 0.9)
    reach = max(spacing, 0.04 * np.hypot(*extent_of(tree.data)))
    remote = np.clip(2 * (tree.query(np.nan_to_num(points) * as_drawn)[0] / reach - 1), 0, 1)
    return remote * (remote.mean() > 0.1)


def cells_over(sites: np.ndarray, count: int, lonlat: bool) -> np.ndarray:
    """About `count` cells, square as drawn, over the box around two columns of coordinates."""
    sites = unwrapped(sites, sites) if lonlat else sites
    (width, height), low, high = extent_of(sites), sites.min(axis=0), sites.max(axis=0)
    shape = np.clip(height / width * (true_aspect(sites, lonlat) or width / height), 1 / 8, 8)
    low, high = low - (high - low) / 50, high + (high - low) / 50  # no site is cut in half
    if lonlat:
        overlap = max(high[0] - low[0] - 360, 0) / 2 + 1e-9  # of a map that goes all round
        low[0], high[0] = low[0] + overlap, high[0] - overlap
        low[1], high[1] = max(low[1], -90), min(high[1], 90)
    sides = np.sqrt([count / shape, count * shape]).clip(2).astype(int)
    axes = map(np.linspace, low, high, sides)
    return np.column_stack([each.ravel() for each in np.meshgrid(*axes)])


def extent_of(points: np.ndarray) -> tuple[float, float]:
    width, height = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    return float(width or height or 1), float(height or width or 1)


def true_aspect(points: np.ndarray, lonlat: bool) -> float | None:
    """The ratio that keeps distances true, or None where the axes seem to differ in units."""
    if lonlat:
        middle = (np.nanmin(points[:, 1]) + np.nanmax(points[:, 1])) / 2
        return 1 / math.cos(math.radians(min(abs(middle), 75)))
    width, height = extent_of(points)
    return 1.0 if 1 / 8 < height / width < 8 else None


def unwrapped(points: np.ndarray, mapped: np.ndarray) -> np.ndarray:
    """Longitudes moved by whole turns, so that the date line does not cut the mapped region."""
    longitudes = mapped[np.isfinite(mapped[:, 0]), 0]
    seam = (longitudes.min() + longitudes.max()) / 2 - 180
    around = np.unique(longitudes)
    gaps = np.diff(around)
    usual = gaps.min() if gaps.size > 1 else 0
    if gaps.size and gaps.max() > 1.5 * max(360 - np.ptp(around), usual) + 10:
        seam = around[gaps.argmax()] + gaps.max() / 2
    turns = np.where(np.abs(points[:, 0] - seam - 180) <= 180, 0, (points[:, 0] - seam) // 360)
    return np.column_stack([points[:, 0] - 360 * turns, points[:, 1]])


def as_raster(
    points: np.ndarray, values: np.ndarray
) -> tuple[np.ndarray, tuple[float, float, float, float]] | None:
    """An image of each column of values, and the edges, if the points fairly fill a lattice."""
    east, north = _lattice(points[:, 0]), _lattice(points[:, 1])
    if east is None or north is None:
        return None
    (column, left, right), (row, bottom, top) = east, north
    shape = int(row.max()) + 1, int(column.max()) + 1
    if shape[0] * shape[1] > 12 * len(points):
        return None
    images = np.full((values.shape[1], *shape), np.nan)
    images[:, row, column] = values.T
    return images, (left, right, bottom, top)


def _lattice(positions: np.ndarray) -> tuple[np.ndarray, float, float] | None:
    """Each position's cell number, and the outer edges, if evenly spaced up to rounding."""
    distinct = np.unique(positions)
    if not 2 <= len(distinct) <= len(positions) / 2:
        return None
    gaps = np.diff(distinct)
    step = np.ptp(distinct) / np.rint(gaps / gaps.min()).sum()
    cells = (positions - distinct[0]) / step
    if np.abs(cells - np.rint(cells)).max() > 0.1:
        return None
    return np.rint(cells).astype(np.int64), distinct[0] - step / 2, distinct[-1] + step / 2
