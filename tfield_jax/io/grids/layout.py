"""Where a grid's cells go: its extent, and how many cells lie along each side."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError

DEFAULT_SIDE = {1: 500, 2: 250, 3: 40}
EVEN = 0.02  # Of a cell: coordinates are often rounded, or stored in single precision.


def parse_shape(text: str) -> tuple[int, ...]:
    """The shape of a grid, as a user types it.

    Args:
        text: The number of cells along each axis.

    Returns:
        The counts, which are within the limits.

    Example:
        >>> from tfield_jax import io
        >>> io.parse_shape("500x400")
        (500, 400)
    """
    counts = re.split(r"\s*[x×,*]\s*", text.strip().lower())
    if not all(count.isdecimal() and len(count) < 30 for count in counts):
        raise InputError(f"{text!r} is not a grid size. Give columns by rows, as in 500x400.")
    return _checked([int(count) for count in counts])


def _checked(counts: Sequence[int]) -> tuple[int, ...]:
    subject = f"A grid of {' x '.join(map(str, counts))}"
    if any(count < 1 or count != int(count) for count in counts):
        raise InputError(f"{subject} is impossible: each side needs a whole number of cells.")
    limits.GRID_CELLS.check(math.prod(map(int, counts)), subject)
    limits.GRID_SIDE.check(max(counts), subject)
    return tuple(map(int, counts))


def counts_of(
    shape: Sequence[int], low: np.ndarray, high: np.ndarray, lonlat: bool
) -> tuple[int, ...]:
    shape, spans = _checked(shape), high - low
    if len(shape) == 1 and len(spans) == 2:
        spans[0] *= math.cos(math.radians((low[1] + high[1]) / 2)) if lonlat else 1
        # Coordinates in unlike units, such as a simulator's inputs, have no square cells.
        shares = spans / spans.max() if spans.min() > spans.max() / 20 else np.ones(2)
        shape = tuple(round((shape[0] - 1) * share) + 1 for share in shares)
    elif len(shape) == 1:
        shape *= len(spans)
    if len(shape) != len(spans):
        raise InputError(
            f"The grid has {len(shape)} sides, but there are {len(spans)} coordinates."
        )
    return _checked(shape)


def cells_of_size(
    cell: float, low: np.ndarray, high: np.ndarray, *, snapped: bool
) -> tuple[np.ndarray, np.ndarray, tuple[int, ...]]:
    """The first and last centres, and the counts, of cells of this size that hold both corners."""
    if not 0 < cell < (widest := (high - low).max()):
        raise InputError(
            f"A cell of {cell:g} does not suit a map that is {widest:g} across. Give its side in "
            "the units of the coordinates."
        )
    low = (np.floor(low / cell) + 0.5) * cell if snapped else low
    counts = np.minimum(np.ceil((high - low) / cell + 0.5 - 1e-9), 1e18)
    return low, low + (counts - 1) * cell, _checked([int(count) for count in counts])


def extent_of(points: np.ndarray, lonlat: bool) -> tuple[np.ndarray, np.ndarray]:
    low, high = np.nanmin(points, axis=0), np.nanmax(points, axis=0)
    if lonlat:
        # The map leaves out the widest empty arc, unless the points go all round the globe.
        around = np.unique(points[np.isfinite(points[:, 0]), 0] % 360)
        gaps = np.diff(around, append=around[0] + 360)
        if high[0] - low[0] > 360 - gaps.max() + 1e-9 and gaps.max() > 30:
            low[0] = (around[(gaps.argmax() + 1) % len(around)] + 180) % 360 - 180
            high[0] = low[0] + 360 - gaps.max()
    margin = np.where(high > low, 0.0, (high - low).max() / 20 or 0.5)
    low, high = low - margin, high + margin
    if lonlat:
        low[1], high[1] = max(low[1], -90.0), min(high[1], 90.0)
    return low, high


def checked_bounds(
    bounds: Sequence[float], points: np.ndarray, lonlat: bool
) -> tuple[np.ndarray, np.ndarray]:
    corners = np.array(bounds, dtype=float).ravel()
    if len(corners) == 2 * points.shape[1] and np.isfinite(corners).all():
        low, high = corners.reshape(2, -1)
        high[0] += 360 * (lonlat and high[0] < low[0])
        if (low < high).all():
            return low, high
    raise InputError(
        f"The bounds {corners.tolist()} should give the least of each coordinate and then the "
        "greatest, as in xmin, ymin, xmax, ymax."
    )


def lattice_through(values: np.ndarray) -> np.ndarray | None:
    """Evenly spaced centres that include all of `values`, if there are such."""
    distinct = np.unique(values)
    if len(distinct) == 1:
        return distinct
    gaps = np.diff(distinct)
    cells = np.round(gaps / np.median(gaps[gaps < 1.5 * gaps.min()]))
    if cells.sum() >= limits.GRID_SIDE.most:
        return None
    axis = np.linspace(distinct[0], distinct[-1], int(cells.sum()) + 1)
    nearest = axis[np.cumsum(np.r_[0, cells]).astype(int)]
    return axis if np.abs(nearest - distinct).max() <= EVEN * (axis[1] - axis[0]) else None


def default_side(points: np.ndarray) -> int:
    """A map has no detail much finer than its data: about ten cells between neighbouring sites."""
    count, dimension = points.shape
    most = DEFAULT_SIDE[dimension]
    return min(max(10 * math.isqrt(count), 100), most) if dimension == 2 else most
