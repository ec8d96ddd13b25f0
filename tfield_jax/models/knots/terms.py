"""One linear predictor at given parameters, as the arrays that its likelihood is made from."""

import dataclasses
from typing import Self, final

import equinox as eqx
import numpy as np

from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.shared_effects import CoefficientPrior
from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp

LONGEST_STEP = 2.0  # in a link, or in log w
_LONGEST_MOVE = 15.0  # in a link that is only tried: any further, and its exponential may overflow


@final
class Terms(eqx.Module):
    """The model at given parameters: link = known + basis·state + shared·u + N(0, lost_variance).

    Rows are arranged in blocks, as `survey.Blocks` describes. The effects u are standard normal.
    But with a prior for `maximised`, the last of them are coefficients, and go to their best.
    """

    family: Family
    df: Array
    decay: Array  # (slices, knots + 1)
    spread: Array  # the same, where w = 1
    slice: Array  # (blocks,)
    included: Array  # (blocks, length), like all that follow
    y: Array
    trials: Array
    known: Array  # covariates and offset
    basis: Array  # with a last axis of knots + 1
    shared: Array  # with a last axis of effects
    lost_variance: Array | None
    independent: bool = eqx.field(static=True)  # no slice builds on the one before
    maximised: CoefficientPrior | None = None

    @property
    def shared_size(self) -> int:
        """How many of the effects u are standard normal."""
        return self.shared.shape[-1] - (0 if self.maximised is None else len(self.maximised.pull))

    def effect(self, states: Array, effects: Array) -> Array:
        own = (self.basis * backend.take(states, self.slice)[:, None]).sum(axis=-1)
        return own + self.shared @ effects if len(effects) else own

    def log_kernel(self, link: Array) -> Array:
        link = xp.where(self.included > 0, link, 0)  # a row with no weight may lie anywhere
        return (self.included * self.family.log_kernel(self.y, link, self.trials)).sum()

    def log_base(self) -> Array:
        return (self.included * self.family.log_base(self.y)).sum()

    def within_reach(self, link: Array, last: Array) -> Array:
        """Newton's method overshoots where the likelihood is flat, so a row may move only so far.

        Towards its own best it moves freely, and a zero's best is infinitely low.
        """
        best = self.family.start(self.y, self.trials)
        low, high = xp.minimum(last, best) - LONGEST_STEP, xp.maximum(last, best) + LONGEST_STEP
        low = xp.where(self.y == 0, -np.inf, low)
        high = xp.where(self.family.has_trials & (self.y == self.trials), np.inf, high)
        return xp.where(self.included > 0, xp.clip(link, low, high), best)

    def overstatement(self, link: Array, log_w: Array, moves: Array) -> Array:
        """By how much each slice's parabola about `link` overstates what its rows would gain.

        `moves` are of the field's innovations, in sds at `log_w`: a few for each slice.
        """
        moves = moves * (self.spread[:, :-1] * xp.exp(log_w / 2)[:, None])[:, None]
        moves = self.basis @ backend.take(xp.pad(moves, [(0, 0), (0, 0), (0, 1)]), self.slice).mT
        y, link, trials = (each[..., None] for each in (self.y, link, self.trials))
        score, weight = self.family.derivatives(y, link, trials)
        if self.lost_variance is not None:
            moves = moves / (1 + weight * self.lost_variance[..., None])
        moved = link + moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        gains = self.family.log_kernel(y, moved, trials) - self.family.log_kernel(y, link, trials)
        errors = self.included[..., None] * (moves * (score - weight * moves / 2) - gains)
        return backend.segment_sum(errors.sum(axis=1), self.slice, len(self.decay))

    def rescaled(self, states: Array, shared: Array) -> Self:
        """With the sd of each effect, of a state or shared, so many times larger."""
        spread, shared = self.spread * states[None], self.shared * shared[None, None]
        return dataclasses.replace(self, spread=spread, shared=shared)

    def with_columns(self, columns: Array, prior: CoefficientPrior | None = None) -> Self:
        shared = xp.concatenate([self.shared, columns], axis=-1)
        return dataclasses.replace(self, shared=shared, maximised=prior)
