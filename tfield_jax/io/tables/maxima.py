"""Long, wide and daily tables as one array of years by sites."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import pandas as pd

from tfield_jax.core import limits, screening
from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.names import TIME_NAMES, recognise
from tfield_jax.io.tables import usgs_peaks
from tfield_jax.io.tables.daily import Daily, annual_maxima, annual_sides, series_step
from tfield_jax.io.tables.history import HistoricalPeriod, periods_of, quiet_years
from tfield_jax.io.tables.readings import ABOVE, BELOW, Readings
from tfield_jax.io.tables.record_layouts import readings_of, with_ids
from tfield_jax.io.tables.sites import site_positions
from tfield_jax.io.tables.table import Table


@dataclass(frozen=True, eq=False)
class Maxima:
    """`values` is (years, sites), or (years, sites, responses) if several; NaN marks a gap.

    Attributes:
        censored, exceeded: Shaped like `values`, and true where that is a limit which the year's
            value lay below, or above. Each is None if there is no such value.
        units: Of the first response, if the file tells them.
    """

    source: str
    sites: tuple[str, ...]
    years: np.ndarray
    values: np.ndarray = field(repr=False)
    responses: tuple[str, ...]
    covariates: Mapping[str, np.ndarray]
    censored: np.ndarray | None = field(default=None, repr=False)
    exceeded: np.ndarray | None = field(default=None, repr=False)
    units: str | None = None

    def measured(self) -> np.ndarray:
        """The values with gaps for the limits, for a use that cannot take those.

        Returns:
            An array like `values`. A warning counts what it lacks.

        Example:
            >>> from tfield_jax import io
            >>> _ = io.write_table("flow.csv", {"year": [2001, 2002], "peak": [31, 44]})
            >>> io.read_maxima(io.read_table("flow.csv")).measured().tolist()
            [[31.0], [44.0]]
        """
        limited = [mask for mask in (self.censored, self.exceeded) if mask is not None]
        if limited:
            warn(f"Left out the {np.sum(limited):,} values of {self.source} that are only limits.")
        return np.where(np.any(limited, axis=0), np.nan, self.values)


def read_maxima(
    table: Table,
    site: str | None = None,
    time: str | None = None,
    values: Sequence[str] = (),
    covariates: Sequence[str] = (),
    daily: Daily | None = None,
    *,
    sites: Table | None = None,
    historical: Sequence[str] = (),
) -> Maxima:
    """Annual maxima from a row a site and time, a column a site, or a column a year.

    A daily or monthly series is reduced by the rule `daily`. Given the table of `sites`, columns
    of a wide table that name none of them are left out. `covariates` vary by year alone. Codes
    for a missing value become gaps, and cells such as <5 and >1200 become limits. A USGS file of
    annual peaks is read in water years, and by its qualification codes.

    Args:
        table: The records.
        site, time, values: The columns, where they are not obvious.
        covariates: Columns to keep, with one value a year.
        daily: How a dated series becomes years.
        sites: The table that describes the sites.
        historical: Periods in which every flood above a threshold is on record, each as
            "1890..1929=18000" or, in a network, "SITE:1890..1929=18000".

    Returns:
        The values as years by sites, with NaN for gaps.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("rain.csv", {"site": ["a", "b"], "year": 2001, "mm": [31, 44]})
        >>> io.read_maxima(io.read_table("rain.csv")).values.tolist()
        [[31.0, 44.0]]
    """
    table, time, values, rule = _by_convention(table, time, values, daily or Daily())
    table, readings = readings_of(table, site, time, values, covariates, rule, sites)
    limits.SITES.check(len(readings.sites), table.source)
    years = (rule.years(readings.time) if readings.dated else readings.time).astype(float)
    step = series_step(readings.site, readings.time) if readings.dated else None
    readings = readings.without_codes(table, series=bool(step))
    readings, historic = usgs_peaks.with_qualifications(readings, table)
    if step:
        cells = annual_maxima(
            readings.site, readings.time, readings.values, step, rule, table.source
        )
    else:
        cells = _one_a_year(readings, years, table)
    sides = annual_sides([readings.site, years], readings.values, readings.sides, rule)
    cells.index = sides.index
    _warn_of_wild_values(cells.mask(sides != 0), readings, years, table, rule)
    stated = [HistoricalPeriod.parse(text, readings.sites) for text in historical]
    if stated or historic.any():
        marked = pd.Series(historic).groupby([readings.site, years]).any()
        cells, sides = _with_history(cells, sides, stated, marked, readings.sites, rule)
    seen, array = _as_array(cells, len(readings.sites), table.source)
    if np.isnan(array).all():
        raise InputError(f"{table.source} has no values.")
    side = _as_array(sides.where(cells.notna()), len(readings.sites), table.source)[1]
    if array.shape[2] == 1:
        array, side = array[..., 0], side[..., 0]
    first = readings.responses[0]
    return Maxima(
        table.source,
        tuple(readings.sites),
        seen.astype(np.int64) if (seen == np.round(seen)).all() else seen,
        array,
        tuple(readings.responses),
        {name: _by_year(table, name, readings.rows, years, seen) for name in covariates},
        _limits(side == BELOW, "below", table.source),
        _limits(side == ABOVE, "above", table.source),
        (table.unit(first) if table.has(first) else None) or usgs_peaks.UNITS.get(first),
    )


def match_sites(maxima: Maxima, table: Table, site: str | None = None) -> Table:
    """The row of `table` for each site of `maxima`, in that order.

    Args:
        maxima: From `read_maxima`.
        table: It describes the sites, and may be the table of the maxima.
        site: Its column of ids, if that is not obvious.

    Returns:
        A table with a row for each site.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("rain.csv", {"site": ["a", "b"], "year": 2001, "mm": [31, 44]})
        >>> table = io.read_table("rain.csv")
        >>> len(io.match_sites(io.read_maxima(table), table))
        2
    """
    if table.source == maxima.source:
        table, site = with_ids(table, site)
        if site is None:
            raise InputError(
                f"{table.source} has a column for each site ({listing(maxima.sites)}), but not "
                "their positions. Give --sites a table of their ids and coordinates."
            )
    positions = site_positions(maxima.sites, table, site)
    if unknown := [repr(s) for s, row in zip(maxima.sites, positions, strict=True) if row < 0]:
        raise InputError(
            f"{table.source} does not list these sites of {maxima.source}: {listing(unknown)}. "
            "Add them, or remove their data."
        )
    return table.select(positions)


def _by_convention(
    table: Table, time: str | None, values: Sequence[str], rule: Daily
) -> tuple[Table, str | None, Sequence[str], Daily]:
    """What the kind of file settles: a grid's layers, and the USGS's columns and water years."""
    layers = table.layer_columns
    dated_layers = [name for name in layers if table.kind(name) == "date"]
    table = table.one_layer(
        [*filter(None, [time, recognise(layers, TIME_NAMES)]), *dated_layers] or layers[:1]
    )
    if table.has(usgs_peaks.DATE) and table.has(usgs_peaks.FLOW):
        time, values = time or usgs_peaks.DATE, values or [usgs_peaks.FLOW]
        if table.find(time) == table.find(usgs_peaks.DATE) and rule.first_month == 1:
            note(f"Reading {table.source} as USGS annual peaks, in water years from October.")
            rule = replace(rule, first_month=usgs_peaks.FIRST_MONTH)
    return table, time, values, rule


def _as_array(cells: pd.DataFrame, sites: int, source: str) -> tuple[np.ndarray, np.ndarray]:
    """The years, and (years, sites, responses), from a row for each site and year."""
    seen, index = np.unique(cells.index.get_level_values(1).to_numpy(float), return_inverse=True)
    shape = (len(seen), sites, cells.shape[1])
    limits.TABLE_CELLS.check(np.prod(shape, dtype=float), f"{source}, as years by sites,")
    array = np.full(shape, np.nan)
    array[index, cells.index.get_level_values(0).to_numpy(int)] = cells.to_numpy(float)
    return seen, array


def _limits(mask: np.ndarray, side: str, source: str) -> np.ndarray | None:
    if not (count := mask.sum()):
        return None
    subject = "One year's value is" if count == 1 else f"{count:,} years' values are"
    note(f"{subject} known only to lie {side} a limit in {source}.")
    return mask


def _warn_of_wild_values(
    cells: pd.DataFrame, readings: Readings, years: np.ndarray, table: Table, rule: Daily
) -> None:
    """Each is named by the reading that it came from, and so by its date and row."""
    seen, array = _as_array(cells, len(readings.sites), table.source)

    def place(response: int, year: int, site: int) -> str:
        same = readings.values[:, response] == array[year, site, response]
        index = np.argmax(same & (readings.site == site) & (years == seen[year]))
        return readings.place(int(index), table)

    for response in range(array.shape[2]):
        source, own = readings.source(table, response), array[..., response]
        screening.warn_of_wild_values(source, own, partial(place, response), minima=rule.minima)


def _with_history(
    cells: pd.DataFrame,
    sides: pd.DataFrame,
    stated: Sequence[HistoricalPeriod],
    historic: pd.Series,
    sites: Sequence[str],
    rule: Daily,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """With a limit for each quiet year of the historical periods, be they stated or implied."""
    if cells.shape[1] > 1:
        raise InputError("Historical floods go with one column of values. Name it with --value.")
    values, side, periods = cells[0].copy(), sides[0], list(stated)
    for site in historic[historic].index.unique(0):
        peaks = values.loc[site].dropna()
        marked = historic.loc[site][peaks.index].to_numpy()
        own = [period for period in stated if period.site == site]
        found, unplaced = periods_of(peaks, marked, site, sites, own)
        periods += found
        values.loc[[(site, year) for year in unplaced]] = np.nan
    quiet = quiet_years(periods, values, sites, rule.minima)
    if len(quiet):
        values = values.combine_first(quiet)
        side = side.reindex(values.index)
        side.loc[quiet.index] = ABOVE if rule.minima else BELOW
    return values.to_frame(0), side.to_frame(0)


def _one_a_year(readings: Readings, years: np.ndarray, table: Table) -> pd.DataFrame:
    """Values by site and year. A repeated row counts once; a contradictory one is refused."""
    groups = pd.DataFrame(readings.values).groupby([readings.site, years])
    greatest = groups.max()
    clashes = (greatest > groups.min()).any(axis=1)
    if clashes.any():
        code, year = greatest.index[int(clashes.argmax())]
        rows = table.rows[readings.rows[(readings.site == code) & (years == year)]]
        hint = " For water years, give the first month." if readings.time.dtype.kind == "M" else ""
        raise InputError(
            f"{table.source}, rows {listing(rows)}: site {readings.sites[code]!r} has different "
            f"values for {year:g}. Keep one a year, or give the full series with its dates.{hint}"
        )
    if (copies := (groups.count() > 1).any(axis=1)).any():
        named = [f"{readings.sites[code]!r} in {year:g}" for code, year in greatest.index[copies]]
        warn(f"{table.source} repeats the same value for site {listing(named)}. It counts once.")
    return greatest


def _by_year(
    table: Table, name: str, rows: np.ndarray, years: np.ndarray, seen: np.ndarray
) -> np.ndarray:
    groups = pd.Series(table.numbers(name)[rows]).groupby(years.astype(float))
    values = groups.max().reindex(seen)
    if (faulty := ~(values == groups.min().reindex(seen))).any():
        raise InputError(
            f"Column {name!r} of {table.source} needs one value a year, but has none or several "
            f"for {seen[int(faulty.argmax())]:g}."
        )
    return values.to_numpy()
