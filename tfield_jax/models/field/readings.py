"""What is known of each row beyond its value: detection limits, errors, and who is not trusted."""

import dataclasses
from typing import Any, Self, final

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, row_name, warn
from tfield_jax.core.module import Module
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import xp


@final
class Readings(Module):
    """An entry for each row.

    A censored row enters the algebra as a stand-in: its limit plus `offset`, measured with an error
    of `variance`. Both are on the model's scale.

    Attributes:
        side: −1 where the true value lies at or below the one given, 1 at or above, and 0 at it.
        error_sd: Known measurement errors, in the data's units.
        wild: The value counts near its own place alone.
        stray: The place does not count towards the data's extent.
        position: In the user's table, for messages.
    """

    side: Int[Array, " rows"]
    error_sd: Float[Array, " rows"]
    offset: Float[Array, " rows"]
    variance: Float[Array, " rows"]
    wild: Bool[Array, " rows"]
    stray: Bool[Array, " rows"]
    position: Int[Array, " rows"]

    @classmethod
    def plain(cls, rows: int) -> Self:
        (error_sd, offset, variance), (wild, stray) = np.zeros((3, rows)), np.zeros((2, rows), bool)
        side, position = np.zeros(rows, np.int32), np.arange(rows, dtype=np.int32)
        return cls(side, error_sd, offset, variance, wild, stray, position)

    @classmethod
    def of(cls, values: Array, sides: Array, censored: Data, error_sd: Data) -> Self:
        """From the user's arguments, and the `sides` that a floor and a ceiling give."""
        side = np.where(below_limits(censored, values), -1, sides).astype(np.int32)
        errors = _known_errors(error_sd, values)
        return dataclasses.replace(cls.plain(len(values)), side=side, error_sd=errors)

    @property
    def censored(self) -> Bool[Array, " rows"]:
        return self.side != 0

    @property
    def need_scale(self) -> bool:
        """Whether some variances are absolute, so that σ cannot be integrated out."""
        return bool(self.censored.any() or self.error_sd.any())

    def notes(self, above_floor: Bool[Array, " rows"]) -> list[str]:
        count, rows = np.sum((self.side < 0) & above_floor), len(self.side)
        limits = (
            f"{count:,} of the {rows:,} values are non-detects. The fit uses only that each lies "
            "below its detection limit, and substitutes no value for it."
        )
        errors = (
            "The known measurement errors are added to the nugget. Intervals for a new "
            "measurement assume the median of those errors."
        )
        return [limits] * bool(count) + [errors] * bool(self.error_sd.any())

    def select(self, rows: Any) -> Self:
        return dataclasses.replace(self, **{name: part[rows] for name, part in vars(self).items()})

    def followed_by(self, later: Self) -> Self:
        """As if the `later` rows stood below these in the user's table."""
        later = dataclasses.replace(later, position=later.position + self.position.max() + 1)
        return jax.tree.map(lambda *parts: xp.concatenate(parts), self, later)


def below_limits(censored: Data, values: Array) -> Bool[Array, " rows"]:
    """The user's `censored`, checked."""
    if censored is None:
        return np.zeros(len(values), bool)
    flags = inputs.as_vector(censored, "censored", len(values))
    _refuse(~np.isin(flags, (0, 1)) & ~np.isnan(values), flags, "censored", "True or False")
    return flags == 1


def warn_of_absolute_variances(variances: Array) -> None:
    """Relative variances lie around 1, which is a new measurement's."""
    if variances.max() > 0 and not variances.min() / 2 <= 1 <= 2 * variances.max():
        warn(
            f"The error variances run from {variances.min():.3g} to {variances.max():.3g}, but are "
            "relative to a new measurement's, which counts as 1. For errors in the data's units, "
            "give their standard deviations as error_sd (--error-sd)."
        )


def _known_errors(error_sd: Data, values: Array) -> Float[Array, " rows"]:
    """The user's `error_sd`, checked."""
    errors = inputs.as_numbers(0.0 if error_sd is None else error_sd, "error_sd")
    errors = inputs.as_vector(
        np.full(len(values), errors) if errors.ndim == 0 else errors, "error_sd", len(values)
    )
    _refuse(~(errors >= 0) & ~np.isnan(values), errors, "error_sd", "a standard error, 0 or more")
    return np.nan_to_num(errors)


def _refuse(bad: Array, column: Array, name: str, wanted: str) -> None:
    if bad.any():
        row = bad.argmax()
        raise InputError(f"{name} is {column[row]:g} in {row_name(row)}, but must be {wanted}.")
