"""How well predictive distributions met the values that they were not shown."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self, final

import numpy as np
from numpy.typing import ArrayLike

from tfield_jax.core.distribution import Distribution
from tfield_jax.numerics.arrays import Array


@final
@dataclass(frozen=True)
class Cases:
    """Held-out values, each beside its prediction and scores. All are in the data's units.

    `pit` is the predictive cdf at the observed value: uniform when the model is right. `place`
    holds each value's coordinates, or no columns if they are not known. `output` says which of a
    model's outputs each value is.
    """

    observed: np.ndarray
    median: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    pit: np.ndarray
    log_density: np.ndarray
    crps: np.ndarray
    place: np.ndarray = None  # type: ignore[assignment]
    output: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        if self.place is None:
            object.__setattr__(self, "place", np.zeros((len(self.observed), 0)))
        if self.output is None:
            object.__setattr__(self, "output", np.zeros(len(self.observed), int))

    @classmethod
    def of(cls, prediction: Distribution, observed: Array, level: float, seed: int = 0) -> Self:
        """Where the cdf takes a step, as at a count or a zero, the PIT is drawn from within it."""
        pit = prediction.cdf(observed)
        pit = pit - prediction.mass(observed) * np.random.default_rng(seed).uniform(size=pit.shape)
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

    def at(self, place: Array) -> Self:
        return replace(self, place=np.reshape(place, (len(self.observed), -1)))

    def of_output(self, output: int) -> Self:
        return replace(self, output=np.full(len(self.observed), output))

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
