"""Folds that lie as far from the other data as a map's cells do.

On lines, in drill holes or in clusters every row has a close neighbour, and most cells have none.
"""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from tfield_jax.core.holdout import spatial_blocks

CLUSTERED = 1.5  # cells this many times as far from the data as the rows are from each other
FEWEST_ROWS = 20
_FEWEST_BLOCKS, _MOST_BLOCKS = 4, 4000
_CELLS, _MOST_JUDGED = 2000, 2000


class GapFolds(NamedTuple):
    """A fold for each row, and the mean distances to the nearest datum."""

    fold: np.ndarray
    of_cells: float
    of_held_out: float


def cells_among(points: np.ndarray) -> np.ndarray:
    """Random points in the convex hull, also where that is flat."""
    centre = points.mean(axis=0)
    _, sizes, axes = np.linalg.svd(points - centre, full_matrices=False)
    axes = axes[sizes > 1e-6 * sizes[0]]
    flat, random = (points - centre) @ axes.T, np.random.default_rng(0)
    if len(axes) < 2:
        return centre + random.uniform(flat.min(0), flat.max(0), (_CELLS, len(axes))) @ axes
    corners = flat[spatial.ConvexHull(flat, qhull_options="QJ").simplices]
    volumes = np.abs(np.linalg.det(corners))  # of the cones from the centre to each face
    chosen = corners[random.choice(len(corners), _CELLS, p=volumes / volumes.sum())]
    shares = random.dirichlet(np.ones(len(axes) + 1), _CELLS)[:, 1:]
    return centre + np.einsum("ck,cka->ca", shares, chosen) @ axes


def are_clustered(points: np.ndarray, cells: np.ndarray) -> bool:
    """Whether leaving one row out would flatter a map of these cells."""
    if len(points) < FEWEST_ROWS:
        return False
    tree = spatial.KDTree(points)
    spacing = tree.query(_judged(points), 2)[0][:, 1]
    return bool(tree.query(cells)[0].mean() > CLUSTERED * spacing.mean())


def gap_folds(points: np.ndarray, cells: np.ndarray, folds: int) -> GapFolds:
    """Compact blocks dealt out to the folds, at the size whose gaps best match the map's."""
    levels = np.linspace(0.025, 0.975, 20)
    wanted = spatial.KDTree(points).query(cells)[0]

    def candidate(blocks: int) -> tuple[float, GapFolds]:
        fold = spatial_blocks(points, blocks) % folds
        tried = range(min(folds, blocks) if len(points) <= 10 * _MOST_JUDGED else 1)
        gaps = np.concatenate(
            [spatial.KDTree(points[fold != k]).query(_judged(points[fold == k]))[0] for k in tried]
        )
        excess = np.quantile(gaps, levels) - np.quantile(wanted, levels)
        mismatch = np.maximum(excess, -2 * excess).mean()  # to flatter is the worse fault
        return mismatch, GapFolds(fold, float(wanted.mean()), float(gaps.mean()))

    most = min(len(points), _MOST_BLOCKS)
    counts = np.unique(np.geomspace(min(_FEWEST_BLOCKS, most), most, 30).round().astype(int))
    return min(map(candidate, counts), key=lambda pair: pair[0])[1]


def _judged(points: np.ndarray) -> np.ndarray:
    return points[:: -(-len(points) // _MOST_JUDGED)]
