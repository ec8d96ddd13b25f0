"""Holding out rows of a `Field`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from tfield_jax.core import inputs, suspects
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.gaps import cells_among
from tfield_jax.core.geometry import EARTH_RADIUS_KM
from tfield_jax.core.holdout import Holdout, fold_by_fold
from tfield_jax.core.scores import Cases
from tfield_jax.distributions import Transformed
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.readings import below_limits
from tfield_jax.numerics.arrays import Array


@final
@dataclass(frozen=True)
class FieldHoldout(Holdout):
    data: Observations
    transform: Transform | None
    leave_one_out: Callable[[], Distribution] | None

    @property
    def closed_form(self) -> bool:
        return self.leave_one_out is not None

    def map_cells(self) -> np.ndarray | None:
        frame, readings = self.data.frame, self.data.readings
        if frame is None or self.data.x.shape[1] > 3:
            return None
        points = self._points if readings is None else self._points[~readings.stray]
        if not frame.lonlat:
            return cells_among(points * self._weights)
        degrees = np.array(frame.restore(points))
        degrees[:, 0] = frame.origin[0] + (degrees[:, 0] - frame.origin[0] + 180) % 360 - 180
        weights = np.append([1, 1], self._weights[3:] / EARTH_RADIUS_KM)
        return np.asarray(frame.embed(cells_among(degrees * weights) / weights)) * self._weights

    def places(self) -> np.ndarray:
        return self._points * self._weights

    @property
    def _points(self) -> np.ndarray:
        return np.asarray(self.data.points).reshape(len(self.data.y), -1)

    @property
    def _weights(self) -> np.ndarray:
        """A coordinate in a unit of its own, such as time, counts as much as the widest other."""
        data, weights = self.data, np.ones(self._points.shape[1])
        dated = [axis + data.lonlat for axis, _ in data.encoding.coordinate_times]
        own = np.isin(np.arange(len(weights)), range(3, len(weights)) if data.lonlat else dated)
        if own.any() and not own.all():
            spans = np.ptp(self._points, axis=0)
            own &= (spans > 0) & (spans[~own].max() > 0)
            weights[own] = spans[~own].max() / spans[own]
        return weights

    def cross_validate(self, fold: np.ndarray) -> Cases:
        if self.leave_one_out and len(np.unique(fold)) == len(fold):
            return self._scored(self.leave_one_out(), np.arange(len(fold)))
        return Cases.joined(fold_by_fold(fold, self._without))

    def test(
        self, *data: Any, covariates: Any = None, censored: Any = None, **unknown: Any
    ) -> Cases:
        if len(data) != 2 or unknown:
            raise InputError(
                "A field's test set is x and y, with covariates= and censored= if it has any."
            )
        x, y = data
        x, covariates = self.data.read(x, covariates, self.posterior.schema.crs)
        prediction = self.posterior.predict(x, covariates=covariates)
        name, observed = inputs.label(y, "y"), inputs.as_vector(y, "y", prediction.shape[0])
        suspects.warn_of_missing_codes(observed, name)
        if self.transform is not None:
            self.transform.check(observed, name)
        rows = inputs.complete_rows(observed, prediction.median)
        self._warn_of_fitted_rows(self.data.locate(x, covariates)[0], observed)
        prediction, below = prediction[rows], below_limits(censored, observed)[rows]
        prediction = up_to_limits(prediction, observed[rows], below)
        return Cases.of(prediction, observed[rows], self.level, self.seed).at(x[rows])

    def _warn_of_fitted_rows(self, points: Array, observed: Array) -> None:
        fitted = set(map(tuple, np.column_stack([self._points, self.data.y]).tolist()))
        tested = np.column_stack([points.reshape(len(points), -1), observed]).tolist()
        if repeated := sum(tuple(row) in fitted for row in tested):
            warn(
                f"{repeated:,} of the {len(tested):,} test rows have the place and value of a "
                "fitted row. If they are the same measurements, the scores flatter the model."
            )

    def _without(self, rows: np.ndarray) -> tuple[np.ndarray, Cases]:
        data = self.data
        rest = self.posterior.without(rows)
        prediction = rest.predict(data.x[rows], covariates=data.covariates[rows])
        return rows, self._scored(prediction, rows)

    def _scored(self, prediction: Distribution, rows: np.ndarray) -> Cases:
        readings, values = self.data.readings, self.data.y[rows]
        if readings is not None:
            prediction = up_to_limits(prediction, values, readings.side[rows] < 0)
        return Cases.of(prediction, values, self.level, self.seed + int(rows[0])).at(
            self.data.x[rows]
        )


def up_to_limits(prediction: Distribution, values: Array, below: Array) -> Distribution:
    """The prediction of what a laboratory reports: the limit, wherever the value is `below` it."""
    if not below.any():
        return prediction
    base, transform = prediction, None
    if isinstance(prediction, Transformed):
        base, transform = prediction.base, prediction.transform
    floor, ceiling = (-np.inf, np.inf) if transform is None else transform.limits
    inner = transform.inner if isinstance(transform, Clipped) else transform
    return Transformed(base, Clipped(inner, np.where(below, values, floor), np.asarray(ceiling)))
