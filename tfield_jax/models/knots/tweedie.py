"""The Tweedie family: a Poisson number of clumps, each of a gamma size."""

from typing import ClassVar, final

import numpy as np
from scipy.special import gammaincinv

from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots.compound import LEAST_SCALE, Links, SkewedFamily, averaged_log_prob
from tfield_jax.models.knots.response import NO_NOISE
from tfield_jax.numerics import log_f
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import either, is_concrete, special, stop_gradient, xp
from tfield_jax.numerics.counts import least_count
from tfield_jax.numerics.dispatch import apply_where
from tfield_jax.numerics.quadrature import gauss_legendre

_DENSITY_TERMS, _TERMS_BELOW_PEAK, _CDF_TERMS = 72, 30, 48
_LINK_NODES = 24
_FURTHEST_SCORE = 5.8  # a tail of 3e-9


@final
class Tweedie(SkewedFamily):
    """Values from 0, with mean μ = exp(link) and variance dispersion·μ^power.

    Args:
        power: Between 1, which is a multiple of a Poisson count, and 2, which is the gamma family.
        dispersion: The larger it is, the more values are zero.

    Example:
        >>> model = tj.KnotField(family=tj.families.Tweedie(power=1.6, dispersion=3))
    """

    power: Real = parameter(
        Domain(
            starts=(1.3, 1.7),
            limits=(1.02, 1.98),
            at_low="the values are nearly multiples of one size, so a count family suits them",
            at_high="zeros are too rare to shape the rest, so a gamma or delta family suits them",
        ),
        default=1.5,
    )
    dispersion: Real = parameter(
        Domain(log=True, starts=(0.3, 6), limits=(1e-7, 1e7), unit="dispersion", at_low=NO_NOISE),
        default=1.0,
    )

    support: ClassVar[str] = "values from 0"
    has_zeros: ClassVar[bool] = True
    predicts_from_mean: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if is_concrete(self.power) and not np.all((self.power > 1) & (self.power < 2)):
            raise InputError(f"power must lie strictly between 1 and 2, but is {self.power}.")

    @property
    def _shape(self) -> Array:
        """That of one clump's gamma law."""
        return (2 - self.power) / (self.power - 1)

    def _clumps(self, link: Scalar) -> Array:
        """Their expected number."""
        return xp.exp((2 - self.power) * link) / ((2 - self.power) * self.dispersion)

    def _rate(self, link: Scalar) -> Array:
        """That of one clump's gamma law."""
        return xp.exp((1 - self.power) * link) / ((self.power - 1) * self.dispersion)

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        return self.log_base(y) + self.log_kernel(y, link, trials)

    def log_kernel(self, y: Array, link: Array, trials: Array) -> Array:
        return -y * self._rate(link) - self._clumps(link)

    def log_base(self, y: Array) -> Array:
        """log(Σⱼ zʲ/(j!·Γ(jα))/y), the series of Dunn and Smyth (2005), summed about its peak.

        A wide peak is smooth, so every few terms give its sum to rounding, like a trapezoid rule.
        """
        log_y, shape = xp.log(xp.where(y > 0, y, 1))[..., None], self._shape
        log_z = shape * (log_y + xp.log(self._rate(0.0))) + xp.log(self._clumps(0.0))
        peak = stop_gradient(self._clumps(log_y))
        stride = xp.maximum(xp.floor(xp.sqrt(peak / stop_gradient(1 + shape)) / 2), 1)
        first = xp.maximum(xp.round(peak) - _TERMS_BELOW_PEAK * stride, 1)
        clumps = first + stride * np.arange(_DENSITY_TERMS).reshape((1,) * np.ndim(y) + (-1,))
        terms = clumps * log_z - special.gammaln(clumps + 1) - special.gammaln(clumps * shape)
        return xp.where(y > 0, special.logsumexp(terms + xp.log(stride) - log_y, axis=-1), 0)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        up, down = self.power - 1, 2 - self.power
        pull, push = up * y * self._rate(link), down * self._clumps(link)
        return pull - push, up * pull + down * push

    def start(self, y: Array, trials: Array) -> Array:
        usual = xp.mean(y)
        return xp.log(y + xp.where(usual > 0, usual, 1) / 10)

    def supports(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & xp.isfinite(y)

    def variance(self, mean: Array, trials: Array) -> Array:
        return self.dispersion * mean**self.power

    def at_scores(self, scores: Array, link: Array, trials: Array) -> Array:
        """A score picks the number of clumps, and its place within that step picks their sum."""
        chance, expected = stop_gradient((special.ndtr(scores), self._clumps(link)))

        def at_most(count: Array, expected: Array) -> Array:
            return log_f.cdf(np.inf, count + 1, xp.log((count + 1) / expected))

        def enough(count: Array, expected: Array, chance: Array) -> Array:
            return at_most(count, expected) >= chance

        guess = (expected + scores * xp.sqrt(expected)).clip(min=0.1)
        count = least_count(enough, (expected, chance), guess, 0.02 / xp.sqrt(guess), 1e15 + guess)
        some, rounding = count.clip(min=1), 4 * xp.finfo(chance.dtype).eps
        below, above = at_most(some - 1, expected), at_most(some, expected)
        place = ((chance - below) / (above - below).clip(min=rounding)).clip(rounding, 1 - rounding)
        return (count > 0) * _gamma_quantile(some * self._shape, place) / self._rate(link)

    def averaged_cdf(self, links: Links, y: Array, wanted: Array, upper: bool) -> Array:
        """By quadrature in the link's normal score, where the cdf given the link is not 0 or 1."""
        law = StudentTMixture(links.weights.T, np.inf, links.loc.T, links.scale.T + LEAST_SCALE)
        positive, limit = xp.where(y > 0, y, 1), special.ndtr(_FURTHEST_SCORE)
        reach = law.cdf(xp.log(positive)[None] + self._reach(positive))
        low, high = special.ndtri(stop_gradient(reach).clip(1 - limit, limit))
        low, high = low.clip(min=-_FURTHEST_SCORE), high.clip(max=_FURTHEST_SCORE)
        nodes, masses = gauss_legendre(_LINK_NODES)
        scores = low[None] + (high - low)[None] * nodes[:, None]
        chances = special.ndtr(scores).clip(max=1 - xp.finfo(scores.dtype).eps)
        given = self._cdf(positive[None], law.quantile(chances), upper)
        inside = (high - low) * (masses @ (given * xp.exp(-(scores**2) / 2))) / np.sqrt(2 * np.pi)
        zero = xp.exp(averaged_log_prob(self, links, xp.zeros_like(y)))
        at_zero = 1 - zero if upper else zero
        return xp.where(y > 0, inside + special.ndtr(-high if upper else low), at_zero)

    def _reach(self, y: Array) -> Array:
        """How far the link lies below and above log y when the cdf at y is all but 1 or 0.

        Chernoff bounds a tail by exp(−deviance/2), and Newton's method inverts that from outside.
        """
        goal = _FURTHEST_SCORE**2 / 2 * self.dispersion * y ** (self.power - 2)
        rise = xp.stack([self.power - 1, 2 - self.power])[:, None]
        fall, goal = 1 - rise, goal[None]
        far = xp.minimum(xp.log1p(rise * (goal + 1 / fall)) / rise, xp.sqrt(2 * goal / rise))
        for _ in range(3):
            up, down = xp.expm1(rise * far), xp.expm1(-fall * far)
            far = far - (up / rise + down / fall - goal) / (up - down)
        return far * np.array([[-1], [1]])

    def _cdf(self, y: Array, link: Array, upper: bool) -> Array:
        """A sum over the number of clumps: every one if they are few, or else evenly spaced."""
        expected = self._clumps(link)[..., None]
        sd = stop_gradient(xp.sqrt(expected))
        stride = xp.ceil((12 * sd + 6) / _CDF_TERMS)
        first = xp.floor(sd**2 - 6 * sd).clip(min=0)
        count = first + stride * np.arange(_CDF_TERMS).reshape(1, 1, -1)
        weights = special.softmax(count * xp.log(expected) - special.gammaln(count + 1), axis=-1)
        shape = count.clip(min=1) * self._shape
        excess = xp.log((y * self._rate(link))[..., None] / shape)

        def tail(shape: Array, excess: Array) -> Array:
            return log_f.cdf(np.inf, shape, -excess) if upper else log_f.cdf(shape, np.inf, excess)

        each = apply_where((count > 0) & (weights > 1e-10), tail, (shape, excess), float(not upper))
        return xp.sum(weights * each, axis=-1)


def _traced_gamma_quantile(shape: Array, chance: Array) -> Array:
    return shape * xp.exp(log_f.quantiles(shape, np.inf, special.ndtri(chance)[:, None])[:, 0])


_gamma_quantile = either(gammaincinv, _traced_gamma_quantile)
