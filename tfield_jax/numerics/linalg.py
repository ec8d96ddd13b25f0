"""Square roots that stay finite where the obvious ones do not."""

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from tfield_jax.numerics.precision import Array, namespace


def safe_sqrt(value: Array) -> Array:
    """√max(value, 0), with gradient 0 at 0 where the true one is infinite. NaN stays NaN."""
    xp = namespace(value)
    vanishes = value <= 0
    return xp.where(vanishes, 0, xp.sqrt(xp.where(vanishes, 1, value)))


@jax.custom_jvp
def squared_distances(a: Array, b: Array) -> Array:
    """|aᵢ − bⱼ|² for all pairs of rows, from differences, so that equal rows give exactly 0."""
    # Written out axis by axis it fuses into one pass; a reduction over a short axis does not.
    return sum((a[:, None, axis] - b[None, :, axis]) ** 2 for axis in range(a.shape[1]))


@squared_distances.defjvp
def _squared_distances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """2(aᵢ − bⱼ)·(daᵢ − dbⱼ) as two thin products, in place of a pairwise array per axis."""

    def one_sided(points: Array, change: Array, others: Array) -> tuple[Array, Array]:
        moved = jnp.column_stack([change, jnp.sum(points * change, axis=1)])
        return moved, jnp.column_stack([-others, jnp.ones(len(others), others.dtype)])

    (a, b), (da, db) = primals, tangents
    (moved_a, still_b), (moved_b, still_a) = one_sided(a, da, b), one_sided(b, db, a)
    return squared_distances(a, b), 2 * (moved_a @ still_b.T + still_a @ moved_b.T)


@jax.custom_jvp
def jittered_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor of `matrix + jitter * I`, and that jitter: the smallest that works.

    JAX's Cholesky returns NaN on failure, and a pivot at rounding level is as bad. So the jitter
    is 0 if possible, and otherwise rises by tens from rounding level. Only the lower triangle is
    read. A matrix that 1% of its diagonal cannot mend is no covariance: its factor stays NaN.
    """
    size = matrix.shape[-1]
    diagonal = jnp.diagonal(matrix)
    level = jnp.min(diagonal, where=diagonal > 0, initial=jnp.max(diagonal, initial=0))
    level = jnp.where(level > 0, level, jnp.finfo(matrix.dtype).tiny ** 0.5)
    rounding = jnp.finfo(matrix.dtype).eps * size**0.5 * level

    def failed(state: tuple[Array, Array]) -> Array:
        factor, jitter = state
        return ~jnp.all(jnp.diagonal(factor) ** 2 > 4 * rounding) & (jitter < 0.01 * level)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = 10 * jnp.maximum(state[1], rounding)
        return _cholesky(matrix + jitter * jnp.eye(size, dtype=matrix.dtype)), jitter

    return jax.lax.while_loop(failed, retry, (_cholesky(matrix), jnp.zeros_like(level)))


def _cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(matrix, symmetrize_input=False)


@jittered_cholesky.defjvp
def _jittered_cholesky_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """dL = L·Φ(L⁻¹ dA L⁻ᵀ), with Φ the lower triangle at half the diagonal, at fixed jitter."""
    factor, jitter = jittered_cholesky(*primals)
    change = jnp.tril(tangents[0]) + jnp.tril(tangents[0], -1).T
    inner = solve_triangular(factor, solve_triangular(factor, change, lower=True).T, lower=True)
    halved = jnp.tril(inner) - jnp.diag(jnp.diagonal(inner)) / 2
    return (factor, jitter), (factor @ halved, jnp.zeros_like(jitter))


def log_determinant(cholesky: Array) -> Array:
    """log|A| from the Cholesky factor of A."""
    xp = namespace(cholesky)
    return 2 * xp.sum(xp.log(xp.diagonal(cholesky, axis1=-2, axis2=-1)), axis=-1)
