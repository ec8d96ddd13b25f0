"""Telling the layout of a table of gauges' records: long, a column a site, or a column a year."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.names import SITE_NAMES, TIME_NAMES, YEAR_NAMES, recognise, role, split_unit
from tfield_jax.io.tables import usgs_peaks
from tfield_jax.io.tables.daily import Daily
from tfield_jax.io.tables.dates import is_date
from tfield_jax.io.tables.readings import Readings, amounts, with_whole_dates
from tfield_jax.io.tables.sites import site_positions
from tfield_jax.io.tables.table import Table

_YEAR_HEADING = re.compile(r"\D{0,5}(1[5-9]\d\d|2[0-4]\d\d)")


def with_ids(table: Table, site: str | None) -> tuple[Table, str | None]:
    """The column of site ids, if there is one. In a gridded file each cell is a site."""
    if site is not None and table.has(site):
        return table, table.find(site)
    site = recognise(table.columns, SITE_NAMES)
    if site is None and table.geometry:
        x, y = (table.text(name) for name in table.geometry[:2])
        return table.with_columns({"site": x + " " + y}), "site"
    return table, site


def readings_of(
    table: Table,
    site: str | None,
    time: str | None,
    values: Sequence[str],
    covariates: Sequence[str],
    rule: Daily,
    sites: Table | None,
) -> tuple[Table, Readings]:
    """Tell the layout from the columns that there are, and flatten it."""
    asked = site
    table, site = with_ids(table, site)
    if site and (headings := _year_headings(table, site, time, values)):
        note(f"Reading {table.source} as a row a site and a column a year.")
        return _year_columns(_identified(table, site), site, headings)
    time = _time_column(table, time, site)
    if site is None and asked and len(values) == 1 and table.has(values[0]):
        table.find(asked)
    if site is not None and site != asked:
        note(f"Using {site!r} of {table.source} as the site id.")
    table = table.complete([time]) if site is None else _identified(table.complete([time]), site)
    table = with_whole_dates(table, time, dated=time == usgs_peaks.DATE)
    times = _times(table, time, site, rule)
    used = {time, site, *map(table.find, covariates), *table.geometry}
    free = [name for name in table.columns if name not in used and not _is_calendar(name)]
    if site is None:
        return table, _site_columns(table, times, free, values, sites)
    responses = [table.find(name) for name in values] or [_value_column(table, free)]
    codes, ids = pd.factorize(table.text(site))
    rows = np.arange(len(table))
    return table, Readings(list(ids), codes, times, *amounts(table, responses), rows, responses)


def _year_headings(
    table: Table, site: str, time: str | None, values: Sequence[str]
) -> dict[str, int]:
    """The year of each column, if there is a column a year. D1440 and Q2000 may be other things."""
    years = {name: int(m[1]) for name in table.columns if (m := _YEAR_HEADING.fullmatch(name))}
    timed = recognise(table.columns, TIME_NAMES) and pd.Index(table.text(site)).has_duplicates
    named = (time and table.has(time)) or any(name in years for name in values)
    return {} if len(years) < 2 or timed or named else years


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
) -> Readings:
    # A lone name that is not a column is the name of what all the columns measure.
    chosen = len(values) > 1 or any(map(table.has, values))
    names = (
        [table.find(name) for name in values]
        if chosen
        else [n for n in free if not _is_place(table, n)]
    )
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
    alone = len(names) == 1 and sites is None
    layout = "one gauge's record" if alone else "a column a site"
    guessed = " If some are no gauges, choose with --value." * (
        not (alone or chosen) and sites is None
    )
    note(f"Reading {table.source} as {layout}: {listing(names)}.{guessed}")
    rows, codes = (index.ravel() for index in np.indices((len(table), len(names))))
    responses = values if values and not chosen else names if alone else ["value"]
    cells, sides = (part.reshape(-1, 1) for part in amounts(table, names))
    ids = [split_unit(names[0])[0]] if alone else names
    return Readings(ids, codes, times[rows], cells, sides, rows, responses)


def _is_place(table: Table, name: str) -> bool:
    """Whether a column only repeats one gauge's coordinate."""
    return bool(role(name)) and len(set(table.text(name))) == 1


def _year_columns(table: Table, site: str, years: Mapping[str, int]) -> tuple[Table, Readings]:
    codes, ids = pd.factorize(table.text(site))
    rows, columns = (index.ravel() for index in np.indices((len(table), len(years))))
    times = np.array(list(years.values()))[columns]
    cells, sides = (part.reshape(-1, 1) for part in amounts(table, years))
    return table, Readings(list(ids), codes[rows], times, cells, sides, rows)
