"""Joint laws and joint draws, in the standardised units of `MatrixT.standardised`.

Every draw is a smooth function of standard normal numbers, so it has derivatives for a fixed key.
"""

import functools
import math

import jax
import numpy as np
from scipy.special import ndtri

from tfield_jax.core import limits
from tfield_jax.core.precision import precise
from tfield_jax.models.wishart.matrix_t import MatrixT, Record, bartlett_factor
from tfield_jax.models.wishart.moments import Records
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.targets import WishartTargets
from tfield_jax.numerics.arrays import Array, Key, Scalar
from tfield_jax.numerics.backend import as_real, special, take, xp
from tfield_jax.numerics.chi_square import mean_square_quantile
from tfield_jax.numerics.cholesky import cholesky, invert_lower
from tfield_jax.numerics.covariance import covariance_root
from tfield_jax.numerics.linalg import safe_sqrt


def _normals(key: Key, stream: int, *shapes: tuple[int, ...]) -> list[Array]:
    """Standard normal arrays, cut from one vector so that only one program is compiled."""
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = xp.split(as_real(_normal_vector(key, stream, int(ends[-1]))), ends[:-1])
    return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]


@functools.partial(jax.jit, static_argnums=2)
def _normal_vector(key: Key, stream: int, size: int) -> Array:
    return jax.random.normal(jax.random.fold_in(key, stream), (size,))


def _t_factors(df: Scalar, scores: Array) -> Array:
    """√(df/χ²): what turns normal draws into t draws."""
    return mean_square_quantile(df, scores) ** -0.5


def _storms(year_df: Scalar, scores: Array) -> Array:
    """Each year's factor on the spread. Its square has mean 1."""
    return (1 - 2 / year_df) ** 0.5 * _t_factors(year_df, scores)


def _coloured(noise: Array, prior: MatrixT, upper: Array) -> Array:
    """Rows (..., responses, sites) with the covariance C ⊗ upper′·upper."""
    return cholesky(prior.correlation) @ xp.tensordot(noise, upper, 1)


def prior_records(prior: MatrixT, key: Key, year_df: Scalar) -> Record:
    """Transformed records from the hierarchy: Σ, then the coefficients of Z, then the years."""
    (years, terms), size = prior.design.shape, prior.mean[0].size
    square, storms, noise, coefficients = _normals(
        key, 0, (size, size), (years, 1), (years, size), (terms, size)
    )
    white = (
        noise * _storms(year_df, storms) + (prior.design * safe_sqrt(prior.ratios)) @ coefficients
    )
    rows = white @ invert_lower(bartlett_factor(prior.df, square, xp.diagonal(square)))
    upper = prior.factorise().upper
    return prior.unstandardised(_coloured(rows.reshape(prior.mean.shape), prior, upper))


@precise
def _regression(records: Records, points: Array) -> tuple[Array, Array, Array]:
    """For new sites: L⁻¹k as (gauged, new), Φ_uu, and a root of Φ_u|g."""
    limits.SITES.check(len(points), "A joint prediction")
    prior = records.prior
    weights = records.inverse @ prior.kernel.matrix(prior.points, points)
    whole = prior.site_covariance(points)
    return weights, whole, covariance_root(whole - weights.T @ weights)[0]


def future_laws(
    records: Records, targets: WishartTargets, response: int, seed: int
) -> tuple[Array, Array, Array]:
    """Equally likely t's for a future year: their locations, Φ, and the roots R of Ψ̂ = Φ + R′R.

    There is one for each draw of the gaps. A new site is one whose whole record is a gap.
    """
    if targets.points is None:
        upper = xp.take(records.factor.upper, targets.sites, axis=1)
        whole, pasts = upper.T @ upper, xp.take(records.residuals[:, :, response], targets.sites, 2)
    else:
        weights, whole, root = _regression(records, targets.points)
        pasts = _unseen_pasts(records, response, weights, root, np.random.default_rng(seed))
    coefficients, scatter = records.regress(pasts)
    return targets.row @ coefficients, whole, scatter


def past_laws(records: Records, year: Array, response: int, points: Array) -> tuple[Array, Array]:
    """The locations and mean scale matrix of a recorded year's t's: the paper's theorem 3.1."""
    (weights, whole, _), values = _regression(records, points), records.year(year)
    inflation = records.inflation(values, take(records.prior.design, year)).mean()
    matrix = inflation * (whole - weights.T @ weights) / records.kriging_df
    return records.solve_sites(values[:, response]) @ weights, matrix


def _unseen_pasts(
    records: Records, response: int, weights: Array, root: Array, random: np.random.Generator
) -> Array:
    """Draws of the record at new sites, as (draws, years, new)."""
    (draws, years), new = records.completions.shape[:2], len(root)
    each = -(-int(np.clip(4e9 / (new + years) ** 3, 32, 512)) // draws)
    normal = random.standard_normal
    numbers = [
        (normal((years, years)), ndtri(random.random(years)), normal((years, new)))
        for _ in range(draws * each)
    ]
    below, diagonal, noise = map(np.array, zip(*numbers, strict=True))
    rows = invert_lower(bartlett_factor(records.kriging_df, below, diagonal)).mT @ noise
    white = records.whiten(records.residuals)
    scale = cholesky(records.prior.year_covariance() + white @ white.mT)
    unseen = scale[:, None] @ xp.tensordot(rows, root.T, 1).reshape(draws, each, years, new)
    kriged = records.solve_sites(records.residuals[:, :, response]) @ weights
    return (kriged[:, None] + unseen).reshape(draws * each, years, new)


def simulate_years(
    records: Records,
    targets: WishartTargets,
    uncertainty: ParameterUncertainty,
    year_df: Scalar,
    key: Key,
    draws: int,
) -> Array:
    """Exact draws at the gauged sites, and from each of those at any new ones."""
    prior, row, (stored, years, *shape) = records.prior, targets.row, records.completions.shape
    # The draws take the completed records in turn, from one chosen at random.
    used = min(stored, draws)
    each, column = -(-draws // used), (draws, 1, 1)
    shapes = (), (used, each, years), (draws, *shape), column, column, column, (draws, shape[0], 1)
    first, mixing, noise, spread, storms, shifts, errors = _normals(key, 0, *shapes)
    chosen = (xp.floor(special.ndtr(first) * stored).astype(int) + np.arange(used)) % stored
    turn = np.arange(draws) % used

    def placed(values: Array, means: Array) -> tuple[Array, Array]:
        if targets.points is None:
            return xp.take(values, targets.sites, axis=2), xp.take(means, targets.sites, axis=2)
        weights, _, root = _regression(records, targets.points)
        scores, own = _normals(key, 1, column, (draws, shape[0], len(root)))
        widths = xp.sqrt(records.inflation(values, row) / records.kriging_df).reshape(column)
        own = widths * _t_factors(records.kriging_df, scores) * _coloured(own, prior, root.T)
        kriging = records.inverse.T @ weights
        return xp.tensordot(values, kriging, 1) + own, xp.tensordot(means, kriging, 1)

    def past(year: Array) -> Array:
        values = take(records.year(year), chosen[turn])
        return placed(values, values)[0]

    def future() -> Array:
        coefficients, scatter = records.regress(take(records.residuals, chosen))
        means = xp.tensordot(coefficients, row, (1, 0))[turn]
        own = (mixing @ scatter.reshape(used, years, -1)).swapaxes(0, 1).reshape(-1, *shape)[:draws]
        width = xp.sqrt((1 + row @ records.coefficient_covariance @ row) / records.df)
        normal = own + _coloured(noise, prior, records.factor.upper)
        values, means = placed(means + width * _t_factors(records.df, spread) * normal, means)
        df = 1 / xp.maximum(uncertainty.log_scale_variance, 1e-16)[:, None]
        factors = uncertainty.widening[:, None] ** 0.5 * _t_factors(df, errors)
        shift = safe_sqrt(uncertainty.shift_variance(records, row))[:, None] * shifts
        return means + shift + factors * _storms(year_df, storms) * (values - means)

    return targets.past_or_future(past, future)
