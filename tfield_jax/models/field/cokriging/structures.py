"""The independent fields and noises of which every output is a sum.

Each output brings up to three of its own: its noise, its kernel, and, if that kernel is a sum, the
right-hand part as a long-range structure. A loading says how much of each of them a quantity holds.
"""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.kernels import Kernel, Sum
from tfield_jax.kernels.standard import interchangeable
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import xp

NOISE, SHORT, LONG = range(3)
Loading = Float[Array, "*stack structures outputs"]


@final
class Structures(eqx.Module):
    """Covariances are weighted sums of a few correlation matrices.

    Attributes:
        kernels: The distinct ones.
        shares: The variance that each structure of each output puts on each kernel, and last on
            the noise.
    """

    kernels: tuple[Kernel, ...]
    shares: Float[Array, "structures outputs parts"]

    @classmethod
    def of(cls, fields: Sequence[FieldPrior], outputs: int) -> Self:
        """For one field that all outputs share, or for one each."""
        kernels, terms = [], []
        for index, field in enumerate(fields):
            kernel, own = field.kernel, np.eye(len(fields))[index] * np.ones(outputs)
            parts: list[tuple[int, Kernel, Scalar]] = [(SHORT, kernel, 1.0)]
            if isinstance(kernel, Sum):
                weight = kernel.weight
                parts = [(SHORT, kernel.left, weight), (LONG, kernel.right, 1 - weight)]
            for structure, part, share in parts:
                kernels.append(interchangeable(part))
                terms.append(share * np.outer(np.eye(3)[structure], own))
        nuggets = xp.stack([field.nugget for field in fields]) * np.ones(outputs)
        return cls(tuple(kernels), xp.stack([*terms, xp.outer(np.eye(3)[NOISE], nuggets)], axis=-1))

    @property
    def runs_on_host(self) -> bool:
        return all(kernel.runs_on_host for kernel in self.kernels)

    def correlations(self, a: Array, b: Array) -> Float[Array, "kernels a b"]:
        return xp.stack([kernel.matrix(a, b) for kernel in self.kernels])

    def diagonals(self, points: Array) -> Float[Array, "kernels points"]:
        return xp.stack([kernel.diagonal(points) for kernel in self.kernels])

    def weights(self, a: Loading, b: Loading) -> Float[Array, "*stack parts"]:
        """What each kernel, and the noise, adds to the covariance of two quantities."""
        return xp.tensordot(a * b, self.shares, axes=2)


def combined(weights: Float[Array, " parts"], correlations: Array, noise: Array) -> Array:
    """A covariance matrix, where `noise` is not 0 between two cells of one sample."""
    return xp.tensordot(weights[:-1], correlations, axes=1) + weights[-1] * noise
