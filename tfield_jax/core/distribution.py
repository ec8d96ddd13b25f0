"""What every predictive distribution offers, and the checks that they share."""

import abc
from collections.abc import Callable
from typing import Any

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete


class Distribution(Module):
    """An array of distributions on the real line, one for each target.

    Arguments broadcast against `shape`, as in SciPy, and `distribution[i]` picks targets.
    """

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, ...]:
        """The shape of the array of targets."""

    @abc.abstractmethod
    def __getitem__(self, index: Any) -> "Distribution":
        """The distributions at some of the targets."""

    @abc.abstractmethod
    def log_prob(self, value: Array) -> Array:
        """The log density at `value`."""

    @abc.abstractmethod
    def cdf(self, value: Array) -> Array:
        """P(Y ≤ value)."""

    @abc.abstractmethod
    def sf(self, value: Array) -> Array:
        """P(Y > value), accurate where 1 − cdf would round to 0."""

    @abc.abstractmethod
    def quantile(self, probability: Array) -> Array:
        """The value that Y stays at or below with this probability."""

    @abc.abstractmethod
    def crps(self, value: Array) -> Array:
        """The continuous ranked probability score ∫ (F(x) − 1{x ≥ value})² dx. Lower is better."""

    @abc.abstractmethod
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Draws of shape `shape + self.shape`, independent between targets."""

    @property
    def median(self) -> Array:
        return self.quantile(0.5)

    @precise
    def interval(self, level: Array = 0.95) -> tuple[Array, Array]:
        """The central interval that holds Y with probability `level`."""
        tail = (1 - checked_probability(level, "level", ends=False)) / 2
        return self.quantile(tail), self.quantile(1 - tail)


def checked_probability(value: Array, name: str = "probability", *, ends: bool = True) -> Array:
    """`value` as an array, refused unless it is between 0 and 1 (inclusive if `ends`)."""
    value = as_real(value)
    if is_concrete(value):
        valid = (value >= 0) & (value <= 1) if ends else (value > 0) & (value < 1)
        if not valid.all():
            first = value[~valid].flat[0]
            hint = f" For {first:g}%, give {first / 100:g}." if 1 < first < 100 else ""
            raise InputError(f"The {name} must be between 0 and 1, not {first:g}.{hint}")
    return value


def refuse(name: str, value: Array, is_bad: Callable[[Array], Array], wanted: str) -> None:
    """Raise if any concrete entry is bad. NaN passes: it marks a target with no result."""
    if is_concrete(value) and (bad := is_bad(value)).any():
        raise InputError(f"{name} must be {wanted}, not {value[bad].flat[0]:g}.")


def common_shape(**shapes: tuple[int, ...]) -> tuple[int, ...]:
    """The broadcast of the named shapes, or an error that quotes them."""
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        quoted = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
        raise InputError(
            f"These shapes do not broadcast: {quoted}. Give one number, or one for each target;"
            " for several at every target, add a last axis of length 1."
        ) from None


def as_shape(shape: int | tuple[int, ...]) -> tuple[int, ...]:
    return tuple(int(size) for size in np.atleast_1d(shape))


def as_vectors(value: Array, size: int, name: str = "value", *, spread: bool = False) -> Array:
    """Vectors along the last axis. With `spread`, one number stands for all entries."""
    value = as_real(value)
    if spread and value.ndim == 0:
        return value + np.zeros(size)
    if value.shape[-1:] != (size,):
        raise InputError(
            f"The last axis of {name} must have {size} entries; its shape is {value.shape}."
        )
    return value


def describe(distribution: Any, *names: str) -> str:
    """A constructor-like repr that shows values, with long arrays cut short."""

    def show(value: Any) -> str:
        if not isinstance(value, np.ndarray | np.generic):
            return repr(value)
        style: Any = {"float_kind": "{:.4g}".format}
        text = np.array2string(
            np.asarray(value), threshold=6, edgeitems=2, separator=", ", formatter=style
        )
        return " ".join(text.split())

    fields = ", ".join(f"{name}={show(getattr(distribution, name))}" for name in names)
    return f"{type(distribution).__name__}({fields})"
