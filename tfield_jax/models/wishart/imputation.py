"""Draws of a network's gaps, and whether the chains that made them agree."""

from typing import NamedTuple, Self

import numpy as np

from tfield_jax.core.errors import warn
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.precision import require_host
from tfield_jax.core.progress import task
from tfield_jax.models.wishart.gibbs import GapSampler, first_chains
from tfield_jax.models.wishart.matrix_t import MatrixT, Record
from tfield_jax.models.wishart.monotone_missing import Staircase
from tfield_jax.models.wishart.network import Network
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp

GOOD_R_HAT = 1.1

_NO_ROOM = (
    "These traced values have gaps, and the posterior needs room for draws of them: give fit or "
    "condition draws=64, and leave out any year with no value."
)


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

    @property
    def kept(self) -> int:
        """How many draws a posterior keeps."""
        return max(2 * self.draws, 64)


class Diagnostics(NamedTuple):
    """Convergence of the sampler, judged on each site's mean and log variance.

    Attributes:
        r_hat: Gelman and Rubin's ratio, pooled over sites; near 1 when the chains agree.
        effective_draws: How many independent draws those kept are worth.
        draws: How many were kept.
    """

    r_hat: np.float64
    effective_draws: np.float64
    draws: np.int64

    @classmethod
    def of(cls, r_hat: float, effective_draws: float, draws: int) -> Self:
        return cls(np.float64(r_hat), np.float64(effective_draws), np.int64(draws))

    def as_numbers(self) -> dict[str, float]:
        return {name: value.item() for name, value in self._asdict().items()}

    @property
    def converged(self) -> bool:
        return bool(self.r_hat < GOOD_R_HAT)

    def __str__(self) -> str:
        return f"{self.draws} draws, {self.effective_draws:.0f} effective; R-hat {self.r_hat:.2f}"


def impute(prior: MatrixT, records: Record, network: Network) -> tuple[Record, Diagnostics | None]:
    """The record, once for each draw of its gaps."""
    missing, random = network.missing, np.random.default_rng([int(network.seed), 0])
    if network.complete:
        return records[None], None
    if network.ragged:
        require_host_for_ragged_gaps()
        return run_gibbs(prior, records, network.draws, random)
    if network.steps is None:
        # Room for draws costs as much without gaps as with them, so it must be asked for.
        unusable = xp.all(missing, axis=(1, 2)) if network.draws else missing
        records = refuse_if(unusable, _NO_ROOM, records)
        if not network.draws:
            return records[None], None
    draws = network.draws or Effort.of(np.asarray(missing)).kept
    drawn = Staircase.of(prior, records, network.steps).completions(draws, random)
    return xp.where(missing, drawn, records), Diagnostics.of(1, draws, draws)


def require_host_for_ragged_gaps() -> None:
    require_host(
        "The sampler of gaps that form no staircase",
        "Call fit or condition there, and pass the posterior in. Only complete records, and "
        "records nested in each other, can be fitted or conditioned on under a transform.",
    )


def run_gibbs(
    prior: MatrixT, records: Record, draws: int | None, random: np.random.Generator
) -> tuple[Record, Diagnostics]:
    """For any pattern of gaps. The run is lengthened until the chains agree."""
    missing = np.isnan(records)
    effort, sampler = Effort.of(missing), GapSampler.of(prior, missing)
    kept = max(-(-(draws or effort.kept) // effort.chains), 2)
    chains = first_chains(prior, records, effort.chains, random)
    for thin in max(effort.thin, 32 // kept) * np.array([1, 3, 9]):
        states: list[Array] = []
        with task("Imputing missing values", kept + 10) as advance:
            for _ in range(kept + 10):  # the first ten are burn-in
                chains = sampler.run(chains, random, 1, thin)[0]
                states = [*states, chains][-kept:]
                advance(1)
        diagnostics = _diagnose(np.array(states), missing)
        if diagnostics.converged:
            break
    else:
        warn(
            "The imputation of the missing values has not converged (R-hat is "
            f"{diagnostics.r_hat:.2f}, and should be below {GOOD_R_HAT}), so intervals may be too "
            "narrow. Raise draws, or leave out the years with the fewest values."
        )
    return np.where(missing, np.concatenate(states), records), diagnostics


def _diagnose(states: Array, missing: Array) -> Diagnostics:
    """`states` is (kept, chains, years, responses, sites)."""
    kept, chains = states.shape[:2]
    gappy = states[..., missing.any(axis=0)]
    ratio = 0.0
    for statistic in (gappy.mean(axis=2), np.log(gappy.var(axis=2))):
        within = statistic.var(axis=0, ddof=1).mean(axis=0)
        between = statistic.mean(axis=0).var(axis=0, ddof=1)
        total = within * (1 - 1 / kept) + between
        ratio = max(ratio, float(np.mean(between / total) / np.mean(within / total)))
    pooled = 1 - 1 / kept + ratio
    effective = min(chains * pooled / ratio, chains * kept)
    return Diagnostics.of(pooled**0.5, effective, chains * kept)
