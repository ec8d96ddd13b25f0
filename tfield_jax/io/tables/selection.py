"""The rows that `--where` asks for."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, listing, note, suggest
from tfield_jax.io.tables import dates
from tfield_jax.io.tables.table import Table

_SPAN = re.compile(r"(.*?)\.\.(.*)")
_YEAR_OR_MONTH = re.compile(r"\d{4}(?:-\d\d)?")
_NEAREST = 5


def matching_rows(table: Table, *wishes: Mapping[str, str]) -> Table:
    """The rows whose cell in each column is the wanted one, or lies in a range such as 1..5."""
    whole = len(table)
    for name, value in (pair for wanted in wishes for pair in wanted.items()):
        if not (chosen := _matches(table, name, value)).any():
            raise InputError(
                f"No row of {table.source} has {name}={value}"
                f"{' among those chosen so far' * (len(table) < whole)}. "
                f"{_remedy(table, name, value)}"
            )
        note(f"Kept the {chosen.sum():,} of {len(table):,} rows in which {name} is {value}.")
        table = table.select(chosen)
    return table


def days_of(table: Table, name: str) -> pd.Series:
    """How many rows each day has, with the most first."""
    days = table.dates(name).astype("M8[D]")
    return pd.Series(days[~np.isnat(days)].astype(str)).value_counts()


def _matches(table: Table, name: str, value: str) -> np.ndarray:
    as_written = table.column(name).each(lambda t: t.strip().casefold() == value.casefold(), bool)
    if table.kind(name) == "number" and "-" in value and dates.is_date(value.partition("..")[0]):
        # A date was asked for, so these numbers are dates, whatever their column is called.
        dated = replace(table, cells=table.column(name).cells.to_frame("date"))
        if not dated.holds_times("date"):
            raise InputError(
                f"{table.where(0, name)}: {table.text(name)[0]!r} is no date, so {value} cannot "
                "be looked for there. Write the column's dates as 2024-01-31."
            )
        table, name = dated, "date"
    if table.holds_times(name):
        if as_written.any() and not table.column(name).each(lambda t: ":" in t, bool).any():
            return as_written
        cells, (low, high) = table.dates(name).astype("M8[D]"), _days(table, name, value)
    elif table.kind(name) == "text" or (as_written.any() and value.startswith("0")):
        return as_written
    else:
        cells, (low, high) = table.numbers(name), _ends(table, name, value).numbers(name)
    return ~table.missing(name) & ~(cells < low) & ~(cells > high)


def _ends(table: Table, name: str, value: str) -> Table:
    """The two ends of a range, to be read as cells are. An open end is missing."""
    ends = list(span.groups()) if (span := _SPAN.fullmatch(value)) else [value] * 2
    return Table(f"--where {name}={value}", pd.DataFrame({name: ends}, [1, 1]), table.options)


def _days(table: Table, name: str, value: str) -> np.ndarray:
    """The first and the last day meant. A year or a month stands for all of its days."""
    ends = _ends(table, name, value)
    first, last = ends.text(name)
    first = str(np.datetime64(first, "D")) if _is_period(first) else first
    if _is_period(last):
        following = np.datetime64(last) + np.timedelta64(1, "M" if last[5:] else "Y")
        last = str(following - np.timedelta64(1, "D"))
    return ends.with_columns({name: [first, last]}).dates(name).astype("M8[D]")


def _is_period(text: str) -> bool:
    return bool(_YEAR_OR_MONTH.fullmatch(text)) and 1 <= int(text[5:] or 1) <= 12


def _remedy(table: Table, name: str, value: str) -> str:
    if not table.holds_times(name):
        return suggest(value, sorted(set(table.text(name)[~table.missing(name)])))
    counts, ends = days_of(table, name), _days(table, name, value)
    wanted = ends[np.isnat(ends).argmin()]
    nearest = sorted(counts.index, key=lambda day: abs(np.datetime64(day) - wanted))[:_NEAREST]
    days = (f"{day} ({counts[day]:,} row{'s' * int(counts[day] > 1)})" for day in sorted(nearest))
    return f"The nearest dates are {listing(days, _NEAREST)}."
