"""Draws of the failing share of a sample of inputs, and their Monte Carlo error."""

from typing import NamedTuple, Self

import numpy as np

from tfield_jax.analysis.risk.population import Population
from tfield_jax.numerics.arrays import Array


class Doubtful(NamedTuple):
    """The few rows of a population at which the field is drawn, and how many each stands for."""

    rows: Array
    stands_for: Array

    @classmethod
    def pick(cls, weights: Array, chances: Array, count: int, random: np.random.Generator) -> Self:
        """A systematic sample in proportion to weight·√(p(1 − p)), which has the least variance."""
        order = np.argsort(chances)
        if count >= len(order):
            return cls(order, np.ones(len(order)))
        doubt = (weights * np.sqrt(np.maximum(chances * (1 - chances), 1e-16)))[order]
        # The rows with the most doubt are picked for certain; the rest share the other places.
        largest = np.sort(doubt)[::-1]
        rates = (count - np.arange(count)) / np.cumsum(largest[::-1])[::-1][:count]
        inclusion = np.minimum(doubt * rates[np.argmax(rates * largest[:count] <= 1)], 1)
        steps = np.arange(count) + random.uniform(0.001, 0.999)
        picked = np.searchsorted(np.cumsum(inclusion), steps)
        return cls(order[picked], 1 / inclusion[picked])

    def tally(self, population: Population, chances: Array, fails: Array) -> Array:
        """The columns of `Tallies` for draws that say which of these rows fail.

        Every row of the population takes its likelier outcome, and each draw corrects that.
        """
        likely, totals = chances > 0.5, np.column_stack([population.weights, population.sizes])
        mass, inputs = totals[self.rows].T * self.stands_for
        alternating = mass * np.sqrt(1 - 1 / self.stands_for) * (-1) ** np.arange(len(mass))
        flips = fails - 1.0 * likely[self.rows]
        return np.r_[likely @ totals, 0] + flips @ np.column_stack([mass, inputs, alternating])


class Tallies(NamedTuple):
    """One entry for each joint draw."""

    shares: Array
    counts: Array  # of the sampled inputs that fail
    noise: Array  # the contrast of alternate doubtful rows: as large as the error from picking

    def quantile_error(self, population: Population, chances: Array, probability: float) -> float:
        """From the finite numbers of draws, of sampled inputs and of doubtful rows."""
        step = np.sqrt(probability * (1 - probability) / len(self.shares))
        nearby = np.clip(probability + step * np.array([-1, 0, 1]), 0, 1)
        low, middle, high = np.quantile(self.shares, nearby)
        # The inputs most likely to fail, up to this share, stand in for those that do.
        order, failing = np.argsort(-chances), np.zeros(len(chances))
        failing[order] = np.cumsum(population.weights[order]) <= middle
        nearest = np.argsort(np.abs(self.shares - middle))[: max(len(self.shares) // 50, 1)]
        picking = np.sqrt(np.mean(self.noise[nearest] ** 2))
        parts = [(high - low) / 2, population.standard_error(failing), picking]
        return float(np.linalg.norm(parts))


def pointwise_shares(weights: Array, chances: Array, uniform: Array) -> Array:
    """Pr(p(X) > U) for each U: the failing share if all inputs fail together."""
    order = np.argsort(-chances)
    return np.r_[0, np.cumsum(weights[order])][np.searchsorted(-chances[order], -uniform)]


def with_sampling_error(shares: Array, mean: float, errors: Array) -> Array:
    """Shares of the sample as shares of all parts, given draws of the error in their `mean`.

    On the scale arcsin √share, a proportion's error does not depend on its size.
    """
    slope = 0.5 / np.sqrt(max(mean * (1 - mean), 1e-16))
    angles = np.arcsin(np.sqrt(shares.clip(0, 1))) + slope * errors
    return np.where(shares > 0, np.sin(angles.clip(0, np.pi / 2)) ** 2, 0)
