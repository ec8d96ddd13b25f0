"""Where to put the knots. The choice is blind to the rows' order and the coordinates' units."""

import warnings
from collections import OrderedDict
from typing import Any

import jax
import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp

METHODS = ("medoids", "kmeans")

_FEWEST_BY_DEFAULT, _MOST_BY_DEFAULT = 10, 50
_MOST_CANDIDATES = 1000


@jax.tree_util.register_static
class KnotCount(int):
    """A number of knots to place. It is no leaf, so a model that holds it can pass into `jit`."""


def as_knots(knots: Data) -> Any:
    """None, a count, an array of coordinates, or named coordinates in their own order."""
    if knots is None:
        return None
    if names := inputs.column_names(knots):
        return OrderedDict(zip(names, inputs.as_table(knots, "knots").T, strict=True))
    if np.ndim(knots) > 0:
        return inputs.as_table(knots, "knots")
    if isinstance(knots, int | np.integer) and knots >= 1:
        return KnotCount(knots)
    raise InputError(f"knots must be a count from 1, or coordinates, not {knots!r}.")


def is_placed(knots: Any) -> bool:
    """Whether the knots are still to be placed among the sites."""
    return knots is None or isinstance(knots, int)


def resolve(knots: Any, method: str, x: Array, names: inputs.Names, lonlat: bool) -> Array:
    """The knots' coordinates, if not given: medoids of the sites, or k-means centres."""
    given = None if is_placed(knots) else _checked(knots, x, names, lonlat)
    if given is not None and not is_concrete(x, given):
        return given
    if not is_concrete(x):
        raise InputError(
            "Knots are placed on the host, so the sites cannot be traced when `knots` is a count. "
            "Give knots=coordinates, such as the `knots` of a fitted posterior."
        )
    for axis in np.flatnonzero(np.ptp(x, axis=0) == 0):
        note(f"Coordinate {names[axis] if names else axis} is the same in every row.")
    frame = Frame.around(x, lonlat=lonlat)
    points = frame.embed(x)
    radius = np.max(np.linalg.norm(points, axis=1)) or 1.0
    # Rounded and sorted, so that the ties of a regular grid break alike in any units.
    sites, rows = np.unique(np.round(points / radius, 9) + 0.0, axis=0, return_index=True)
    count = (knots or _default_count(len(x), len(sites))) if given is None else len(given)
    if count > len(sites):
        raise InputError(
            f"There are more knots ({count}) than distinct sites ({len(sites)}). Ask for "
            f"{len(sites)} knots or fewer."
        )
    limits.KNOTS.check(count, "The model")
    if given is not None:
        if np.min(np.linalg.norm(frame.embed(given), axis=1)) > 3 * radius:
            warn("Every knot is far outside the sites. Are they in the sites' units and order?")
        return given
    candidates = np.sort(np.random.default_rng(0).permutation(len(sites))[:_MOST_CANDIDATES])
    chosen = candidates[_medoids(cdist(sites[candidates], sites[candidates]), count)]
    if method == "medoids":
        return x[rows[chosen]]
    with warnings.catch_warnings(action="ignore"):  # an emptied cluster just keeps its centre
        return frame.restore(radius * kmeans2(sites, sites[chosen], iter=30, minit="matrix")[0])


def _default_count(rows: int, sites: int) -> int:
    """The detail that data can show grows about as their square root, and the cost as its cube."""
    count = min(max(round(rows**0.5), _FEWEST_BY_DEFAULT), _MOST_BY_DEFAULT, sites)
    note(f"Placed {count} knots, to suit {rows:,} rows at {sites:,} sites.")
    return count


def spacing(knots: Array) -> Array:
    """The usual distance from a knot to the nearest other one."""
    squares = xp.sum((knots[:, None] - knots[None]) ** 2, axis=-1)
    return xp.sqrt(xp.median(xp.sort(squares, axis=1)[:, min(1, len(knots) - 1)]))


def _checked(knots: Any, x: Array, names: inputs.Names, lonlat: bool) -> Array:
    table = inputs.as_table(knots, "knots", names)
    missing = is_concrete(table) and np.isnan(table).any()
    if table.shape[1:] != x.shape[1:] or not table.size or missing:
        raise InputError(
            f"Each knot needs {x.shape[1]} coordinates, like a site, with none missing. The knots "
            f"have shape {table.shape}."
        )
    if lonlat:
        check_lonlat(table, names)
    return table


def _medoids(distances: Array, count: int) -> Array:
    """Partitioning around medoids: add the best site in turn, then swap while the total falls."""

    last, sums = np.full(len(distances), np.inf), distances.sum(axis=0)

    def totals_with_each(others: list[int]) -> Array:
        """Only the sites whose nearest medoid has changed are summed again."""
        nearest = distances[others].min(axis=0, initial=np.inf)
        moved = nearest != last
        now, before = (np.minimum(distances[moved], each[moved, None]) for each in (nearest, last))
        sums[:], last[:] = sums + (now - before).sum(axis=0), nearest
        return np.round(sums, 5)

    medoids: list[int] = []
    for _ in range(count):
        totals = totals_with_each(medoids)
        totals[medoids] = np.inf
        medoids.append(int(np.argmin(totals)))
    improved = True
    while improved:
        improved = False
        for place, medoid in enumerate(medoids):
            totals = totals_with_each(medoids[:place] + medoids[place + 1 :])
            if totals.min() < totals[medoid]:
                medoids[place], improved = int(np.argmin(totals)), True
    return np.sort(medoids)
