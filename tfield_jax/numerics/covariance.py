"""Factors of predictive covariances, which are often singular."""

import jax
import jax.numpy as jnp

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.linalg import jittered_cholesky, safe_sqrt


@jax.jit
def covariance_root(matrix: Array) -> tuple[Array, Array]:
    """A lower factor of `matrix`, and the jitter that it took, as a share of the largest variance.

    Jitter is in proportion to each entry's own variance, so a value that is known stays known.
    Where the variances are themselves rounding error, as at the data, no such jitter is enough,
    and the whole diagonal is lifted past the lowest eigenvalue.
    """
    factor, jitter = _scaled_cholesky(matrix)

    def lifted() -> tuple[Array, Array]:
        # Waiting for the jitter keeps two batched LAPACK calls apart, which could hang under vmap.
        fixed = jax.lax.stop_gradient(jnp.nan_to_num(matrix) + 0 * jitter)
        lift = -2 * jnp.linalg.eigvalsh(fixed)[0]
        raised = matrix + lift * jnp.eye(len(matrix))
        return _scaled_cholesky(raised)[0], lift / jax.lax.stop_gradient(jnp.nanmax(raised))

    if matrix.size == 0:
        return factor, jitter
    failed = jnp.isnan(jnp.diagonal(factor)) & ~jnp.isnan(jnp.diagonal(matrix))
    return jax.lax.cond(failed.any(), lifted, lambda: (factor, jitter))


def _scaled_cholesky(matrix: Array) -> tuple[Array, Array]:
    """An entry that is known, or NaN, is cut loose from the others and spoils none of them."""
    variance = jnp.diagonal(matrix)
    random = variance > jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.nanmax(variance, initial=0)
    scale = jnp.sqrt(jnp.where(random, variance, 1.0))
    correlation = jnp.where(
        jnp.outer(random, random), matrix / jnp.outer(scale, scale), jnp.eye(len(matrix))
    )
    factor, jitter = jittered_cholesky(correlation)
    return safe_sqrt(variance)[:, None] * factor, jitter
