"""The next runs that would narrow a failure risk most.

To first order the risk is a linear functional a′Y of the field, where aᵢ is point i's share of the
inputs times the density of Yᵢ at the limit. A run at j then removes (Ca)ⱼ²/(Cⱼⱼ + noise) from its
variance, whatever the run's result. So runs can be chosen one after another, with no refit.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from tfield_jax.numerics.arrays import Array, Scalar

_VOTES = 12  # shared among the members of an averaged posterior, by weight
_MOST_CANDIDATES = 1024


def voters(weights: Array, votes: int = _VOTES) -> list[tuple[int, int]]:
    """The members that have a say, and how many votes each has."""
    chosen = np.searchsorted(np.cumsum(weights), (np.arange(votes) + 0.5) / votes)
    return list(zip(*np.unique(chosen, return_counts=True), strict=True))


def propose_runs(
    plans_at: Callable[[Array, Array], list[tuple[float, "Plan"]]],
    candidates: Array,
    points: Array,
    mass: Array,
    runs: int,
) -> Array:
    """Which `candidates` to run. Each lies at one of the `points` and stands for a share `mass`."""
    if runs == 0:
        return np.zeros(0, int)
    kept = np.arange(0, len(mass), -(-len(mass) // _MOST_CANDIDATES))
    kept = kept[np.unique(points[kept], axis=0, return_index=True)[1]]
    votes, plans = zip(*plans_at(candidates[kept], mass[kept]), strict=True)
    chosen: list[int] = []
    for _ in range(min(runs, len(kept))):
        gains = np.array(votes) @ np.array([plan.gains() for plan in plans])
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        for plan in plans:
            plan.add(chosen[-1])
    return kept[chosen]


@dataclass
class Plan:
    """What one member would still not know after the runs so far: C − learnt′·learnt."""

    covariance: Array
    learnt: Array
    with_risk: Array  # Ca
    variances: Array  # of a run's result
    noise: float

    @classmethod
    def of(cls, covariance: Array, influence: Array, variance: Scalar, nugget: Scalar) -> Self:
        """`influence` is a. A run's noise is `nugget` times the field's own `variance`."""
        noise = float(variance * (nugget + 100 * np.finfo(covariance.dtype).eps))
        learnt = np.zeros((0, len(influence)))
        return cls(covariance, learnt, covariance @ influence, covariance.diagonal() + noise, noise)

    def gains(self) -> Array:
        return self.with_risk**2 / self.variances

    def add(self, run: int) -> None:
        sd = np.sqrt(self.variances[run])
        news = (self.covariance[run] - self.learnt[:, run] @ self.learnt) / sd
        self.learnt = np.vstack([self.learnt, news])
        self.with_risk = self.with_risk - news * self.with_risk[run] / sd
        self.variances = np.maximum(self.variances - news**2, self.noise)
