"""What a kernel is, and how kernels combine."""

import abc
from dataclasses import KW_ONLY
from typing import ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, constructor_repr, parameter
from tfield_jax.core.precision import precise
from tfield_jax.kernels.spectra import Waves
from tfield_jax.numerics.arrays import Array, Real
from tfield_jax.numerics.backend import is_concrete


class Kernel(Module):
    """A correlation function. A subclass describes one pair of inputs, in `evaluate`.

    Inputs are the rows of any array: vectors, images, integer labels. Fields declared with
    `parameter` are fitted. Kernels add and multiply.

    Example:
        >>> class Overlap(tj.kernels.Kernel):
        ...     def evaluate(self, a, b):
        ...         return (a == b).mean()
        >>> kernel = Overlap() * tj.kernels.Matern32(0.5)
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

    @property
    def is_smooth(self) -> bool:
        """Whether the only kink is known to be at distance zero, which tiles need."""
        return False

    @property
    def runs_on_host(self) -> bool:
        """Whether `matrix` can work in NumPy alone, and so compile nothing for a new shape."""
        return False

    @property
    def is_isotropic(self) -> bool:
        """Whether `steepness` favours no direction, whatever the parameters."""
        return True

    @property
    def has_spectrum(self) -> bool:
        """Whether `waves` is available, for spectral simulation."""
        return False

    def waves(self, axes: int, count: int, emphasis: float, random: np.random.Generator) -> Waves:
        """About `count` waves from the spectrum, with its tail oversampled by `emphasis`."""
        raise NotImplementedError

    def steepness(self, axes: int) -> Float[Array, "axes axes"]:
        """S, where correlation falls with h′Sh at a short lag h. It is 0 if that is unknown."""
        return np.zeros((axes, axes))

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        """Raise `InputError` if the kernel is not valid for such inputs."""

    @precise
    def matrix(self, rows: Array, columns: Array) -> Float[Array, "rows columns"]:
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

    def diagonal(self, points: Array) -> Array:
        return self.combine(self.left.diagonal(points), self.right.diagonal(points))

    @property
    def name(self) -> str:
        return f"{self.left.name}{self.symbol}{self.right.name}"

    @property
    def stationary(self) -> bool:
        return self.left.stationary and self.right.stationary

    @property
    def is_smooth(self) -> bool:
        return self.left.is_smooth and self.right.is_smooth

    @property
    def runs_on_host(self) -> bool:
        return self.left.runs_on_host and self.right.runs_on_host

    @property
    def is_isotropic(self) -> bool:
        return self.left.is_isotropic and self.right.is_isotropic

    @property
    def has_spectrum(self) -> bool:
        return self.left.has_spectrum and self.right.has_spectrum

    def steepness(self, axes: int) -> Array:
        return self.left.steepness(axes) + self.right.steepness(axes)

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        self.left.check(dimension, lonlat=lonlat)
        self.right.check(dimension, lonlat=lonlat)


@final
class Sum(Combination):
    """weight·left + (1 − weight)·right: still a correlation, as the models own the variance.

    Args:
        left, right: The two kernels. `left + right` gives the same.
        weight: The left kernel's share, from 0 to 1.

    Example:
        >>> (tj.kernels.Gaussian(0.1) + tj.kernels.Exponential(2.0)).name
        'gaussian+exponential'
    """

    _: KW_ONLY
    weight: Real = parameter(
        Domain(
            starts=(0.3, 0.7),
            limits=(0, 1),
            at_low="the left kernel is not needed",
            at_high="the right kernel is not needed",
        ),
        default=0.5,
    )
    symbol: ClassVar[str] = "+"

    def __check_init__(self) -> None:
        if is_concrete(self.weight) and not np.all((self.weight >= 0) & (self.weight <= 1)):
            raise InputError(f"A sum's weight must lie between 0 and 1, but is {self.weight}.")

    def combine(self, left: Array, right: Array) -> Array:
        return self.weight * left + (1 - self.weight) * right

    def waves(self, axes: int, count: int, emphasis: float, random: np.random.Generator) -> Waves:
        left, right = (k.waves(axes, count, emphasis, random) for k in (self.left, self.right))
        weights = [self.weight * left.weights, (1 - self.weight) * right.weights]
        return Waves(np.vstack([left.frequencies, right.frequencies]), np.concatenate(weights))


@final
class Product(Combination):
    """left·right.

    Args:
        left, right: The two kernels. `left * right` gives the same.

    Example:
        >>> (tj.kernels.Wave(0.1) * tj.kernels.Exponential(2.0)).name
        'wave*exponential'
    """

    symbol: ClassVar[str] = "*"

    def combine(self, left: Array, right: Array) -> Array:
        return left * right

    def waves(self, axes: int, count: int, emphasis: float, random: np.random.Generator) -> Waves:
        softer = max(emphasis / 2, 1)
        left, right = (k.waves(axes, 2 * count, softer, random) for k in (self.left, self.right))
        size = max(len(left.weights), len(right.weights))
        # Each part is equally likely to give any of its waves to any wave of the product.
        i, j = (np.resize(random.permutation(len(w.weights)), size) for w in (left, right))
        weights = left.weights[i] * right.weights[j] * len(left.weights) * len(right.weights) / size
        return Waves(left.frequencies[i] + right.frequencies[j], weights)
