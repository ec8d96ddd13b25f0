"""Quantiles of χ²/df and of the noncentral t, which are differentiable in all their arguments."""

import jax
import numpy as np
import scipy.special

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import either, is_concrete, special, stop_gradient, xp
from tfield_jax.numerics.quadrature import gauss_legendre
from tfield_jax.numerics.roots import find_root
from tfield_jax.numerics.student import finite_df

_LARGE_DF = 2e4  # beyond this, Wilson and Hilferty's cube is good to 1e-6
_NODES = 128


def mean_square_quantile(df: Scalar, score: Array) -> Array:
    """The quantile of χ²(df)/df at the probability Φ(score).

    A normal score thus gives a draw that moves smoothly with df, as a rejection sampler's does not.
    """
    df = finite_df(df)
    cube, large = _wilson_hilferty(df, score), df > _LARGE_DF
    if is_concrete(large) and large.all():
        return cube
    half = xp.where(large, 1.0, df / 2)
    return xp.where(large, cube, _gamma_quantile(half, score) / half)


def _wilson_hilferty(df: Array, score: Array) -> Array:
    return xp.maximum(1 - 2 / (9 * df) + score * xp.sqrt(2 / (9 * df)), 0.01) ** 3


@jax.jit
def _gamma_root(shape: Array, score: Array) -> Array:
    """Where the masses on either side of u = log(x/shape) have the odds of the score.

    A fixed rule integrates them: JAX's `gammainc` takes seconds to compile, and has no second
    derivative in its shape.
    """
    shape, score = xp.broadcast_arrays(shape, score)
    nodes, weights = gauss_legendre(64)
    root, log_odds = xp.sqrt(shape), xp.log(special.ndtr(score) / special.ndtr(-score))
    low, high = stop_gradient((-10 / root - 50 / shape, xp.log1p(10 / root + 50 / shape)))

    def excess(point: Array) -> tuple[Array, Array]:
        u = point / root
        reach = xp.stack([low - u, high - u])
        logs = u[..., None] + reach[..., None] * nodes
        masses = xp.abs(reach) * (xp.exp(shape[..., None] * (logs - xp.expm1(logs))) @ weights)
        slope = xp.exp(shape * (u - xp.expm1(u))) * xp.sum(1 / masses, axis=0) / root
        return xp.log(masses[0] / masses[1]) - log_odds, slope

    start = root * xp.log(_wilson_hilferty(2 * shape, score))
    return shape * xp.exp(find_root(excess, root * low, root * high, start=start) / root)


_gamma_quantile = either(
    lambda shape, score: scipy.special.gammaincinv(shape, scipy.special.ndtr(score)), _gamma_root
)


def noncentral_t_quantile(probability: Scalar, df: Array, mean: Array, sd: Array) -> Array:
    """The quantile of N(mean, sd²)/S, where S² is χ²(df)/df: `sd` times a noncentral t.

    Its cdf at q is the mean of Φ((q·S − mean)/sd). Over log S that is a bell times a step, which
    may be far narrower. So the trapezoid rule runs in t, where log S = centre + width·sinh t
    crowds the nodes at the step.
    """
    probability, df, mean, sd = xp.broadcast_arrays(probability, xp.minimum(df, 1e12), mean, sd)
    spread = xp.sqrt(sd**2 + mean**2 / (2 * df))
    side, tail = xp.where(probability < 0.5, 1, -1), xp.minimum(probability, 1 - probability)
    nodes = np.linspace(0, 1, _NODES).reshape(-1, *[1] * mean.ndim)

    def bell(logs: Array) -> Array:
        return xp.exp(df * (logs - xp.expm1(2 * logs) / 2))

    deviation = stop_gradient(2 * df) ** -0.5  # of log S
    low, high = -7 * deviation - 44 * deviation**2, xp.log1p(8 * deviation)
    area = xp.sum(bell(low + nodes * (high - low)), axis=0) * (high - low)

    def excess(point: Array) -> tuple[Array, Array]:
        shift, size = spread * xp.sinh(point), xp.maximum(xp.abs(mean), sd)
        step = xp.clip(xp.log(size / xp.maximum(xp.abs(mean + shift), 1e-6 * sd)), low, high)
        width = xp.minimum(sd / size, deviation)
        logs, spacing = stop_gradient(_crowded(nodes, low, high, step, width))
        weights, scores = spacing * bell(logs), (shift * xp.exp(logs) + mean * xp.expm1(logs)) / sd
        found = xp.sum(weights * special.ndtr(side * scores), axis=0)
        density = xp.sum(weights * xp.exp(logs - scores**2 / 2), axis=0) / (2 * np.pi) ** 0.5
        return side * xp.log(found / area / tail), density / found * spread / sd * xp.cosh(point)

    reach = xp.full_like(spread, 30.0)
    start = xp.arcsinh(special.ndtri(probability))
    return mean + spread * xp.sinh(find_root(excess, -reach, reach, start=start))


def _crowded(nodes: Array, low: Array, high: Array, centre: Array, width: Array) -> list[Array]:
    """Even nodes in [0, 1] mapped to [low, high], and the slope of that map."""
    first, last = xp.arcsinh((low - centre) / width), xp.arcsinh((high - centre) / width)
    angles = first + nodes * (last - first)
    return [centre + width * xp.sinh(angles), width * xp.cosh(angles) * (last - first)]
