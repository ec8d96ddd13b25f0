"""A field's floor, ceiling and detection limits, and its known errors, as the user gives them."""

import dataclasses
import math
import numbers
from typing import Literal

import numpy as np

from tfield_jax.core.errors import InputError, row_name, warn
from tfield_jax.models.field.adaptation import Limits
from tfield_jax.models.field.readings import Readings, below_limits, known_errors
from tfield_jax.numerics.arrays import Array, Data

Floor = float | Literal["auto"] | None


def limits_of(values: Array, floor: Floor, ceiling: float | None, guess: bool, what: str) -> Limits:
    """Several exact zeros show a floor. With `guess`, so does the mere lack of negative values."""
    guessed, top = False, math.inf if ceiling is None else _limit(ceiling, "ceiling")
    if isinstance(floor, str) and floor == "auto":
        zeros, signed = np.sum(values == 0), np.any(values < 0) or top <= 0
        guessed = bool(guess and zeros < 2 and not signed)
        floor = 0.0 if guessed or (zeros >= 2 and not signed) else None
    limits = Limits(-math.inf if floor is None else _limit(floor, "floor"), top, guessed)
    if not limits.floor < limits.ceiling:
        raise InputError(f"The floor, {limits.floor:g}, must lie below the ceiling, {top:g}.")
    for name, beyond in ("floor", values < limits.floor), ("ceiling", values > limits.ceiling):
        if beyond.any():
            raise InputError(
                f"{what} is {values[beyond.argmax()]:g} in {row_name(beyond.argmax())}, beyond the "
                f"{name} of {getattr(limits, name):g}. Correct the value, or move the {name}."
            )
    return limits


def _limit(value: object, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or math.isnan(value):
        raise InputError(f"The {name} is a number, or None for no {name}; not {value!r}.")
    return float(value)


def readings_of(values: Array, limits: Limits, censored: Data, error_sd: Data) -> Readings:
    """A value at a firm limit is censored there: the field itself lies beyond it."""
    side = (values == limits.ceiling) * 1 - ((values == limits.floor) & (not limits.guessed))
    inside = values[(side == 0) & ~np.isnan(values)]
    if (
        len(inside) > 2 and np.ptp(inside) == 0
    ):  # as for presence: a constant would fit them exactly
        side *= 0
    side = np.where(below_limits(censored, values), -1, side).astype(np.int32)
    return dataclasses.replace(
        Readings.plain(len(values)), side=side, error_sd=known_errors(error_sd, values)
    )


def warn_of_absolute_variances(variances: Array) -> None:
    """Relative variances lie around 1, which is a new measurement's."""
    if variances.max() > 0 and not variances.min() / 2 <= 1 <= 2 * variances.max():
        warn(
            f"The error variances run from {variances.min():.3g} to {variances.max():.3g}, but are "
            "relative to a new measurement's, which counts as 1. For errors in the data's units, "
            "give their standard deviations as error_sd (--error-sd)."
        )


def limit_notes(limits: Limits, values: Array, readings: Readings) -> list[str]:
    """What the floor, the ceiling and the readings mean for the predictions."""
    notes = []
    if limits.guessed:
        notes.append(
            "No value is negative, so no prediction falls below 0. This floor is a guess: lift it "
            "with floor=None (--floor none)."
        )
    for name, word in ("floor", "below"), ("ceiling", "above"):
        if math.isfinite(limit := getattr(limits, name)) and not (
            name == "floor" and limits.guessed
        ):
            count = np.sum(values == limit)
            heap = f" {count:,} of the {len(values):,} values lie at it, so it has its own chance."
            notes.append(f"No prediction lies {word} the {name} of {limit:g}.{heap * bool(count)}")
    if count := np.sum((readings.side < 0) & (values > limits.floor)):
        notes.append(f"{count:,} of the {len(values):,} values are taken to lie below their limit.")
    if readings.error_sd.any():
        notes.append(
            "The known errors add to the nugget. A new measurement is taken to have the median one."
        )
    return notes
