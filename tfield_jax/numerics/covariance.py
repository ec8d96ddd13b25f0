"""Factors of predictive covariances, which are often singular."""

import jax
import jax.numpy as jnp

from tfield_jax.numerics.linalg import jittered_cholesky, safe_sqrt
from tfield_jax.numerics.precision import Array


@jax.jit
def covariance_root(matrix: Array) -> tuple[Array, Array]:
    """A lower factor of `matrix`, and the share of each variance that was added as jitter.

    Jitter is in proportion to each entry's own variance, so a value that is known stays known.
    Such an entry, or a NaN one, is cut loose from the others and spoils none of them.
    """
    variance = jnp.diagonal(matrix)
    random = variance > jnp.finfo(matrix.dtype).eps ** 0.75 * jnp.nanmax(variance, initial=0)
    scale = jnp.sqrt(jnp.where(random, variance, 1.0))
    correlation = jnp.where(
        jnp.outer(random, random), matrix / jnp.outer(scale, scale), jnp.eye(len(matrix))
    )
    factor, jitter = jittered_cholesky(correlation)
    return safe_sqrt(variance)[:, None] * factor, jitter
