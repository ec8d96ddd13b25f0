"""Cholesky factors and their inverses that are safe under `vmap`.

JAX 0.10 can hang on a CPU when one program holds independent batched LAPACK calls. These routines
take a batch one matrix at a time, and their derivatives are plain products.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Float
from scipy.linalg import lapack

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import either
from tfield_jax.numerics.linalg import jittered_cholesky

Matrices = Float[Array, "*stack size size"]


def _one_at_a_time(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """As JAX's `sequential_vmap`, which fails when a third derivative leaves it nothing batched."""
    each = custom_vmap(function)

    @each.def_vmap
    def _(size: int, batched: list[bool], matrix: Array) -> tuple[Array, bool]:
        return (jax.lax.map(each, matrix), True) if batched[0] else (function(matrix), False)

    return each


@jax.custom_jvp
def _cholesky(matrix: Matrices) -> Matrices:
    one = _one_at_a_time(lambda one: jittered_cholesky(one)[0])
    return jnp.vectorize(one, signature="(n,n)->(n,n)")(matrix)


@_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    lower = _cholesky(*primals)
    inverse = _invert_lower(lower)
    inner = inverse @ tangents[0] @ inverse.mT
    return lower, lower @ (jnp.tril(inner) + jnp.tril(inner.mT, -1)) / 2


def _cholesky_on_host(matrix: Matrices) -> Matrices:
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.asarray(_cholesky(matrix))


@jax.custom_jvp
def _invert_lower(lower: Matrices) -> Matrices:
    @_one_at_a_time
    def invert(one: Array) -> Array:
        return jax.scipy.linalg.solve_triangular(
            one, jnp.eye(len(one), dtype=one.dtype), lower=True
        )

    return jnp.vectorize(invert, signature="(n,n)->(n,n)")(lower)


@_invert_lower.defjvp
def _invert_lower_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert_lower(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def _invert_lower_on_host(lower: Matrices) -> Matrices:
    stack = np.reshape(lower, (-1, *lower.shape[-2:]))
    return np.reshape([lapack.dtrtri(one, lower=True)[0] for one in stack], lower.shape)


cholesky = either(_cholesky_on_host, _cholesky)  # lower, with jitter if rounding calls for it
invert_lower = either(_invert_lower_on_host, _invert_lower)
