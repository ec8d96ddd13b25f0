"""Warnings about values that a compiled program sees only as it runs."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.errors import warn
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete


def warned_if(condition: Array, message: str, result: Array) -> Array:
    """`result`, with a warning if `condition` holds.

    A compiled program warns as it runs, on a CPU. Elsewhere that would cost a call to the host.
    """

    def check(condition: Array) -> np.ndarray:
        if np.any(condition):
            warn(message)
        return np.zeros(np.shape(condition), np.float32)

    if is_concrete(condition):
        check(condition)
        return result
    zero = functools.partial(jnp.zeros_like, dtype=np.float32)

    def on_cpu(condition: Array) -> Array:
        call = functools.partial(
            jax.pure_callback, check, zero(condition), vmap_method="expand_dims"
        )
        return jax.lax.cond(condition, call, zero, condition)

    # The result waits for the check, or the compiler would drop it as unused.
    return result + jax.lax.platform_dependent(condition, cpu=on_cpu, default=zero)
