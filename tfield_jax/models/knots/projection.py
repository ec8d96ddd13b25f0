"""From knots to sites: K(s,*)·K(*,*)⁻¹·z, written as basis(s)·u with u = L⁻¹z standard."""

import dataclasses
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from tfield_jax.core.precision import checked_rounding, precise
from tfield_jax.core.progress import shown_by
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.numerics.linalg import jittered_cholesky
from tfield_jax.solvers.batching import map_batches


@final
class Projection(eqx.Module):
    """The knots, and the inverse of the Cholesky factor L of their correlations.

    Holding the inverse leaves no triangular solves that `vmap` could batch side by side.
    """

    kernel: Kernel
    knots: Float[Array, "knots axes"]
    whitener: Float[Array, "knots knots"]
    jitter: Float[Array, ""]  # what the diagonal needed, beyond rounding level

    @classmethod
    def of(cls, kernel: Kernel, knots: Array) -> Self:
        return cls(kernel, knots, *_whitener(kernel, knots))

    def checked(self) -> Self:
        """The same, with a warning if float32's floor under the correlations changes the model."""
        amplification = len(self.knots) * (self.whitener**2).sum()
        return dataclasses.replace(self, whitener=checked_rounding(self.whitener, amplification))

    def onto(self, points: Array) -> tuple[Array, Array]:
        """The basis, with a last column of ones for the time effect; and the variance it loses."""
        if under_transform():
            return self._onto(points)
        with shown_by(None):  # too quick to deserve a progress bar
            return map_batches(self._onto, points, width=len(self.knots))

    def onto_targets(self, points: Array) -> tuple[Array, Array]:
        """`onto`, with a warning if a whitener made in float64 is too large to use in float32."""
        (basis, lost), amplification = self.onto(points), 10 * (self.whitener**2).sum() ** 0.5
        return checked_rounding(basis, amplification, amplification), lost

    @eqx.filter_jit
    def _onto(self, points: Array) -> tuple[Array, Array]:
        basis = self.kernel.matrix(points, self.knots) @ self.whitener.T
        lost = jnp.maximum(self.kernel.diagonal(points) - jnp.sum(basis**2, axis=1), 0)
        return jnp.column_stack([basis, jnp.ones_like(lost)]), lost


@precise
@eqx.filter_jit
def _whitener(kernel: Kernel, knots: Array) -> tuple[Array, Array]:
    matrix, identity = kernel.matrix(knots, knots), jnp.eye(len(knots))
    # A floor at rounding level keeps the likelihood smooth where a long range is singular.
    floor = 10 * len(knots) * jnp.finfo(matrix.dtype).eps
    factor, jitter = jittered_cholesky(matrix + floor * identity)
    return solve_triangular(factor, identity, lower=True), jitter
