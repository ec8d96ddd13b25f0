"""Which few of a shortlist of sites remove the most variance: greedy choice, then exchanges.

With K the covariance of measurements at the sites, B that of the targets with them, and
Q = B′·diag(importance)·B, a set A removes tr(K_AA⁻¹·Q_AA), whatever values it then measures. So the
search never looks at the targets again. Every array has a leading axis of members.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

_MOST_ROUNDS, _MOST_RESTARTS = 60, 8
_RESTART_WORK = 10**6
_CLEAR_GAIN = 1e-6  # of what is removed; less may be rounding

Sites = Int[np.ndarray, " count"]
Matrices = Float[np.ndarray, "members sites sites"]


class Comparison(NamedTuple):
    """K, Q, and the noise that is on K's diagonal."""

    covariance: Matrices
    gram: Matrices
    noise: Float[np.ndarray, "members 1"]

    @classmethod
    def joined(cls, members: Sequence[Self]) -> Self:
        return cls(*map(np.concatenate, zip(*members, strict=True)))


def best_sites(comparison: Comparison, count: int) -> Sites:
    """`count` sites that exchanges do not improve. A small search starts in several places."""
    members, sites = comparison.covariance.shape[:2]
    restarts = min(_RESTART_WORK // (members * sites * count**2), _MOST_RESTARTS) * (count > 1)
    firsts = [None, *np.random.default_rng(0).permutation(sites)[:restarts]]
    found = [exchanged(comparison, greedy(comparison, count, first)[0]) for first in firsts]
    return max(found, key=lambda chosen: removed_by(comparison, chosen))


def greedy(
    comparison: Comparison, count: int, first: int | None = None
) -> tuple[Sites, np.ndarray]:
    """Each site in turn that removes the most, and how much that is.

    A site's news is the part of its measurement that the earlier ones do not predict, at unit
    variance. Taking it out of the other sites is a step of Cholesky's method, of rank one.
    """
    covariance, gram, noise = comparison
    members, sites = covariance.shape[:2]
    variances, squares = np.maximum(covariance.diagonal(0, 1, 2), noise), gram.diagonal(0, 1, 2)
    loadings, with_sites = np.zeros((2, members, count, sites))  # the news in K, and in Q
    among_news = np.zeros((members, count, count))  # in Q
    chosen, removed = np.zeros(count, int), np.zeros(count)
    for step in range(count):
        gains = (squares / variances).sum(axis=0)
        gains[chosen[:step]] = -np.inf
        site = chosen[step] = gains.argmax() if step or first is None else first
        removed[step], sd = gains[site], np.sqrt(variances[:, [site]])
        own, gain = loadings[:, :, site], squares[:, [site]] / sd**2
        loading = (covariance[:, site] - _combined(own, loadings)) / sd
        with_earlier = (with_sites[:, :, site] - _combined(own, among_news)) / sd
        with_sites[:, step] = (gram[:, site] - _combined(own, with_sites)) / sd
        products = with_sites[:, step] - _combined(with_earlier, loadings)
        variances = np.maximum(variances - loading**2, noise)
        squares = squares - loading * (2 * products - loading * gain)
        loadings[:, step], among_news[:, step], among_news[:, :, step] = (
            loading,
            *[with_earlier] * 2,
        )
        among_news[:, step, step] = gain[:, 0]
    return chosen, removed


def exchanged(comparison: Comparison, chosen: Sites) -> Sites:
    """Move sites to better places until none gains. Moves are made together where that works."""
    removed = removed_by(comparison, chosen)
    for _ in range(_MOST_ROUNDS):
        gains, least = exchange_gains(comparison, chosen), _CLEAR_GAIN * abs(removed)
        best, places = gains.max(axis=1), gains.argmax(axis=1)
        movers = np.argsort(-best)[: np.sum(best > least)]
        movers = movers[np.sort(np.unique(places[movers], return_index=True)[1])]
        while len(movers):
            trial = chosen.copy()
            trial[movers] = places[movers]
            if (more := removed_by(comparison, trial)) > removed + best[movers].sum() / 2:
                chosen, removed = trial, more
                break
            movers = movers[: len(movers) // 2]
        if not len(movers):
            break
    return chosen


def removed_by(comparison: Comparison, chosen: Sites) -> float:
    covariance, gram = (matrix[:, chosen[:, None], chosen] for matrix in comparison[:2])
    return float(np.linalg.solve(covariance, gram).trace(0, 1, 2).sum())


def exchange_gains(comparison: Comparison, chosen: Sites) -> Float[np.ndarray, "count sites"]:
    """What more is removed if each chosen site gives way to each other one.

    Dropping a site gives its own news back to the others, which is again a change of rank one. It
    is worked out afresh, because a chain of such changes lets rounding errors grow without bound.
    """
    covariance, gram, noise = comparison
    rows, gram_rows = covariance[:, chosen], gram[:, chosen]
    among, precision = gram_rows[:, :, chosen], np.linalg.inv(rows[:, :, chosen])
    regression = precision @ rows
    unexplained = gram_rows - among @ regression
    variances = np.maximum(covariance.diagonal(0, 1, 2) - (rows * regression).sum(axis=1), noise)
    squares = gram.diagonal(0, 1, 2) - (regression * (gram_rows + unexplained)).sum(axis=1)
    own = 1 / precision.diagonal(0, 1, 2)[..., None]  # each one's variance, given the rest
    lost = own * ((precision @ among) * precision).sum(axis=2, keepdims=True)
    squares = squares[:, None] + own * regression * (
        2 * precision @ unexplained + regression * lost
    )
    gains = (squares / (variances[:, None] + np.abs(own) * regression**2) - lost).sum(axis=0)
    gains[:, chosen] = -np.inf
    return gains


def _combined(weights: np.ndarray, rows: np.ndarray) -> np.ndarray:
    return (weights[:, None] @ rows)[:, 0]
