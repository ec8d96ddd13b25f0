"""How an input varies from part to part. Each law is differentiable in its parameters."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, final

import numpy as np

from tfield_jax.core.distribution import describe
from tfield_jax.core.errors import InputError, listing, suggest
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import converted
from tfield_jax.numerics.arrays import Array, Real
from tfield_jax.numerics.backend import as_real, is_concrete, special, xp

__all__ = ["Law", "Lognormal", "Normal", "TruncatedNormal", "Uniform"]


class Law(Module):
    """The base class for the distribution of one input of `failure_risk`.

    A subclass gives `from_normal`, an increasing function of a standard normal variable.

    Example:
        >>> class Gumbel(tj.analysis.laws.Law):
        ...     def from_normal(self, z):
        ...         return -jax.numpy.log(-jax.scipy.special.log_ndtr(z))
    """

    @abc.abstractmethod
    def from_normal(self, z: Array) -> Array:
        """Turn standard normal values into values of this input.

        Args:
            z: Standard normal values.

        Returns:
            The input's quantiles at the probabilities Φ(z).
        """

    def __repr__(self) -> str:
        return describe(self, *(field.name for field in dataclasses.fields(self)))


def _check(law: Law, *, finite: tuple[str, ...], positive: tuple[str, ...] = ()) -> None:
    values = vars(law)
    if not is_concrete(values):
        return
    for name, value in values.items():
        if value.ndim or np.isnan(value) or (name in finite and np.isinf(value)):
            raise InputError(f"{name} must be one finite number, not {value}.")
        if name in positive and value <= 0:
            raise InputError(f"{name} must be positive, not {value:g}.")
    if "lower" in values and values["lower"] >= values["upper"]:
        raise InputError(
            f"The bounds are reversed or equal: lower is {values['lower']:g} and upper is "
            f"{values['upper']:g}. Give the smaller one as lower."
        )


class Uniform(Law):
    """A uniform distribution, for an input that is equally likely anywhere between two bounds.

    Args:
        lower, upper: The bounds, in the input's units.

    Example:
        >>> law = tj.analysis.laws.Uniform(0.9, 1.1)
    """

    lower: Real = converted(as_real)
    upper: Real = converted(as_real)

    def __check_init__(self) -> None:
        _check(self, finite=("lower", "upper"))

    def from_normal(self, z: Array) -> Array:
        return self.lower + (self.upper - self.lower) * special.ndtr(z)


@final
class Normal(Law):
    """A normal distribution of an input.

    Args:
        mean: The mean, in the input's units.
        sd: The standard deviation, in the input's units.

    Example:
        >>> law = tj.analysis.laws.Normal(500, 100)
    """

    mean: Real = converted(as_real)
    sd: Real = converted(as_real)

    def __check_init__(self) -> None:
        _check(self, finite=("mean", "sd"), positive=("sd",))

    def from_normal(self, z: Array) -> Array:
        return self.mean + self.sd * z


@final
class Lognormal(Law):
    """A lognormal distribution of an input.

    Args:
        mean: The mean of the input itself, not of its logarithm. It must be positive.
        sd: The standard deviation of the input itself. It must be positive.

    Example:
        >>> law = tj.analysis.laws.Lognormal(5, 0.5)
    """

    mean: Real = converted(as_real)
    sd: Real = converted(as_real)

    def __check_init__(self) -> None:
        _check(self, finite=("mean", "sd"), positive=("mean", "sd"))

    def from_normal(self, z: Array) -> Array:
        log_variance = xp.log1p((self.sd / self.mean) ** 2)
        return self.mean * xp.exp(xp.sqrt(log_variance) * z - log_variance / 2)


@final
class TruncatedNormal(Law):
    """A normal distribution of an input, cut off at one or two bounds.

    Args:
        mean: The mean before the cut.
        sd: The standard deviation before the cut.
        lower, upper: The bounds. Either may be left out.

    Example:
        >>> law = tj.analysis.laws.TruncatedNormal(3, 0.5, lower=2)
    """

    mean: Real = converted(as_real)
    sd: Real = converted(as_real)
    lower: Real = converted(as_real, default=-np.inf)
    upper: Real = converted(as_real, default=np.inf)

    def __check_init__(self) -> None:
        _check(self, finite=("mean", "sd"), positive=("sd",))
        if is_concrete(self) and max(self.lower - self.mean, self.mean - self.upper) > 8 * self.sd:
            raise InputError(
                f"The bounds {self.lower:g} and {self.upper:g} are more than 8 sd from the mean "
                f"{self.mean:g}, so the law has nothing between them. Check their units."
            )

    def from_normal(self, z: Array) -> Array:
        first, last = (
            xp.clip(bound - self.mean, -40 * self.sd, 40 * self.sd) / self.sd
            for bound in (self.lower, self.upper)
        )

        def share(side: int) -> Array:
            ends = special.ndtr(side * first), special.ndtr(side * last)
            return ends[0] * special.ndtr(-z) + ends[1] * special.ndtr(z)

        # Whichever tail is the smaller is inverted, as the other has rounded to 1.
        below, above = share(1), share(-1)
        size = special.ndtri(xp.where(below < above, below, above).clip(min=1e-37))
        return self.mean + self.sd * xp.where(below < above, size, -size)


_NAMED: dict[str, type[Law]] = {
    "uniform": Uniform,
    "normal": Normal,
    "truncated-normal": TruncatedNormal,
    "lognormal": Lognormal,
}


def law_from_table(table: Mapping[str, Any]) -> Law:
    """The law that a table such as {"law": "normal", "mean": 3, "sd": 0.1} describes."""
    if "law" not in table:
        raise InputError(f'Name the law, as in law = "normal". Choose from: {listing(_NAMED)}.')
    name = str(table["law"]).lower().replace("_", "-").replace(" ", "-")
    if name not in _NAMED:
        raise InputError(f"There is no law {table['law']!r}. {suggest(name, _NAMED)}")
    fields = {field.name: field for field in dataclasses.fields(_NAMED[name])}
    given = {key: value for key, value in table.items() if key != "law"}
    for key, value in given.items():
        if key not in fields:
            raise InputError(f"A {name} law has no {key!r}. It takes {listing(fields)}.")
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise InputError(f"{key} must be a number, not {value!r}.")
    for key, field in fields.items():
        if key not in given and field.default is dataclasses.MISSING:
            raise InputError(f"A {name} law needs {key!r}. It takes {listing(fields)}.")
    return _NAMED[name](**given)
