"""How a state (whitened knot values, then the time effect) moves from one time to another."""

from typing import NamedTuple

import numpy as np

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import take, xp
from tfield_jax.numerics.linalg import safe_sqrt


class Bridge(NamedTuple):
    """A state, as the weighted states at the known times around it plus an innovation."""

    before_weight: Array
    after_weight: Array
    variance: Array  # where w = 1

    def variance_given(self, w: Array) -> Array:
        """One row for each w, which scales the field's innovation and not the time effect's."""
        is_field = np.arange(len(self.variance)) < len(self.variance) - 1
        return self.variance * xp.where(is_field, w[:, None], 1)


class Dynamics(NamedTuple):
    """Over a gap of Δ steps the field decays by φ^Δ, and gains (1 − φ^2Δ)/(1 − φ²) innovations."""

    knots: int
    first_time: Array
    time_step: Array
    scale: Array
    autocorrelation: Array | None
    walk_scale: Array | None

    def steps(self, time: Array) -> Array:
        return (time - self.first_time) / self.time_step

    def field(self, gaps: Array) -> tuple[Array, Array]:
        """The field's decay and its innovation's variance, over these numbers of steps."""
        phi = self.autocorrelation
        if phi is None:
            return 1.0 * (gaps == 0), self.scale**2 * (gaps > 0)
        decay = xp.abs(phi) ** gaps * xp.where(phi < 0, xp.cos(np.pi * gaps), 1)
        return decay, self.scale**2 * (1 - decay**2) / (1 - phi**2)

    def variance_at(self, time: Array) -> Array:
        """The field's variance where every w is 1."""
        return self.field(xp.abs(self.steps(time)) + 1)[1]

    def across(self, gaps: Array, walked: Array) -> tuple[Array, Array]:
        """Decay and variance of the whole state, where the walk takes `walked` steps."""
        walk = xp.ones_like(gaps), walked * (0 if self.walk_scale is None else self.walk_scale**2)
        decay, variance = (
            xp.column_stack([xp.tile(field[:, None], self.knots), last])
            for field, last in zip(self.field(gaps), walk, strict=True)
        )
        return decay, variance

    def along(self, times: Array) -> tuple[Array, Array]:
        """Decay and sd for a run of slices. The first has one innovation, and no time effect."""
        gaps = xp.nan_to_num(xp.diff(times) / self.time_step, nan=1)
        decay, variance = self.across(xp.append(1, gaps), xp.append(0, gaps))
        return decay, safe_sqrt(variance)

    def bridge(self, time: Array, before: Array, after: Array) -> Bridge:
        """Gaussian conditioning on the states at the times `before` and `after`. NaN is none."""
        gaps = xp.stack([time - before, after - time]) / self.time_step
        decay, variance = self.across(*[xp.nan_to_num(gaps, nan=1)] * 2)
        whole = decay[1] ** 2 * variance[0] + variance[1]
        gain = ~xp.isnan(after) * decay[1] * variance[0] / xp.where(whole > 0, whole, 1)
        left = 1 - gain * decay[1]
        between = xp.stack([left * decay[0], gain, left * variance[0]])
        backwards = xp.stack([0 * gain, decay[1], variance[1]])
        return Bridge(*xp.where(xp.isnan(before), backwards, between))


def neighbours(known: Array, time: Scalar) -> tuple[Array, Array]:
    """The positions and times of the last of the sorted `known` up to `time`, and of the next."""
    positions = xp.sum(known <= time) + np.array([-1, 0])
    return positions.clip(0, len(known) - 1), take(xp.append(known, np.nan), positions)
