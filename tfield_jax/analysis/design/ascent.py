"""The highest point of a function on the unit cube, from a few large batches of its values."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Points = Float[np.ndarray, "points axes"]

_SCATTERED, _NEARBY = 512, 256  # the first points: anywhere, and around the promising ones
_CLIMBERS, _TRIALS, _KEPT = 4, 32, 6
_APART = 0.1  # the least distance between two climbers' starts


def highest(
    function: Callable[[Points], np.ndarray], promising: Points, random: np.random.Generator
) -> Float[np.ndarray, " axes"]:
    """Scatter points, then climb from the best few by the cross-entropy method.

    That needs no gradient, so nothing is compiled, and a kink or a face of the cube is no obstacle.
    """
    axes = promising.shape[1]
    radii = 10 ** random.uniform(-3, -0.5, (_NEARBY, 1))
    nearby = promising[np.arange(_NEARBY) % len(promising)] + radii * random.normal(
        size=(_NEARBY, axes)
    )
    scattered = random.uniform(-0.05, 1.05, (_SCATTERED, axes))  # so that some lie on the faces
    points = np.vstack([nearby, scattered]).clip(0, 1)
    values = function(points)
    starts = _best_apart(points, values)
    tops, heights = points[starts], values[starts]
    spreads = np.append(radii, np.full(_SCATTERED, 0.15))[starts, None] * np.ones(axes)
    centres, each = tops, np.arange(len(tops))
    for _ in range(5 + min(axes, 15)):
        steps = random.normal(size=(len(tops), _TRIALS // 2, axes))
        trials = centres[:, None] + spreads[:, None] * np.concatenate([steps, -steps], axis=1)
        trials = trials.clip(0, 1)
        values = function(trials.reshape(-1, axes)).reshape(len(tops), -1)
        trials, values = np.hstack([tops[:, None], trials]), np.column_stack([heights, values])
        order = np.argsort(-values, axis=1, kind="stable")[:, :_KEPT]
        kept = trials[each[:, None], order]
        # Measured from the old centre, the spread grows again while the climb is long.
        moved = np.sqrt(np.mean((kept - centres[:, None]) ** 2, axis=1))
        centres, spreads = kept.mean(axis=1), 0.7 * moved + 0.2 * spreads
        tops, heights = kept[:, 0], values[each, order[:, 0]]
    return tops[heights.argmax()]


def _best_apart(points: Points, values: np.ndarray) -> list[int]:
    chosen: list[int] = []
    for _ in range(_CLIMBERS):
        chosen.append(int(values.argmax()))
        close = np.linalg.norm(points - points[chosen[-1]], axis=1) < _APART
        values = np.where(close, -np.inf, values)
    return chosen
