"""Long, wide and daily tables as one array of years by sites."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.names import SITE_NAMES, TIME_NAMES, YEAR_NAMES, recognise, role
from tfield_jax.io.tables.daily import Daily, annual_maxima, series_step
from tfield_jax.io.tables.dates import is_date
from tfield_jax.io.tables.sites import site_positions
from tfield_jax.io.tables.table import Table

_YEAR_HEADING = re.compile(r"\D{0,5}([12]\d{3})")


@dataclass(frozen=True, eq=False)
class Maxima:
    """`values` is (years, sites), or (years, sites, responses) if several; NaN marks a gap."""

    source: str
    sites: tuple[str, ...]
    years: np.ndarray
    values: np.ndarray = field(repr=False)
    responses: tuple[str, ...]
    covariates: Mapping[str, np.ndarray]


@dataclass(frozen=True)
class _Records:
    """One observation a row, whatever the file's layout. `rows` are positions in the table."""

    sites: Sequence[str]
    site: np.ndarray
    time: np.ndarray
    values: np.ndarray
    rows: np.ndarray
    responses: Sequence[str] = ("value",)


def read_maxima(
    table: Table,
    site: str | None = None,
    time: str | None = None,
    values: Sequence[str] = (),
    covariates: Sequence[str] = (),
    daily: Daily | None = None,
    *,
    sites: Table | None = None,
) -> Maxima:
    """Annual maxima from a row a site and time, a column a site, or a column a year.

    A daily or monthly series is reduced by the rule `daily`. Given the table of `sites`, columns
    of a wide table that name none of them are left out. `covariates` vary by year alone.

    Args:
        table: The records.
        site, time, values: The columns, where they are not obvious.
        covariates: Columns to keep, with one value a year.
        daily: How a dated series becomes years.
        sites: The table that describes the sites.

    Returns:
        The values as years by sites, with NaN for gaps.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("rain.csv", {"site": ["a", "b"], "year": 2001, "mm": [31, 44]})
        >>> io.read_maxima(io.read_table("rain.csv")).values.tolist()
        [[31.0, 44.0]]
    """
    rule = daily or Daily()
    layers = table.layer_columns
    dated_layers = [name for name in layers if table.kind(name) == "date"]
    table = table.one_layer(
        [*filter(None, [time, recognise(layers, TIME_NAMES)]), *dated_layers] or layers[:1]
    )
    table, records = _records(table, site, time, values, covariates, rule, sites)
    limits.SITES.check(len(records.sites), table.source)
    dated = records.time.dtype.kind == "M"
    years = rule.years(records.time) if dated else records.time
    if dated and (step := series_step(records.site, records.time)):
        cells = annual_maxima(records.site, records.time, records.values, step, rule, table.source)
    else:
        cells = _one_a_year(records, years, table)
    codes = cells.index.get_level_values(0).to_numpy()
    seen, index = np.unique(cells.index.get_level_values(1).to_numpy(float), return_inverse=True)
    shape = (len(seen), len(records.sites), len(records.responses))
    limits.TABLE_CELLS.check(np.prod(shape, dtype=float), f"{table.source}, as years by sites,")
    array = np.full(shape, np.nan)
    array[index, codes] = cells.to_numpy()
    if np.isnan(array).all():
        raise InputError(f"{table.source} has no values.")
    return Maxima(
        table.source,
        tuple(records.sites),
        seen.astype(np.int64) if (seen == np.round(seen)).all() else seen,
        array[..., 0] if shape[2] == 1 else array,
        tuple(records.responses),
        {name: _by_year(table, name, records.rows, years, seen) for name in covariates},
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
        table, site = _with_ids(table, site)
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


def _with_ids(table: Table, site: str | None) -> tuple[Table, str | None]:
    """The column of site ids, if there is one. In a gridded file each cell is a site."""
    if site is not None and table.has(site):
        return table, table.find(site)
    site = recognise(table.columns, SITE_NAMES)
    if site is None and table.geometry:
        x, y = (table.text(name) for name in table.geometry[:2])
        return table.with_columns({"site": x + " " + y}), "site"
    return table, site


def _records(
    table: Table,
    site: str | None,
    time: str | None,
    values: Sequence[str],
    covariates: Sequence[str],
    rule: Daily,
    sites: Table | None,
) -> tuple[Table, _Records]:
    """Tell the layout from the columns that there are, and flatten it."""
    asked = site
    table, site = _with_ids(table, site)
    headings = {name: int(m[1]) for name in table.columns if (m := _YEAR_HEADING.fullmatch(name))}
    if site and len(headings) > 1 and not (time and table.has(time)):
        note(f"Reading {table.source} as a row a site and a column a year.")
        return _year_columns(_identified(table, site), site, headings)
    time = _time_column(table, time, site)
    if site is None and asked and len(values) == 1 and table.has(values[0]):
        table.find(asked)
    if site is not None and site != asked:
        note(f"Using {site!r} of {table.source} as the site id.")
    table = table.complete([time]) if site is None else _identified(table.complete([time]), site)
    times = _times(table, time, site, rule)
    used = {time, site, *map(table.find, covariates), *table.geometry}
    free = [name for name in table.columns if name not in used and not _is_calendar(name)]
    if site is None:
        return table, _site_columns(table, times, free, values, sites)
    responses = [table.find(name) for name in values] or [_value_column(table, free)]
    codes, ids = pd.factorize(table.text(site))
    rows = np.arange(len(table))
    return table, _Records(list(ids), codes, times, _amounts(table, responses), rows, responses)


def _amounts(table: Table, names: Iterable[str]) -> np.ndarray:
    return np.column_stack([table.numbers(name) for name in names])


def _identified(table: Table, site: str) -> Table:
    blank = table.text(site) == ""
    if blank.any():
        raise InputError(
            f"{table.where(int(blank.argmax()), site)}: the site id is empty. Fill it in."
        )
    return table


def _is_calendar(name: str) -> bool:
    return bool(recognise([name], (*TIME_NAMES, "month", "day")))


def _time_column(table: Table, time: str | None, site: str | None) -> str:
    if time is not None:
        return table.find(time)
    time, year = recognise(table.columns, TIME_NAMES), recognise(table.columns, YEAR_NAMES)
    if year is not None and not _repeats(table, table.text(year), site):
        time = year
    if time is None and site is None and table.kind(table.columns[0]) != "text":
        time = table.columns[0]
    if time is None:
        raise InputError(f"Name the column of years or dates in {table.source} with --time.")
    note(f"Using {time!r} of {table.source} as the time.")
    return time


def _value_column(table: Table, free: Sequence[str]) -> str:
    numeric = [name for name in free if not role(name) and table.kind(name) == "number"]
    value = numeric[0] if len(numeric) == 1 else recognise(numeric, ["value"])
    if value is None:
        raise InputError(f"Name the values in {table.source} with --value: {listing(free, 20)}.")
    note(f"Using {value!r} of {table.source} as the value.")
    return value


def _times(table: Table, time: str, site: str | None, rule: Daily) -> np.ndarray:
    """Years as numbers, or dates: from one column, or from year, month and day."""
    if table.kind(time) == "date" or is_date(table.select([0]).text(time)[0]):
        try:
            return table.dates(time)
        except InputError:
            # One date a year gives the same year, whether the day or the month comes first.
            dates = table.dates(time, order="dmy")
            if rule.first_month != 1 or _repeats(table, rule.years(dates), site):
                raise
            return dates
    parts = [recognise(table.columns, [part]) for part in ("month", "day")]
    if parts[0] is None or time in parts or not recognise([time], ("year", "yr")):
        return table.numbers(time)
    if not _repeats(table, table.numbers(time), site):
        return table.numbers(time)
    day = table.numbers(parts[1]) if parts[1] else 1
    calendar = {"year": table.numbers(time), "month": table.numbers(parts[0]), "day": day}
    dates = pd.to_datetime(pd.DataFrame(calendar), errors="coerce").to_numpy("datetime64[s]")
    if np.isnat(dates).any():
        place = table.where(int(np.isnat(dates).argmax()), parts[1] or parts[0])
        raise InputError(f"{place}: the year, month and day make no date. Correct the row.")
    return dates


def _repeats(table: Table, years: np.ndarray, site: str | None) -> bool:
    """Whether the rows are a series within the years, and not one a year."""
    keys = pd.DataFrame({"year": years, "site": table.text(site) if site else ""})
    return bool(keys.duplicated().mean() > 0.5)


def _site_columns(
    table: Table, times: np.ndarray, free: list[str], values: Sequence[str], sites: Table | None
) -> _Records:
    # A lone name that is not a column is the name of what all the columns measure.
    chosen = len(values) > 1 or any(map(table.has, values))
    names = [table.find(name) for name in values] if chosen else free
    limits.SITES.check(len(names), table.source)
    if sites is not None and not chosen and names:
        listed = site_positions(names, sites, None) >= 0
    else:
        listed = np.array([chosen or table.kind(name) == "number" for name in names], dtype=bool)
    if others := [repr(name) for name, keep in zip(names, listed, strict=True) if not keep]:
        reason = "hold no numbers" if sites is None else f"are not sites in {sites.source}"
        warn(f"Left out the columns of {table.source} that {reason}: {listing(others)}.")
    names = [name for name, keep in zip(names, listed, strict=True) if keep]
    if not names:
        raise InputError(f"{table.source} has no column of site ids, nor a column for each site.")
    note(f"Reading {table.source} as a column a site: {listing(names)}.")
    rows, codes = (index.ravel() for index in np.indices((len(table), len(names))))
    responses = values if values and not chosen else ["value"]
    amounts = _amounts(table, names).reshape(-1, 1)
    return _Records(names, codes, times[rows], amounts, rows, responses)


def _year_columns(table: Table, site: str, years: Mapping[str, int]) -> tuple[Table, _Records]:
    codes, ids = pd.factorize(table.text(site))
    rows, columns = (index.ravel() for index in np.indices((len(table), len(years))))
    times, values = np.array(list(years.values()))[columns], _amounts(table, years)
    return table, _Records(list(ids), codes[rows], times, values.reshape(-1, 1), rows)


def _one_a_year(records: _Records, years: np.ndarray, table: Table) -> pd.DataFrame:
    """Values by site and year. A repeated row counts once; a contradictory one is refused."""
    groups = pd.DataFrame(records.values).groupby([records.site, years])
    greatest = groups.max()
    clashes = (greatest > groups.min()).any(axis=1)
    if clashes.any():
        code, year = greatest.index[int(clashes.argmax())]
        rows = table.rows[records.rows[(records.site == code) & (years == year)]]
        hint = " For water years, give the first month." if records.time.dtype.kind == "M" else ""
        raise InputError(
            f"{table.source}, rows {listing(rows)}: site {records.sites[code]!r} has different "
            f"values for {year:g}. Keep one a year, or give the full series with its dates.{hint}"
        )
    if (copies := (groups.count() > 1).any(axis=1)).any():
        named = [f"{records.sites[code]!r} in {year:g}" for code, year in greatest.index[copies]]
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
