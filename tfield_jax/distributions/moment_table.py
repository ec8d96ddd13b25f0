"""The moments of many transformed t's, from a table over their location and scale."""

from collections.abc import Callable

import numpy as np

from tfield_jax.core.threads import map_in_threads
from tfield_jax.distributions.student import StudentT
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS

Moments = Callable[[StudentT], tuple[Array, Array]]  # each one's mean and variance

FEWEST_TABULATED = 10_000
_STEPS_PER_SCALE, _LOG_STEP = 10, 0.04  # bilinear interpolation then errs by under 0.1% of an sd
_FEWEST_STEPS, _MOST_STEPS = 96, 512


def tabulated_moments(moments: Moments, t: StudentT) -> tuple[Array, Array]:
    """`moments(t)` on the host. A t that is too narrow for the table is worked out alone."""
    df = t.df.reshape(())
    loc, scale = (np.broadcast_to(part, t.shape).ravel() for part in (t.loc, t.scale))

    def exact(loc: Array, scale: Array) -> np.ndarray:
        return _in_blocks(lambda *parts: moments(StudentT(df, *parts)), loc, scale)

    known = np.isfinite(loc) & (scale > 0) & np.isfinite(scale)
    if not known.any() or np.ptp(loc[known]) == 0:
        return tuple(exact(loc, scale).reshape(2, *t.shape))
    low, high, narrow = loc[known].min(), loc[known].max(), np.quantile(scale[known][::7], 0.01)
    steps = int(np.clip(_STEPS_PER_SCALE * (high - low) / narrow, _FEWEST_STEPS, _MOST_STEPS)) + 1
    step, widest = (high - low) / steps, scale[known].max()
    least = max(_STEPS_PER_SCALE * step, scale[known].min())
    levels = int(np.clip(np.log(widest / least) / _LOG_STEP, 0, _MOST_STEPS / 2)) + 2
    grid = np.meshgrid(
        low + step * np.arange(steps + 2), least * np.exp(_LOG_STEP * np.arange(levels))
    )
    means, variances = exact(*(axis.ravel() for axis in grid))
    table = means, np.log(np.maximum(variances, np.finfo(float).tiny))

    def looked_up(loc: Array, scale: Array) -> tuple[Array, Array]:
        across, down = (loc - low) / step, np.log(scale / least) / _LOG_STEP
        column, row = across.astype(np.intp), down.astype(np.intp)
        mean, log_variance = (
            _bilinear(part, row * (steps + 2) + column, steps + 2, across - column, down - row)
            for part in table
        )
        return mean, np.exp(log_variance)

    inside = known & (scale >= least) & (scale < grid[1][-1, 0])
    answers = _in_blocks(looked_up, np.where(inside, loc, low), np.where(inside, scale, least))
    if not inside.all():
        answers[:, ~inside] = exact(loc[~inside], scale[~inside])
    return tuple(answers.reshape(2, *t.shape))


def _bilinear(table: Array, corner: Array, width: int, across: Array, down: Array) -> Array:
    upper, lower = (
        (left := table.take(start)) + across * (table.take(start + 1) - left)
        for start in (corner, corner + width)
    )
    return upper + down * (lower - upper)


def _in_blocks(
    function: Callable[..., tuple[Array, Array]], loc: Array, scale: Array
) -> np.ndarray:
    blocks = [slice(start, start + CACHED_NUMBERS) for start in range(0, len(loc), CACHED_NUMBERS)]
    return np.hstack(list(map_in_threads(lambda rows: function(loc[rows], scale[rows]), blocks)))
