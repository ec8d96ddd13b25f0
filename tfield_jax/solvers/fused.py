"""Several dense factors at the same points, projected on many targets in one pass on the host."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from tfield_jax.kernels import Radial
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.stack import KernelStack

_BAND = 80  # rows of U′⁻¹ in one product, which skips the zeros to their right


class FusedFactors(NamedTuple):
    """All is laid out with the targets last, and works in the precision of `whitening`.

    Attributes:
        whitening: U′⁻¹.
        whitened: (U′⁻¹Z)′.
    """

    kernels: KernelStack
    points: Float[np.ndarray, "axes rows"]
    whitening: Float[Array, "stack rows rows"]
    whitened: Float[Array, "stack columns rows"]

    @classmethod
    def of(cls, stacked: DenseFactor, kernels: Sequence[Radial]) -> Self:
        points = np.asarray(stacked.points[0], float).T
        scaling = np.array([kernel.scaled(np.eye(len(points))) for kernel in kernels])
        stack = KernelStack.of([kernel.profile for kernel in kernels], scaling)
        return cls(stack, points, stacked.upper_inverse.mT.copy(), stacked.whitened.mT.copy())

    def astype(self, dtype: Any) -> Self:
        return self._replace(
            whitening=self.whitening.astype(dtype), whitened=self.whitened.astype(dtype)
        )

    def project(
        self, targets: Float[Array, "targets axes"]
    ) -> tuple[Float[Array, "stack targets columns"], Float[Array, "stack targets"]]:
        """As `Factor.project`, for each factor."""
        (count, columns, rows), dtype = self.whitened.shape, self.whitened.dtype
        sums, explained = np.empty((count, columns, len(targets))), np.empty((count, len(targets)))
        size = max(CACHED_NUMBERS * 16 // dtype.itemsize // rows, 64)
        for start in range(0, len(targets), size):
            block = slice(start, start + size)
            steps = np.ascontiguousarray(targets[block].T)[:, None] - self.points[..., None]
            products = self.kernels.products(steps.astype(dtype).reshape(len(steps), -1))
            weights = np.empty(steps.shape[1:], dtype)
            for each in range(count):
                near = self.kernels.correlations(slice(each, each + 1), products).reshape(rows, -1)
                for top in range(0, rows, _BAND):
                    end = top + _BAND
                    np.matmul(self.whitening[each, top:end, :end], near[:end], out=weights[top:end])
                sums[each, :, block] = self.whitened[each] @ weights
                explained[each, block] = np.einsum("ij,ij->j", weights, weights)
        return sums.mT, np.maximum(1 - explained, 0)
