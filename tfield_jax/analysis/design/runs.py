"""The inputs of runs: made, under way or proposed."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.numerics.arrays import Data


class Runs(NamedTuple):
    """Rows as numbers, as a posterior's data hold them."""

    x: Float[np.ndarray, "runs axes"]
    covariates: Float[np.ndarray, "runs covariates"]

    @classmethod
    def read(cls, posterior: AnyFieldPosterior, x: Data, covariates: Data, what: str) -> Self:
        runs = cls(*map(np.asarray, posterior.data.read(x, covariates, posterior.schema.crs)))
        if (incomplete := inputs.incomplete_rows(*runs)).any():
            raise InputError(
                f"{what} lacks a value in {row_name(incomplete.argmax())}. Fill it in."
            )
        return runs

    @classmethod
    def made(cls, posterior: AnyFieldPosterior) -> Self:
        return cls(np.asarray(posterior.data.x), np.asarray(posterior.data.covariates))

    def targets(self, posterior: AnyFieldPosterior) -> FieldTargets:
        """As `posterior.targets`, for rows that need no more checking."""
        return posterior.locator.place(*self, np.zeros(len(self.x), bool))

    def select(self, rows: Any) -> "Runs":
        return Runs(self.x[rows], self.covariates[rows])

    @property
    def table(self) -> np.ndarray:
        return np.hstack([self.x.reshape(len(self.x), np.prod(self.x.shape[1:])), self.covariates])
