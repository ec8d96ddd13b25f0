"""Several dense factors at the same points, projected on many targets in one pass on the host."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.kernels import Radial
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS
from tfield_jax.numerics.linalg import lower_product
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.stack import KernelStack


class FusedFactors(NamedTuple):
    """All is laid out with the targets last, and each factor works in its own precision.

    Attributes:
        whitening: U′⁻¹.
        whitened: (U′⁻¹Z)′.
    """

    kernels: KernelStack
    points: Float[np.ndarray, "axes rows"]
    whitening: Sequence[Float[Array, "rows rows"]]
    whitened: Sequence[Float[Array, "columns rows"]]

    @classmethod
    def of(cls, stacked: DenseFactor, kernels: Sequence[Radial]) -> Self:
        points = np.asarray(stacked.points[0], float).T
        scaling = np.array([kernel.scaled(np.eye(len(points))) for kernel in kernels])
        stack = KernelStack.of([kernel.profile for kernel in kernels], scaling)
        return cls(
            stack,
            points,
            *(list(part.mT.copy()) for part in (stacked.upper_inverse, stacked.whitened)),
        )

    def rounded(self, which: Bool[np.ndarray, " stack"]) -> Self:
        """The same, with these factors in single precision."""
        dtypes = [np.float32 if single else np.float64 for single in which]
        whitening, whitened = (
            [part.astype(dtype) for part, dtype in zip(parts, dtypes, strict=True)]
            for parts in (self.whitening, self.whitened)
        )
        return self._replace(whitening=whitening, whitened=whitened)

    def project(
        self, targets: Float[Array, "targets axes"]
    ) -> tuple[Float[Array, "stack targets columns"], Float[Array, "stack targets"]]:
        """As `Factor.project`, for each factor."""
        count, (columns, rows) = len(self.whitened), self.whitened[0].shape
        sums, explained = np.empty((count, columns, len(targets))), np.empty((count, len(targets)))
        size, dtypes = max(2 * CACHED_NUMBERS // rows, 64), {each.dtype for each in self.whitened}
        for start in range(0, len(targets), size):
            block = slice(start, start + size)
            steps = np.ascontiguousarray(targets[block].T)[:, None] - self.points[..., None]
            steps = steps.reshape(len(steps), -1)
            products = {dtype: self.kernels.products(steps.astype(dtype)) for dtype in dtypes}
            for each, whitening in enumerate(self.whitening):
                near = self.kernels.correlations(slice(each, each + 1), products[whitening.dtype])
                weights = lower_product(whitening, near.reshape(rows, -1))
                sums[each, :, block] = self.whitened[each] @ weights
                explained[each, block] = np.einsum("ij,ij->j", weights, weights)
        return sums.mT, np.maximum(1 - explained, 0)
