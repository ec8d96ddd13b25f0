"""From new inputs to targets, with all that a posterior knows of each place."""

from typing import final

import equinox as eqx
from jaxtyping import Bool

from tfield_jax.core.precision import precise
from tfield_jax.models.field.adaptation import Adaptation
from tfield_jax.models.field.mean import Mean, mean_at
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.numerics.arrays import Array, Data


@final
class Locator(eqx.Module):
    """The part of a posterior that its members share. It holds no factorisation."""

    data: Observations
    adaptation: Adaptation
    mean: Mean | None
    crs: str | None = eqx.field(static=True)

    @precise
    def __call__(self, x: Data, *, covariates: Data = None) -> FieldTargets:
        return self.place(*self.checked(x, covariates))

    def checked(self, x: Data, covariates: Data) -> tuple[Array, Array, Bool[Array, " rows"]]:
        return self.data.checked(x, covariates, wary=True, crs=self.crs)

    def place(self, x: Array, covariates: Array, incomplete: Bool[Array, " rows"]) -> FieldTargets:
        """The pure step, for inputs that have been `checked`."""
        targets = self.adaptation.located(self.data.place(x, covariates, incomplete))
        return targets if self.mean is None else targets._replace(mean=mean_at(self.mean, x))
