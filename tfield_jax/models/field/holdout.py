"""Holding out rows of a `Field`."""

from typing import Any, ClassVar, final

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.holdout import Holdout, fold_by_fold
from tfield_jax.core.scores import Cases
from tfield_jax.numerics.arrays import Array


@final
class FieldHoldout(Holdout):
    closed_form: ClassVar[bool] = True

    def places(self) -> Array:
        points = self.posterior.data.points
        return points.reshape(len(points), -1)

    def cross_validate(self, fold: Array) -> Cases:
        if len(np.unique(fold)) == len(fold):
            return Cases.of(self.posterior.leave_one_out(), self.posterior.y, self.level)
        return Cases.joined(fold_by_fold(fold, self._without))

    def test(self, *data: Any, covariates: Any = None, **unknown: Any) -> Cases:
        if len(data) != 2 or unknown:
            raise InputError("A field's test set is x and y, with covariates= if it has any.")
        x, y = data
        prediction = self.posterior.predict(x, covariates=covariates)
        name, observed = inputs.label(y, "y"), inputs.as_vector(y, "y", prediction.shape[0])
        inputs.warn_of_missing_codes(observed, name)
        if self.posterior.transform is not None:
            self.posterior.transform.check(observed, name)
        rows = inputs.complete_rows(observed, prediction.median)
        self._warn_of_fitted_rows(self.posterior.data.locate(x, covariates)[0], observed)
        return Cases.of(prediction[rows], observed[rows], self.level)

    def _warn_of_fitted_rows(self, points: Array, observed: Array) -> None:
        fitted = set(map(tuple, np.column_stack([self.places(), self.posterior.y]).tolist()))
        tested = np.column_stack([points.reshape(len(points), -1), observed]).tolist()
        if repeated := sum(tuple(row) in fitted for row in tested):
            warn(
                f"{repeated:,} of the {len(tested):,} test rows have the place and value of a "
                "fitted row. If they are the same measurements, the scores flatter the model."
            )

    def _without(self, rows: Array) -> tuple[Array, Cases]:
        data = self.posterior.data
        rest = self.posterior.without(rows)
        prediction = rest.predict(data.x[rows], covariates=data.covariates[rows])
        return rows, Cases.of(prediction, data.y[rows], self.level)
