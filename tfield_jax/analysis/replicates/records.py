"""Checks that read the sites' records themselves: a table of years × sites, NaN for a gap."""

from dataclasses import dataclass
from typing import final

import numpy as np
from scipy import stats
from scipy.spatial.distance import pdist

from tfield_jax.analysis.baselines import PAIR_LAWS
from tfield_jax.core.scores import pinball
from tfield_jax.numerics.arrays import Array

_DISTANCE_CLASSES = 12


@final
@dataclass(frozen=True)
class Discrepancy:
    """The paper's measure of discrepancy (MOD) for one return period, beside its yardsticks.

    Attributes:
        observed: The mean over sites of |1/T − the share of years above the T-year level|.
        smallest: What whole numbers of years allow at best.
        noise: What the true levels would give on average, from binomial noise alone.
        exceeded: The share of all values that lie above their level.
        quantile_score: Their mean pinball loss, which ranks methods where MOD cannot.
    """

    observed: float
    smallest: float
    noise: float
    exceeded: float
    quantile_score: float

    @classmethod
    def of(cls, values: Array, levels: Array, period: float) -> "Discrepancy":
        years, above = np.isfinite(values).sum(axis=0), np.sum(values > levels, axis=0)
        years, above = years[years > 0], above[years > 0]
        possible = np.arange(years.max() + 1)[:, None]
        misses = np.abs(1 / period - possible / years)
        return cls(
            observed=float(np.mean(np.abs(1 / period - above / years))),
            smallest=float(misses.min(axis=0).mean()),
            noise=float(np.sum(misses * stats.binom.pmf(possible, years, 1 / period)) / len(years)),
            exceeded=float(above.sum() / years.sum()),
            quantile_score=float(np.nanmean(pinball(levels, values, 1 - 1 / period))),
        )


def standardised(values: Array) -> Array:
    """Each site's record less its mean, over its sd. NaN for a site whose record does not vary."""
    records = np.ma.masked_invalid(values)
    return ((records - records.mean(axis=0)) / records.std(axis=0, ddof=1)).filled(np.nan)


def autocorrelation(values: Array, times: Array, lags: int) -> Array:
    """(lags, sites): each record's correlation with itself 1, 2, ... time steps later."""
    scores = np.ma.masked_invalid(standardised(values))
    steps = np.rint((times[None, :] - times[:, None]) / np.diff(np.unique(times)).min())
    pairs = (np.nonzero(steps == lag) for lag in range(1, lags + 1))
    products = [(scores[early] * scores[late]).mean(axis=0) for early, late in pairs]
    return np.ma.stack(products).filled(np.nan)


@final
@dataclass(frozen=True)
class PairExceedance:
    """By distance: the chance that a site passes its T-year level in a year when another does.

    `curves` holds it for the data, the model, and each classical law at the data's rank
    correlation. Independent sites would give 1/T.
    """

    period: float
    distance: Array
    curves: dict[str, Array]

    @classmethod
    def of(cls, points: Array, values: Array, draws: Array, period: float) -> "PairExceedance":
        """`draws` are years simulated from the model at the same sites."""
        ranks, seen = _ranks(values), np.isfinite(values).astype(float)
        pairs = np.triu_indices(len(points), 1)
        shared = (seen.T @ seen)[pairs]
        distance = pdist(points)
        # Classes are narrow at short distances, where dependence changes fastest.
        edges = np.quantile(distance, np.linspace(0, 1, _DISTANCE_CLASSES + 1)[1:-1] ** 2)
        index = np.searchsorted(edges, distance)
        filled = np.bincount(index, shared) > 0

        def by_class(per_pair: Array) -> Array:
            return np.bincount(index, per_pair)[filled]

        def conditional(ranks: Array) -> Array:
            above = (ranks > 1 - 1 / period).astype(float)
            either = above.T @ np.isfinite(ranks)
            chances = by_class((either + either.T)[pairs]) / 2
            return by_class((above.T @ above)[pairs]) / np.where(chances > 0, chances, np.nan)

        centred = np.where(np.isnan(ranks), 0, ranks - 0.5)
        correlation = 12 * by_class((centred.T @ centred)[pairs]) / by_class(shared)
        curves = {"data": conditional(ranks), "model": conditional(_ranks(draws))}
        for name, law in PAIR_LAWS.items():
            curves[name] = period * law.both_exceed(period, period, law.matching(correlation))
        return cls(period, by_class(distance * shared) / by_class(shared), curves)


def _ranks(values: Array) -> Array:
    """Each value's place in its site's record, from 0 to 1."""
    years = np.maximum(np.isfinite(values).sum(axis=0), 1)
    return (stats.rankdata(values, axis=0, nan_policy="omit") - 0.5) / years
