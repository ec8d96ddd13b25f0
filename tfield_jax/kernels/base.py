"""What a kernel is, and how kernels combine."""

import abc
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, constructor_repr, parameter
from tfield_jax.core.precision import precise
from tfield_jax.kernels.features import Crossed, Features, Joined
from tfield_jax.kernels.spectra import Seed, Waves, branch
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import host_may_compute, is_concrete, row_of, xp
from tfield_jax.numerics.dispatch import called_on_host


class Kernel(Module):
    """The base class of covariance models, which are also called kernels.

    Each is a correlation function, as the model that uses it holds the sill and the nugget. A
    subclass gives the correlation of one pair of inputs, in `evaluate`.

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
        """Compute the correlation between two single inputs.

        Args:
            a: One input, which is a row of `x`.
            b: The other input.

        Returns:
            One number.
        """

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

    @property
    def is_differentiable(self) -> Any:
        """Whether the field has a gradient. It is traced if it depends on a traced parameter."""
        return True

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        """About `count` waves from the spectrum, with its tail oversampled by `emphasis`."""
        raise NotImplementedError

    def features(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Features:
        """Functions whose sum with standard normal amplitudes is a draw of the field."""
        if not self.has_spectrum:
            raise InputError(
                f"Paths are sums of a built-in kernel's waves, and {type(self).__name__} has none. "
                "Use simulate, which draws at given points under any kernel."
            )
        return self.waves(axes, count, emphasis, seed)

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


class TableKernel(Kernel):
    """A kernel whose formula takes whole tables of points, in NumPy or in JAX."""

    runs_on_host = True

    @abc.abstractmethod
    def correlations(self, rows: Array, columns: Array) -> Float[Array, "rows columns"]:
        """`matrix`, for tables of real numbers."""

    @abc.abstractmethod
    def variances(self, points: Array) -> Float[Array, " points"]:
        """`diagonal`, likewise."""

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.matrix(jnp.reshape(a, (1, -1)), jnp.reshape(b, (1, -1)))[0, 0]

    @precise
    def matrix(self, rows: Array, columns: Array) -> Array:
        return self.correlations(as_table(rows), as_table(columns))

    @precise
    def diagonal(self, points: Array) -> Array:
        return self.variances(as_table(points))

    def require_one_per_axis(self, dimension: int, *names: str) -> None:
        for name in names:
            if (shape := getattr(self, name).shape) not in ((), (1,), (dimension,)):
                raise InputError(
                    f"The {type(self).__name__} kernel's {name} has shape {shape}. Give one "
                    f"value, or one for each of its {dimension} coordinates."
                )


def as_table(points: Array) -> Float[Array, "points axes"]:
    """With a row of real numbers for each input."""
    points = (np if host_may_compute() else jnp).asarray(points, dtype=float)
    return points.reshape(points.shape[0], math.prod(points.shape[1:]))


class Combination(Kernel):
    """Two kernels, combined value by value."""

    left: Kernel
    right: Kernel
    symbol: ClassVar[str]

    @abc.abstractmethod
    def combine(self, left: Array, right: Array) -> Array:
        """The correlation, given those of the two parts."""

    @abc.abstractmethod
    def combine_features(self, left: Features, right: Features) -> Features:
        """The same for their `features`."""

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

    @property
    def is_differentiable(self) -> Any:
        return self.left.is_differentiable & self.right.is_differentiable

    def features(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Features:
        if self.has_spectrum:
            return self.waves(axes, count, emphasis, seed)
        parts = enumerate((self.left, self.right))
        return self.combine_features(
            *(k.features(axes, count, emphasis, branch(seed, i)) for i, k in parts)
        )

    def steepness(self, axes: int) -> Array:
        return self.left.steepness(axes) + self.right.steepness(axes)

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        self.left.check(dimension, lonlat=lonlat)
        self.right.check(dimension, lonlat=lonlat)


@final
class Sum(Combination):
    """The sum of two covariance models (nested structures).

    It is weight·left + (1 − weight)·right, which is still a correlation.

    Args:
        left, right: The two covariance models. `left + right` gives the same.
        weight: The left one's share of the partial sill, from 0 to 1.

    Example:
        >>> (tj.kernels.Gaussian(0.1) + tj.kernels.Exponential(2.0)).name
        'gaussian+exponential'
    """

    _: KW_ONLY
    weight: Real = parameter(
        Domain(
            starts=(0.3, 0.7),
            limits=(0, 1),
            at_low="the first of the two nested structures is not needed",
            at_high="the second of the two nested structures is not needed",
        ),
        default=0.5,
    )
    symbol: ClassVar[str] = "+"

    def __check_init__(self) -> None:
        if is_concrete(self.weight) and not np.all((self.weight >= 0) & (self.weight <= 1)):
            raise InputError(f"A sum's weight must lie between 0 and 1, but is {self.weight}.")

    def combine(self, left: Array, right: Array) -> Array:
        return self.weight * left + (1 - self.weight) * right

    def combine_features(self, left: Features, right: Features) -> Features:
        return Joined(left, right, self.weight)

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        parts = enumerate((self.left, self.right))
        left, right = (k.waves(axes, count, emphasis, branch(seed, i)) for i, k in parts)
        weights = [self.weight * left.weights, (1 - self.weight) * right.weights]
        return Waves(xp.vstack([left.frequencies, right.frequencies]), xp.concatenate(weights))


@final
class Product(Combination):
    """The product of two covariance models, such as one in space and one in time.

    Args:
        left, right: The two covariance models. `left * right` gives the same.

    Example:
        >>> (tj.kernels.Wave(0.1) * tj.kernels.Exponential(2.0)).name
        'wave*exponential'
    """

    symbol: ClassVar[str] = "*"

    def combine(self, left: Array, right: Array) -> Array:
        return left * right

    def combine_features(self, left: Features, right: Features) -> Features:
        return Crossed(left, right)

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        softer, parts = xp.maximum(emphasis / 2, 1), enumerate((self.left, self.right))
        waves = [k.waves(axes, 2 * count, softer, branch(seed, i)) for i, k in parts]
        counts = [len(each.weights) for each in waves]
        size = max(counts)

        def pairing(seed: Seed) -> np.ndarray:
            """Each part is equally likely to give any of its waves to any wave of the product."""
            random = np.random.default_rng(seed)
            return np.array([np.resize(random.permutation(n), size) for n in counts], np.int32)

        pairs = called_on_host(pairing, jax.ShapeDtypeStruct((2, size), np.int32), seed)
        left, right = map(row_of, waves, pairs)
        weights = left.weights * right.weights * counts[0] * counts[1] / size
        return Waves(left.frequencies + right.frequencies, weights)
