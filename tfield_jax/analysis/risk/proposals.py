"""The next runs that would narrow a failure risk most.

To first order the risk is a linear functional a′Y of the field, where aᵢ is point i's share of the
inputs times the density of Yᵢ at the limit. A run at j then removes (Ca)ⱼ²/(Cⱼⱼ + noise) from its
variance, whatever the run's result. So runs can be chosen one after another, with no refit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from tfield_jax.analysis.risk.limit import FailureRegion
from tfield_jax.models.field import AnyFieldPosterior, FieldPosterior
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array

_VOTES = 12  # shared among the members of an averaged posterior, by weight
_MOST_CANDIDATES = 1024


def propose_runs(
    posterior: AnyFieldPosterior,
    targets: FieldTargets,
    mass: Array,
    limit: FailureRegion,
    runs: int,
) -> Array:
    """Which of the `targets` to run, where each stands for a share `mass` of the inputs."""
    if runs == 0:
        return np.zeros(0, int)
    kept = np.arange(0, len(mass), -(-len(mass) // _MOST_CANDIDATES))
    kept = kept[np.unique(targets.points[kept], axis=0, return_index=True)[1]]
    weights, members = zip(*posterior.members(), strict=True)
    voters = np.searchsorted(np.cumsum(weights), (np.arange(_VOTES) + 0.5) / _VOTES)
    indices, votes = np.unique(voters, return_counts=True)
    plans = [_Plan.of(members[i], targets.select(kept), mass[kept], limit) for i in indices]
    chosen: list[int] = []
    for _ in range(min(runs, len(kept))):
        gains = votes @ np.array([plan.gains() for plan in plans])
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
        for plan in plans:
            plan.add(chosen[-1])
    return kept[chosen]


@dataclass
class _Plan:
    """What one member would still not know after the runs so far: C − learnt′·learnt."""

    covariance: Array
    learnt: Array
    with_risk: Array  # Ca
    variances: Array  # of a run's result
    noise: float

    @classmethod
    def of(
        cls, member: FieldPosterior, targets: FieldTargets, mass: Array, limit: FailureRegion
    ) -> Self:
        joint = member.kriging.joint(targets, latent=True)
        covariance, influence = joint.scale_matrix, mass * limit.sensitivity(joint.marginals)
        rounding = 100 * np.finfo(covariance.dtype).eps
        noise = float(member.scale**2 * (member.kriging.noise + rounding))
        learnt = np.zeros((0, len(mass)))
        return cls(covariance, learnt, covariance @ influence, covariance.diagonal() + noise, noise)

    def gains(self) -> Array:
        return self.with_risk**2 / self.variances

    def add(self, run: int) -> None:
        sd = np.sqrt(self.variances[run])
        news = (self.covariance[run] - self.learnt[:, run] @ self.learnt) / sd
        self.learnt = np.vstack([self.learnt, news])
        self.with_risk = self.with_risk - news * self.with_risk[run] / sd
        self.variances = np.maximum(self.variances - news**2, self.noise)
