"""From knots to sites: K(s,*)·K(*,*)⁻¹·z, written as basis(s)·u with u = L⁻¹z standard."""

from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.numerics.linalg import jittered_cholesky
from tfield_jax.solvers.batching import map_batches


@final
class Projection(eqx.Module):
    """The knots, and the Cholesky factor L of their correlations."""

    kernel: Kernel
    knots: Array
    factor: Array
    jitter: Array  # what the diagonal needed, beyond rounding level

    @classmethod
    def of(cls, kernel: Kernel, knots: Array) -> Self:
        return cls(kernel, knots, *_factor(kernel, knots))

    def whiten(self, knot_values: Array) -> Array:
        return solve_triangular(self.factor, knot_values.T, lower=True).T

    def onto(self, points: Array) -> tuple[Array, Array]:
        """The basis, with a last column of ones for the time effect; and the variance it loses."""
        if under_transform():
            return self._onto(points)
        with shown_by(None):  # too quick to deserve a progress bar
            return map_batches(self._onto, points, width=len(self.knots))

    @eqx.filter_jit
    def _onto(self, points: Array) -> tuple[Array, Array]:
        basis = self.whiten(self.kernel.matrix(points, self.knots))
        lost = jnp.maximum(self.kernel.diagonal(points) - jnp.sum(basis**2, axis=1), 0)
        return jnp.column_stack([basis, jnp.ones(len(points))]), lost


@precise
@eqx.filter_jit
def _factor(kernel: Kernel, knots: Array) -> tuple[Array, Array]:
    matrix = kernel.matrix(knots, knots)
    # A floor at rounding level keeps the likelihood smooth where a long range is singular.
    floor = 10 * len(knots) * jnp.finfo(matrix.dtype).eps
    return jittered_cholesky(matrix + floor * jnp.eye(len(knots)))
