"""How a state (whitened knot values, then the time effect) moves from one time to another."""

from typing import NamedTuple

import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp


class Bridge(NamedTuple):
    """An unseen time's state: weighted states at two known times, plus an innovation."""

    before: int
    after: int
    before_weight: Array
    after_weight: Array
    variance: Array  # where w = 1

    def variance_given(self, w: Array) -> Array:
        """One row for each w, which scales the field's innovation and not the time effect's."""
        is_field = np.arange(len(self.variance)) < len(self.variance) - 1
        return self.variance * np.where(is_field, w[:, None], 1)


class Dynamics(NamedTuple):
    """Over a gap of Δ steps the field decays by φ^Δ, and gains (1 − φ^2Δ)/(1 − φ²) innovations."""

    knots: int
    scale: Array
    autocorrelation: Array | None
    walk_scale: Array | None

    def field(self, gaps: Array) -> tuple[Array, Array]:
        """The field's decay and its innovation's scale."""
        phi = self.autocorrelation
        if phi is None:
            return xp.zeros_like(gaps), self.scale * xp.ones_like(gaps)
        decay = xp.abs(phi) ** gaps * xp.where(phi < 0, xp.cos(np.pi * gaps), 1)
        return decay, self.scale * xp.sqrt((1 - decay**2) / (1 - phi**2))

    def variance_at(self, steps: Array) -> Array:
        """The field's variance where every w is 1, this many steps from the first slice."""
        return self.field(abs(steps) + 1)[1] ** 2

    def across(self, gaps: Array, walked: Array | None = None) -> tuple[Array, Array]:
        """Decay and spread of the whole state. The walk takes `walked` steps, if that differs."""
        walk_scale = 0.0 if self.walk_scale is None else self.walk_scale
        walk = xp.ones_like(gaps), walk_scale * xp.sqrt(gaps if walked is None else walked)
        decay, spread = (
            xp.column_stack([xp.tile(field[:, None], self.knots), last])
            for field, last in zip(self.field(gaps), walk, strict=True)
        )
        return decay, spread

    def along(self, steps: Array) -> tuple[Array, Array]:
        """The same for a run of slices. The first has one innovation, and a time effect of 0."""
        return self.across(xp.diff(steps, prepend=steps[0] - 1), xp.diff(steps, prepend=steps[0]))

    def bridge(self, known: Array, step: float) -> Bridge:
        """The state at `step` given those at the sorted `known` steps: Gaussian conditioning."""
        after = int(np.searchsorted(known, step))
        if after in (0, len(known)):
            end = max(after - 1, 0)
            (decay,), (spread,) = self.across(np.abs([step - known[end]]))
            return Bridge(end, end, decay, 0 * decay, spread**2)
        decay, spread = self.across(np.diff([known[after - 1], step, known[after]]))
        whole = (decay[1] * spread[0]) ** 2 + spread[1] ** 2
        gain = decay[1] * spread[0] ** 2 / np.where(whole > 0, whole, 1)
        left = 1 - gain * decay[1]
        return Bridge(after - 1, after, left * decay[0], gain, left * spread[0] ** 2)
