"""Holding out rows of a `Field`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, final

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.holdout import Holdout, fold_by_fold
from tfield_jax.core.scores import Cases
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.field.observations import Observations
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

    def places(self) -> np.ndarray:
        points = np.asarray(self.data.points)
        return points.reshape(len(points), -1)

    def cross_validate(self, fold: np.ndarray) -> Cases:
        if self.leave_one_out and len(np.unique(fold)) == len(fold):
            return Cases.of(self.leave_one_out(), self.data.y, self.level)
        return Cases.joined(fold_by_fold(fold, self._without))

    def test(self, *data: Any, covariates: Any = None, **unknown: Any) -> Cases:
        if len(data) != 2 or unknown:
            raise InputError("A field's test set is x and y, with covariates= if it has any.")
        x, y = data
        prediction = self.posterior.predict(x, covariates=covariates)
        name, observed = inputs.label(y, "y"), inputs.as_vector(y, "y", prediction.shape[0])
        inputs.warn_of_missing_codes(observed, name)
        if self.transform is not None:
            self.transform.check(observed, name)
        rows = inputs.complete_rows(observed, prediction.median)
        self._warn_of_fitted_rows(self.data.locate(x, covariates)[0], observed)
        return Cases.of(prediction[rows], observed[rows], self.level)

    def _warn_of_fitted_rows(self, points: Array, observed: Array) -> None:
        fitted = set(map(tuple, np.column_stack([self.places(), self.data.y]).tolist()))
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
        return rows, Cases.of(prediction, data.y[rows], self.level)
