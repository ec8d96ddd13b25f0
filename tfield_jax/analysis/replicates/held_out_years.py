"""A Wishart model beside the classical methods, on years that none of them was shown."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, final

import numpy as np

from tfield_jax.analysis import baselines
from tfield_jax.analysis.baselines.gev import checked_periods
from tfield_jax.analysis.replicates.fitted_years import (
    ELLIPSOID_LEVELS,
    PERIODS,
    removal_size,
    require_checkable,
)
from tfield_jax.analysis.replicates.records import Discrepancy
from tfield_jax.analysis.validation.result import Validation
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, note
from tfield_jax.distributions import StudentT
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.historical import without_historical_floods
from tfield_jax.models.wishart.holdout import (
    Forecast,
    anomalies_of,
    forecast_folds,
    forecast_test,
    joined_cases,
    positions_in,
)
from tfield_jax.models.wishart.predictor import WishartPredictor
from tfield_jax.numerics.arrays import Array

OURS = "this model"


class DailySeries(NamedTuple):
    """`values` is (days, the posterior's sites), and `years` has the year of each day."""

    years: Array
    values: Array


@final
@dataclass(frozen=True)
class HeldOutYears:
    """The checks of a model on years it did not see, as `check_held_out_years` returns them.

    Attributes:
        validation: The scores of the predictions and their intervals, as a `Validation`.
        ellipsoids: The coverage of joint prediction regions, by level, in a test set that has
            gauged sites. Cross-validation has none, because the regions depend on the other years
            only through the parameters, which were fitted to all years.
        discrepancy: How the return levels fared, by method and period. Each entry has the share of
            values that `exceeded` the level, and the `quantile_score`. It covers the values for
            which every method has a level, and is empty if there are none.
    """

    validation: Validation
    ellipsoids: dict[float, float]
    discrepancy: dict[str, dict[float, Discrepancy]]


def check_held_out_years(
    posterior: WishartPosterior,
    *test: Any,
    folds: int = 5,
    removed: int | None = None,
    repeats: int = 100,
    periods: Sequence[float] = PERIODS,
    response: str | int = 0,
    daily: tuple[Array, Array] | None = None,
    level: float = 0.95,
    seed: int = 0,
    **options: Any,
) -> HeldOutYears:
    """Check a model of maxima on held-out years, beside classical methods such as the GEV.

    It scores intervals, joint regions and return levels, on a test set or else by cross-validation
    over the years. The classical methods are fitted to the same years as the model.

    Args:
        posterior: A fitted `WishartField`.
        *test, **options: A test set, given as `fit` takes data.
        folds: The number of folds of years, if there is no test set.
        removed: How many sites are removed together, as for `check_fitted_years`.
        repeats: How many random sets of sites are removed.
        periods: The return periods to check, in years.
        response: Which variable the return levels are for, if there are several.
        daily: The year of each day, and the (days, sites) series, to add peaks over threshold.
        level: The probability of the intervals that are judged.
        seed: The random seed.

    Returns:
        The scores of the intervals, and each method's return levels against the held-out values.

    Example:
        >>> checks = tj.analysis.check_held_out_years(gauges, folds=2, periods=[10])
    """
    require_checkable(posterior)
    removed = removal_size(posterior, removed, repeats) if len(posterior.x) > 1 else 0
    level = float(checked_probability(level, "level", ends=False))
    if test:
        forecasts = [forecast_test(posterior, *test, **options)]
        description = "The model predicted a separate test set, which the fit never saw."
    else:
        forecasts = forecast_folds(posterior, folds, seed)
        description = (
            f"Cross-validation by years: the {len(posterior.years)} years were split into "
            f"{len(forecasts)} random folds, and each fold was predicted from the others. The "
            "model's parameters were kept as fitted to all the data."
        )
    cases = joined_cases(forecasts, level)
    comparison = _Comparison(
        posterior,
        posterior.network.find_response(response),
        checked_periods(periods),
        None if daily is None else DailySeries(*map(np.asarray, daily)),
    )
    return HeldOutYears(
        Validation("test" if test else "years", description, level, cases),
        _ellipsoid_coverage(forecasts[0], removed, repeats, seed) if test and removed else {},
        comparison.scores(forecasts),
    )


def _ellipsoid_coverage(
    test: Forecast, removed: int, repeats: int, seed: int
) -> dict[float, float]:
    boundary = anomalies_of(test.posterior, test.network).removals(removed, repeats, seed).boundary
    boundary = boundary[np.isfinite(boundary)]
    return {level: float(np.mean(boundary < level)) for level in ELLIPSOID_LEVELS if boundary.size}


@final
@dataclass(frozen=True)
class _Comparison:
    """Return levels of every method, with minima turned into maxima by their sign."""

    posterior: WishartPosterior
    response: int
    periods: Array
    daily: DailySeries | None

    @property
    def sign(self) -> int:
        return -1 if self.posterior.model.minima else 1

    def scores(self, forecasts: list[Forecast]) -> dict[str, dict[float, Discrepancy]]:
        tables = [dict(self._tables(forecast)) for forecast in forecasts]
        common = [name for name in tables[0] if all(name in table for table in tables)]
        levels = {
            name: np.concatenate([table[name] for table in tables], axis=1) for name in common
        }
        values = levels.pop("values")[0]
        values[np.any([np.isnan(table[0]) for table in levels.values()], axis=0)] = np.nan
        if np.isnan(values).all():
            return {}
        return {
            name: {
                period: Discrepancy.of(values, row, period)
                for period, row in zip(self.periods.tolist(), table, strict=True)
            }
            for name, table in levels.items()
        }

    def _tables(self, forecast: Forecast) -> Iterator[tuple[str, Array]]:
        """The values, then each method's levels: (periods, new years, the posterior's sites)."""
        trained, network = forecast.posterior, forecast.network
        tested, fitted = (positions_in(self.posterior, each) for each in (network, trained.network))
        shape = len(self.periods), len(network.years), len(self.posterior.points)

        def spread(table: Array, positions: Array) -> Array:
            whole = np.full(shape, np.nan)
            whole[..., positions[positions >= 0]] = table[..., positions >= 0]
            return whole

        yield "values", spread(self.sign * network.measured[..., self.response], tested)
        standard = StudentT(forecast.law.df[..., self.response], 0.0, 1.0)
        quantiles = self.sign * standard.quantile(1 - 1 / self.periods[:, None, None])
        yield OURS, spread(self.sign * forecast.at(quantiles, self.response), tested)
        for name, fit in self._baselines(trained, fitted).items():
            try:
                yield name, spread(fit().return_level(self.periods[:, None, None]), fitted)
            except InputError as reason:
                note(f"No {name}. {reason}")

    def _baselines(self, trained: WishartPredictor, sites: Array) -> dict[str, Callable[[], Any]]:
        whole = without_historical_floods(self.posterior.network, self.posterior.model.minima)
        years = np.isin(whole.years, trained.years)
        values = self.sign * whole.measured[years][:, sites, self.response]
        fits: dict[str, Callable[[], Any]] = {
            "site GEV, L-moments": lambda: baselines.site_gev(values),
            "site GEV, likelihood": lambda: baselines.site_gev(values, method="likelihood"),
            "smoothed GEV": lambda: baselines.smoothed_gev(values, trained.points),
            "regional GEV": lambda: baselines.regional_gev(values),
        }
        if len(self.posterior.x) == 1:
            del fits["smoothed GEV"], fits["regional GEV"]
        elif not trained.x.size:
            del fits["smoothed GEV"]
        if (daily := self.daily) is not None:
            days = np.isin(daily.years, trained.years)
            season = np.median(np.unique(daily.years, return_counts=True)[1])
            fits["peaks over threshold"] = lambda: baselines.peaks_over_threshold(
                self.sign * daily.values[np.ix_(days, sites)], days_a_year=season
            )
        return fits
