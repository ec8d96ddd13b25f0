"""The law of log[(A/a)/(B/b)] for independent A ~ Gamma(a) and B ~ Gamma(b): the log of an F.

One of the shapes may be infinite, which leaves the log of a gamma variable. So this one law holds
the cdfs of the gamma, Poisson, negative binomial and binomial distributions.

JAX's incomplete beta function has no derivative in its shapes, its incomplete gamma function takes
√a steps, and neither has an inverse. A traced call therefore integrates the density by a fixed
rule. It needs a + b ≥ 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import either
from tfield_jax.numerics.quadrature import half_line
from tfield_jax.numerics.roots import find_root


def cdf(a: Scalar, b: Scalar, value: Array) -> Array:
    """P(T ≤ value). For P(T > value), swap the shapes and negate the value."""
    return either(_cdf_on_host, _cdf)(a, b, value)


def quantiles(a: Scalar, b: Scalar, scores: Array) -> Array:
    """T's quantiles at a vector of standard normal scores, which gives the result's last axis."""
    return either(_quantiles_on_host, _quantiles)(a, b, scores)


@np.errstate(over="ignore")
def _cdf_on_host(a: Array, b: Array, value: Array) -> Array:
    if np.isinf(b).all():
        return special.gammainc(a, a * np.exp(value))
    if np.isinf(a).all():
        return special.gammaincc(b, b * np.exp(-value))
    return special.betainc(a, b, special.expit(value + np.log(a / b)))


@np.errstate(divide="ignore")
def _quantiles_on_host(a: Array, b: Array, scores: Array) -> Array:
    shapes = np.stack(np.broadcast_arrays(a, b), axis=-1, dtype=float).view(complex)[..., 0]
    pairs, inverse = np.unique(shapes, return_inverse=True)  # inverses are slow, and counts repeat
    a, b, probability = pairs.real[:, None], pairs.imag[:, None], special.ndtr(np.asarray(scores))
    if np.isinf(b).all():
        return np.log(special.gammaincinv(a, probability) / a)[inverse]
    if np.isinf(a).all():
        return np.log(b / special.gammainccinv(b, probability))[inverse]
    return (special.logit(special.betaincinv(a, b, probability)) - np.log(a / b))[inverse]


@jax.jit
def _cdf(a: Array, b: Array, value: Array) -> Array:
    return jnp.exp(_log_cdf_and_density(*_standard(a, b), value * _curvature(a, b) ** 0.5)[0])


@jax.jit
def _quantiles(a: Array, b: Array, scores: Array) -> Array:
    """Newton's method on the log of the smaller tail, which is concave."""
    a, b = jnp.asarray(a)[..., None], jnp.asarray(b)[..., None]
    (curvature, log_ratio), side = _standard(a, b), jnp.where(scores > 0, -1, 1)
    goal, sd = jax.scipy.special.log_ndtr(side * scores), curvature**-0.5

    def excess(z: Array) -> tuple[Array, Array]:
        log_cdf, log_density = _log_cdf_and_density(curvature, side * log_ratio, z)
        return log_cdf - goal, jnp.exp(log_density - log_cdf)

    reach = (scores**2 + 4) * (1 + sd)
    start = -3 * jnp.log1p(jnp.abs(scores) * sd / 3) / sd  # Wilson and Hilferty's light tail
    return side * find_root(excess, -reach, reach, start=start) / _curvature(a, b) ** 0.5


def _curvature(a: Array, b: Array) -> Array:
    """That of the log density at its mode, 0."""
    return 1 / (1 / a + 1 / b)


def _standard(a: Array, b: Array) -> tuple[Array, Array]:
    """The curvature and log(a/b), held back where they no longer change the density's shape."""
    curvature = _curvature(a, b)
    eps = float(jnp.finfo(curvature.dtype).eps)
    most = -1.5 * float(np.log(eps))
    return jnp.minimum(curvature, 0.1 / eps), jnp.clip(jnp.log(a) - jnp.log(b), -most, most)


def _log_cdf_and_density(curvature: Array, log_ratio: Array, z: Array) -> tuple[Array, Array]:
    """Of Z = T·√curvature. The tail that is integrated is the one that leads from the middle."""
    p, q = jax.nn.sigmoid(log_ratio), jax.nn.sigmoid(-log_ratio)
    a, b, sd = curvature / q, curvature / p, curvature**-0.5
    at_mode = _stirling_error(a + b) - _stirling_error(a) - _stirling_error(b)

    def log_density(t: Array) -> Array:
        left, right = (jnp.expm1(jnp.minimum(rate * t, 80)) for rate in (-p, q))
        return at_mode - float(np.log(2 * np.pi)) / 2 - (a + b) * jnp.log1p(q * left + p * right)

    t = z * sd
    lower = t < jnp.log1p(1 / a) - jnp.log1p(1 / b)
    up, down = jax.nn.sigmoid(t + log_ratio), jax.nn.sigmoid(-t - log_ratio)
    slope = jnp.where(lower, 1, -1) * (a * down - b * up)
    rate = jnp.maximum(slope, 0) + jnp.sqrt((a + b) * up * down)
    width = jax.lax.stop_gradient(1 / jnp.minimum(rate, jnp.where(lower, a, b)))
    here = log_density(t)

    @jax.checkpoint
    def add(total: Array, node: Array) -> tuple[Array, None]:
        fall = log_density(t + jnp.where(lower, -width, width) * node[0]) - here
        return total + node[1] * jnp.exp(jnp.minimum(fall, 5)), None  # more is rounding error

    rule = np.column_stack(half_line(0.18 if here.dtype == np.float64 else 0.3))
    log_tail = here + jnp.log(jax.lax.scan(add, jnp.zeros_like(here), rule)[0] * width / sd)
    return jnp.where(lower, log_tail, jnp.log1p(-jnp.exp(jnp.where(lower, -1, log_tail)))), here


def _stirling_error(x: Array) -> Array:
    """log Γ(x) less Stirling's formula. For a large x, subtracting the two would leave nothing."""
    small, inverse = jnp.minimum(x, 11), 1 / jnp.maximum(x, 9)
    formula = (small - 0.5) * jnp.log(small) - small + float(np.log(2 * np.pi)) / 2
    series = inverse / 12 - inverse**3 / 360 + inverse**5 / 1260 - inverse**7 / 1680
    return jnp.where(x < 10, jax.scipy.special.gammaln(small) - formula, series)
