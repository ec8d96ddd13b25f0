"""Profile likelihoods of parameters that ran to a limit, where curvature gives no interval."""

import numpy as np

from tfield_jax.fitting.loop import Point
from tfield_jax.fitting.search import Search
from tfield_jax.numerics.precision import Array

_ENOUGH = 3.3  # the normal score of a 99.9% interval
_MOST_STEPS = 16


def profile_from_limit(search: Search, optimum: Point, covariance: Array, entry: int) -> Array:
    """Rows of (√(2·loss of log likelihood), position), walking one entry in from its limit.

    The other entries follow by one Newton step at each stop, with their `covariance` at the
    optimum. So a stop costs one evaluation, and not a fit.
    """
    space, position = search.objective.space, np.array(optimum.position)
    low, high = space.low[entry], space.high[entry]
    inward = -1.0 if position[entry] > 0 else 1.0
    position[entry] = np.clip(position[entry], low - 5, high + 5)
    rows, stride = [(0.0, optimum.position[entry])], 1.0
    while rows[-1][0] < _ENOUGH and len(rows) <= _MOST_STEPS:
        position[entry] += inward * stride
        point = search.evaluate(position)
        if not np.isfinite(point.loss):
            break
        newton = covariance @ point.gradient
        position -= newton / max(1, np.abs(newton).max())
        cost = point.loss - point.gradient @ newton / 2 - optimum.loss
        score = max(np.sqrt(2 * max(cost, 0)), rows[-1][0] + 1e-9)
        stride = 2.0 if score < 0.15 else 1.0 if score - rows[-1][0] < 0.7 else 0.5
        rows.append((score, position[entry]))
        if inward * position[entry] > max(inward * low, inward * high) + 3:
            break
    return np.array(rows)
