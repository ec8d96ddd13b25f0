"""The chance that every entry of a normal vector is below its limit."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr, ndtri

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.covariance import covariance_root


@jax.jit
def orthant_samples(covariance: Array, limits: Array, uniforms: Array) -> Array:
    """Unbiased estimates of P(N(0, covariance) ≤ limits), one for each row of `uniforms`.

    Genz's separation of variables: each entry is drawn below its limit given the earlier ones,
    and the chances of that are multiplied. `limits` and `uniforms` are (points, entries), so a
    caller can mix over a scale or a mean by varying the limits from row to row.
    """
    tiny = jnp.finfo(limits.dtype).tiny ** 0.5
    # The tightest limits go first, which lowers the variance of the estimate.
    order = jnp.argsort(limits[0] / jnp.sqrt(jnp.abs(jnp.diagonal(covariance)) + tiny))
    factor = covariance_root(covariance[jnp.ix_(order, order)])[0]

    def next_entry(white: jax.Array, entry: tuple[Array, ...]) -> tuple[jax.Array, jax.Array]:
        index, row, limit, uniform = entry
        room = jnp.where(jnp.isinf(limit), 0, limit) - row @ white
        chance = jnp.where(jnp.isinf(limit), limit > 0, ndtr(room / jnp.maximum(row[index], tiny)))
        return white.at[index].set(ndtri(jnp.maximum(uniform * chance, tiny))), chance

    entries = (jnp.arange(len(order)), factor, limits.T[order], uniforms.T)
    return jax.lax.scan(next_entry, jnp.zeros_like(limits.T), entries)[1].prod(axis=0)
