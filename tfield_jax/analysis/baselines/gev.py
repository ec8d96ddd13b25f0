"""The generalised extreme-value law, fitted site by site, over neighbours, or for a region."""

from dataclasses import dataclass
from typing import Literal, final

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special
from scipy.spatial import KDTree

from tfield_jax.errors import InputError, suggest
from tfield_jax.numerics.precision import Array

SHORTEST_RECORD = 4
# Below −1 the likelihood is unbounded; from 1 up the law has no mean, and so no L-moments.
_SHAPES = np.linspace(-0.99, 0.99, 3961)


@final
@dataclass(frozen=True)
class GEV:
    """F(v) = exp(−(1 + shape·(v − loc)/scale)^(−1/shape)). A positive shape is a heavy tail.

    Each parameter holds one value a site, and NaN where the record was too short to fit.
    """

    loc: Array
    scale: Array
    shape: Array

    def cdf(self, value: ArrayLike) -> Array:
        return np.exp(-np.exp(-self._to_gumbel(value)))

    def log_prob(self, value: ArrayLike) -> Array:
        gumbel = self._to_gumbel(value)
        with np.errstate(invalid="ignore", over="ignore"):
            density = -np.log(self.scale) - (1 + self.shape) * gumbel - np.exp(-gumbel)
        return np.where(np.isinf(gumbel), -np.inf, density)

    def quantile(self, probability: ArrayLike) -> Array:
        return self.loc + self.scale * special.boxcox(-1 / np.log(probability), self.shape)

    def return_level(self, period: ArrayLike) -> Array:
        """The value exceeded once in `period` years on average."""
        return self.quantile(1 - 1 / checked_periods(period))

    def _to_gumbel(self, value: ArrayLike) -> Array:
        """log(1 + shape·z)/shape, which is standard Gumbel; infinite outside the support."""
        standard = (np.asarray(value, dtype=float) - self.loc) / self.scale
        with np.errstate(divide="ignore", invalid="ignore"):
            bent = np.log1p(np.maximum(self.shape * standard, -1)) / self.shape
        return np.where(self.shape == 0, standard, bent)


def checked_periods(period: ArrayLike) -> Array:
    periods = np.asarray(period, dtype=float)
    if not np.all((periods > 1) & np.isfinite(periods)):
        raise InputError(f"A return period must be more than 1 year; got {period}.")
    return periods


def site_gev(values: ArrayLike, *, method: Literal["l-moments", "likelihood"] = "l-moments") -> GEV:
    """A separate GEV for each column of `values` (years × sites, NaN for a gap)."""
    if method not in (methods := ("l-moments", "likelihood")):
        raise InputError(f"Unknown GEV method {method!r}. {suggest(method, methods)}")
    table = _as_table(values)
    moments = _from_l_moments(*_l_moments(table))
    if method == "l-moments":
        return moments
    starts = zip(table.T, moments.loc, moments.scale, strict=True)
    return GEV(*np.transpose([_maximise_likelihood(*start) for start in starts]))


def smoothed_gev(
    values: ArrayLike, points: ArrayLike, *, neighbours: int = 5, at: ArrayLike | None = None
) -> GEV:
    """Site-wise parameters, averaged over the nearest `neighbours` sites (Kharin and Zwiers).

    A site is its own nearest neighbour. `at` asks for other points than the sites.
    """
    sitewise = site_gev(values)
    parameters = np.stack([sitewise.loc, sitewise.scale, sitewise.shape])
    sites = np.reshape(points, (parameters.shape[1], -1))
    fitted = np.isfinite(sitewise.shape)
    ranks = np.arange(1, min(neighbours, fitted.sum()) + 1)
    targets = sites if at is None else np.reshape(at, (-1, sites.shape[1]))
    _, nearest = KDTree(sites[fitted]).query(targets, ranks)
    return GEV(*parameters[:, fitted][:, nearest].mean(axis=-1))


def regional_gev(values: ArrayLike) -> GEV:
    """The index-flood method: each site's mean times one growth curve for the whole region.

    The curve is the GEV whose L-moment ratios are the sites', averaged by record length.
    """
    table = _as_table(values)
    years = np.isfinite(table).sum(axis=0)
    index = np.nansum(table, axis=0) / np.where(years > 0, years, np.nan)
    if np.any(index <= 0):
        raise InputError("The index-flood method divides by each site's mean: it must be positive.")
    mean, spread, skewness = _l_moments(table)
    fitted = np.isfinite(skewness)
    ratios = np.average([(spread / mean)[fitted], skewness[fitted]], axis=1, weights=years[fitted])
    growth = _from_l_moments(1.0, *ratios)
    return GEV(index * growth.loc, index * growth.scale, np.full_like(index, growth.shape))


def _as_table(values: ArrayLike) -> Array:
    table = np.asarray(values, dtype=float)
    if table.ndim not in (1, 2) or np.isinf(table).any():
        raise InputError("Give the maxima as a table of years × sites: finite, or NaN for a gap.")
    return table[:, None] if table.ndim == 1 else table


def _l_moments(table: Array) -> tuple[Array, Array, Array]:
    """Each column's first two L-moments and L-skewness, from probability-weighted moments."""
    years = np.isfinite(table).sum(axis=0)
    ordered = np.sort(table, axis=0)
    usable = (years >= SHORTEST_RECORD) & np.any(ordered > ordered[:1], axis=0)
    if not usable.any():
        raise InputError(f"A GEV needs a site with {SHORTEST_RECORD} or more years that differ.")
    count, rank = np.where(usable, years, np.nan), np.arange(len(table))[:, None]
    share = np.nan_to_num(ordered) / count
    first = share.sum(axis=0)
    second = (share * rank).sum(axis=0) / (count - 1)
    third = (share * rank * (rank - 1)).sum(axis=0) / ((count - 1) * (count - 2))
    spread = 2 * second - first
    return first, spread, (6 * third - 6 * second + first) / spread


def _from_l_moments(mean: Array, spread: Array, skewness: Array) -> GEV:
    """Invert L-skewness = 2(3^ξ − 1)/(2^ξ − 1) − 3 for the shape ξ, then match the moments."""
    skewnesses = 2 * special.boxcox(3, _SHAPES) / special.boxcox(2, _SHAPES) - 3
    shape = np.interp(skewness, skewnesses, _SHAPES)
    shape = np.where(np.abs(shape) < 1e-8, 1e-8, shape)  # (Γ(1 − ξ) − 1)/ξ is 0/0 at the Gumbel
    gamma = special.gamma(1 - shape)
    scale = spread / (gamma * special.boxcox(2, shape))
    return GEV(mean - scale * (gamma - 1) / shape, scale, shape)


def _maximise_likelihood(record: Array, loc: float, scale: float) -> tuple[float, float, float]:
    """Search from a Gumbel law, whose support holds every value, in units of its scale."""
    if np.isnan(scale):
        return np.nan, np.nan, np.nan
    standard = (record[np.isfinite(record)] - loc) / scale

    def loss(point: Array) -> float:
        if abs(point[2]) > _SHAPES[-1]:
            return np.inf
        return -GEV(point[0], np.exp(point[1]), point[2]).log_prob(standard).sum()

    simplex = np.vstack([np.zeros(3), 0.1 * np.eye(3)])
    options = {"initial_simplex": simplex, "xatol": 1e-5, "fatol": 1e-8}
    best = optimize.minimize(loss, simplex[0], method="Nelder-Mead", options=options).x
    return loc + scale * best[0], scale * np.exp(best[1]), best[2]
