"""Square roots that stay finite where the obvious ones do not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import either, xp


# The usual where(v == 0, 0, sqrt(where(v == 0, 1, v))) is not safe here: XLA may compute v twice,
# rounded differently, and then the placeholder 1 leaks into the result.
@jax.custom_jvp
def _traced_sqrt(value: Array) -> Array:
    """√max(value, 0), with gradient 0 at 0 where the true one is infinite. NaN stays NaN."""
    return jnp.sqrt(jnp.maximum(value, 0))


safe_sqrt: Callable[[Scalar], Array] = either(lambda v: np.sqrt(np.maximum(v, 0)), _traced_sqrt)


@_traced_sqrt.defjvp
def _traced_sqrt_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    root = _traced_sqrt(*primals)
    slope = jnp.where(root > 0, 0.5 / jnp.maximum(root, jnp.finfo(root.dtype).tiny ** 0.3), 0)
    return root, slope * tangents[0]


def distances(
    a: Float[Array, "rows axes"], b: Float[Array, "columns axes"]
) -> tuple[Float[Array, "rows columns"], Float[Array, "rows columns"]]:
    """|aᵢ − bⱼ| for all pairs of rows, and its square where the two rows are equal up to rounding.

    A distance has no derivative at 0, so there it is a constant 0. Its square has one, and a smooth
    kernel needs that for its second derivatives.
    """
    squares, precision = _squared_distances(a, b), jnp.finfo(a.dtype)
    # A fused multiply-add can leave a rounding error between a scaled point and itself.
    rounding = (16 * precision.eps) ** 2 * jnp.sum(a**2, axis=1, keepdims=True)
    floor = jax.lax.stop_gradient(rounding) + precision.tiny**0.35  # keeps derivatives finite
    equal = squares <= floor
    apart = jnp.where(equal, 0, jnp.sqrt(jnp.where(equal, floor, squares)))
    return apart, jnp.where(equal, squares, 0)


@jax.custom_jvp
def _squared_distances(a: Array, b: Array) -> Array:
    # Written out axis by axis it fuses into one pass; a reduction over a short axis does not.
    steps = [(a[:, None, axis] - b[None, :, axis]) ** 2 for axis in range(a.shape[1])]
    return sum(steps[1:], steps[0])


@_squared_distances.defjvp
def _squared_distances_jvp(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    """2(aᵢ − bⱼ)·(daᵢ − dbⱼ) by two thin products, in place of a pairwise array per axis."""

    def one_sided(points: Array, change: Array, others: Array) -> tuple[Array, Array]:
        moved = 2 * jnp.column_stack([change, jnp.sum(points * change, axis=1)])
        return moved, jnp.column_stack([-others, jnp.ones_like(others[:, 0])])

    (a, b), (da, db) = primals, tangents
    (moved_a, still_b), (moved_b, still_a) = one_sided(a, da, b), one_sided(b, db, a)
    return _squared_distances(a, b), moved_a @ still_b.T + still_a @ moved_b.T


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

    def failed(state: tuple[jax.Array, jax.Array]) -> Array:
        factor, jitter = state
        return ~jnp.all(jnp.diagonal(factor) ** 2 > 4 * rounding) & (jitter < 0.01 * level)

    def retry(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        jitter = 10 * jnp.maximum(state[1], rounding)
        return _cholesky(matrix + jitter * jnp.eye(size, dtype=matrix.dtype)), jitter

    return jax.lax.while_loop(failed, retry, (_cholesky(matrix), jnp.zeros_like(level)))


def _cholesky(matrix: Array) -> jax.Array:
    return jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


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
    return 2 * xp.sum(xp.log(xp.diagonal(cholesky, axis1=-2, axis2=-1)), axis=-1)
