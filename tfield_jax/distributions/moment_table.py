"""The moments of many transformed t's, from a table over their location and scale."""

from collections.abc import Callable

import numpy as np

from tfield_jax.core.threads import map_in_threads
from tfield_jax.distributions.student import StudentT
from tfield_jax.numerics import cubic
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS

Moments = Callable[[StudentT], tuple[Array, Array]]  # each one's mean and variance

FEWEST_TABULATED = 24_000
# With these steps, the table errs by less than the quadrature that fills it.
_STEPS_PER_SCALE, _LOG_STEP, _FINER = 2.5, 0.2, 8
_FEWEST_STEPS, _MOST_STEPS = 32, 256


def tabulated_moments(moments: Moments, t: StudentT) -> tuple[Array, Array]:
    """`moments(t)` on the host. A t that is too narrow for the table is worked out alone."""
    df = t.df.reshape(())
    loc, scale = (np.broadcast_to(part, t.shape).ravel() for part in (t.loc, t.scale))

    def exact(loc: Array, scale: Array) -> np.ndarray:
        return _in_blocks(lambda *parts: moments(StudentT(df, *parts)), loc, scale)

    known = np.isfinite(loc) & (scale > 0) & np.isfinite(scale)
    if not known.any() or np.ptp(loc[known]) == 0:
        return tuple(exact(loc, scale).reshape(2, *t.shape))
    low, high, narrow = loc[known].min(), loc[known].max(), np.quantile(scale[known][::7], 0.02)
    steps = int(np.clip(_STEPS_PER_SCALE * (high - low) / narrow, _FEWEST_STEPS, _MOST_STEPS))
    step = (high - low) / steps
    least = max(_STEPS_PER_SCALE * step, scale[known].min())
    levels = int(np.clip(np.log(scale[known].max() / least) / _LOG_STEP + 1, 3, _FEWEST_STEPS))
    axes = np.arange(steps + 1.0), np.arange(levels + 1.0)
    grid = np.meshgrid(low + step * axes[0], least * np.exp(_LOG_STEP * axes[1]))
    means, variances = exact(*(axis.ravel() for axis in grid)).reshape(2, *grid[0].shape)
    across, down = (cubic.between(axis, np.arange(axis[-1] * _FINER + 2) / _FINER) for axis in axes)
    # A variance spans orders of magnitude, and beyond a floor falls to 0.
    table = [down @ (across @ part.T).T for part in (means, np.maximum(variances, 0) ** 0.25)]

    def looked_up(loc: Array, scale: Array) -> tuple[Array, Array]:
        places = (loc - low) * (_FINER / step), np.log(scale / least) * (_FINER / _LOG_STEP)
        mean, root = _bilinear(table, *places)
        return mean, np.square(np.square(root))

    inside = known & (scale >= least) & (scale <= grid[1][-1, 0])
    answers = _in_blocks(looked_up, np.where(inside, loc, low), np.where(inside, scale, least))
    if not inside.all():
        answers[:, ~inside] = exact(loc[~inside], scale[~inside])
    return tuple(answers.reshape(2, *t.shape))


def _bilinear(tables: list[Array], across: Array, down: Array) -> list[Array]:
    column, row, width = across.astype(np.intp), down.astype(np.intp), tables[0].shape[1]
    corner, across, down = row * width + column, across - column, down - row

    def along(table: Array, start: Array) -> Array:
        return (left := table.take(start)) + across * (table.take(start + 1) - left)

    rows = [(along(table, corner), along(table, corner + width)) for table in tables]
    return [upper + down * (lower - upper) for upper, lower in rows]


def _in_blocks(
    function: Callable[..., tuple[Array, Array]], loc: Array, scale: Array
) -> np.ndarray:
    blocks = [slice(start, start + CACHED_NUMBERS) for start in range(0, len(loc), CACHED_NUMBERS)]
    return np.hstack(list(map_in_threads(lambda rows: function(loc[rows], scale[rows]), blocks)))
