"""The expected improvement of a transformed t, in the data's units, by quadrature."""

import itertools
from typing import Any

import numpy as np

from tfield_jax.core.improvement import finite_improvement, log_or_minus_infinity
from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete, stop_gradient, xp
from tfield_jax.numerics.quadrature import gauss_legendre, integrate

_NEGLIGIBLE = 40  # the integrand is followed until its logarithm has fallen by this much
_NODES, _FEWEST_NODES = 128, 16  # in all, and between two bends


def log_transformed_improvement(
    df: Array, loc: Array, scale: Array, transform: Transform, best: Array, side: int
) -> Array:
    """log E[max(side·(Y − best), 0)], where `transform.forward(Y)` is loc + side·scale·T.

    T is integrated from where Y passes `best` to where it meets a limit, whose own share is exact.
    The density is taken relative to its peak in that range, so nothing underflows.
    """
    with np.errstate(all="ignore"):
        growth = _growth(*stop_gradient((transform, loc, scale)), side)
        result = _log_improvement(df, loc, scale, transform, best, side, growth)
    heavy = (df <= 1.001 * growth) & xp.isfinite(df) & (scale > 0)
    return finite_improvement(heavy | (result == np.inf), result)


def _growth(transform: Transform, loc: Array, scale: Array, side: int) -> Array:
    """The power of T with which Y grows far out: 0 if it is bounded, and ∞ after a logarithm."""
    unit = side * (1 + xp.abs(loc) + scale)
    near, nearer, far = (transform.inverse(unit * reach) for reach in (1e6, 1e3, 1e9))
    rises = xp.abs(far - near), xp.abs(near - nearer)
    power = xp.log(rises[0] / xp.where(rises[1] > 0, rises[1], np.inf)) / np.log(1e3)
    return xp.where(xp.isinf(far), np.inf, xp.where(power > 0, power, 0))


def _log_improvement(
    df: Array, loc: Array, scale: Array, transform: Transform, best: Array, side: int, growth: Array
) -> Array:
    df, known = student.finite_df(df), scale == 0
    scale, precision = xp.where(known, 1, scale), np.finfo(xp.asarray(loc + best).dtype)
    huge = float(precision.max) ** 0.24
    floor, ceiling = map(as_real, transform.limits)
    limit, held = ceiling if side > 0 else floor, xp.clip(best, floor, ceiling)

    def standard(z: Array) -> Array:
        t = side * (xp.where(xp.isinf(z), 0, z) - loc) / scale
        return xp.clip(xp.where(xp.isinf(z), side * z, t), -huge, huge)

    def placed(y: Array, usable: Array) -> tuple[Array, Array]:
        """A stand-in for a `y` that would spoil the gradients, and where T then has that value."""
        usable = usable & xp.isfinite(transform.forward(stop_gradient(y)))
        inside = xp.where(usable, y, stop_gradient(transform.inverse(loc)))
        z = xp.where(usable, transform.forward(inside), stop_gradient(transform.forward(y)))
        return inside, standard(z)

    (at_start, start), (_, end) = placed(held, np.array(True)), placed(limit, xp.isfinite(limit))
    hopeless = start >= end
    start, end = xp.where(hopeless, 0, start), xp.where(hopeless, 1, end)
    peak = stop_gradient(xp.clip(0, start, end))
    width, reach = _width_and_reach(stop_gradient(df), peak, growth, huge)

    def angle(t: Array) -> Array:
        return xp.arcsinh(xp.arcsinh(xp.clip(t - peak, -reach, reach) / width))

    low, high = angle(start), angle(end)
    inner = [angle(t) for t in (peak, *map(standard, transform.bends))]
    inner = xp.sort(stop_gradient(xp.clip(xp.stack(xp.broadcast_arrays(*inner)), low, high)), 0)
    edges = [low, *inner, high]
    slope = xp.exp(-transform.log_derivative(at_start))
    rounding = 1e3 * precision.eps * (xp.abs(held) + slope * (xp.abs(loc) + scale * xp.abs(peak)))

    def weighted_gain(fraction: Array) -> Array:
        total: Any = 0.0
        for left, right in itertools.pairwise(edges):
            position = left + fraction * (right - left)
            step = width * xp.sinh(xp.sinh(position))
            stretch = (right - left) * width * xp.cosh(xp.sinh(position)) * xp.cosh(position)
            density = xp.exp(-(df + 1) / 2 * xp.log1p(step * (2 * peak + step) / (df + peak**2)))
            gain = side * (transform.inverse(loc + side * scale * (peak + step)) - held)
            tangent = slope * scale * (step + (peak - start))  # for where that difference cancels
            total += stretch * density * xp.where(tangent < rounding, tangent, gain)
        return total

    rule = gauss_legendre(max(_NODES // (len(inner) + 1), _FEWEST_NODES))
    area = integrate(weighted_gain, *rule, like=low)
    heaped = xp.where(end < huge, side * (xp.where(xp.isinf(limit), 0, limit) - held), 0)
    terms = [student.log_pdf(df, peak) + log_or_minus_infinity(xp.where(hopeless, 0, area))]
    if not is_concrete(limit) or np.isfinite(limit).any():
        chance = student.log_cdf(df, -xp.where(end < huge, end, 0))
        terms.append(chance + log_or_minus_infinity(xp.where(hopeless, 0, heaped)))
    terms.append(log_or_minus_infinity(side * (held - best)))
    certain = log_or_minus_infinity(side * (transform.inverse(loc) - best))
    result = xp.where(known, certain, log_sum(xp.stack(xp.broadcast_arrays(*terms))))
    return xp.where(xp.isnan(loc + scale + best), np.nan, result)


def _width_and_reach(df: Array, peak: Array, growth: Array, huge: float) -> tuple[Array, Array]:
    """How far from `peak` the density has fallen by about e, and the integrand to nothing."""
    size, square = xp.abs(peak), df + peak**2
    decay = xp.maximum(df - xp.minimum(growth, 1e3), 1e-3)
    rise = xp.minimum(square * xp.expm1(xp.minimum(2 * _NEGLIGIBLE / decay, 600)), huge**2)
    reach = rise / (xp.sqrt(rise + peak**2) + size)
    return square / (df + 1) / (size + xp.sqrt(df / (df + 1))), reach


def log_sum(logs: Array) -> Array:
    """log Σ exp along axis 0. Unlike `logsumexp`, its gradient is 0 where all terms are −∞."""
    largest = stop_gradient(logs.max(axis=0))
    largest = xp.where(xp.isinf(largest), 0, largest)
    return largest + log_or_minus_infinity(xp.exp(logs - largest).sum(axis=0))
