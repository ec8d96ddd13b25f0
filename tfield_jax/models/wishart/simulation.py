"""Joint laws and joint draws, in the standardised units of `Prior.standardised`."""

from collections.abc import Iterator

import jax
import numpy as np

from tfield_jax.core import limits
from tfield_jax.models.wishart.moments import Records
from tfield_jax.models.wishart.parameter_uncertainty import Regional
from tfield_jax.models.wishart.prior import Prior
from tfield_jax.models.wishart.query import Query
from tfield_jax.models.wishart.sampler import wishart_root
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.covariance import covariance_root


def generator(key: Array) -> np.random.Generator:
    """A host generator that a JAX key determines."""
    return np.random.default_rng(np.asarray(jax.random.bits(key, (4,), dtype="uint32")))


def prior_records(prior: Prior, key: Array, year_df: float | None) -> Array:
    """Transformed records from the hierarchy: Σ, then the coefficients of Z, then the years."""
    random, (years, responses, sites) = generator(key), prior.mean.shape
    precision_root = wishart_root(np.eye(responses * sites), prior.df, random)
    noise = random.standard_normal((years, responses * sites)) * _storms(random, year_df, years)
    coefficients = random.standard_normal((len(prior.ratios), responses * sites))
    white = noise + (prior.design * prior.ratios**0.5) @ coefficients
    rows = np.linalg.solve(precision_root.T, white.T).T.reshape(prior.mean.shape)
    upper = np.asarray(prior.factorise().upper)
    return prior.unstandardised(np.linalg.cholesky(prior.correlation) @ rows @ upper)


def _storms(random: np.random.Generator, year_df: float | None, years: int) -> Array:
    """Each year's factor on the spread, as a column. Its square has mean 1."""
    if year_df is None or np.isinf(year_df):
        return np.ones((years, 1))
    return np.sqrt((year_df - 2) / random.chisquare(year_df, (years, 1)))


def _regression(records: Records, points: Array) -> tuple[Array, Array, Array]:
    """For new sites: L⁻¹k as (gauged, new), Φ_uu, and a root of Φ_u|g."""
    limits.SITES.check(len(points), "A joint prediction")
    prior = records.prior
    weights = records.solve_sites(np.asarray(prior.kernel.matrix(points, prior.points))).T
    whole = prior.kernel.matrix(points, points) + prior.nugget * np.eye(len(points))
    return weights, whole, np.asarray(covariance_root(whole - weights.T @ weights)[0])


def future_laws(
    records: Records, row: Array, response: int, sites: Array, points: Array | None, seed: int
) -> Iterator[tuple[Array, Array]]:
    """Location and scale matrix of equally likely t's, with δ + n df, for a future year.

    There is one for each draw of the gaps. A new site is one whose whole record is a gap.
    """
    inflation = (1 + row @ records.coefficient_covariance @ row) / records.df
    pasts: Iterator[Array]
    if points is None:
        upper = records.factor.upper[:, sites]
        whole = upper.T @ upper
        pasts = (update.residuals[:, response, sites] for update in records.updates())
    else:
        weights, whole, root = _regression(records, points)
        pasts = _unseen_pasts(records, response, weights, root, np.random.default_rng(seed))
    weighting = row @ records.coefficient_covariance @ records.prior.design.T
    for past in pasts:
        scatter = records.prior.whiten_years(past)
        yield weighting @ past, inflation * (whole + scatter.T @ scatter)


def past_laws(
    records: Records, year: int, response: int, points: Array
) -> Iterator[tuple[Array, Array]]:
    """The same for a recorded year at new sites, with δ + g df: the paper's theorem 3.1."""
    weights, whole, _ = _regression(records, points)
    unexplained = (whole - weights.T @ weights) / records.kriging_df
    for update in records.updates():
        values = update.residuals[year]
        inflation = records.inflation(values[None], records.prior.design[year])[0]
        yield records.solve_sites(values[response]) @ weights, inflation * unexplained


def _unseen_pasts(
    records: Records, response: int, weights: Array, root: Array, random: np.random.Generator
) -> Iterator[Array]:
    wanted = int(np.clip(4e9 / (len(root) + len(records.residuals)) ** 3, 32, 512))
    for update in records.updates():
        white, kriged = records.whiten(update.residuals), records.solve_sites(update.residuals)
        scale = records.prior.year_covariance() + white @ white.T
        for _ in range(-(-wanted // len(records))):
            precision_root = wishart_root(scale, records.kriging_df, random)
            noise = random.standard_normal((len(scale), len(root))) @ root.T
            yield kriged[:, response] @ weights + np.linalg.solve(precision_root.T, noise)


def _gauged_years(
    records: Records, row: Array, year: int | None, draws: int, random: np.random.Generator
) -> tuple[Array, Array]:
    """Draws of a recorded or future year, and their means: (draws, responses, sites)."""
    shape = (draws, *records.residuals.shape[1:])
    values, means = np.empty(shape), np.empty(shape)
    response_root = np.linalg.cholesky(records.prior.correlation)
    inflation = 1 + row @ records.coefficient_covariance @ row
    completions = random.integers(len(records), size=draws)
    for completion in np.unique(completions):
        update, chosen = records.update(completion), completions == completion
        means[chosen], count = np.tensordot(row, update.coefficients, 1), chosen.sum()
        if year is not None:
            values[chosen] = update.residuals[year]
            continue
        normal = _kronecker_normal(random, count, response_root, records.factor.upper.T)
        normal += np.tensordot(
            random.standard_normal((count, len(update.scatter))), update.scatter, 1
        )
        spread = np.sqrt(inflation / random.chisquare(records.df, (count, 1, 1)))
        values[chosen] = means[chosen] + spread * normal
    return values, means


def simulate_years(
    records: Records, query: Query, draws: int, year_df: float, regional: Regional, key: Array
) -> Array:
    """Exact draws at the gauged sites, and from each of those at any new ones."""
    random, points, row = generator(key), query.points, query.row
    values, means = _gauged_years(records, row, query.recorded, draws, random)
    if points is not None:
        weights, _, root = _regression(records, points)
        distances = records.inflation(values, row)
        spread = np.sqrt(distances / random.chisquare(records.kriging_df, draws))[:, None, None]
        response_root = np.linalg.cholesky(records.prior.correlation)
        values, means = (records.solve_sites(rows) @ weights for rows in (values, means))
        values += spread * _kronecker_normal(random, draws, response_root, root)
    if query.recorded is not None:
        return values
    factors, shifts = regional.draws(records, row, draws, random)
    return means + shifts + factors * _storms(random, year_df, draws)[..., None] * (values - means)


def _kronecker_normal(random: np.random.Generator, count: int, left: Array, right: Array) -> Array:
    normal = random.standard_normal((count * len(left), len(right))) @ right.T
    return left @ normal.reshape(count, len(left), len(right))
