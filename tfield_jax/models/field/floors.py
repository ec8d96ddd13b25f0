"""A field's floor and ceiling: as the user gives them, or as the data suggest."""

import math
import numbers
from typing import Literal, NamedTuple

import numpy as np

from tfield_jax.core.errors import InputError, row_name
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array

Floor = float | Literal["auto"] | None


class Limits(NamedTuple):
    """A floor and a ceiling, which are infinite where there is none.

    Attributes:
        guessed: The floor rests only on the data being positive.
    """

    floor: float = -math.inf
    ceiling: float = math.inf
    guessed: bool = False

    @property
    def are_firm(self) -> bool:
        return math.isfinite(self.ceiling) or (math.isfinite(self.floor) and not self.guessed)

    def around(self, transform: Transform | None) -> Transform | None:
        if not (self.are_firm or self.guessed):
            return transform
        return Clipped(transform, np.asarray(self.floor), np.asarray(self.ceiling))

    def sides(self, values: Array) -> Array:
        """−1 or 1 for a value at a firm limit, where the field itself lies beyond; else 0."""
        side = (values == self.ceiling) * 1 - ((values == self.floor) & (not self.guessed))
        inside = values[(side == 0) & ~np.isnan(values)]
        # As with presence and absence, a constant would fit all the others exactly.
        return 0 * side if len(inside) > 2 and np.ptp(inside) == 0 else side

    def notes(self, values: Array) -> list[str]:
        """What the limits mean for the predictions."""

        def firm(name: str, beyond: str, limit: float) -> list[str]:
            count = np.sum(values == limit)
            heap = (
                f" {count:,} of the {len(values):,} values equal it, so predictions include the "
                f"probability of exactly {limit:g}."
            )
            sentence = f"No prediction lies {beyond} the {name} of {limit:g}.{heap * bool(count)}"
            return [sentence] if math.isfinite(limit) else []

        guess = (
            "No value is negative, so predictions are kept at or above 0. If negative values are "
            "possible, give floor=None (--floor none)."
        )
        floor = [guess] if self.guessed else firm("floor", "below", self.floor)
        return floor + firm("ceiling", "above", self.ceiling)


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
