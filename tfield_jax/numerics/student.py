"""The standard Student t: density, tails, quantile and CRPS, elementwise and broadcasting.

Concrete arguments are worked in NumPy and SciPy, which compile nothing. Traced ones are worked
in JAX and are differentiable to any order, in `df` too. `df=inf` is the normal distribution.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, unshared, xp
from tfield_jax.numerics.quadrature import half_line
from tfield_jax.numerics.roots import find_root

# Normal to rounding error, yet its square is finite in float32.
_NORMAL_DF = 1e18
_FAR, _FAR_TERMS = 10.0, 20  # from here on, a series of so many terms is exact to rounding error


def finite_df(df: Scalar) -> Array:
    """`df` with infinity replaced by a number that gives the same answers."""
    return xp.minimum(as_real(df), _NORMAL_DF)


def log_peak(df: Array) -> Array:
    """The log density at 0: log Γ((df+1)/2) − log Γ(df/2) − ½·log(π·df).

    The two log-gammas cancel for large df, so Stirling's series for their difference takes over.
    """
    df = finite_df(df)
    gammaln = backend.special.gammaln
    small, inverse = xp.where(df < 30, df, 30.0), 1 / xp.where(df < 30, 30.0, df)
    direct = gammaln((small + 1) / 2) - gammaln(small / 2) - xp.log(np.pi * small) / 2
    square = inverse**2
    series = -1 / 4 + square * (
        1 / 24 + square * (-1 / 20 + square * (17 / 112 - square * 31 / 36))
    )
    return xp.where(df < 30, direct, inverse * series - np.log(2 * np.pi) / 2)


def log_pdf(df: Scalar, z: Array) -> Array:
    """The log density: log_peak − (df+1)/2 · log(1 + z²/df)."""
    df = finite_df(df)
    return log_peak(df) - (df + 1) / 2 * _log1p_square(as_real(z) / df**0.5)


def cdf(df: Array, z: Array) -> Array:
    """P(T ≤ z), with full relative accuracy in the lower tail."""
    if is_concrete(df) and np.all(np.isinf(df)):
        return backend.special.ndtr(as_real(z) + np.zeros(np.shape(df)))
    if is_concrete(df, z):
        # SciPy loses digits close to 0, where the density is flat to rounding error.
        near = 0.5 + np.exp(log_peak(df)) * np.clip(z, -1, 1)
        return np.where(np.abs(z) < 1e-6, near, special.stdtr(finite_df(df), z))
    return _traced_cdf(as_real(df), as_real(z))


def sf(df: Array, z: Array) -> Array:
    """P(T > z), with full relative accuracy in the upper tail."""
    return cdf(df, -as_real(z))


def log_cdf(df: Scalar, z: Array) -> Array:
    """log P(T ≤ z), finite even where the probability underflows."""
    log_tail = _log_tail(finite_df(df), xp.where(z < 0, -z, z))
    return xp.where(z < 0, log_tail, xp.log1p(-xp.exp(log_tail)))


def quantile(df: Array, probability: Array) -> Array:
    """The z with P(T ≤ z) = probability."""
    df, probability = finite_df(df), as_real(probability)
    if is_concrete(df, probability):
        with np.errstate(all="ignore"), jax.core.eval_context():
            return _quantile(df, probability)
    return _traced_quantile(df, probability)


def quantile_bounds(df: Array, tail: Array) -> tuple[Array, Array, Array]:
    """Below, near and above the z ≤ 0 with P(T ≤ z) = tail, for a search that needs no more.

    Wallace showed that the normal score of z lies between √(df − ½) and √df times √log(1 + z²/df).
    That spares a program one search within another. On the host the quantile itself is as cheap.
    """
    if is_concrete(df, tail):
        if np.size(df) > 1 or np.size(tail) != 1:
            return (quantile(df, tail),) * 3
        return (np.full(np.broadcast(df, tail).shape, _one_quantile(df.item(), tail.item())),) * 3
    df, score = finite_df(df), backend.special.ndtri(tail)
    widest = xp.maximum(df - 0.5, xp.minimum(df, 1) ** 2 / 10)  # his bound ends at df = ½
    low, near, high = (
        _from_normal_score(df, 1.001**side * score / xp.sqrt(shrunk / df))
        for side, shrunk in [(1, widest), (0, (df + widest) / 2), (-1, df)]
    )
    return -low, -near, -high


@functools.lru_cache(maxsize=16)
def _one_quantile(df: float, tail: float) -> float:
    """A map asks for the same one in each of its blocks."""
    return float(quantile(np.asarray(df), np.asarray(tail)))


def _from_normal_score(df: Array, score: Array) -> Array:
    """The z ≥ 0 with df·log(1 + z²/df) = score², short of overflow."""
    exponent = score**2 / df
    return xp.sqrt(df * xp.expm1(xp.minimum(exponent, np.log(np.finfo(exponent.dtype).max) - 9)))


def crps(df: Array, z: Array) -> Array:
    """∫ (F(x) − 1{x ≥ z})² dx, in closed form. It is infinite for df ≤ ½."""
    given = finite_df(df)
    # The formula has a removable singularity at df = 1.
    df = xp.where(xp.abs(given - 1) < 1e-7, given + 3e-7, xp.where(given <= 0.5, 2.0, given))
    doubled = 2 * df - 1
    at_z = xp.exp(log_peak(df) - (df - 1) / 2 * _log1p_square(z / df**0.5))
    spread = xp.sqrt(df / doubled) * xp.exp(2 * log_peak(df) - log_peak(doubled))
    score = z * (2 * cdf(df, z) - 1) + 2 * df / (df - 1) * (at_z - spread)
    return xp.where(given <= 0.5, np.inf, score)


def log_improvement(df: Array, z: Array) -> Array:
    """log E[max(z − T, 0)] = log(z·F(z) + f(z)·(df + z²)/(df − 1)), for df > 1.

    Far below 0 the two terms cancel, and then underflow. There the sum is the second term times
    (1 + (df − 1)·s)/df, where s = t₁·(1 − t₂·(1 − …)) and tₖ = (2k − 1)·df/((df + 2k)·z²).
    """
    df, size = finite_df(df), xp.where(z < 0, -z, z)
    far = size > _FAR
    near, distant = xp.where(far, _FAR, size), xp.where(far, size, _FAR)
    log_second = log_peak(df) - xp.log1p(-1 / df) - (df - 1) / 2 * _log1p_square(size / df**0.5)
    series, inverse_square = 0.0, distant**-2
    for k in range(_FAR_TERMS, 0, -1):
        series = (2 * k - 1) / (1 + 2 * k / df) * inverse_square * (1 - series)
    first = near * sf(df, near) * xp.exp(-xp.where(far, 0, log_second))
    below = log_second + xp.log(xp.where(far, 1 / df + (1 - 1 / df) * series, 1 - first))
    return xp.where(z < 0, below, xp.log(xp.where(z < 0, 1, z) + xp.exp(below)))


def scale_draws(key: Array, df: Array, shape: tuple[int, ...]) -> Array:
    """Draws of √(df/χ²): the factor that turns normal draws into t draws."""
    normal = df > 1e12
    half = jnp.where(normal, 1.0, df / 2)
    log_gamma = jax.random.loggamma(key, half, shape)
    return jnp.where(normal, 1.0, jnp.exp((jnp.log(half) - log_gamma) / 2))


@functools.lru_cache(maxsize=8)
def tabulated(df: float) -> Callable[[Array], tuple[Array, Array]]:
    """A fast function z ↦ (cdf, density) for one df ≥ 2, the cdf to 1e-10 relative.

    It is a cubic Hermite spline of log cdf against asinh z. That curve is straight at both
    ends, so the end cells extend it.
    """
    half, per_unit = 8192, 512
    u = np.arange(-half, half + 1) / per_unit
    lower = np.concatenate([log_cdf(df, part) for part in np.array_split(np.sinh(u[:half]), 16)])
    value = np.r_[lower, -np.log(2), np.log1p(-np.exp(lower[::-1]))]
    slope = np.exp(np.minimum(log_pdf(df, np.sinh(u)) - value, 50)) * np.cosh(u) / per_unit
    # Far below underflow, the difference of logarithms above is rounding noise.
    value, slope = np.maximum(value, -740), np.where(value < -740, 0, slope)
    rise = np.diff(value)
    square, cube = 3 * rise - 2 * slope[:-1] - slope[1:], slope[:-1] + slope[1:] - 2 * rise
    square[[0, -1]] = cube[[0, -1]] = 0
    double = value[:-1], slope[:-1], square, cube
    single = tuple(part.astype(np.float32) for part in double)

    def cdf_and_pdf(z: Array) -> tuple[Array, Array]:
        largest = float(np.finfo(z.dtype).max) ** 0.49
        z = xp.minimum(xp.maximum(z, -largest), largest)
        root = xp.sqrt(1 + z * z)
        place = xp.copysign(xp.log(xp.abs(z) + root), z) * per_unit  # arcsinh itself is slower
        start = xp.minimum(xp.maximum(xp.floor(place), -half), half - 1)
        offset, cell = place - start, start.astype(int) + half
        table = single if z.dtype == np.float32 else double
        at_start, linear, second, third = (
            xp.take(part, cell, mode="clip") for part in unshared(table)
        )
        third = third * offset
        second = second + third
        first = linear + second * offset
        probability = xp.exp(xp.minimum(at_start + first * offset, 0))
        derivative = first + (second + third) * offset
        return probability, probability * derivative * (per_unit / root)

    return cdf_and_pdf


def _log1p_square(x: Array) -> Array:
    """log(1 + x²), without overflow."""
    huge = xp.abs(x) > 1e9
    far = 2 * xp.log(xp.abs(xp.where(huge, x, 1.0)))
    return xp.where(huge, far, xp.log1p(xp.where(huge, 0.0, x) ** 2))


def _log_tail(df: Array, z: Array) -> Array:
    """log P(T > z) for z ≥ 0.

    With z = √df·sinh u the density is proportional to cosh(u)^−df: smooth through 0, and falling
    exponentially for every df. One fixed rule integrates it, once scaled to its rate of decay.
    """
    infinite = xp.isinf(z)
    ratio = xp.where(infinite, 1.0, z) / df**0.5
    log_cosh, capped = _log1p_square(ratio) / 2, xp.minimum(ratio, 1e9)
    tanh = capped / xp.sqrt(1 + capped**2)
    reach = 1 / (df * tanh + df / xp.sqrt(1 + df))
    nodes, weights = half_line()
    step = reach[..., None] * nodes
    # cosh(u + step)/cosh(u), free of cancellation; past 20 its logarithm is linear in the step.
    near = xp.minimum(step, 20.0)
    grown = xp.expm1(near)
    excess = grown * (grown + tanh[..., None] * (2 + grown)) / (2 + 2 * grown)
    decay = xp.exp(-xp.asarray(df)[..., None] * (xp.log1p(excess) + (step - near)))
    integral = reach * df**0.5 * xp.sum(decay * weights, axis=-1)
    return xp.where(infinite, -np.inf, log_peak(df) - df * log_cosh + xp.log(integral))


@jax.jit
def _traced_cdf(df: Array, z: Array) -> Array:
    tail = jnp.exp(jax.checkpoint(_log_tail)(finite_df(df), jnp.where(z < 0, -z, z)))
    return jnp.where(z < 0, tail, 1 - tail)


def _quantile(df: Array, probability: Array) -> Array:
    tail = xp.minimum(probability, 1 - probability)
    central = tail > 0.499
    size = _tail_quantile(df, xp.where(central | (tail == 0), 0.25, tail))
    size = xp.where(tail == 0, np.inf, size)
    # Near the median a root of the tail has only absolute accuracy; the series keeps it relative.
    linear = (probability - 0.5) / xp.exp(log_peak(df))
    series = 1 + (1 + 1 / df) * linear**2 * (1 / 6 + (7 + 1 / df) / 120 * linear**2)
    return xp.where(central, linear * series, xp.where(probability < 0.5, -size, size))


_traced_quantile = jax.jit(_quantile)


def _tail_quantile(df: Array, tail: Array) -> Array:
    """The z > 0 with P(T > z) = tail, sought as u = asinh z, in which log tail is near linear."""
    df, tail = xp.broadcast_arrays(df, tail)
    on_host = is_concrete(df, tail)
    largest = float(np.log(xp.finfo(tail.dtype).max)) - 1

    def excess(u: Array) -> tuple[Array, Array]:
        z = xp.sinh(u)
        log_tail = np.log(special.stdtr(df, -z)) if on_host else _log_tail(df, z)
        return xp.log(tail) - log_tail, xp.exp(log_pdf(df, z) - log_tail) * xp.cosh(u)

    if on_host:
        start = np.nan_to_num(np.arcsinh(np.abs(special.stdtrit(df, tail))))
    else:
        # Wallace's approximation: df·log(1 + z²/df) is close to a squared normal deviate.
        normal = jax.scipy.special.ndtri(tail) * (8 * df + 3) / (8 * df + 1)
        start = jnp.arcsinh(_from_normal_score(df, normal))
    return xp.sinh(find_root(excess, xp.zeros_like(tail), xp.full_like(tail, largest), start=start))
