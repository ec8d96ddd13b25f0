"""Square roots that stay finite where the obvious ones do not."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float
from scipy.linalg import lapack

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import either, while_loop, xp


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


def least_jitter_cholesky(matrix: Array) -> tuple[Array, Array]:
    """The lower factor of `matrix + jitter * I`, and that jitter: the smallest that works.

    JAX's Cholesky returns NaN on failure, and a pivot at rounding level is as bad. So the jitter
    is 0 if possible, and otherwise rises by tens from rounding level. Only the lower triangle is
    read. A matrix that 1% of its diagonal cannot mend is no covariance: its factor stays NaN.
    """
    size = matrix.shape[-1]
    diagonal = xp.diagonal(matrix)
    level = xp.min(diagonal, where=diagonal > 0, initial=xp.max(diagonal, initial=0))
    level = xp.where(level > 0, level, np.finfo(matrix.dtype).tiny ** 0.5)
    rounding = np.finfo(matrix.dtype).eps * size**0.5 * level

    # The loop holds the factor flat, in LAPACK's order: a matrix would be transposed in and out.
    def failed(state: tuple[Array, Array]) -> Array:
        flat, jitter = state
        return ~xp.all(flat[:: size + 1] ** 2 > 4 * rounding) & (jitter < 0.01 * level)

    def retry(state: tuple[Array, Array]) -> tuple[Array, Array]:
        jitter = 10 * xp.maximum(state[1], rounding)
        return _cholesky(plus_diagonal(turned, jitter).T).T.ravel(), jitter

    turned = matrix.T
    flat, jitter = while_loop(failed, retry, (_cholesky(matrix).T.ravel(), xp.zeros_like(level)))
    return flat.reshape(size, size).T, jitter


def _plus_diagonal_on_host(matrix: np.ndarray, diagonal: Scalar) -> np.ndarray:
    total = np.array(matrix)
    total[np.diag_indices(len(total))] += diagonal
    return total


def _traced_plus_diagonal(matrix: Array, diagonal: Scalar) -> Array:
    index = jnp.arange(len(matrix))
    return jnp.asarray(matrix).at[index, index].add(diagonal, unique_indices=True)


# With no second matrix made for the diagonal.
plus_diagonal = either(_plus_diagonal_on_host, _traced_plus_diagonal)


def _cholesky_on_host(matrix: np.ndarray) -> np.ndarray:
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return factor + np.nan if failed else factor


def _traced_cholesky(matrix: Array) -> Array:
    return jax.lax.linalg.cholesky(jnp.asarray(matrix), symmetrize_input=False)


_cholesky = either(_cholesky_on_host, _traced_cholesky)


@jax.custom_jvp
def jittered_cholesky(matrix: Array) -> tuple[Array, Array]:
    """`least_jitter_cholesky` as a program, with a derivative."""
    return jax.jit(least_jitter_cholesky)(matrix)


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


def lower_product(lower: Array, columns: Array) -> np.ndarray:
    """`lower @ columns` on the host, by bands that skip the zeros to their right.

    SciPy has a triangular product, but it keeps other threads waiting.
    """
    product, height = np.empty_like(columns), max(80, len(lower) // 8)
    for top in range(0, len(lower), height):
        end = top + height
        np.matmul(lower[top:end, :end], columns[:end], out=product[top:end])
    return product


def log_determinant(cholesky: Array) -> Array:
    """log|A| from the Cholesky factor of A."""
    return 2 * xp.sum(xp.log(xp.diagonal(cholesky, axis1=-2, axis2=-1)), axis=-1)


def _traced_inverse_and_log_det(matrix: Array) -> tuple[Array, Array]:
    cholesky, unit = jnp.linalg.cholesky(matrix), jnp.eye(len(matrix))
    return cho_solve((cholesky, True), unit) if matrix.size else unit, log_determinant(cholesky)


def _inverse_and_log_det_on_host(matrices: Array) -> tuple[Array, Array]:
    with np.errstate(invalid="ignore"):
        sign, log_det = np.linalg.slogdet(matrices)
    sound = (sign > 0) & np.isfinite(log_det)
    inverse = np.linalg.inv(np.where(sound[..., None, None], matrices, np.eye(matrices.shape[-1])))
    return inverse, np.where(sound, log_det, np.nan)


# Of a small positive definite matrix, or on the host a stack. Any other has a log|A| of NaN.
inverse_and_log_det = either(_inverse_and_log_det_on_host, _traced_inverse_and_log_det)
