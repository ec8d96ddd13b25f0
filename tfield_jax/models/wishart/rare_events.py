"""The chance that at least k entries of a t vector pass their limits, however small it is.

Three unbiased estimators run on randomised Sobol points, and a pilot run picks the best:

- a common shock: given all else, the count rises with one shared normal factor, whose law is
  integrated exactly. It suits any k.
- one exceedance: draw given that some entry passes its limit, and divide by the count (Owen,
  Maximov and Chertkov's estimator). It suits small k.
- one at a time: Genz's separation of variables. It suits all entries.

The first and last draw the t's shared scale from where the event is likely, and reweight.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg, special

from tfield_jax.core.errors import InputError
from tfield_jax.core.progress import task
from tfield_jax.distributions import MultivariateT
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.quadrature import sobol

_REPLICATES = 32
_FIRST_POINTS = 2**13
_MOST_NUMBERS = 2**26  # points × entries in one run


class Standardised(NamedTuple):
    """A t vector as loc + scale·root·T, where T has uncorrelated entries."""

    df: float
    loc: Array
    scale: Array
    root: Array

    @classmethod
    def of(cls, law: MultivariateT, *, flipped: bool = False) -> Self:
        scale = np.sqrt(np.maximum(np.diagonal(law.scale_matrix), np.finfo(float).tiny))
        correlation = np.asarray(law.scale_matrix / scale / scale[:, None], dtype=float)
        np.fill_diagonal(correlation, 1 + 1e3 * np.finfo(law.scale_matrix.dtype).eps)
        try:
            root = np.linalg.cholesky(correlation)
        except np.linalg.LinAlgError:
            raise InputError("The scale matrix is not positive semidefinite.") from None
        return cls(min(float(law.df), 1e7), -law.loc if flipped else law.loc, scale, root)

    def scores(self, limits: Array) -> Array:
        return np.clip((limits - self.loc) / self.scale, -1e12, 1e12)

    def chances(self, limits: Array) -> Array:
        """That each entry passes its limit."""
        return special.stdtr(self.df, -self.scores(limits))


class MonteCarloEstimate(NamedTuple):
    value: Array
    standard_error: Array


# (law, its limits as scores, k, uniforms, χ²/df for each point) -> an estimate from each point
Estimator = Callable[[Standardised, Array, int, Array, Array], Array]


def at_least(
    laws: Sequence[Standardised], limits: Array, count: int, tolerance: float, seed: int
) -> MonteCarloEstimate:
    """P(at least `count` pass) under an equal mixture, to a relative standard error if it can."""
    random = np.random.default_rng(seed)
    estimator, tilt = _best_estimator(laws, limits, count, random)

    def estimate(law: Standardised, uniforms: Array) -> Array:
        return _tilted(estimator, tilt, law, limits, count, uniforms)[0].mean()

    points, last_error = _FIRST_POINTS, np.inf
    while True:
        found = _replicated(estimate, laws, points, random)
        # Once more points stop helping, what is left comes from the mixture's finite draws.
        stuck = len(laws) > 1 and found.standard_error > 0.8 * last_error
        spent = 4 * points * max(len(limits), 16) > _MOST_NUMBERS
        if found.standard_error <= tolerance * found.value or stuck or spent:
            return MonteCarloEstimate(np.minimum(found.value, 1.0), found.standard_error)
        points, last_error = 4 * points, float(found.standard_error)


def count_distribution(
    laws: Sequence[Standardised], limits: Array, seed: int
) -> MonteCarloEstimate:
    """P(exactly k pass) and P(at least k pass), as two rows, for k from 0 to all."""

    def estimate(law: Standardised, uniforms: Array) -> Array:
        squares = _chi_squares(law.df, uniforms[:, 0])
        shocks = _crossings(law, law.scores(limits), uniforms[:, 1:], squares)
        tail = np.concatenate([[1], special.ndtr(-np.sort(shocks)).mean(axis=0), [0]])
        return np.stack([tail[:-1] - tail[1:], tail[:-1]])

    points = int(np.clip(2**23 // len(limits), _FIRST_POINTS, 2**17))
    return _replicated(estimate, laws, points, np.random.default_rng(seed))


def _replicated(
    estimate: Callable[[Standardised, Array], Array],
    laws: Sequence[Standardised],
    points: int,
    random: np.random.Generator,
) -> MonteCarloEstimate:
    """One estimate from each random shift of a Sobol set, and from each law of a mixture."""
    replicates = list(laws) * -(-_REPLICATES // len(laws))
    size = 2 ** max((points // len(replicates)).bit_length() - 1, 4)
    base = sobol(size, len(laws[0].loc) + 3, seed=int(random.integers(2**31)))
    estimates = []
    with task("Integrating over joint extremes", len(replicates)) as advance:
        for law in replicates:
            shifted = (base + random.random(base.shape[1])) % 1
            estimates.append(estimate(law, shifted.clip(1e-15, 1 - 1e-15)))
            advance(1)
    error = np.std(estimates, axis=0, ddof=1) / len(estimates) ** 0.5
    return MonteCarloEstimate(np.mean(estimates, axis=0), error)


def _best_estimator(
    laws: Sequence[Standardised], limits: Array, count: int, random: np.random.Generator
) -> tuple[Estimator, float]:
    """The estimator with the least relative spread in a pilot run, and its tilt of the scale."""
    law, size = laws[0], len(limits)
    uniforms = random.random((1024, size + 3)).clip(1e-15)
    found: list[tuple[float, Estimator, float]] = []
    for estimator in (_one_at_a_time if count == size else _common_shock, _one_exceedance):
        tilt = 1.0
        for _ in range(1 if estimator is _one_exceedance else 3):
            values, squares = _tilted(estimator, tilt, law, limits, count, uniforms)
            if values.sum() > 0:
                shares = values / values.sum()
                found.append((float(shares @ shares), estimator, tilt))
                tilt = min(float(shares @ squares), 1.0)  # the mean of χ²/df given the event
    return min(found, key=lambda entry: entry[0])[1:] if found else (_common_shock, 1.0)


def _tilted(
    estimator: Estimator, tilt: float, law: Standardised, limits: Array, count: int, uniforms: Array
) -> tuple[Array, Array]:
    """Estimates with χ²/df drawn `tilt` times smaller and reweighted; and those draws."""
    squares = tilt * _chi_squares(law.df, uniforms[:, 0])
    weights = np.exp(law.df / 2 * (np.log(tilt) + squares * (1 / tilt - 1)))
    return weights * estimator(law, law.scores(limits), count, uniforms[:, 1:], squares), squares


def _chi_squares(df: float, uniforms: Array) -> Array:
    return special.gammaincinv(df / 2, uniforms) / (df / 2)


def _crossings(law: Standardised, scores: Array, uniforms: Array, squares: Array) -> Array:
    """The size of the common shock at which each entry passes its limit."""
    loadings = law.root @ law.root.sum(axis=0)
    loadings = np.maximum(loadings, 0.05 * np.abs(loadings).max() + 1e-6)
    direction = linalg.solve_triangular(law.root, loadings, lower=True)
    length = np.linalg.norm(direction)
    normal = special.ndtri(uniforms[:, : len(scores)])
    rest = normal @ law.root.T - np.outer(normal @ direction, loadings) / length**2
    return (scores * np.sqrt(squares)[:, None] - rest) * (length / loadings)


def _common_shock(
    law: Standardised, scores: Array, count: int, uniforms: Array, squares: Array
) -> Array:
    shocks = _crossings(law, scores, uniforms, squares)
    return special.ndtr(-np.partition(shocks, count - 1)[:, count - 1])


def _one_at_a_time(
    law: Standardised, scores: Array, count: int, uniforms: Array, squares: Array
) -> Array:
    # On the host, unlike `MultivariateT.sf`: compiling would take longer than the whole estimate.
    white, product = np.empty((len(scores), len(squares))), np.ones(len(squares))
    spreads = np.sqrt(squares)
    for entry, row in enumerate(law.root):
        chances = special.ndtr((row[:entry] @ white[:entry] - scores[entry] * spreads) / row[entry])
        white[entry] = -special.ndtri(np.maximum(uniforms[:, entry] * chances, 1e-300))
        product *= chances
    return product


def _one_exceedance(
    law: Standardised, scores: Array, count: int, uniforms: Array, squares: Array
) -> Array:
    chances, points = special.stdtr(law.df, -scores), np.arange(len(uniforms))
    if not chances.any():
        return np.zeros(len(points))
    entries = np.searchsorted(np.cumsum(chances)[:-1], uniforms[:, 0] * chances.sum())
    passed = -special.stdtrit(law.df, uniforms[:, 1] * chances[entries])
    normal = special.ndtri(uniforms[:, 2:]) @ law.root.T
    # Given one entry the others have df + 1, and its χ² is the shared one plus one more square.
    own = normal[points, entries]
    spread = np.sqrt((law.df + passed**2) / (law.df * squares + own**2))
    correlations = law.root[entries] @ law.root.T
    values = spread[:, None] * normal + correlations * (passed - spread * own)[:, None]
    counts = np.maximum(np.sum(values > scores, axis=1), 1)
    return chances.sum() * (counts >= count) / counts
