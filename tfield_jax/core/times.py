"""Dates, times and durations as days. No data-frame library is imported."""

import datetime
import re
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from tfield_jax.core.errors import InputError, row_name
from tfield_jax.numerics.backend import is_concrete

DATE, ZONED, DURATION = "date", "zoned date", "duration"
WORDS = {
    "": "numbers",
    DATE: "dates with no time zone",
    ZONED: "dates with a time zone",
    DURATION: "durations",
}
UNITS = {DATE: "days since 1970-01-01", ZONED: "days since 1970-01-01 UTC", DURATION: "days"}

_EPOCH = datetime.datetime(1970, 1, 1)
_DAY = datetime.timedelta(days=1)
_ISO = re.compile(r"\d{4}-\d\d-\d\d")


class Days(NamedTuple):
    """Times as numbers, with NaN for a missing one. Dates count from the start of 1970."""

    values: np.ndarray
    kind: str


def as_days(column: Any, what: str, *, text: bool = False) -> Days | None:
    """None if the column holds no times. With `text`, a date may be written as 2024-01-31."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "kind", "O") in "biuf" or not is_concrete(column):
        return None
    if getattr(dtype, "tz", None) or getattr(dtype, "time_zone", None):
        return Days(_from_numpy(np.asarray(column, "datetime64[us]")), ZONED)
    cells = np.asarray(column, dtype=object if dtype is None else None)
    if cells.dtype.kind in "Mm":
        return Days(_from_numpy(cells), DATE if cells.dtype.kind == "M" else DURATION)
    first = next((cell for cell in cells.flat if not _is_missing(cell)), None)
    if (found := _from_cell(first, text)) is None:
        return None
    days = np.full(cells.size, np.nan)
    for row, cell in enumerate(cells.flat):
        if _is_missing(cell):
            continue
        days[row], kind = _from_cell(cell, text) or (np.nan, None)
        if kind != found[1]:
            raise InputError(
                f"{what} holds {WORDS[found[1]]}, but {str(cell)!r} in {row_name(row)}. Write all "
                "its rows in one way."
            )
    return Days(days.reshape(cells.shape), found[1])


def from_days(days: Any, kind: str) -> np.ndarray:
    """The inverse of `as_days`, to the millisecond. A zoned date is in UTC."""
    durations = np.round(np.asarray(days, float) * 86_400_000).astype("timedelta64[ms]")
    return durations if kind == DURATION else np.datetime64(0, "ms") + durations


def require_kind(found: str, fitted: str, what: str) -> None:
    """Refuse times that cannot be set beside those of the fit."""
    if found != fitted:
        remedy = (
            "Say which zone the others are in, or leave the zone out of both."
            if {found, fitted} == {DATE, ZONED}
            else f"Give {WORDS[fitted]} here too."
        )
        raise InputError(
            f"{what} holds {WORDS[found]}, but the model was fitted to {WORDS[fitted]}. {remedy}"
        )


def _from_numpy(times: np.ndarray) -> np.ndarray:
    unit, sort = np.datetime_data(times.dtype)[0], times.dtype.kind
    if unit in ("Y", "M", "generic", "fs", "as"):  # no whole number of these makes a day
        times = times.astype(f"{sort}8[{'ps' if unit in ('fs', 'as') else 's'}]")
    return (times.astype(times.dtype.str.replace("M8", "m8"))) / np.timedelta64(1, "D")


def _from_cell(cell: Any, text: bool) -> tuple[float, str] | None:
    if isinstance(cell, np.datetime64 | np.timedelta64):
        return float(_from_numpy(np.asarray(cell))), DATE if cell.dtype.kind == "M" else DURATION
    if isinstance(cell, datetime.timedelta):
        return cell / _DAY, DURATION
    if text and isinstance(cell, str) and _ISO.match(cell):
        with suppress(ValueError):
            cell = datetime.datetime.fromisoformat(cell)
    cell = getattr(cell, "start_time", cell)  # a pandas period
    if not isinstance(cell, datetime.date):
        return None
    if not isinstance(cell, datetime.datetime):
        return float((cell - _EPOCH.date()).days), DATE
    offset = cell.utcoffset()
    days = (cell.replace(tzinfo=None) - _EPOCH - (offset or 0 * _DAY)) / _DAY
    return days, DATE if offset is None else ZONED


def _is_missing(cell: Any) -> bool:
    if cell is None or type(cell).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(cell, float | np.datetime64 | np.timedelta64) and bool(cell != cell)
