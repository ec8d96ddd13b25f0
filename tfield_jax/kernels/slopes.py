"""The correlations of a field's values with its slopes."""

from collections.abc import Callable
from typing import NamedTuple, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.kernels.base import Kernel
from tfield_jax.kernels.features import Features
from tfield_jax.kernels.spectra import Seed
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import xp


def functionals(
    points: Float[Array, "rows axes"], directions: Float[Array, "rows axes"] | None = None
) -> Float[Array, "rows width"]:
    """Rows that stand for the field's values at the points, or its slopes along the directions."""
    if directions is None:
        return xp.hstack([points, 0 * points, np.ones((len(points), 1))])
    return xp.hstack([points, directions, np.zeros((len(points), 1))])


def _applied(function: Callable[[Array], Array], rows: Array, axes: int) -> Array:
    """Each of the functionals, applied to its own row of a function of all their points."""
    if rows.shape[1] == axes:
        return function(rows)
    points, directions, of_value = jnp.split(jnp.asarray(rows), [axes, 2 * axes], axis=1)
    values, slopes = jax.jvp(function, (points,), (directions,))
    return of_value * values + slopes


@final
class WithSlopes(Kernel):
    """A kernel whose inputs are ordinary points of so many `axes`, or else `functionals`."""

    kernel: Kernel
    axes: int = eqx.field(static=True)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.matrix(a[None], b[None])[0, 0]

    def matrix(self, rows: Array, columns: Array) -> Array:
        def with_columns(points: Array) -> Array:
            return _applied(lambda other: self.kernel.matrix(other, points), columns, self.axes).T

        return _applied(with_columns, rows, self.axes)

    @property
    def is_differentiable(self) -> bool:
        return self.kernel.is_differentiable

    def features(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Features:
        return _SlopedFeatures(self.kernel.features(axes, count, emphasis, seed), np.zeros(axes))


class _SlopedFeatures(NamedTuple):
    features: Features
    like: Float[Array, " axes"]  # a shape, unlike a number, survives tracing

    def at(self, points: Array) -> Array:
        return _applied(self.features.at, points, len(self.like))
