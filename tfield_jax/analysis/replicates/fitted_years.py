"""The 2003 paper's checks. They use the years that the model was fitted to, and so flatter it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, final

import jax
import numpy as np
from scipy import special

from tfield_jax.analysis.baselines.gev import checked_periods
from tfield_jax.analysis.replicates.records import Discrepancy, PairExceedance, autocorrelation
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError
from tfield_jax.core.precision import require_host
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.ellipsoids import Anomalies, Removals
from tfield_jax.models.wishart.historical import without_historical_floods
from tfield_jax.models.wishart.holdout import Forecast, anomalies_of
from tfield_jax.models.wishart.network import Network
from tfield_jax.numerics.arrays import Array

PERIODS = (10, 20, 50, 100)
ELLIPSOID_LEVELS = (0.3, 0.95, 0.999)

_MOST_REMOVED = 250
_PAIR_PERIODS = (5, 20)
_LAGS = 5


class Outlier(NamedTuple):
    """A site that its neighbours predict worse than chance allows.

    `coverage` is that of its own intervals, and `ellipsoids` that of the sets which held it.
    """

    site: str
    years: int
    coverage: float
    ellipsoids: float
    worst_year: str


@final
@dataclass(frozen=True)
class FittedYears:
    """The checks of a regional model on its own years, as `check_fitted_years` returns them.

    Attributes:
        level: The probability of the intervals and regions whose coverage is counted.
        removals: The checks of joint prediction regions (ellipsoids) for random sets of removed
            sites. `removals.coverage(level)` gives each set's share of years inside its region.
        coverage_by_count: Their mean coverage at `level`, by the number of sites removed.
        outliers: The sites that the others predict worse than chance allows.
        return_levels: By method and period, a level for each site.
        discrepancy: By method and period, how often the records pass those levels.
        pairs: Joint exceedance against distance, for the data, the model and classical models.
        autocorrelation: That of the transformed records, of shape (lags, sites).
    """

    level: float
    removals: Removals
    coverage_by_count: dict[int, float]
    outliers: list[Outlier]
    return_levels: dict[str, dict[float, Array]]
    discrepancy: dict[str, dict[float, Discrepancy]]
    pairs: list[PairExceedance]
    autocorrelation: Array


def check_fitted_years(
    posterior: WishartPosterior,
    *,
    removed: int | None = None,
    repeats: int = 100,
    periods: Sequence[float] = PERIODS,
    response: str | int = 0,
    level: float = 0.95,
    draws: int = 5000,
    seed: int = 0,
) -> FittedYears:
    """Check a regional model of maxima on the years that it was fitted to.

    These are the checks of Fu, Le and Zidek (2003). They flatter the model, which has seen these
    years; `check_held_out_years` is the stricter test.

    Args:
        posterior: A fitted `WishartField`.
        removed: How many sites are removed together, to be predicted by a joint region (an
            ellipsoid). By default a tenth of them, up to 30.
        repeats: How many random sets of sites are removed.
        periods: The return periods to check, in years.
        response: Which variable the return levels and pairs are for, if there are several.
        level: The probability of the intervals and regions whose coverage is counted.
        draws: How many years to simulate, for the return levels and the joint exceedances.
        seed: The random seed.

    Returns:
        The coverage of ellipsoids, the outlying sites, and how often return levels are passed.

    Example:
        >>> checks = tj.analysis.check_fitted_years(gauges, repeats=5, draws=200)
    """
    removed = removal_size(posterior, removed, repeats)
    level, network = float(checked_probability(level, "level", ends=False)), posterior.network
    anomalies, index = anomalies_of(posterior, network), network.find_response(response)
    removals = anomalies.removals(removed, repeats, seed)
    most = min(len(network.x) - 1, _MOST_REMOVED)
    counts = np.unique(np.linspace(1, most, 25).round().astype(int))
    by_count = anomalies.coverage_by_count(counts, level, max(repeats // 5, 1), seed)

    last = network.time_covariates[-1:] if network.time_covariates.size else None
    simulated = posterior.simulate(jax.random.key(seed), draws=draws, time_covariates=last)
    simulated = simulated.reshape(draws, *network.values.shape[1:])[..., index]
    levels = _return_levels(posterior, index, simulated, checked_periods(periods))
    scored = without_historical_floods(network, posterior.model.minima)
    sign, values = -1 if posterior.model.minima else 1, scored.measured[..., index]
    return FittedYears(
        level=level,
        removals=removals,
        coverage_by_count=dict(zip(counts.tolist(), by_count.tolist(), strict=True)),
        outliers=_outliers(anomalies, removals, network, level),
        return_levels={
            method: {period: table[-1] for period, table in own.items()}
            for method, own in levels.items()
        },
        discrepancy={
            method: {T: Discrepancy.of(sign * values, sign * table, T) for T, table in own.items()}
            for method, own in levels.items()
        },
        pairs=[
            PairExceedance.of(posterior.points, sign * values, sign * simulated, period)
            for period in _PAIR_PERIODS
            if period < len(values) and network.x.size
        ],
        autocorrelation=autocorrelation(
            posterior.model.records(network)[:, index], network.years, _LAGS
        ),
    )


def require_checkable(posterior: WishartPosterior) -> None:
    require_host("Checking a Wishart model", "Return the posterior from them, and check it there.")
    WishartPosterior.require(posterior, "This check")


def removal_size(posterior: WishartPosterior, removed: int | None, repeats: int) -> int:
    """The number of sites to remove, checked or chosen."""
    require_checkable(posterior)
    sites = len(posterior.points)
    removed = int(np.clip(round(sites / 10), 1, 30)) if removed is None else removed
    if not 1 <= removed < sites or repeats < 1:
        raise InputError(
            f"Remove from 1 to {sites - 1} of the {sites} sites, at least once; not "
            f"{removed} sites, {repeats} times."
        )
    return removed


def _return_levels(
    posterior: WishartPosterior, response: int, simulated: Array, periods: Array
) -> dict[str, dict[float, Array]]:
    """By method and period, (years, sites): with covariates over time each year has its own."""
    forecast = Forecast.of(posterior, posterior.network, np.full(len(posterior.years), np.nan))
    law, transform = forecast.law[-1, :, response], forecast.last_transform(response)
    transformed = simulated if transform is None else transform.forward(simulated)
    chances = 1 / periods if posterior.model.minima else 1 - 1 / periods
    standard = {
        "exact t": (law.quantile(chances[:, None]) - law.loc) / law.scale,
        "sampling": (np.quantile(transformed, chances, axis=0) - law.loc) / law.scale,
        "normal": special.ndtri(chances),
    }
    return {
        method: {
            T: forecast.at(row, response) for T, row in zip(periods.tolist(), rows, strict=True)
        }
        for method, rows in standard.items()
    }


def _outliers(
    anomalies: Anomalies, removals: Removals, network: Network, level: float
) -> list[Outlier]:
    """Worst first, by a test at 5% for all the sites together (Bonferroni).

    The model lets a site's error variance differ by a factor δ/χ²(δ), the same in all its years.
    So its mean squared normal score is near F(years, δ); a binomial test would blame sound sites.
    """
    names = network.site_names
    pit = anomalies.held_out(np.arange(len(names))).cdf(anomalies.values)
    pit = pit.reshape(len(pit), -1, len(names))
    responses = pit.shape[1]  # a site's responses rise and fall together: they count as one
    years = np.isfinite(pit).sum(axis=(0, 1)) / responses
    inside = np.sum(np.abs(pit - 0.5) <= level / 2, axis=(0, 1)) / responses
    squares = np.nansum(special.ndtri(pit.clip(1e-15, 1 - 1e-15)) ** 2, axis=1) / responses
    counted = np.maximum(years, 1)
    chance = special.fdtrc(counted, anomalies.df, squares.sum(axis=0) / counted)
    outliers = []
    for site in np.argsort(chance)[: np.sum(chance < 0.05 / len(names))]:
        boundary = removals.boundary[np.any(removals.sites == site, axis=1)]
        boundary = boundary[:, np.isfinite(pit[..., site]).any(axis=1)]
        ellipsoids = float(np.mean(boundary < level)) if boundary.size else np.nan
        coverage = float(inside[site] / years[site])
        worst = network.year_names[squares[:, site].argmax()]
        outliers.append(Outlier(names[site], round(years[site]), coverage, ellipsoids, worst))
    return outliers
