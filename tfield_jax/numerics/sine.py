"""sin(πt), for sums of many waves."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import either

# sin(πt)/t as a polynomial in t², to rounding error on |t| ≤ ½.
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]


def _on_host(t: Array) -> Array:
    """NumPy's sine is several times slower for a large angle."""
    return np.sin(np.pi * (t - 2 * np.round(t / 2)))


def _traced(t: Array) -> Array:
    """XLA vectorises this polynomial, and not its own float64 sine."""
    t = t - 2 * jnp.floor(t / 2 + 0.25)
    t = jnp.where(t > 0.5, 1 - t, t)  # a minimum would lose the curvature at a crest
    total = 0.0
    for coefficient in reversed(_SINE):
        total = total * (t * t) + coefficient
    return t * total


sin_pi: Callable[[Array], Array] = either(_on_host, _traced)
