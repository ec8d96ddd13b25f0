"""Values that no field explains. They are left out of the fit, and put back as local bumps."""

from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy import spatial

from tfield_jax.core.suspects import beyond_a_gap
from tfield_jax.distributions import StudentT
from tfield_jax.models.field import tuning
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import Observations
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.solvers.batching import in_chunks
from tfield_jax.solvers.metric import metric_of

FEWEST_ROWS = 12
MOST_WILD = 100
_NEIGHBOURS = 12
_MEDIAN_SIZE = 0.6745  # of a standard normal variable


def most_wild(data: Observations) -> int:
    count = int(np.sum(data.observed if data.readings is None else ~data.readings.censored))
    return 0 if count < FEWEST_ROWS else min(int(np.ceil(tuning.WILD_SHARE * count)), MOST_WILD)


def suspect_values(data: Observations) -> np.ndarray:
    """The rows so far beyond all others, even on a log scale, that they could mislead a fit."""
    y, suspect = np.asarray(data.y), np.zeros(len(data.y), bool)
    rows, most = np.flatnonzero(data.measured), most_wild(data)
    suspect[rows] = beyond_a_gap(y[rows], 3 * tuning.WILD_GAP, most)
    if np.all(y[~suspect] >= 0):
        rows = rows[y[rows] > 0]
        suspect[rows] &= beyond_a_gap(np.log(y[rows]), tuning.WILD_GAP, most)
    return suspect


def wild_values(left_out: StudentT, values: Array, data: Observations, bar: float) -> np.ndarray:
    """The rows that miss their prediction by far more than the rows around them do.

    `bar` is 1 to convict, and less to suspect.
    """
    errors = np.abs(values - left_out.loc)
    if data.readings is not None:
        errors = np.where(data.readings.censored, np.nan, errors)
    sizes = errors / np.maximum(left_out.scale, np.finfo(float).tiny ** 0.5)
    doubt = np.log(len(values)) / 2 + (tuning.WILD_ROWS / len(values)) ** 2
    least = bar * (tuning.WILD_RESIDUAL + doubt)
    usual = max(np.nanmedian(sizes) / _MEDIAN_SIZE, 1e-3)
    material = errors > bar * tuning.WILD_SIZE * np.std(values, where=data.measured)
    rows = np.flatnonzero(material & (sizes > least * usual))
    wild = np.zeros(len(values), bool)
    if not rows.size or not most_wild(data):
        return wild
    known = np.flatnonzero(~np.isnan(sizes))
    near = known[spatial.KDTree(data.points[known]).query(data.points[rows], _NEIGHBOURS)[1]]
    alone = sizes[rows] > least * np.median(sizes[near], axis=1) / _MEDIAN_SIZE
    # A wild row in the fit drags its neighbours' predictions along, so only the worst counts.
    worst = sizes[rows] >= np.max(sizes[near] * data.counted[near], axis=1)
    rows = rows[(alone & worst) | ~data.counted[rows]]
    wild[rows[np.argsort(-sizes[rows])[: most_wild(data)]]] = True
    return wild


@final
class Bumps(eqx.Module):
    """Each wild value's excess over the field, fading to nothing at the nearest trusted row."""

    metric: Float[Array, "axes axes"]
    centres: Float[Array, "wild axes"]
    radii: Float[Array, " wild"]
    heights: Float[Array, " wild"]

    @classmethod
    def of(cls, kriging: Kriging, values: Array, data: Observations) -> Self:
        metric = metric_of(kriging.factor.kernel, data.points.shape[1])
        points, wild = data.points @ metric, ~data.counted
        radii = spatial.KDTree(points[~wild]).query(points[wild])[0]
        heights = values[wild] - kriging.marginals(data.as_targets.select(wild), True, 0.0)[0]
        return cls(metric, points[wild], radii, heights)

    def at(self, points: Float[Array, "targets axes"]) -> Float[Array, " targets"]:
        def bumps(points: Array) -> Array:
            squares = (((points @ self.metric)[:, None] - self.centres) ** 2).sum(axis=-1)
            room = self.radii > 0  # a trusted row at the very place leaves none
            shapes = room * xp.maximum(1 - squares / xp.where(room, self.radii, 1) ** 2, 0) ** 2
            return shapes @ self.heights / xp.maximum(shapes.sum(axis=1), 1)

        return in_chunks(bumps, points, size=2**14, width=self.centres.size)
