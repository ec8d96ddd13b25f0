"""What a kernel is, and how kernels combine."""

import abc
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, constructor_repr, parameter
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete


class Kernel(Module):
    """A correlation function. A subclass describes one pair of inputs, in `evaluate`.

    Inputs are the rows of any array: vectors, images, integer labels. Fields declared with
    `parameter` are fitted.
    """

    @abc.abstractmethod
    def evaluate(self, a: Array, b: Array) -> Array:
        """The correlation between two single inputs."""

    @property
    def name(self) -> str:
        """The name that `named` and `--kernel` take; for a kernel of your own, its class's."""
        return registry.name_in(registry.KERNELS, type(self)) or type(self).__name__

    @property
    def stationary(self) -> bool:
        """Whether only `a - b` matters, which lets models centre the coordinates."""
        return False

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        """Raise `InputError` if the kernel is not valid for such inputs."""

    @precise
    def matrix(self, rows: Array, columns: Array) -> Array:
        """Correlations between two sets of inputs, of shape (len(rows), len(columns))."""
        along_row = jax.vmap(self._scalar, in_axes=(None, 0))
        return jax.vmap(along_row, in_axes=(0, None))(jnp.asarray(rows), jnp.asarray(columns))

    @precise
    def diagonal(self, points: Array) -> Array:
        """Each input's correlation with itself."""
        return jax.vmap(self._scalar)(jnp.asarray(points), jnp.asarray(points))

    def _scalar(self, a: Array, b: Array) -> Array:
        return jnp.asarray(self.evaluate(a, b), dtype=float).reshape(())

    def __add__(self, other: "Kernel") -> "Sum":
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __mul__(self, other: "Kernel") -> "Product":
        return Product(self, other) if isinstance(other, Kernel) else NotImplemented

    def __repr__(self) -> str:
        return constructor_repr(self)


class Combination(Kernel):
    """Two kernels, combined value by value."""

    left: Kernel
    right: Kernel
    symbol: ClassVar[str]

    @abc.abstractmethod
    def combine(self, left: Array, right: Array) -> Array:
        """The correlation, given those of the two parts."""

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.combine(self.left.evaluate(a, b), self.right.evaluate(a, b))

    def matrix(self, rows: Array, columns: Array) -> Array:
        return self.combine(self.left.matrix(rows, columns), self.right.matrix(rows, columns))

    @property
    def name(self) -> str:
        return f"{self.left.name}{self.symbol}{self.right.name}"

    @property
    def stationary(self) -> bool:
        return self.left.stationary and self.right.stationary

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        self.left.check(dimension, lonlat=lonlat)
        self.right.check(dimension, lonlat=lonlat)


@final
class Sum(Combination):
    """weight·left + (1 − weight)·right: still a correlation, as the models own the variance."""

    weight: Array = parameter(
        Domain(
            starts=(0.3, 0.7),
            limits=(0, 1),
            at_low="the left kernel is not needed",
            at_high="the right kernel is not needed",
        ),
        default=0.5,
        kw_only=True,
    )
    symbol: ClassVar[str] = "+"

    def __check_init__(self) -> None:
        if is_concrete(self.weight) and not np.all((self.weight >= 0) & (self.weight <= 1)):
            raise InputError(f"A sum's weight must lie between 0 and 1, but is {self.weight}.")

    def combine(self, left: Array, right: Array) -> Array:
        return self.weight * left + (1 - self.weight) * right


@final
class Product(Combination):
    """left·right."""

    symbol: ClassVar[str] = "*"

    def combine(self, left: Array, right: Array) -> Array:
        return left * right
