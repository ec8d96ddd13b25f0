"""A scale that follows the size of the leave-one-out residuals near each point."""

import functools
import itertools
import operator
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float
from scipy import spatial

from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.models.field import tuning
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import Observations
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS, host_may_compute, xp
from tfield_jax.solvers.batching import in_threads, map_batches
from tfield_jax.solvers.metric import metric_of

MOST_CELLS = 2048  # beyond this many rows, neighbours are pooled
MOST_JUDGES = 3000
_HOST_PAIRS = 10**8  # of a target and a cell; for more, a program repays its compiling
_AFFECTED = 24  # the neighbours whose residuals a row has a say in


class Smoothing(NamedTuple):
    """How the errors' scale and tails are taken from the residuals.

    Attributes:
        neighbours: The bandwidth is the distance to this neighbour. 0 keeps one scale everywhere.
        prior_rows: The weight of the stationary scale.
        df: Of the predictions.
        level: A factor on the scale, which is smaller under heavier tails.
    """

    neighbours: int
    prior_rows: float
    df: float
    level: float


@final
class LocalScale(Module):
    """spread(x) = level·(ν + Σ wᵢ(x)·|zᵢ|)/(ν + Σ wᵢ(x)), for residuals z of mean size 1.

    With squares in place of sizes, rough ground would swamp the smooth ground beside it.

    Attributes:
        centres: Of cells of rows, in the kernel's `metric`.
        totals: Each cell's number of rows, and its sum of |z|.
    """

    metric: Float[Array, "axes axes"]
    centres: Float[Array, "cells axes"]
    bandwidths: Float[Array, " cells"]
    totals: Float[Array, "cells 2"]
    prior_rows: Float[Array, ""]
    level: Float[Array, ""]

    @precise
    def at(self, points: Float[Array, "targets axes"]) -> Float[Array, " targets"]:
        return self.level * _spread(self.sums_at(points), self.prior_rows)

    def sums_at(self, points: Float[Array, "targets axes"]) -> Float[Array, "targets 2"]:
        """Σ wᵢ(x) and Σ wᵢ(x)·|zᵢ|."""
        cells = len(self.centres)
        if not host_may_compute():
            return map_batches(functools.partial(_compiled_sums, self), points, width=cells)
        if len(points) * cells <= _HOST_PAIRS:
            size = 1 + CACHED_NUMBERS // cells
            return in_threads(functools.partial(_sums, self), points, size=size)
        batches = functools.partial(map_batches, functools.partial(_sums_in_turn, self), width=1)
        return in_threads(batches, points, size=CACHED_NUMBERS)


def _sums(scale: LocalScale, points: Array) -> Array:
    placed = (points @ scale.metric).T[..., None]
    return _weight(_squares(placed, scale.centres.T), scale.bandwidths) @ scale.totals


_compiled_sums = eqx.filter_jit(_sums)


@eqx.filter_jit
def _sums_in_turn(scale: LocalScale, points: Array) -> Array:
    """Cell by cell, with no matrix to store, a CPU is five times as fast."""
    placed = (points @ scale.metric).T

    def add(sums: list[Array], cell: tuple[Array, ...]) -> tuple[list[Array], None]:
        weight = _weight(_squares(placed, cell[0]), cell[1])
        return [each + weight * total for each, total in zip(sums, cell[2], strict=True)], None

    cells = scale.centres, scale.bandwidths, scale.totals
    return xp.stack(jax.lax.scan(add, [0 * placed[0]] * 2, cells)[0], axis=1)


def _squares(placed: Array, centres: Array) -> Array:
    steps = ((along - centre) ** 2 for along, centre in zip(placed, centres, strict=True))
    return functools.reduce(operator.add, steps)


def _weight(squared_distance: Array, bandwidth: Array) -> Array:
    """Smooth, so that a map has no steps, and never 0, so that a far point has a scale."""
    reach = 3 * bandwidth**2
    root = reach / (reach + squared_distance)
    return root * root * root


def _spread(sums: Array, prior_rows: Array | float) -> Array:
    return (prior_rows + sums[:, 1]) / (prior_rows + sums[:, 0])


class Residuals(NamedTuple):
    """The standardised leave-one-out residuals of a closed form, laid out for smoothing.

    Attributes:
        points: In the kernel's `metric`.
        used, values: Which rows have a residual, and what it is; or 0.
        unit: The residuals' mean size, by which they were divided.
        neighbours, changes: Rows near each row, and how their |z| change without that row.
        cell, centres: Each row's cell, and where the cells are.
    """

    metric: np.ndarray
    points: np.ndarray
    used: np.ndarray
    values: np.ndarray
    unit: float
    neighbours: np.ndarray
    changes: np.ndarray
    cell: np.ndarray
    centres: np.ndarray

    @classmethod
    def of(cls, kriging: Kriging, data: Observations) -> Self:
        """Without row i, (Py)ⱼ loses Pⱼᵢ(Py)ᵢ/Pᵢᵢ, and Pⱼⱼ loses Pⱼᵢ²/Pᵢᵢ."""
        metric = np.asarray(metric_of(kriging.factor.kernel, data.points.shape[1]), float)
        points, used = np.asarray(data.points) @ metric, np.asarray(data.measured)
        tree, rows = spatial.KDTree(points), np.arange(len(points))[:, None]
        neighbours = tree.query(points, np.arange(min(_AFFECTED, len(points))) + 1)[1]
        basis, weighted, precision = (np.asarray(part, float) for part in kriging.precision_parts())
        of_trend = np.einsum("iq,ikq->ik", basis @ kriging.regression.covariance, basis[neighbours])
        cross = kriging.factor.inverse_at(neighbours) - of_trend
        left = precision[neighbours] - cross**2 / precision[rows]
        without = np.abs(weighted[neighbours] - cross * (weighted / precision)[rows])
        without /= np.sqrt(np.maximum(left, 1e-9 * precision[neighbours]))
        values = used * weighted / np.sqrt(precision)
        changes = (without - np.abs(values[neighbours])) * used[neighbours] * (neighbours != rows)
        unit = np.abs(values).sum() / max(used.sum(), 1) or 1.0
        cell = np.empty(len(points), int)
        cell[tree.indices] = rows[:, 0] * min(len(points), MOST_CELLS) // len(points)
        centres = np.column_stack(
            [np.bincount(cell, axis) / np.bincount(cell) for axis in points.T]
        )
        values, changes = values / unit, changes / unit
        unit = float(unit / kriging.scale)
        return cls(metric, points, used, values, unit, neighbours, changes, cell, centres)

    def smoothed(self, smoothing: Smoothing) -> LocalScale:
        totals = np.column_stack([np.bincount(self.cell, part) for part in self._own.T])
        kept = self.centres[totals[:, 0] > 0]
        rank = min(max(int(smoothing.neighbours), 1) + 1, len(kept))
        bandwidths = spatial.KDTree(kept).query(self.centres, [rank])[0][:, 0]
        if not smoothing.neighbours:
            totals = 0 * totals
        # Repeated measurements at one place would leave no width.
        bandwidths = np.maximum(bandwidths, 1e-3 * np.ptp(self.points, axis=0).max())
        settings = np.asarray(smoothing.prior_rows, float), np.asarray(smoothing.level, float)
        return LocalScale(self.metric, self.centres, bandwidths, totals, *settings)

    @precise
    def left_out(self, scale: LocalScale, points: Array, rows: np.ndarray) -> Array:
        """The sums at some rows, had each not been observed: no row may judge itself."""
        sums = scale.sums_at(points[rows])
        if not scale.totals.any():
            return sums

        def weights(cells: np.ndarray) -> Array:
            steps = self.points[rows, None] - self.centres[cells]
            return _weight((steps**2).sum(axis=-1), scale.bandwidths[cells])

        sums = sums - weights(self.cell[rows, None]) * self._own[rows]
        sums[:, 1] += (weights(self.cell[self.neighbours[rows]]) * self.changes[rows]).sum(axis=1)
        return np.maximum(sums, 0)

    def spreads_left_out(self, scale: LocalScale, points: Array) -> Array:
        sums = self.left_out(scale, points, np.arange(len(points)))
        return scale.level * _spread(sums, scale.prior_rows)

    @property
    def _own(self) -> np.ndarray:
        return np.column_stack([self.used, np.abs(self.values)])


def choose_smoothing(residuals: Residuals, points: Array, df: float) -> Smoothing | None:
    """The smoothing with the best leave-one-out log score, if it beats the closed form clearly."""
    rows = np.flatnonzero(residuals.used)
    count, rows = len(rows), rows[:: -(-len(rows) // MOST_JUDGES) or 1]
    if not residuals.values.any():
        return None
    values, heavier = residuals.values[rows], [each for each in tuning.HEAVY_DFS if each < df]
    best, stationary_level = _fitted_t(values, df)
    # With parameters fitted to few rows the residuals flatter, so their own level counts for less.
    trust = count / (count + tuning.TRUSTED_RESIDUALS)
    chosen, rescaling = None, (stationary_level * residuals.unit) ** trust / stationary_level

    def weigh(neighbours: int, prior_rows: float, df: float, spread: Array, price: float) -> None:
        nonlocal best, chosen
        score, level = _fitted_t(values / spread, df)
        if (score := score - np.log(spread).sum() - price) > best:
            best, chosen = score, Smoothing(neighbours, prior_rows, df, level * rescaling)

    for each in heavier:
        weigh(0, 1.0, each, np.ones(len(rows)), tuning.HEAVY_PRICE)
    for neighbours in (each for each in tuning.LOCAL_NEIGHBOURS if each <= count / 4):
        sums = residuals.left_out(residuals.smoothed(Smoothing(neighbours, 1, df, 1)), points, rows)
        for prior_rows, each in itertools.product(tuning.LOCAL_PRIOR_ROWS, [*heavier, df]):
            weigh(neighbours, prior_rows, each, _spread(sums, prior_rows), tuning.LOCAL_PRICE)
    return chosen


def _fitted_t(values: np.ndarray, df: float) -> tuple[float, float]:
    """The log likelihood of a centred t at its best scale, and that scale, found by EM."""
    squares = values**2
    variance = squares.mean()
    for _ in range(15):
        variance = (df + 1) / len(squares) * (squares @ (1 / (df + squares / variance)))
    scale = float(np.sqrt(variance))
    return float(np.sum(student.log_pdf(df, values / scale) - np.log(scale))), scale
