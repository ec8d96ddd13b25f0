"""What a delta family predicts, given the laws of its two linear predictors."""

from collections.abc import Sequence
from typing import Any, Self, final

import numpy as np

from tfield_jax.core.distribution import Distribution, as_shape, checked_probability, describe
from tfield_jax.core.precision import precise
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots.families import Binomial
from tfield_jax.models.knots.response import Family
from tfield_jax.numerics.arrays import Array, ArrayLike, Key, Scalar
from tfield_jax.numerics.backend import as_real, special, take, xp
from tfield_jax.numerics.dispatch import normals
from tfield_jax.numerics.quadrature import gauss_hermite

_PIECES, _PIECE_SD = 7, 0.5
_PRESENCE_STREAM = 1


def observed(
    family: Family, links: Sequence[StudentTMixture], trials: Array, light_tails: Array
) -> Distribution:
    """The law of a new observation from any family, given that of each linear predictor."""
    law = family.observed(links[0], trials, light_tails)
    return Hurdle.of(links[1], law) if family.is_delta else law


def log_mean(positive: Scalar, presence: Array) -> Array:
    """The log of the expected value, from the two links."""
    return positive - xp.logaddexp(0, -presence)


def law_of_log_mean(positive: StudentTMixture, presence: StudentTMixture) -> StudentTMixture:
    """The two links are independent, and the log of the chance is nearly normal piece by piece.

    Its normal score is cut into overlapping pieces, over each of which it is taken as straight.
    """
    centres, masses = gauss_hermite(_PIECES)
    scores = np.sqrt(1 - _PIECE_SD**2) * centres + _PIECE_SD * np.array([[-1], [1]])
    low, high = log_mean(0.0, presence.quantile(special.ndtr(scores)[..., None]))[:, :, None]
    weights, normal = positive.components
    parts = (
        masses[:, None, None] * weights[None],
        (low + high) / 2 + normal.loc[None],
        xp.hypot((high - low) / 2, normal.scale[None]),
    )
    count = _PIECES * len(weights)
    weights, loc, scale = (part.reshape(count, part.shape[-1]) for part in parts)
    return StudentTMixture(weights, np.inf, loc, scale)


@final
class Hurdle(Distribution):
    """Zero, or else a value from `positive`. At zero, `log_prob` is the log of its probability."""

    log_odds: Array  # of a value above zero
    positive: Distribution

    @classmethod
    def of(cls, presence: StudentTMixture, positive: Distribution) -> Self:
        caught = Binomial().observed(presence, xp.ones(presence.shape), np.asarray(True))
        none, some = caught.log_prob(np.array([[0.0], [1.0]]))
        return cls(some - none, positive)

    def __repr__(self) -> str:
        return describe(self, "log_odds", "positive")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.positive.shape

    def __getitem__(self, index: Any) -> "Hurdle":
        return Hurdle(take(self.log_odds, index), self.positive[index])

    @property
    def _chances(self) -> tuple[Array, Array]:
        return special.expit(-self.log_odds), special.expit(self.log_odds)

    @property
    def mean(self) -> Array:
        return self._chances[1] * self.positive.mean

    @property
    def sd(self) -> Array:
        (none, some), (mean, sd) = self._chances, self.positive.moments
        return xp.sqrt(some * (sd**2 + none * mean**2))

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        value = as_real(value)
        zero = value == 0
        density = xp.where(zero, 0, self.positive.log_prob(xp.where(zero, 1, value)))
        with np.errstate(invalid="ignore"):
            return density - xp.logaddexp(0, xp.where(zero, self.log_odds, -self.log_odds))

    @precise
    def mass(self, value: ArrayLike) -> Array:
        return (as_real(value) == 0) * self._chances[0]

    @precise
    def cdf(self, value: ArrayLike) -> Array:
        none, some = self._chances
        return ((as_real(value) >= 0) * none + some * self.positive.cdf(value)).clip(max=1)

    @precise
    def sf(self, value: ArrayLike) -> Array:
        none, some = self._chances
        return ((as_real(value) < 0) * none + some * self.positive.sf(value)).clip(max=1)

    @precise
    def quantile(self, probability: ArrayLike) -> Array:
        probability, (none, some) = checked_probability(probability), self._chances
        above = probability > none
        among = xp.where(above, 1 - (1 - probability) / some, 0.5).clip(0, 1)
        found = self.positive.quantile(among)
        return xp.where(above, found, 0 * self.log_odds)

    @precise
    def crps(self, value: ArrayLike) -> Array:
        """From the positive part's own scores at `value` and at zero."""
        (none, some), value = self._chances, as_real(value)
        scores = self.positive.crps(value) - none * self.positive.crps(0.0)
        return none * xp.abs(value) + some * scores

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        chance = special.ndtr(normals(key, (*as_shape(shape), *self.shape), _PRESENCE_STREAM))
        return xp.where(
            chance < self._chances[1], self.positive.sample(key, shape), 0 * self.log_odds
        )
