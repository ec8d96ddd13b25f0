"""Historical periods: ungauged years in which any flood above a threshold would be known."""

import re
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, listing, note, suggest, warn

_PERIOD = re.compile(r"(?:(?P<site>.+): *)?(\d{1,4}) *(?:\.\.|-|–) *(\d{1,4}) *= *(-?\d*\.?\d+)")
_GREAT = 0.9  # a flood that history would have noticed passes this quantile of the gauged ones


class HistoricalPeriod(NamedTuple):
    """From the `first` year to the `last`, each flood that passed the `threshold` is on record."""

    site: int
    first: int
    last: int
    threshold: float

    @classmethod
    def parse(cls, text: str, sites: Sequence[str]) -> Self:
        match = _PERIOD.fullmatch(text.strip())
        if match is None or int(match[2]) > int(match[3]):
            raise InputError(
                f"A historical period is its first and last year and its threshold, as in "
                f"1890..1929=18000, or SITE:1890..1929=18000 in a network; not {text!r}."
            )
        site = match["site"] or sites[0]
        if not match["site"] and len(sites) > 1:
            raise InputError(f"Say which gauge the historical period is for, as in {site}:{text}.")
        if site not in sites:
            raise InputError(
                f"There is no site {site!r} for the period {text}. {suggest(site, sites)}"
            )
        return cls(sites.index(site), int(match[2]), int(match[3]), float(match[4]))

    def text(self, sites: Sequence[str]) -> str:
        site = f"{sites[self.site]}:" * (len(sites) > 1)
        return f"{site}{self.first}..{self.last}={self.threshold:.10g}"


def periods_of(
    peaks: pd.Series,
    historic: np.ndarray,
    site: int,
    sites: Sequence[str],
    stated: Sequence[HistoricalPeriod],
) -> tuple[list[HistoricalPeriod], np.ndarray]:
    """The periods that a gauge's `historic` peaks imply, and the years of those that tell nothing.

    `peaks` is indexed by year. Such peaks were written down because they were great, so to count
    them as ordinary years would raise every level. `stated` periods replace the implied ones.
    """
    years, values = peaks.index.to_numpy(), peaks.to_numpy()
    gauged = years[~historic]
    unplaced = historic & ~(np.isin(years - 1, gauged) & np.isin(years + 1, gauged))
    periods = [] if stated or not len(gauged) else _implied(peaks, historic, unplaced, site, sites)
    for period in [*stated, *periods]:
        unplaced &= (years < period.first) | (years > period.last) | (values < period.threshold)
    if unplaced.any():
        warn(
            f"The historic peaks of site {sites[site]!r} in {listing(years[unplaced].astype(int))} "
            "are not used as measured years, as they pass the threshold of no historical period. "
            "To use them, state one with --historical FIRST..LAST=THRESHOLD."
        )
    return periods, years[unplaced]


def _implied(
    peaks: pd.Series, historic: np.ndarray, alone: np.ndarray, site: int, sites: Sequence[str]
) -> list[HistoricalPeriod]:
    """A period for each stretch of ungauged years that holds a great flood."""
    years, values = peaks.index.to_numpy(), peaks.to_numpy()
    gauged, great = years[~historic], alone & (values >= np.quantile(values[~historic], _GREAT))
    periods, stretch = [], np.searchsorted(gauged, years)
    for index in np.unique(stretch[great]):
        own = great & (stretch == index)
        first = gauged[index - 1] + 1 if index else years[own].min()
        last = gauged[index] - 1 if index < len(gauged) else years[own].max()
        periods.append(HistoricalPeriod(site, int(first), int(last), values[own].min()))
    if periods:
        flags = " ".join(f"--historical {period.text(sites)}" for period in periods)
        warn(
            f"Site {sites[site]!r} has historic peaks, in {listing(years[great].astype(int))}. The "
            "ungauged years around them are taken to have stayed below the least of them, as with "
            f"{flags}. If you know the period and its perception threshold better, state them so."
        )
    return periods


def quiet_years(
    periods: Sequence[HistoricalPeriod], values: pd.Series, sites: Sequence[str], minima: bool
) -> pd.Series:
    """By site and year, the threshold of each year of the periods that has none of the `values`."""
    known = set(values.dropna().index)
    found: dict[tuple[int, float], float] = {}
    for period in periods:
        cells = [(period.site, float(year)) for year in range(period.first, period.last + 1)]
        quiet = [cell for cell in cells if cell not in known]
        if twice := [cell for cell in quiet if cell in found]:
            raise InputError(
                f"Two historical periods of site {sites[period.site]!r} hold {twice[0][1]:g}. "
                "Give each year one threshold."
            )
        found |= dict.fromkeys(quiet, period.threshold)
        note(
            f"At site {sites[period.site]!r}, the {len(quiet)} years from {period.first} to "
            f"{period.last} that have no value count as {'above' if minima else 'below'} "
            f"{period.threshold:g}."
        )
        _warn_if_too_quiet(period, values.loc[period.site].dropna(), sites[period.site], minima)
    return pd.Series(found, dtype=float)


def _warn_if_too_quiet(
    period: HistoricalPeriod, record: pd.Series, site: str, minima: bool
) -> None:
    """A threshold that the gauge often passes would drag the levels down."""
    beyond = record <= period.threshold if minima else record >= period.threshold
    inside = (record.index >= period.first) & (record.index <= period.last)
    years, share = period.last - period.first + 1, beyond[~inside].mean()
    if years * share > 3 * (inside.sum() + 2):
        warn(
            f"Site {site!r} passed {period.threshold:g} in {share:.0%} of its other years, but in "
            f"only {beyond[inside].sum()} of the {years} from {period.first} to {period.last}. "
            "Check that threshold and its units."
        )
