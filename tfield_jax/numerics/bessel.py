"""The Matérn correlation of any smoothness, for which JAX lacks the Bessel function K.

The correlation is E[exp(−z²/4G)] with G ~ Gamma(smoothness). That integral is taken once a call,
at a few hundred z, and each entry of a kernel matrix then costs one short polynomial.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from tfield_jax.numerics.arrays import ArrayLike

# The table: polynomials in log z, on equal panels. Above it the correlation is under 1e-100.
_FIRST, _LAST, _PANEL, _TERMS = -16.0, 6.0, 0.5, 12
_PANELS = round((_LAST - _FIRST) / _PANEL)
_CHEBYSHEV = np.polynomial.chebyshev.chebpts1(_TERMS)

_STEP = 0.08  # of the trapezoid rule in log G


def matern_correlation(smoothness: ArrayLike, z: ArrayLike) -> jax.Array:
    """2^(1−ν)/Γ(ν) · z^ν · K_ν(z), elementwise on z ≥ 0, for one smoothness ν up to 100."""
    return _compiled(jnp.asarray(smoothness, dtype=float), jnp.asarray(z, dtype=float))


def _table(smoothness: jax.Array) -> jax.Array:
    """Coefficients (terms, panels) of log(−log correlation), which is near linear at both ends."""
    log_z = _FIRST + _PANEL * (np.arange(_PANELS)[:, None] + (1 + _CHEBYSHEV) / 2)
    log_g = np.arange(-38.0, 6.5, _STEP)
    log_ratio = log_g - jnp.log(smoothness)
    weights = jnp.exp(smoothness * (log_ratio - jnp.expm1(log_ratio)))
    # Left of the first node the weights form a geometric series, and exp(−z²/4G) is 0.
    remainder = weights[0] / jnp.expm1(smoothness * _STEP)
    total = weights.sum() + remainder
    exponent = -jnp.outer(np.exp(2 * log_z), np.exp(-log_g) / 4).reshape(_PANELS, _TERMS, -1)
    correlation = jnp.exp(exponent) @ weights / total
    complement = (remainder - jnp.expm1(exponent) @ weights) / total
    floor = jnp.finfo(correlation.dtype).tiny ** 0.5
    minus_log = jnp.where(
        complement < 0.5,
        -jnp.log1p(-jnp.minimum(complement, 0.5)),
        -jnp.log(jnp.clip(correlation, floor, 0.6)),
    )
    # Two steps, through Chebyshev coefficients: their product would lose three digits.
    to_chebyshev, to_powers = _interpolation_matrices()
    middle = minus_log[:, _TERMS // 2]
    chebyshev = to_chebyshev @ jnp.log(minus_log / middle[:, None]).T
    return jnp.dot(to_powers, chebyshev).at[0].add(jnp.log(middle))


def _interpolation_matrices() -> tuple[np.ndarray, np.ndarray]:
    chebyshev = np.polynomial.chebyshev
    powers = [np.pad(chebyshev.cheb2poly(row), (0, _TERMS))[:_TERMS] for row in np.eye(_TERMS)]
    return np.linalg.inv(chebyshev.chebvander(_CHEBYSHEV, _TERMS - 1)), np.transpose(powers)


def _look_up(table: jax.Array, smoothness: jax.Array, z: jax.Array) -> jax.Array:
    # The stand-in is tiny, as XLA may round z to 0 in one of its two tests and not in the other.
    log_z = jnp.log(jnp.where(z == 0, 1e-18, z))
    position = (jnp.clip(log_z, _FIRST, _LAST) - _FIRST) / _PANEL
    panel = jnp.clip(position.astype(jnp.int32), 0, _PANELS - 1)
    offset = 2 * (position - panel) - 1
    polynomial = jnp.zeros_like(offset)
    for term in reversed(range(_TERMS)):
        polynomial = polynomial * offset + table[term].at[panel].get(mode="promise_in_bounds")
    minus_log = jnp.exp(polynomial)
    # Below the table, 1 − correlation follows its leading power of z.
    shrink = jnp.exp(2 * jnp.minimum(smoothness, 1) * jnp.minimum(log_z - _FIRST, 0))
    at_first = -jnp.expm1(-jnp.exp(table[:, 0] @ (-1.0) ** np.arange(_TERMS)))
    correlation = jnp.where(log_z < _FIRST, 1 - at_first * shrink, jnp.exp(-minus_log))
    return jnp.where(z == 0, 1.0, jnp.where(log_z > _LAST, 0.0, correlation))


@jax.custom_jvp
def _correlation(smoothness: jax.Array, z: jax.Array) -> jax.Array:
    return _look_up(_table(smoothness), smoothness, z)


def _correlation_jvp(
    primals: tuple[jax.Array, jax.Array], tangents: tuple[jax.Array, jax.Array]
) -> Any:
    """Both partial derivatives elementwise: reverse mode would scatter into the table."""
    (smoothness, z), (smoothness_change, z_change) = primals, tangents
    value, change = _correlation(smoothness, z), jnp.zeros_like(z)
    if not isinstance(z_change, SymbolicZero):
        along_z = functools.partial(_look_up, _table(smoothness), smoothness)
        change += z_change * jax.jvp(along_z, (z,), (jnp.ones_like(z),))[1]
    if not isinstance(smoothness_change, SymbolicZero):
        one = jnp.ones_like(smoothness)
        slope = jax.jvp(lambda v: _look_up(_table(v), v, z), (smoothness,), (one,))[1]
        change += smoothness_change * slope
    return value, change


_correlation.defjvp(_correlation_jvp, symbolic_zeros=True)
_compiled = jax.jit(_correlation)
