"""Draws of a network's gaps, and whether the chains that made them agree."""

from typing import NamedTuple, Self

import numpy as np

from tfield_jax.core.errors import warn
from tfield_jax.core.progress import task
from tfield_jax.models.wishart.prior import Prior
from tfield_jax.models.wishart.sampler import GapSampler, first_chains
from tfield_jax.numerics.arrays import Array

GOOD_R_HAT = 1.1


class Effort(NamedTuple):
    """How hard to sample: more gaps need more draws, and a large network has a cap on the work."""

    chains: int
    thin: int
    draws: int

    @classmethod
    def of(cls, missing: Array) -> Self:
        odds = missing.mean() / (1 - missing.mean())
        draws = int(np.clip(min(50 * odds, 2e6 / missing.size), 16, 256))
        chains = 8 if draws >= 64 else 4
        return cls(chains, thin=1 + int(min(2 * odds, 2)), draws=draws)


class Diagnostics(NamedTuple):
    """Convergence of the sampler, judged on each site's mean and log variance.

    Attributes:
        r_hat: Gelman and Rubin's ratio, pooled over sites; near 1 when the chains agree.
        effective_draws: How many independent draws those kept are worth.
        draws: How many were kept.
    """

    r_hat: float
    effective_draws: float
    draws: int

    @property
    def converged(self) -> bool:
        return self.r_hat < GOOD_R_HAT

    def __str__(self) -> str:
        return f"{self.draws} draws, worth {self.effective_draws:.0f}; R-hat {self.r_hat:.2f}"


def impute(prior: Prior, records: Array, draws: int | None, seed: int) -> tuple[Array, Diagnostics]:
    """Draws of the gaps, as (draws, gaps). The run is lengthened until the chains agree."""
    missing, random = np.isnan(records), np.random.default_rng([seed, 0])
    effort, sampler = Effort.of(missing), GapSampler.of(prior, missing)
    kept = max(-(-(draws or max(2 * effort.draws, 64)) // effort.chains), 2)
    chains = first_chains(prior, records, effort.chains, random)
    for thin in max(effort.thin, 32 // kept) * np.array([1, 3, 9]):
        states: list[Array] = []
        with task("Sampling the gaps", kept + 10) as advance:
            for _ in range(kept + 10):  # the first ten are burn-in
                chains = sampler.run(chains, random, 1, thin)[0]
                states = [*states, chains][-kept:]
                advance(1)
        diagnostics = _diagnose(np.array(states), missing)
        if diagnostics.converged:
            break
    else:
        warn(
            f"The sampler of the gaps has not converged (R-hat {diagnostics.r_hat:.2f}), so "
            "intervals may be too narrow. Raise draws, or leave out the emptiest years."
        )
    return np.concatenate([state[:, missing] for state in states]), diagnostics


def _diagnose(states: Array, missing: Array) -> Diagnostics:
    """`states` is (kept, chains, years, responses, sites)."""
    kept, chains = states.shape[:2]
    gappy = states[..., missing.any(axis=0)]
    ratio = 0.0
    for statistic in (gappy.mean(axis=2), np.log(gappy.var(axis=2))):
        within = statistic.var(axis=0, ddof=1).mean(axis=0)
        between = statistic.mean(axis=0).var(axis=0, ddof=1)
        total = within * (1 - 1 / kept) + between
        ratio = max(ratio, np.mean(between / total) / np.mean(within / total))
    pooled = 1 - 1 / kept + ratio
    effective = min(chains * pooled / ratio, chains * kept)
    return Diagnostics(float(pooled**0.5), float(effective), chains * kept)
