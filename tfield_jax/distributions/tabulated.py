"""A distribution that is known through draws, as a t under a piecewise linear transform."""

from typing import Any, ClassVar, Self, final

import numpy as np
from jaxtyping import Float
from scipy import special

from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import take, xp

PROBABILITIES = special.ndtr(np.linspace(-3, 3, 25))


@final
class Tabulated(Transform):
    """Straight lines through each target's own knots, which go on beyond the first and the last."""

    keeps_moments: ClassVar[bool] = True

    z: Float[Array, " knots"]
    y: Float[Array, "*targets knots"]

    @classmethod
    def through(cls, z: Array, y: Array) -> Self:
        """Where `y` is flat it gets the least slope that rounding leaves visible."""
        size = xp.abs(y).max(axis=-1, keepdims=True) + xp.finfo(y.dtype).tiny ** 0.5
        steps = np.arange(len(z)) - (len(z) - 1)
        return cls(z, y + 4 * xp.finfo(y.dtype).eps * size * steps)

    @property
    def bends(self) -> tuple[Array, ...]:
        return tuple(self.z[1:-1])

    def forward(self, y: Array) -> Array:
        start, end, slope = _segment(y, self.y, self.z)
        return end + (y - start) * slope

    def inverse(self, z: Array) -> Array:
        start, end, slope = _segment(z, self.z, self.y)
        return end + (z - start) * slope

    def log_derivative(self, y: Array) -> Array:
        return xp.log(_segment(y, self.y, self.z)[2])

    def at(self, index: Any) -> "Tabulated":
        indices = index if isinstance(index, tuple) else (index,)
        return Tabulated(self.z, take(self.y, (*indices, slice(None))))


def _segment(value: Array, sources: Array, images: Array) -> tuple[Array, Array, Array]:
    """The knot before each value, its image, and the slope from there on."""
    shape = xp.broadcast_shapes((*np.shape(value), 1), sources.shape, images.shape)
    sources, images = xp.broadcast_to(sources, shape), xp.broadcast_to(images, shape)
    before = (sources[..., 1:-1] <= xp.asarray(value)[..., None]).sum(axis=-1, keepdims=True)
    both = xp.concatenate([before, before + 1], axis=-1)
    a, b = xp.take_along_axis(sources, both, -1), xp.take_along_axis(images, both, -1)
    return a[..., 0], b[..., 0], (b[..., 1] - b[..., 0]) / (a[..., 1] - a[..., 0])
