"""The family of transforms from which `krige` picks one to undo the data's skew."""

import dataclasses
from typing import ClassVar, final

import numpy as np

from tfield_jax.core.parameters import Domain, converted, parameter
from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array, Real
from tfield_jax.numerics.backend import as_real, xp


@final
class Warp(Transform):
    """A shifted Box-Cox transform within the data's range, with tame tails beyond it.

    Within, z = m + ((1 + κ·(y − m))^λ − 1)/(λκ), where m is the median and λ = 1 − curve. So the
    warp keeps the data's units near the median, and a shift of the data shifts it alike.

    Beyond, it goes on with its last slope, and so maps onto the whole line. On the side of the
    long tail that slope may then grow again, which keeps a distant bound near the data.

    Attributes:
        skew: The log of the slope at the smallest value over that at the largest. It sets κ. It is
            0 for no warp, and positive for a long upper tail.
        curve: 1 is a shifted logarithm, and ½ a shifted square root.
        anchors: The smallest value, one just above it, the median, one just below the largest
            value, and the largest.
        reach: How far the curve goes on beyond the long tail's last value, in ranges of the data.
        firmness: The share of the lost slope that the long tail regains in each range.
    """

    keeps_moments: ClassVar[bool] = True

    skew: Real = parameter(Domain(starts=(-2.5, 2.5), limits=(-20, 20)), default=0.0)
    curve: Real = parameter(Domain(log=True, starts=(0.55, 1.3), limits=(0.3, 5)), default=0.85)
    _: dataclasses.KW_ONLY
    anchors: Real = converted(as_real)
    reach: Real = converted(as_real, default=0.0)
    firmness: Real = converted(as_real, default=0.0)

    @classmethod
    def spanning(cls, values: Array, median: float) -> "Warp":
        """No warp as yet, for values that are not all equal."""
        distinct = np.unique(values)
        low, high = distinct[0], distinct[-1]
        inner = low + (distinct[1] - low) / 4, high - (high - distinct[-2]) / 4
        return cls(anchors=[low, inner[0], median, inner[1], high])

    def forward(self, y: Array) -> Array:
        finite = xp.where(xp.isinf(y), self.anchors[2], y)
        inside = xp.clip(finite, *self._knots)
        z, log_slope = self._curved(inside)
        slope, beyond = xp.exp(log_slope), finite - inside
        z += slope * beyond * (1 + self._stiffening(slope) * xp.abs(beyond) / 2)
        return xp.where(xp.isinf(y), y, z)

    def inverse(self, z: Array) -> Array:
        median, (ends, log_slopes) = self.anchors[2], self._curved(self._knots)
        finite = xp.where(xp.isinf(z), median, z)
        inside, power = xp.clip(finite, *ends), 1 - self.curve
        step = self._rate * (inside - median)
        shrinkage = _log1p_ratio(xp.maximum(power * step, xp.finfo(step.dtype).eps - 1))
        y = median + (inside - median) * shrinkage * _expm1_ratio(step * shrinkage)
        slope = xp.where(finite > median, *xp.exp(log_slopes[::-1]))
        straight = (finite - inside) / slope
        y += 2 * straight / (1 + xp.sqrt(1 + 2 * self._stiffening(slope) * xp.abs(straight)))
        return xp.where(xp.isinf(z), z, y)

    def log_derivative(self, y: Array) -> Array:
        inside = xp.clip(y, *self._knots)
        log_slope = self._curved(inside)[1]
        return log_slope + xp.log1p(self._stiffening(xp.exp(log_slope)) * xp.abs(y - inside))

    def log_jacobian(self, y: Array) -> Array:
        """Taken just inside the extremes, where an ever steeper warp would gain without limit."""
        return self._curved(xp.clip(y, self.anchors[1], self.anchors[3]))[1]

    @property
    def bends(self) -> tuple[Array, ...]:
        return tuple(self._curved(self._knots)[0])

    @property
    def long_tail(self) -> Array:
        """The warped median, and the warped last value of the long tail."""
        last = xp.where(self.skew > 0, self.anchors[4], self.anchors[0])
        return self.forward(xp.stack([self.anchors[2], last]))

    @property
    def _knots(self) -> Array:
        low, high = self.anchors[0], self.anchors[4]
        extra = self.reach * (high - low)
        return xp.stack([low - extra * (self.skew < 0), high + extra * (self.skew > 0)])

    @property
    def _rate(self) -> Array:
        """κ."""
        low, _, median, _, high = self.anchors
        growth = xp.expm1(self.skew / self.curve)
        return growth / (high - median + xp.exp(self.skew / self.curve) * (median - low))

    def _curved(self, y: Array) -> tuple[Array, Array]:
        """z and log z′ between the knots."""
        low, _, median, _, high = self.anchors
        step, ratio = self._rate * (y - median), xp.exp(self.skew / self.curve)
        # 1 + step, as a ratio of sums that do not cancel at the steep end.
        base = (high - y + ratio * (y - low)) / (high - median + ratio * (median - low))
        steep = step < -0.5
        shrinkage = xp.where(
            steep,
            xp.log(xp.where(steep, base, 1)) / xp.where(steep, step, 1),
            _log1p_ratio(xp.where(steep, 0, step)),
        )
        log_base = step * shrinkage
        z = median + (y - median) * shrinkage * _expm1_ratio((1 - self.curve) * log_base)
        return z, -self.curve * log_base

    def _stiffening(self, slope: Array) -> Array:
        return self.firmness * xp.maximum(1 - slope, 0) / (self.anchors[4] - self.anchors[0])


def _expm1_ratio(t: Array) -> Array:
    """(eᵗ − 1)/t, by its series near 0, where the quotient has no value and no gradient."""
    small = xp.abs(t) < 1e-4
    apart = xp.where(small, 1, t)
    return xp.where(small, 1 + t * (1 / 2 + t / 6), xp.expm1(apart) / apart)


def _log1p_ratio(t: Array) -> Array:
    """log(1 + t)/t, likewise."""
    small = xp.abs(t) < 1e-4
    apart = xp.where(small, 1, t)
    return xp.where(small, 1 - t * (1 / 2 - t / 3), xp.log1p(apart) / apart)
