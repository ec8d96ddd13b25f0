"""Adaptive importance sampling over a few parameters and one discrete choice. Host-side NumPy."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import special
from scipy.linalg import blas
from scipy.spatial.distance import cdist

from tfield_jax.core.progress import task

BATCH = 64
CENTRES = 24
TAIL_DF = 8
SHRINKAGE = 0.6  # centres move towards the mean, so that with their spread they match the target's
_RIDGE = 1e-4
LOCATED = 15  # the effective sample size at which a choice's peak counts as found


@dataclasses.dataclass(frozen=True)
class Sample:
    """Weighted draws of (position, choice)."""

    positions: np.ndarray
    choices: np.ndarray
    weights: np.ndarray

    @property
    def effective_size(self) -> float:
        return _effective_size(self.weights)

    @property
    def mean(self) -> np.ndarray:
        return self.weights @ self.positions

    @property
    def covariance(self) -> np.ndarray:
        centred = self.positions - self.mean
        return (centred.T * self.weights) @ centred + 1e-10 * np.eye(centred.shape[1])

    def resampled(self, count: int) -> np.ndarray:
        """Indices of `count` equally weighted draws, stratified by choice."""
        order = np.argsort(self.choices, kind="stable")
        return order[
            np.searchsorted(np.cumsum(self.weights[order]), (np.arange(count) + 0.5) / count)
        ]

    def pooled(self, count: int) -> "Sample":
        """The distinct draws among `count` resampled ones, in the order of their choices."""
        rows, copies = np.unique(self.resampled(count), return_counts=True)
        order = np.argsort(self.choices[rows], kind="stable")
        return self._only(rows[order], copies[order])

    def thinned(self, features: np.ndarray, count: int) -> "Sample":
        """At most `count` draws, reweighted so that their `features`, a row each, keep their mean.

        The draws leave one by one: any that least squares gives a negative weight, and otherwise
        the one whose loss the others best make up for.
        """
        if len(self.weights) <= count:
            return self
        centred = features - self.weights @ features
        gram = centred @ centred.T
        gram += _RIDGE * (np.trace(gram) / len(gram) + 1e-12) * np.eye(len(gram))
        inverse, rows, kept = np.linalg.inv(gram), np.arange(len(gram)), np.ones(len(gram), bool)
        while (weights := (inverse @ kept)[kept]).min() <= 0 or kept.sum() > count:
            losses = weights * np.abs(weights) / inverse.diagonal()[kept]
            kept[leaving := np.flatnonzero(kept)[losses.argmin()]] = False
            row = inverse[leaving].copy()
            inverse = blas.dger(-1 / row[leaving], row, row, a=inverse.T, overwrite_a=True).T
            if kept.sum() < 0.8 * len(kept):  # stop working on those that have left
                inverse, rows, kept = inverse[np.ix_(kept, kept)], rows[kept], kept[kept]
        return self._only(rows[kept], weights)

    def _only(self, rows: np.ndarray, weights: np.ndarray) -> "Sample":
        return Sample(self.positions[rows], self.choices[rows], weights / weights.sum())


@dataclasses.dataclass(frozen=True)
class _Proposal:
    """Equally likely multivariate t's, one at each centre: a shape that can be skewed or split."""

    centres: np.ndarray
    root: np.ndarray

    @classmethod
    def like(cls, sample: Sample) -> "_Proposal":
        picked = sample.positions[sample.resampled(CENTRES)]
        centres = sample.mean + SHRINKAGE * (picked - sample.mean)
        # A covariance from few draws in many dimensions is too thin in some: lean on its diagonal.
        doubt = min(1.0, len(sample.mean) / sample.effective_size / 2)
        covariance = (1 - doubt) * sample.covariance + doubt * np.diag(np.diag(sample.covariance))
        return cls(centres, np.linalg.cholesky((1 - SHRINKAGE**2) * covariance))

    @functools.cached_property
    def _whitening(self) -> np.ndarray:
        return np.linalg.inv(self.root).T

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        source = rng.permutation(len(self.centres))[np.arange(count) % len(self.centres)]
        steps = rng.standard_normal((count, len(self.root))) @ self.root.T
        return self.centres[source] + steps * np.sqrt(TAIL_DF / rng.chisquare(TAIL_DF, (count, 1)))

    def log_density(self, positions: np.ndarray) -> np.ndarray:
        """Up to a constant that all proposals share."""
        whitening = self._whitening
        squares = cdist(positions @ whitening, self.centres @ whitening, "sqeuclidean")
        bumps = np.exp(-(TAIL_DF + len(self.root)) / 2 * np.log(1 + squares / TAIL_DF))
        return np.log(bumps.mean(axis=1) + 1e-300) - np.log(np.diag(self.root)).sum()


class _Sampler:
    """Adaptive multiple importance sampling for one choice.

    Each round fits a proposal to all draws so far, and every draw is weighted against the mixture
    of all proposals, so that none is wasted.
    """

    def __init__(self, log_target: Callable[[np.ndarray], np.ndarray], proposal: _Proposal) -> None:
        self.log_target, self.proposal = log_target, proposal
        self.rounds: list[tuple[_Proposal, int]] = []
        self.positions = np.zeros((0, len(proposal.root)))
        self.targets, self.proposed = np.zeros(0), np.zeros(0)

    @property
    def log_weights(self) -> np.ndarray:
        """The weights' sum estimates this choice's evidence."""
        return np.where(np.isfinite(self.targets), self.targets - self.proposed, -1e300)

    def extend(self, rng: np.random.Generator) -> int:
        batches = 1 + len(self.targets) // (6 * BATCH)
        new = self.proposal.draw(rng, batches * BATCH)
        earlier = np.full(len(new), -np.inf)
        for proposal, count in self.rounds:
            earlier = np.logaddexp(earlier, proposal.log_density(new) + np.log(count))
        self.rounds.append((self.proposal, len(new)))
        self.positions = np.vstack([self.positions, new])
        self.targets = np.concatenate([self.targets, *map(self.log_target, np.split(new, batches))])
        latest = self.proposal.log_density(self.positions) + np.log(len(new))
        self.proposed = np.logaddexp(np.append(self.proposed, earlier), latest)
        weights = _tempered(self.log_weights, min(8 + 2 * new.shape[1], len(self.targets) / 3))
        self.proposal = _Proposal.like(Sample(self.positions, np.zeros(len(weights)), weights))
        return len(new)


def importance_sample(
    log_target: Callable[[int, np.ndarray], np.ndarray],
    prior_sd: np.ndarray,
    choices: int,
    *,
    wanted: float,
    most_draws: int,
    seed: int,
) -> Sample:
    """Draw until the effective sample size is `wanted`, starting from a centred prior.

    Every choice has its own sampler, as their peaks lie apart, and starts where the one before it
    ended. `log_target(choice, positions)` is called on `BATCH` positions at a time.
    """
    rng, samplers = np.random.default_rng(seed), []
    proposal = _Proposal(np.zeros((1, len(prior_sd))), np.diag(prior_sd))
    with task("Averaging over covariance models") as advance:
        for choice in range(choices):
            sampler = _Sampler(functools.partial(log_target, choice), proposal)
            while len(sampler.targets) < most_draws / choices / 2:
                advance(sampler.extend(rng))
                if _effective_size(special.softmax(sampler.log_weights)) >= LOCATED:
                    break
            samplers.append(sampler)
            proposal = dataclasses.replace(sampler.proposal, root=1.3 * sampler.proposal.root)
        while True:
            sample = _pooled(samplers)
            if sample.effective_size >= wanted or len(sample.weights) >= most_draws:
                return sample
            noisiest = np.bincount(sample.choices, sample.weights**2).argmax()
            advance(samplers[noisiest].extend(rng))


def _pooled(samplers: Sequence[_Sampler]) -> Sample:
    return Sample(
        np.vstack([sampler.positions for sampler in samplers]),
        np.repeat(np.arange(len(samplers)), [len(sampler.targets) for sampler in samplers]),
        special.softmax(np.concatenate([sampler.log_weights for sampler in samplers])),
    )


def _tempered(log_weights: np.ndarray, wanted: float) -> np.ndarray:
    """Weights flattened until enough draws count, so that a proposal cannot collapse on a few."""
    for power in 0.8 ** np.arange(100):
        weights = special.softmax(power * log_weights)
        if _effective_size(weights) >= wanted:
            break
    return weights


def _effective_size(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))
