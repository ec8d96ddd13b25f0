"""Who conditions on whom: searches in time close to linear."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import take, xp

ABSENT = -1  # fills a set that has too few members
FINEST_LEVEL = 26  # cells stop halving at 2⁻²⁶ of the data's extent
THINNING = 4  # a neighbourhood's outer rings are each this much sparser than the last
CELL_SHARE = 0.5  # a cell's radius, at most, as a share of its neighbourhood's
QUERY_ROWS = 2**15


def standardised(points: Array, metric: Array, like: Array) -> Any:
    """Points where the kernel is round, and the observations `like` just fit the unit cube."""
    points, like = (both.reshape(both.shape[0], len(metric)) @ metric for both in (points, like))
    widest = xp.ptp(like, axis=0).max()
    return (points - like.min(axis=0)) / xp.where(widest > 0, widest, 1)


def untied(places: Array) -> Any:
    """Places moved by a hair, the same whatever their order, so that rounding breaks no tie."""
    ranks = xp.argsort(xp.lexsort(places.round(9).T))
    return places + 1e-10 * take(np.random.default_rng(0).random(places.shape), ranks)


def coarse_to_fine(places: np.ndarray) -> np.ndarray:
    """An order whose every beginning covers the data evenly, as the max-min order's does.

    Cells are halved again and again. Each one without a chosen point takes its most central.
    """
    levels = np.full(len(places), FINEST_LEVEL)
    for level in range(FINEST_LEVEL):
        waiting = levels == FINEST_LEVEL
        if not waiting.any():
            break
        cells, within = np.divmod(places * 2.0**level, 1)
        _, cell = np.unique(_keys(cells), return_inverse=True)
        off_centre = np.where(waiting, np.sum((within - 0.5) ** 2, axis=1), -1)
        least = np.full(cell.max() + 1, np.inf)
        np.minimum.at(least, cell, off_centre)
        levels[waiting & (off_centre == least[cell])] = level
    shuffled = np.lexsort(places.T)[np.random.default_rng(0).permutation(len(places))]
    return shuffled[np.argsort(levels[shuffled], kind="stable")]


def earlier_neighbours(places: np.ndarray, count: int) -> np.ndarray:
    """For each place, the `count` nearest of those before it."""
    found = np.full((len(places), count), ABSENT, np.int32)
    start = 1
    while start < len(places) and count:
        # A tree of few later places, so that most of the nearest ones are earlier.
        stop = min(start + start // 3 + count, len(places))
        tree = KDTree(places[:stop])
        rows = tree.indices[tree.indices >= start]  # in the tree's order, which suits the cache
        for batch in np.array_split(rows, -(-len(rows) // QUERY_ROWS)):
            _fill_earlier(found, tree, batch)
        start = stop
    return found


def _fill_earlier(found: np.ndarray, tree: KDTree, rows: np.ndarray) -> None:
    count = found.shape[1]
    asked = count + count // 3 + 2
    while rows.size:
        nearest = _nearest(tree, tree.data[rows], asked)
        earlier = (nearest < rows[:, None]) & (nearest != ABSENT)
        first = np.argsort(~earlier, axis=1, kind="stable")[:, :count]
        found[rows] = np.take_along_axis(np.where(earlier, nearest, ABSENT), first, axis=1)
        rows, asked = rows[earlier.sum(axis=1) < np.minimum(rows, count)], 2 * asked


def neighbourhoods(
    observed: np.ndarray, targets: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Sets of observations, given coarse to fine, and the set that each target is kriged from.

    Targets in one cell share a set. The cells depend on the observations alone, so no target's
    answer depends on another's. A set is the cell's nearest observations, and the nearest few of
    ever thinner samples: without those, a target in a gap would see only its closest shore.
    """
    (_, inner), *rings = _rings(len(observed), count)
    if not rings:
        return np.arange(len(observed), dtype=np.int32)[None], np.zeros(len(targets), int)
    tree = KDTree(observed)
    centres, cell = _cells(tree, targets, inner)
    sets = _nearest(tree, centres, inner)
    for size, members in rings:
        nearest = _nearest(KDTree(observed[:size]), centres, _candidates(members, inner))
        sets = np.hstack([sets, _first_new(nearest, sets, members)])
    return sets, cell


def neighbourhood_by_scanning(observed: Array, target: Array, count: int) -> Array:
    """One target's set from `neighbourhoods`, by measuring every distance, as a device can."""
    (rows, axes), ((_, inner), *rings) = observed.shape, _rings(len(observed), count)
    if not rings:
        return jnp.arange(rows)

    def from_centre(level: Array) -> Array:
        centre = (jnp.floor(jnp.clip(target, -1e6, 1e6) * 2.0**level) + 0.5) / 2.0**level
        return jnp.linalg.norm(observed - centre, axis=1)

    def too_large(level: Array) -> Array:
        crowd = jnp.sum(CELL_SHARE * from_centre(level) < axes**0.5 / 2.0 ** (level + 1))
        return (crowd >= inner) & (level < FINEST_LEVEL)

    first = jnp.asarray(_first_level(rows, axes, inner))
    closeness = -from_centre(jax.lax.while_loop(too_large, lambda level: level + 1, first))
    chosen = jax.lax.top_k(closeness, inner)[1]
    for size, members in rings:
        nearest = jax.lax.top_k(closeness[:size], min(size, _candidates(members, inner)))[1]
        taken = jnp.isin(nearest, chosen)
        chosen = jnp.append(chosen, jnp.where(taken, ABSENT, nearest)[jnp.argsort(taken)[:members]])
    return chosen


def _first_level(observed: int, axes: int, count: int) -> int:
    return max(int(np.log2(observed / count) / axes) - 1, 0)


def _candidates(members: int, inner: int) -> int:
    """How many of a thinner sample to look at, as the nearest of them are in the set already."""
    return 2 * members + inner // THINNING


def neighbourhood_size(observed: int, count: int) -> int:
    return sum(members for _, members in _rings(observed, count))


def _rings(observed: int, count: int) -> Iterator[tuple[int, int]]:
    """The size of each sample of the observations, and how many of it a set takes."""
    if observed <= 6 * count:
        yield observed, observed
        return
    yield observed, 3 * count
    size = observed // THINNING
    while size >= count:
        yield size, -(-count // 2)
        size //= THINNING


def _cells(tree: KDTree, targets: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The centres of the largest cells that are small beside their `count` nearest neighbours."""
    # A target far outside the data has no neighbours to speak of, and would overflow a key.
    targets = np.clip(targets, -1e6, 1e6)
    cell, centres = np.zeros(len(targets), int), [np.zeros((0, tree.m))]
    waiting = np.arange(len(targets))
    level = _first_level(tree.n, tree.m, count)
    while waiting.size:
        corners = np.floor(targets[waiting] * 2.0**level)
        _, first, group = np.unique(_keys(corners), return_index=True, return_inverse=True)
        middles = (corners[first] + 0.5) / 2**level
        reach = tree.query(middles, [count], workers=-1)[0][:, 0]
        small = (np.sqrt(tree.m) / 2 ** (level + 1) <= CELL_SHARE * reach) | (level >= FINEST_LEVEL)
        numbers = sum(map(len, centres)) + np.cumsum(small) - 1
        cell[waiting] = numbers[group]
        centres.append(middles[small])
        waiting, level = waiting[~small[group]], level + 1
    return np.concatenate(centres), cell


def _first_new(candidates: np.ndarray, taken: np.ndarray, count: int) -> np.ndarray:
    """In each row, the first `count` candidates that are not yet taken."""
    offsets = (max(candidates.max(initial=0), taken.max(initial=0)) + 2) * np.arange(len(taken))
    keys = candidates + offsets[:, None]
    known = np.append(np.sort(taken, axis=1) + offsets[:, None], np.iinfo(keys.dtype).max)
    new = known[np.searchsorted(known, keys)] != keys
    first = np.argsort(~new, axis=1, kind="stable")[:, :count]
    return np.take_along_axis(np.where(new, candidates, ABSENT), first, axis=1)


def _nearest(tree: KDTree, places: np.ndarray, count: int) -> np.ndarray:
    workers = -1 if len(places) > 1000 else 1
    nearest = tree.query(places, count, workers=workers)[1].reshape(len(places), count)
    return np.where(nearest < tree.n, nearest, ABSENT).astype(np.int32)


def _keys(cells: np.ndarray) -> np.ndarray:
    """One integer for each row of whole numbers: a hash, which sorts far faster than rows do."""
    multipliers = np.random.default_rng(0).integers(2**62, size=cells.shape[1]) * 2 + 1
    return cells.astype(np.int64) @ multipliers
