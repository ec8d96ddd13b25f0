"""Holding out rows of a survey."""

from typing import final

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.holdout import Holdout, fold_by_fold
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.scores import Cases
from tfield_jax.models.knots.survey import Samples
from tfield_jax.numerics.arrays import Array, Data


@final
class KnotHoldout(Holdout):
    """Each fold finds the random effects and their scales afresh from the other rows."""

    @property
    def discrete(self) -> bool:
        return self.posterior.model.family.is_discrete

    def places(self) -> np.ndarray:
        return self.posterior.survey.points

    def cross_validate(self, fold: np.ndarray) -> Cases:
        survey = self.posterior.survey

        def hold_out(rows: np.ndarray) -> tuple[np.ndarray, Cases]:
            rest = self.posterior.without(rows)
            return rows, self._scored(rest, survey.samples.select(rows), survey.y[rows])

        return Cases.joined(fold_by_fold(fold, hold_out))

    def test(self, x: Data, y: Data = None, time: Data = None, **where: Data) -> Cases:
        targets = self.posterior.targets(x, time, **where)
        values = inputs.as_vector(y, "y", len(targets.x))
        self.posterior.model.family.checked(values, targets.trials, inputs.label(y, "y"))
        rows = inputs.complete_rows(*targets, values)
        return self._scored(self.posterior, targets.select(rows), values[rows])

    def _scored(self, posterior: Posterior, targets: Samples, y: Array) -> Cases:
        return Cases.of(posterior.predict_at(targets), y, self.level, self.seed)
