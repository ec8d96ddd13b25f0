"""What `krige` lays over the closed form: limits, a local scale, heavier tails and bumps."""

import dataclasses
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.module import Module
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warp import Warp
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.kriging import Kriging, Tails
from tfield_jax.models.field.local_scale import LocalScale, Residuals, Smoothing
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.wild_values import Bumps
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete, xp


class Choices(NamedTuple):
    """All that was decided. With the data and the closed form, the rest follows from it.

    Attributes:
        searched_rows: How many rows `krige` had, if the kernel, the nugget and the warp were all
            its own to choose; or else 0.
    """

    limits: Limits = Limits()
    smoothing: Smoothing | None = None
    shared_error: float = 0.0
    widening: float = 1.0
    searched_rows: int = 0

    def record(self) -> dict[str, Any]:
        smoothing = self.smoothing and self.smoothing._asdict()
        return self._asdict() | {"limits": self.limits._asdict(), "smoothing": smoothing}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        smoothing = record["smoothing"] and Smoothing(**record["smoothing"])
        errors, rows = (record["shared_error"], record["widening"]), record.get("searched_rows", 0)
        return cls(Limits(**record["limits"]), smoothing, *errors, int(rows))


@final
class Adaptation(Module):
    """The `Choices`, laid out for prediction.

    Attributes:
        spreads_left_out: The local scale's factor at each row, had that row not been observed.
    """

    limits: Limits = eqx.field(static=True, default=Limits())
    smoothing: Smoothing | None = None
    shared_error: Float[Array, ""] | None = None
    widening: Float[Array, ""] | None = None
    local_scale: LocalScale | None = None
    spreads_left_out: Float[Array, " rows"] | None = None
    bumps: Bumps | None = None
    searched_rows: int = eqx.field(static=True, default=0)

    @classmethod
    def of(
        cls,
        choices: Choices,
        model: FieldPrior,
        data: Observations,
        kriging: Kriging,
        residuals: Residuals | None,
    ) -> Self:
        smoothing, scale, spreads, bumps = choices.smoothing, None, None, None
        if smoothing is not None:
            residuals = residuals or Residuals.of(kriging, data)
            scale = residuals.smoothed(smoothing)
            spreads = residuals.spreads_left_out(scale, data.points)
            smoothing = jax.tree.map(as_real, smoothing)
        if data.readings is not None and data.readings.wild.any():
            bumps = Bumps.of(kriging, model.values(data), data)
        shared = np.asarray(choices.shared_error) if choices.shared_error else None
        widening = None if choices.widening == 1 else np.asarray(choices.widening)
        rows = choices.searched_rows
        return cls(choices.limits, smoothing, shared, widening, scale, spreads, bumps, rows)

    @property
    def varies(self) -> bool:
        """Whether the scale may differ from place to place."""
        smoothing = self.smoothing
        return smoothing is not None and (not is_concrete(smoothing) or smoothing.neighbours > 0)

    def carried_over(self, model: FieldPrior, data: Observations, kriging: Kriging) -> Self:
        """The same choices, laid out for other data."""
        if self.varies or self.bumps is not None:
            return self.of(self.choices, model, data, kriging, None)
        if self.local_scale is None:
            return self
        spreads = np.full(len(data.y), self.local_scale.level)
        return dataclasses.replace(self, spreads_left_out=spreads)

    @property
    def choices(self) -> Choices:
        smoothing = self.smoothing and jax.tree.map(float, self.smoothing)
        errors = float(self.shared_error or 0), float(self.widening or 1)
        return Choices(self.limits, smoothing, *errors, self.searched_rows)

    def tails(self, transform: Transform | None, df: Array) -> Tails | None:
        if self.smoothing is None and self.shared_error is None and self.widening is None:
            return None
        if self.smoothing is not None:
            df = as_real(xp.minimum(df, self.smoothing.df))
        widening = np.ones(()) if self.widening is None else self.widening
        if self.shared_error is None or not isinstance(transform, Warp):
            return Tails(df, widening, np.arange(2.0), np.zeros(()))
        return Tails(df, widening, transform.long_tail, self.shared_error)

    def located(self, targets: FieldTargets) -> FieldTargets:
        """The same targets, with what differs from place to place."""
        return targets._replace(
            spread=self.local_scale and self.local_scale.at(targets.points),
            bump=self.bumps and self.bumps.at(targets.points),
        )
