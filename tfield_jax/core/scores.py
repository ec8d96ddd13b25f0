"""How well predictive distributions met the values that they were not shown."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self, final

import numpy as np
from numpy.typing import ArrayLike

from tfield_jax.core.distribution import Distribution
from tfield_jax.numerics.arrays import Array


@final
@dataclass(frozen=True)
class Cases:
    """Held-out values, each beside its prediction and scores. All are in the data's units.

    `pit` is the predictive cdf at the observed value: uniform when the model is right.
    """

    observed: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pit: np.ndarray
    log_density: np.ndarray
    crps: np.ndarray

    @classmethod
    def of(cls, prediction: Distribution, observed: Array, level: float, seed: int = 0) -> Self:
        """A count's PIT is drawn from within the cdf's step, which keeps it uniform."""
        pit = prediction.cdf(observed)
        if getattr(prediction, "discrete", False):
            step = pit - prediction.cdf(observed - 1)
            pit = pit - step * np.random.default_rng(seed).uniform(size=np.shape(pit))
        columns = (
            observed,
            prediction.median,
            *prediction.interval(level),
            pit,
            prediction.log_prob(observed),
            prediction.crps(observed),
        )
        return cls(*(np.ravel(column) for column in np.broadcast_arrays(*columns)))

    @classmethod
    def joined(cls, parts: Sequence[tuple[np.ndarray, "Cases"]]) -> Self:
        """Merge (row numbers, cases) pairs, in the order of the row numbers."""
        order = np.argsort(np.concatenate([rows for rows, _ in parts]), kind="stable")
        columns = ([getattr(cases, field.name) for _, cases in parts] for field in fields(cls))
        return cls(*(np.concatenate(column)[order] for column in columns))

    @property
    def covered(self) -> np.ndarray:
        return (self.lower <= self.observed) & (self.observed <= self.upper)

    def select(self, rows: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))


def pinball(quantile: ArrayLike, observed: ArrayLike, probability: ArrayLike) -> np.ndarray:
    """The quantile score (p − 1{y < q})·(y − q), least on average at the true p-quantile."""
    excess = np.subtract(observed, quantile)
    return np.subtract(probability, excess < 0) * excess


def interval_score(
    lower: np.ndarray, upper: np.ndarray, observed: np.ndarray, level: float
) -> np.ndarray:
    """The width, plus 2/(1 − level) times the distance by which the interval misses."""
    miss = np.maximum(lower - observed, 0) + np.maximum(observed - upper, 0)
    return upper - lower + 2 * miss / (1 - level)
