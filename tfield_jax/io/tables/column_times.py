"""A column as times: dates on the local clock, instants that can be subtracted, or durations."""

import numpy as np
import pandas as pd

from tfield_jax.core import times
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.io.tables import dates
from tfield_jax.io.tables.column import Column

_DATE_FAULTS = (
    "is not a date like the others. Write dates as 2024-01-31.",
    "could have the day or the month first. Give --dates dmy or --dates mdy.",
)
_DURATION_FAULTS = ("is not a duration. Write one as 2 days 06:00:00.",)


def local_dates(column: Column, order: str | None = None) -> np.ndarray:
    if column.cells.dtype.kind == "M":
        return column.cells.dt.tz_localize(None).to_numpy().astype("datetime64[s]")
    if column.counts_days():
        note(f"Column {column} is read as a spreadsheet's day numbers.")
        return dates.from_day_numbers(column.numbers())
    cells = [text for text in pd.unique(column.text()) if not column.means_missing(text)]
    order = column.options.dates or dates.day_order(cells) or order
    parsed = column.each(
        lambda text: None if column.means_missing(text) else dates.parse_date(text, order),
        "datetime64[s]",
        _DATE_FAULTS,
    )
    if cells and dates.has_short_year(cells[0]):
        warn(
            f"The years in column {column} have two digits; they are taken to lie within the last "
            "hundred years."
        )
    return parsed


def holds_times(column: Column) -> bool:
    if column.cells.dtype.kind == "m" or column.kind() == "date":
        return True
    if not column.is_named_as_date:
        return False
    cells = pd.unique(column.text()[~column.missing()])
    return bool(len(cells)) and all(map(dates.is_compact, cells))


def instants(column: Column, like: str | None) -> pd.Series:
    found, what = column.cells, f"Column {column}"
    if like and column.missing().all():
        return series_of_days(pd.Series(np.nan, found.index), like)
    if found.dtype.kind in "Mm":
        pass
    elif like and column.kind() == "number" and not holds_times(column):
        times.require_kind("", like, what)
    elif like == times.DURATION:
        found = _written_durations(column)
    else:
        found = _written_instants(column)
    if like:
        zoned = times.ZONED if getattr(found.dtype, "tz", None) else times.DATE
        times.require_kind(times.DURATION if found.dtype.kind == "m" else zoned, like, what)
    return found


def series_of_days(days: pd.Series, kind: str) -> pd.Series:
    """The times of that kind which a model counts as these days."""
    found = pd.Series(times.from_days(days, kind), days.index)
    return found.dt.tz_localize("UTC") if kind == times.ZONED else found


def _written_durations(column: Column) -> pd.Series:
    def duration(text: str) -> np.timedelta64 | None:
        return None if column.means_missing(text) else pd.Timedelta(text).asm8

    return pd.Series(column.each(duration, "m8[ns]", _DURATION_FAULTS), column.cells.index)


def _written_instants(column: Column) -> pd.Series:
    local, zoned, rows = local_dates(column), column.each(dates.has_zone, bool), column.cells.index
    found = pd.Series(local + column.each(dates.to_instant, "m8[us]"), rows)
    if zoned.any() and (bare := ~zoned & ~np.isnat(local)).any():
        raise InputError(
            f"{column.where(int(bare.argmax()))}: this date has no time zone, but that in row "
            f"{rows[zoned.argmax()]} has one. Give a zone in every row, or in none."
        )
    return found.dt.tz_localize("UTC") if zoned.any() else found
