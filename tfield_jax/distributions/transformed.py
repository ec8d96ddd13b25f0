"""A distribution that holds for a transform of the data, read in the data's units."""

from typing import Any, Self

import numpy as np

from tfield_jax.core.distribution import Distribution, describe
from tfield_jax.core.precision import precise
from tfield_jax.distributions.bounded import BoundedT
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.distributions.student import StudentT
from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, is_concrete, xp
from tfield_jax.numerics.quadrature import gauss_legendre, integrate

_CRPS_TAIL = 1e-3


class Transformed(Distribution):
    """The law of Y, where `transform.forward(Y)` follows `base`.

    Quantiles and probabilities carry over exactly. There is no `mean` or `sd`: a log-t variable
    has neither. Use `median` and `interval`. At a floor or a ceiling, `log_prob` is the log of the
    probability that lies there.
    """

    base: Distribution
    transform: Transform

    def __repr__(self) -> str:
        return describe(self, "base", "transform")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def __getitem__(self, index: Any) -> Self:
        return type(self)(self.base[index], self.transform.at(index))

    @property
    @precise
    def median(self) -> Array:
        return self.transform.inverse(self.base.median)

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        value = as_real(value)
        outside = xp.isinf(self.transform.forward(value))
        inside = xp.where(outside, self.transform.inverse(as_real(0.0)), value)
        density = self.base.log_prob(self.transform.forward(inside))
        density = xp.where(outside, -np.inf, density + self.transform.log_derivative(inside))
        if not self._is_clipped:
            return density
        floor, ceiling = self.transform.limits
        mass = xp.maximum(self.mass(value), xp.finfo(density.dtype).tiny)
        return xp.where(~outside & ((value == floor) | (value == ceiling)), xp.log(mass), density)

    @precise
    def mass(self, value: ArrayLike) -> Array:
        if not self._is_clipped:
            return super().mass(value)
        value, (floor, ceiling) = as_real(value), self.transform.limits
        z = self.transform.forward(value)
        return (value == floor) * self.base.cdf(z) + (value == ceiling) * self.base.sf(z)

    @precise
    def cdf(self, value: ArrayLike) -> Array:
        return self.base.cdf(self.transform.threshold(as_real(value)))

    @precise
    def sf(self, value: ArrayLike) -> Array:
        return self.base.sf(self.transform.threshold(as_real(value)))

    @property
    def _is_clipped(self) -> bool:
        return not is_concrete(self.transform.limits) or any(
            np.isfinite(limit).any() for limit in self.transform.limits
        )

    @precise
    def quantile(self, probability: ArrayLike) -> Array:
        return self.transform.inverse(self.base.quantile(probability))

    @precise
    def crps(self, value: ArrayLike) -> Array:
        """The CRPS in the data's units, of this law held between its 0.1% and 99.9% quantiles.

        A log-t's own CRPS is infinite, like its mean, through values far beyond any data. For
        lighter tails the cut changes the score by about a millionth of the spread.
        """
        value = as_real(value)
        end = np.log(1 / _CRPS_TAIL - 1)
        at_value = xp.clip(self.cdf(value), _CRPS_TAIL, 1 - _CRPS_TAIL)
        kink = xp.nan_to_num(xp.log(at_value / (1 - at_value)))

        def pinball(probability: Array, weight: Array) -> Array:
            miss = self.quantile(probability) - value
            return 2 * weight * miss * ((miss > 0) - probability)

        def both_sides(fraction: Array) -> Array:
            """The quantile score is integrated over log odds, on each side of its kink."""
            total = 0 * kink * fraction
            for length in (-end - kink, end - kink):
                probability = 1 / (1 + xp.exp(-kink - fraction * length))
                total += pinball(probability, xp.abs(length) * probability * (1 - probability))
            return total

        def held_at(probability: float, middle: float) -> Array:
            miss = self.quantile(probability) - value
            return 2 * _CRPS_TAIL * miss * ((miss > 0) - middle)

        ends = held_at(_CRPS_TAIL, _CRPS_TAIL / 2) + held_at(1 - _CRPS_TAIL, 1 - _CRPS_TAIL / 2)
        return integrate(both_sides, *gauss_legendre(20), like=kink) + ends

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        return self.transform.inverse(self.base.sample(key, shape))

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        if transform is None and isinstance(self.base, StudentT | StudentTMixture | BoundedT):
            return self.base._log_improvement(best, side, self.transform)
        return super()._log_improvement(best, side, transform)
