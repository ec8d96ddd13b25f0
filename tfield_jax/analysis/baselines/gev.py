"""The generalised extreme-value law, fitted site by site, over neighbours, or for a region."""

from dataclasses import astuple, dataclass
from typing import Literal, final

import numpy as np
from numpy.typing import ArrayLike
from scipy import special
from scipy.spatial import KDTree

from tfield_jax.core.errors import InputError, check_choice
from tfield_jax.numerics.l_moments import l_moments

SHORTEST_RECORD = 4
# Below −1 the likelihood is unbounded; from 1 up the law has no mean, and so no L-moments.
_SHAPES = np.linspace(-0.99, 0.99, 3961)


@final
@dataclass(frozen=True)
class GEV:
    """The generalised extreme value (GEV) distribution of annual maxima, at one or more sites.

    Its distribution function is F(v) = exp(−(1 + shape·(v − loc)/scale)^(−1/shape)). A positive
    shape is a heavy tail.

    Each parameter holds one value a site, and NaN where the record was too short to fit.

    Args:
        loc: The location, as a number or one for each site.
        scale: The scale, likewise.
        shape: The shape, likewise. It has the opposite sign to Hosking's k and SciPy's c.

    Example:
        >>> level = tj.analysis.baselines.GEV(30.0, 8.0, 0.1).return_level(100)
    """

    loc: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    def cdf(self, value: ArrayLike) -> np.ndarray:
        return np.exp(-np.exp(-self._to_gumbel(value)))

    def log_prob(self, value: ArrayLike) -> np.ndarray:
        gumbel = self._to_gumbel(value)
        with np.errstate(invalid="ignore", over="ignore"):
            density = -np.log(self.scale) - (1 + self.shape) * gumbel - np.exp(-gumbel)
        return np.where(np.isinf(gumbel), -np.inf, density)

    def quantile(self, probability: ArrayLike) -> np.ndarray:
        return self.loc + self.scale * special.boxcox(-1 / np.log(probability), self.shape)

    def return_level(self, period: ArrayLike) -> np.ndarray:
        """Compute the value that is exceeded on average once in `period` years.

        Args:
            period: The return period, in years.

        Returns:
            The return level at each site.
        """
        return self.quantile(1 - 1 / checked_periods(period))

    def _to_gumbel(self, value: ArrayLike) -> np.ndarray:
        """log(1 + shape·z)/shape, which is standard Gumbel; infinite outside the support."""
        standard = (np.asarray(value, dtype=float) - self.loc) / self.scale
        with np.errstate(divide="ignore", invalid="ignore"):
            bent = np.log1p(np.maximum(self.shape * standard, -1)) / self.shape
        return np.where(self.shape == 0, standard, bent)


def checked_periods(period: ArrayLike) -> np.ndarray:
    periods = np.asarray(period, dtype=float)
    if not np.all((periods > 1) & np.isfinite(periods)):
        raise InputError(f"A return period must be more than 1 year; got {periods}.")
    return periods


def site_gev(values: ArrayLike, *, method: Literal["l-moments", "likelihood"] = "l-moments") -> GEV:
    """Fit a separate GEV distribution to each site's annual maxima (at-site analysis).

    Args:
        values: Annual maxima, years × sites, with NaN for a missing value.
        method: "l-moments", which suits short records, or "likelihood".

    Returns:
        A `GEV` with parameters for each site.

    Example:
        >>> levels = tj.analysis.baselines.site_gev(rain).return_level(100)
    """
    check_choice(method, ("l-moments", "likelihood"), "GEV method")
    table = _as_table(values)
    moments = _from_l_moments(*_l_moments(table))
    if method == "l-moments":
        return moments
    fitted, parameters = np.isfinite(moments.shape), np.full((3, table.shape[1]), np.nan)
    parameters[:, fitted] = astuple(_maximise_likelihood(table[:, fitted]))
    return GEV(*parameters)


def smoothed_gev(
    values: ArrayLike, points: ArrayLike, *, neighbours: int = 5, at: ArrayLike | None = None
) -> GEV:
    """Fit a GEV at each site, and average its parameters over the nearest sites.

    This is the method of Kharin and Zwiers. A site counts as its own nearest neighbour.

    Args:
        values: Annual maxima, years × sites, with NaN for a missing value.
        points: The sites' coordinates.
        neighbours: How many sites to average over.
        at: Other coordinates at which to give the result.

    Returns:
        A `GEV` with parameters for each site, or for each row of `at`.

    Example:
        >>> smooth = tj.analysis.baselines.smoothed_gev(rain, sites, neighbours=3)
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
    """Fit a regional GEV by the index-flood method.

    Each site's distribution is its mean times one growth curve for the whole region.

    The curve is the GEV whose L-moment ratios are the sites', averaged by record length.

    Args:
        values: Annual maxima, years × sites, with NaN for a missing value.

    Returns:
        A `GEV` with parameters for each site, of which the shape is shared.

    Example:
        >>> levels = tj.analysis.baselines.regional_gev(rain).return_level(100)
    """
    table = _as_table(values)
    years = np.isfinite(table).sum(axis=0)
    index = np.nansum(table, axis=0) / np.where(years > 0, years, np.nan)
    if np.any(index <= 0):
        raise InputError("The index-flood method divides by each site's mean: it must be positive.")
    mean, spread, skewness = _l_moments(table)
    fitted = np.isfinite(skewness)
    ratios = np.average([(spread / mean)[fitted], skewness[fitted]], axis=1, weights=years[fitted])
    growth = _from_l_moments(np.ones(()), *ratios)
    return GEV(index * growth.loc, index * growth.scale, np.full_like(index, growth.shape))


def _as_table(values: ArrayLike) -> np.ndarray:
    table = np.asarray(values, dtype=float)
    if table.ndim not in (1, 2) or np.isinf(table).any():
        raise InputError("Give the maxima as a table of years × sites: finite, or NaN for a gap.")
    return table[:, None] if table.ndim == 1 else table


def _l_moments(table: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each column's first two L-moments and L-skewness, or NaN if its record cannot say."""
    years = np.isfinite(table).sum(axis=0)
    ordered = np.sort(table, axis=0)
    usable = (years >= SHORTEST_RECORD) & np.any(ordered > ordered[:1], axis=0)
    if not usable.any():
        raise InputError(f"A GEV needs a site with {SHORTEST_RECORD} or more years that differ.")
    mean, spread, third = np.where(usable, l_moments(table), np.nan)
    return mean, spread, third / spread


def _from_l_moments(mean: np.ndarray, spread: np.ndarray, skewness: np.ndarray) -> GEV:
    """Invert L-skewness = 2(3^ξ − 1)/(2^ξ − 1) − 3 for the shape ξ, then match the moments."""
    skewnesses = 2 * special.boxcox(3, _SHAPES) / special.boxcox(2, _SHAPES) - 3
    shape = np.asarray(np.interp(skewness, skewnesses, _SHAPES))
    shape = np.where(np.abs(shape) < 1e-8, 1e-8, shape)  # (Γ(1 − ξ) − 1)/ξ is 0/0 at the Gumbel
    gamma = special.gamma(1 - shape)
    scale = spread / (gamma * special.boxcox(2, shape))
    return GEV(mean - scale * (gamma - 1) / shape, scale, shape)


def _maximise_likelihood(table: np.ndarray) -> GEV:
    """Bisect for the one parameter that `_given_bend` leaves, at all the sites at once."""
    least: np.ndarray = np.fmin.reduce(table)
    extent = np.fmax.reduce(table) - least
    unit = (table - least) / extent
    low, high = np.full_like(least, -8.0), np.full_like(least, 13.0)
    for _ in range(24):
        middle = (low + high) / 2
        fit, likelihood = _given_bend(unit, np.expm1(middle))
        rising = _given_bend(unit, np.expm1(middle + 1e-5))[1] > likelihood
        rising = np.where(np.abs(fit.shape) > _SHAPES[-1], fit.shape < 0, rising)
        low, high = np.where(rising, middle, low), np.where(rising, high, middle)
    return GEV(least + extent * fit.loc, extent * fit.scale, fit.shape)


def _given_bend(unit: np.ndarray, bend: np.ndarray) -> tuple[GEV, np.ndarray]:
    """The best GEV under which log(1 + bend·value)/bend is Gumbel, and its mean log likelihood."""
    seen = np.isfinite(unit)
    share, straight = seen / seen.sum(axis=0), np.log1p(bend * np.nan_to_num(unit)) / bend
    mean = np.sum(share * straight, axis=0)
    rate = 1.28 / np.sqrt(np.sum(share * (straight - mean) ** 2, axis=0))
    for _ in range(5):  # Newton's method for the Gumbel's 1/scale, from its moment estimate
        weights = share * np.exp(-rate * straight)
        first, second = (
            np.sum(weights * straight**k, axis=0) / weights.sum(axis=0) for k in (1, 2)
        )
        step = (1 / rate - mean + first) / (1 / rate**2 + second - first**2)
        rate = np.maximum(rate + step, rate / 2)
    loc = -np.log(np.sum(share * np.exp(-rate * straight), axis=0)) / rate
    fit = GEV(np.expm1(bend * loc) / bend, np.exp(bend * loc) / rate, bend / rate)
    return fit, np.log(rate) - (rate + bend) * mean + rate * loc - 1
