"""Dated series reduced to annual maxima, under a completeness rule."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, note, warn


@dataclass(frozen=True, kw_only=True)
class Daily:
    """How a series becomes annual maxima.

    Attributes:
        completeness: The share of a year's days that must have a value for the year to count.
        first_month: The month that starts the year. A water year, such as October to September,
            is named after the calendar year in which it ends.
        minima: Keep each year's least value, and not its greatest.
    """

    completeness: float = 0.9
    first_month: int = 1
    minima: bool = False

    def __post_init__(self) -> None:
        if not 0 <= self.completeness <= 1:
            raise InputError(f"Completeness is a share from 0 to 1, not {self.completeness}.")
        if self.first_month not in range(1, 13):
            raise InputError(f"The year's first month is from 1 to 12, not {self.first_month}.")

    def years(self, dates: np.ndarray) -> np.ndarray:
        """The year to which each date belongs."""
        return 1970 + (dates.astype("datetime64[M]").astype(np.int64) + self._lead) // 12

    def days(self, years: np.ndarray) -> np.ndarray:
        """The number of days in each year."""
        start = (years - 1970) * 12 - self._lead
        first, last = ((start + n).astype("datetime64[M]").astype("datetime64[D]") for n in (0, 12))
        return (last - first).astype(np.int64)

    @property
    def _lead(self) -> int:
        return (13 - self.first_month) % 12


def series_step(sites: np.ndarray, dates: np.ndarray) -> str | None:
    """ "D" for a daily or finer series, "M" for a monthly one, None for a date or so a year."""
    days = dates.astype("datetime64[D]").astype(np.int64)
    order = np.lexsort((days, sites))
    gaps = np.diff(days[order])[np.diff(sites[order]) == 0]
    step = np.median(gaps[gaps > 0]) if (gaps > 0).any() else np.inf
    return "D" if step < 28 else "M" if step <= 31 else None


def annual_maxima(
    sites: np.ndarray, dates: np.ndarray, values: np.ndarray, step: str, rule: Daily, source: str
) -> pd.DataFrame:
    """The extreme of each column of `values` by site and year; NaN where too few days have one."""
    keys = [sites, rule.years(dates)]
    maxima = pd.DataFrame(values).groupby(keys).agg("min" if rule.minima else "max")
    periods = dates.astype(f"datetime64[{step}]").astype(np.int64)
    seen = (
        pd.DataFrame(np.where(np.isnan(values), np.nan, periods[:, None])).groupby(keys).nunique()
    )
    expected = rule.days(maxima.index.get_level_values(1).to_numpy()) if step == "D" else 12
    shares = seen.div(expected, axis=0)
    short = (shares < rule.completeness) & maxima.notna()
    unit = "days" if step == "D" else "months"
    if (short | maxima.isna()).all(axis=None):
        raise InputError(
            f"No year in {source} has values for {rule.completeness:.0%} of its {unit}; the "
            f"fullest has {shares.to_numpy().max():.0%}. Lower --completeness to use it."
        )
    extremes = "minima" if rule.minima else "maxima"
    note(f"Reduced the series in {source} to the {extremes} of {len(maxima):,} site-years.")
    if dropped := int(short.any(axis=1).sum()):
        warn(
            f"Left out {dropped:,} of the {len(maxima):,} site-years in {source}, which have "
            f"values for under {rule.completeness:.0%} of their {unit}."
        )
    return maxima.mask(short)


def annual_sides(
    keys: list[np.ndarray], values: np.ndarray, sides: np.ndarray, rule: Daily
) -> pd.DataFrame:
    """By site and year: −1 or 1 if the true extreme lies below or above the one written, or 0.

    A day that overtopped the gauge leaves the year's maximum open. A day below a limit matters only
    if no measured day reached that limit.
    """
    sign = -1 if rule.minima else 1
    outward, sides = sign * values, sign * sides * ~np.isnan(values)
    opened = pd.DataFrame(sides > 0).groupby(keys).any()
    if not (sides < 0).any():
        return sign * opened.astype(int)
    limit, measured = (
        pd.DataFrame(np.where(chosen & ~np.isnan(values), outward, -np.inf)).groupby(keys).max()
        for chosen in (sides < 0, sides >= 0)
    )
    return sign * (opened.astype(int) - ((limit > measured) & ~opened).astype(int))
