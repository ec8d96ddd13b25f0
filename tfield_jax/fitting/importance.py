"""Adaptive importance sampling over a few parameters and one discrete choice. Host-side NumPy."""

import dataclasses
from collections.abc import Callable

import numpy as np
from scipy import linalg, optimize, special
from scipy.spatial.distance import cdist

from tfield_jax.numerics.precision import Array
from tfield_jax.progress import task

BATCH = 128
CENTRES = 24
TAIL_DF = 8
SHRINKAGE = 0.6  # centres move towards the mean, so that with their spread they match the target's
SWITCHING = 0.25  # the chance that a draw takes any choice, so that none is lost for good


@dataclasses.dataclass(frozen=True)
class Sample:
    """Weighted draws of (position, choice)."""

    positions: Array
    choices: Array
    weights: Array

    @property
    def effective_size(self) -> float:
        return _effective_size(self.weights)

    @property
    def mean(self) -> Array:
        return self.weights @ self.positions

    @property
    def covariance(self) -> Array:
        centred = self.positions - self.mean
        return (centred.T * self.weights) @ centred + 1e-10 * np.eye(centred.shape[1])

    def resampled(self, count: int) -> Array:
        """Indices of `count` equally weighted draws, stratified by choice."""
        order = np.argsort(self.choices, kind="stable")
        return order[
            np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        ]

    def thinned(self, count: int) -> "Sample":
        """At most `count` draws, reweighted to average smooth functions as the whole sample does.

        This is greedy kernel quadrature. It has a fraction of the error of resampling, and every
        draw that is kept costs a factorisation and a pass over each map.
        """
        pool, copies = np.unique(self.resampled(512), return_counts=True)
        whitened = linalg.solve_triangular(
            np.linalg.cholesky(self.covariance), self.positions[pool].T, lower=True
        )
        features = np.vstack([whitened, self.choices[pool]]).T
        gram = np.exp(-cdist(features, features, "sqeuclidean") / (2 * features.shape[1]))
        target = gram @ copies / copies.sum()
        kept, weights = np.zeros(0, int), np.zeros(0)
        for _ in range(2 * count):
            shortfall = target - gram[:, kept] @ weights
            if len(kept) == count or shortfall.max() < 1e-6:
                break
            kept = np.append(kept, shortfall.argmax())
            root = np.linalg.cholesky(gram[np.ix_(kept, kept)] + 1e-9 * np.eye(len(kept)))
            weights = optimize.nnls(
                root.T, linalg.solve_triangular(root, target[kept], lower=True)
            )[0]
            kept, weights = kept[weights > 0], weights[weights > 0]
        return Sample(self.positions[pool[kept]], self.choices[pool[kept]], weights / weights.sum())


@dataclasses.dataclass(frozen=True)
class _Proposal:
    """Equally likely multivariate t's, one at each centre: a shape that can be skewed or split."""

    centres: Array
    choice_odds: Array  # (centres, choices)
    root: Array

    @classmethod
    def like(cls, sample: Sample, choices: int) -> "_Proposal":
        picked = sample.resampled(CENTRES)
        centres = sample.mean + SHRINKAGE * (sample.positions[picked] - sample.mean)
        odds = (1 - SWITCHING) * np.eye(choices)[sample.choices[picked]] + SWITCHING / choices
        # A covariance from few draws in many dimensions is too thin in some: lean on its diagonal.
        doubt = min(1.0, len(sample.mean) / sample.effective_size)
        covariance = (1 - doubt) * sample.covariance + doubt * np.diag(np.diag(sample.covariance))
        return cls(centres, odds, np.linalg.cholesky((1 - SHRINKAGE**2) * covariance))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Array, Array]:
        source = rng.permutation(len(self.centres))[np.arange(count) % len(self.centres)]
        steps = rng.standard_normal((count, len(self.root))) @ self.root.T
        steps *= np.sqrt(TAIL_DF / rng.chisquare(TAIL_DF, (count, 1)))
        passed = rng.random((count, 1)) > np.cumsum(self.choice_odds[source], axis=1)[:, :-1]
        return self.centres[source] + steps, passed.sum(axis=1)

    def log_density(self, positions: Array, choices: Array) -> Array:
        """Up to a constant that all proposals share."""
        whitening = np.linalg.inv(self.root).T
        squares = cdist(positions @ whitening, self.centres @ whitening, "sqeuclidean")
        bumps = (1 + squares / TAIL_DF) ** (-(TAIL_DF + len(self.root)) / 2)
        density = np.mean(bumps * self.choice_odds.T[choices], axis=1)
        return np.log(density + 1e-300) - np.log(np.diag(self.root)).sum()


def importance_sample(
    log_target: Callable[[Array, Array], Array],
    prior_sd: Array,
    choices: int,
    *,
    wanted: float,
    most_draws: int,
    seed: int,
) -> Sample:
    """Draw until the effective sample size is `wanted`, starting from a centred prior.

    Each round fits a proposal to all draws so far, and every draw is weighted against the
    mixture of all proposals, so that none is wasted (adaptive multiple importance sampling).
    `log_target(positions, choices)` is called on `BATCH` draws at a time.
    """
    rng, size = np.random.default_rng(seed), len(prior_sd)
    proposal = _Proposal(np.zeros((1, size)), np.full((1, choices), 1 / choices), np.diag(prior_sd))
    history: list[tuple[_Proposal, int]] = []
    positions, picks = np.zeros((0, size)), np.zeros(0, int)
    targets, proposed = np.zeros(0), np.zeros(0)
    with task("Averaging over kernels") as advance:
        while True:
            count = BATCH * (1 + len(picks) // (8 * BATCH))
            new = proposal.draw(rng, count)
            batches = zip(*(np.split(part, count // BATCH) for part in new), strict=True)
            targets = np.concatenate([targets, *(log_target(*batch) for batch in batches)])
            earlier = [old.log_density(*new) + np.log(share) for old, share in history]
            proposed = np.append(proposed, np.logaddexp.reduce([np.full(count, -np.inf), *earlier]))
            positions, picks = np.vstack([positions, new[0]]), np.append(picks, new[1])
            proposed = np.logaddexp(
                proposed, proposal.log_density(positions, picks) + np.log(count)
            )
            history.append((proposal, count))
            advance(count)

            log_weights = np.where(np.isfinite(targets), targets - proposed, -1e300)
            sample = Sample(positions, picks, special.softmax(log_weights))
            if sample.effective_size >= wanted or len(picks) >= most_draws:
                return sample
            flattened = _tempered(log_weights, 12 + 3 * size)
            proposal = _Proposal.like(Sample(positions, picks, flattened), choices)


def _tempered(log_weights: Array, wanted: float) -> Array:
    """Weights flattened until enough draws count, so that a proposal cannot collapse on a few."""
    for power in 0.8 ** np.arange(100):
        weights = special.softmax(power * log_weights)
        if _effective_size(weights) >= wanted:
            break
    return weights


def _effective_size(weights: Array) -> float:
    return float(1 / np.sum(weights**2))
