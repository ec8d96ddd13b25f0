"""Maxima that are known only to lie beyond a limit, or that are best taken so."""

from collections.abc import Callable, Iterator
from typing import Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError
from tfield_jax.core.guards import refuse_if
from tfield_jax.models.wishart.censored_normal import CensoredNormal, centres_and_scales
from tfield_jax.models.wishart.low_outliers import low_outliers
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp

EXACT, BELOW, ABOVE, TOO_LOW = 0, -1, 1, -2
_GOLDEN = (5**0.5 - 1) / 2  # steps of this size spread any number of points evenly over (0, 1)


@final
class Censoring(eqx.Module):
    """What is known of each value of a network. All its arrays have the shape of the values.

    Attributes:
        kind: `BELOW` and `ABOVE` as the user declared them; `TOO_LOW` for a zero or a low outlier.
        limits: The values, with those too low raised to their gauge's least other one.
        stand_ins: The values, with the censored ones spread over their gauge's law beyond their
            limits. The field of all the gauges is fitted to these.
        declared: Whether the user marked any value.
    """

    kind: Int[Array, "years sites responses"]
    limits: Float[Array, "years sites responses"]
    stand_ins: Float[Array, "years sites responses"]
    declared: bool = eqx.field(static=True)

    @classmethod
    def given(cls, values: Array, censored: Data, exceeded: Data) -> Self | None:
        """From the user's marks, which are shaped like the `values` that the user gave."""
        if censored is None and exceeded is None:
            return None
        below, above = _marks(censored, "censored", values), _marks(exceeded, "exceeded", values)
        both = "A value is marked as both censored and exceeded. Mark it as one or the other."
        kind = refuse_if(below & above, both, BELOW * below + ABOVE * above)
        if is_concrete(kind) and not kind.any():
            return None
        shape = len(values), values.shape[1] if values.ndim > 1 else 1, -1
        return cls(kind.reshape(shape), values.reshape(shape), values.reshape(shape), True)

    @classmethod
    def found(
        cls, values: Array, given: Self | None, *, log: bool, zeros: bool, outliers: bool
    ) -> Self:
        """With any `zeros` and low `outliers`, and with stand-ins, which may work on the `log`."""
        kinds = np.zeros(values.shape, int) if given is None else given.kind * ~xp.isnan(values)
        each = [
            _screened(values[..., response], kinds[..., response], log, zeros, outliers)
            for response in range(values.shape[2])
        ]
        kind, limits, stand_ins = (xp.stack(parts, axis=2) for parts in zip(*each, strict=True))
        return cls(kind, limits, stand_ins, given is not None)

    def part(self, cells: tuple[Array, ...]) -> Self:
        return jax.tree.map(lambda array: array[cells], self)

    @property
    def side(self) -> Int[Array, "years sites responses"]:
        """−1 where the truth is taken to lie below the limit, and +1 above it."""
        return xp.sign(self.kind)

    def accounts(self, values: Array, named: Callable[[Array], str]) -> Iterator[tuple[bool, str]]:
        """A sentence for each kind of value, after whether it calls for a warning."""
        low = self.kind == TOO_LOW
        zeros = low & (values == 0)
        if zeros.any():
            yield (
                True,
                f"The maximum is 0 at {named(zeros)}. A zero is taken as a dry year, known only to "
                "lie below the gauge's other years. If it is a code for a gap, mark it as missing.",
            )
        for cells, words in (
            (
                low & ~zeros,
                "These low outliers are censored, so that they do not bend the upper tail. They "
                "count only as lying below their gauge's other years",
            ),
            (self.kind == BELOW, "These values are censored, and known only to lie below a limit"),
            (
                self.kind == ABOVE,
                "These values are censored, and known only to have passed a threshold",
            ),
        ):
            if cells.any():
                yield False, f"{words}: {named(cells)}."


def _marks(marks: Data, name: str, values: Array) -> Bool[Array, "..."]:
    if marks is None:
        return np.zeros(values.shape, bool)
    flags = inputs.as_numbers(marks, name)
    if flags.shape != values.shape:
        raise InputError(f"{name} has shape {flags.shape}, but values has {values.shape}.")
    gaps = xp.isnan(values)
    flags = refuse_if(
        ~gaps & (flags != 0) & (flags != 1), f"{name} must be True or False for each value.", flags
    )
    lacking = f"{name} is True where values has a gap. Put the limit in values there."
    return refuse_if(gaps & (flags == 1), lacking, flags) == 1


def _screened(
    values: Array, kind: Array, log: bool, zeros: bool, outliers: bool
) -> tuple[Array, Array, Array]:
    """The arrays of a `Censoring`, for one response."""
    seen = ~xp.isnan(values)
    low = zeros & (values == 0) & (kind != ABOVE)
    usable = seen & ~low
    inner = xp.where(usable & (values > 0 if log else True), values, 1.0)
    inner = xp.log(inner) if log else inner
    if outliers:
        low |= low_outliers(inner, usable & (kind == EXACT))
    kind = xp.where(low, TOO_LOW, kind)
    if is_concrete(kind) and not kind.any():
        return kind, values, values

    kept, side = seen & ~low, xp.sign(kind)
    exact = kept & (kind == EXACT)
    bounding = xp.where(exact.any(axis=0), exact, kept)
    least = xp.min(xp.where(bounding, inner, inner.max()), axis=0)
    inner = xp.where(low, least, inner)
    centres, scales = centres_and_scales(inner, bounding)
    standard = seen * (inner - centres) / scales
    shares = (0.5 + _GOLDEN * (xp.cumsum(side**2, axis=0) - 1)) % 1
    beyond = CensoredNormal.of(standard, seen, side).quantile_beyond(
        0.002 + 0.996 * shares, standard, side
    )
    limits, drawn = (xp.exp(v) if log else v for v in (inner, centres + scales * beyond))
    # What a log cannot take stays as it is, to be refused by name.
    usable = (side != 0) & kept.any(axis=0) & (low | (values > 0) if log else True)
    return kind, xp.where(low, limits, values), xp.where(usable, drawn, values)
