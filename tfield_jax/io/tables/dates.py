"""Dates as people write them. The order of day and month is settled per column, never per cell."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta

import numpy as np

from tfield_jax.io.tables.numerals import AmbiguousError

_MONTHS = "january february march april may june july august september october november december"
_CLOCK = re.compile(
    r"(?:T|,? +)(\d\d?):(\d\d)(?::(\d\d)(?P<fraction>[.,]\d+)?)?\s?(?P<half>[AP]M)?"
    r"\s?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<hours>\d\d):?(?P<minutes>\d{0,2}))?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ", re.IGNORECASE)
_YEAR_FIRST = re.compile(r"(\d{4})(?:[-/.年] ?(\d\d?)[-/.月] ?(\d\d?)[.日]?|[-/](\d\d))")
_COMPACT = re.compile(r"((?:1[6-9]|2[0-2])\d\d)(\d\d)(\d\d)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_DAY, _MONTH, _YEAR = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<month>[a-z]{3,9})", r"(?P<year>\d+)"
_NAMED = [
    re.compile(r"[-/., ]{0,2}".join(parts), re.IGNORECASE)
    for parts in [
        (_DAY, _MONTH, _YEAR),
        (_MONTH, _DAY + r"\b", _YEAR),
        (_MONTH, r"(?P<year>\d{4})"),
        (r"(?P<year>\d{4})", _MONTH, _DAY),
    ]
]
_PART = r"\d\d?|[xX?]{2}"
_PARTLY_KNOWN = [
    re.compile(rf"\d{{4}}([-/.])(?P<one>{_PART})\1(?P<other>{_PART})"),
    re.compile(rf"(?P<one>{_PART})([-/.])(?P<other>{_PART})\2\d{{4}}"),
]
_LONGEST = 60
DAY_NUMBER = re.compile(r"\d{1,5}(?:\.\d+)?")


def completed(text: str) -> str:
    """A date whose day or month is unknown, as in 1993-03-00 or 1993, with 01 in their place."""
    if re.fullmatch(r"1\d{3}|20\d\d", text):
        return f"{text}-01-01"
    match = next(filter(None, (pattern.match(text) for pattern in _PARTLY_KNOWN)), None)
    if match is None:
        return text
    for part in ("one", "other"):
        if match[part] == "00" or not match[part].isdigit():
            text = f"{text[: match.start(part)]}01{text[match.end(part) :]}"
    return text


def is_date(text: str) -> bool:
    """Whether `text` is a date under either order of day and month."""
    try:
        parse_date(text, day_order([text]) or "dmy")
    except ValueError:
        return False
    return True


def day_order(cells: Iterable[str]) -> str | None:
    """The order, "dmy" or "mdy", shown by the first date that can be read in only one way."""
    dotted = False
    for text in cells:
        if match := _YEAR_LAST.match(text):
            if max(int(match[1]), int(match[3])) > 12:
                return "dmy" if int(match[1]) > 12 else "mdy"
            dotted |= match[2] == "."
    return "dmy" if dotted else None


def has_short_year(text: str) -> bool:
    """Whether a date leaves out its century."""
    return not re.search(r"\d{4}", text)


def parse_date(text: str, order: str | None) -> datetime:
    """The time on the local clock: a time zone is dropped, so that each day stays its own."""
    if len(text) > _LONGEST:
        raise ValueError(text)
    time = timedelta()
    if clock := _CLOCK.search(text):
        half = clock["half"]
        hours = int(clock[1]) % 12 + 12 * (half[0] in "pP") if half else int(clock[1])
        time = timedelta(hours=hours, minutes=int(clock[2]), seconds=int(clock[3] or 0))
        text = text[: clock.start()]
    try:
        return datetime(*_calendar_day(_WEEKDAY.sub("", text), order)) + time
    except OverflowError as error:
        raise ValueError(text) from error


def has_zone(text: str) -> bool:
    return bool((clock := _CLOCK.search(text)) and clock["zone"])


def to_instant(text: str) -> timedelta:
    """What `parse_date` leaves out: the step from the local clock to UTC, and part of a second."""
    if not (clock := _CLOCK.search(text)):
        return timedelta()
    offset = timedelta(hours=int(clock["hours"] or 0), minutes=int(clock["minutes"] or 0))
    fraction = timedelta(seconds=float(f"0.{(clock['fraction'] or '.')[1:]}"))
    return fraction + (offset if clock["sign"] == "-" else -offset)


def is_compact(text: str) -> bool:
    """Whether a date is written as 20240131."""
    return bool(_COMPACT.fullmatch(text)) and is_date(text)


def from_day_numbers(days: np.ndarray) -> np.ndarray:
    """The dates that a spreadsheet keeps as days from 1899-12-30."""
    return np.datetime64("1899-12-30", "s") + np.round(days * 86400).astype("timedelta64[s]")


def decimal_years(dates: np.ndarray) -> np.ndarray:
    """2001-01-01 is 2001.0, and noon on 2001-07-02 is 2001.5. A missing date is NaN."""
    year = dates.astype("datetime64[Y]")
    start, end = year.astype(dates.dtype), (year + np.timedelta64(1, "Y")).astype(dates.dtype)
    return 1970 + year.astype(np.int64) + (dates - start) / (end - start)


def _calendar_day(text: str, order: str | None) -> tuple[int, int, int]:
    if match := _COMPACT.fullmatch(text):
        return int(match[1]), int(match[2]), int(match[3])
    if match := _YEAR_FIRST.fullmatch(text):
        return int(match[1]), int(match[2] or match[4]), int(match[3] or 1)
    if match := _YEAR_LAST.fullmatch(text):
        first, second = int(match[1]), int(match[3])
        if order is None and first != second:
            raise AmbiguousError(text)
        month, day = (first, second) if order == "mdy" else (second, first)
        return _full_year(match[4]), month, day
    for pattern in _NAMED:
        if match := pattern.fullmatch(text):
            names = [name.startswith(match["month"].lower()) for name in _MONTHS.split()]
            day = int(match.groupdict().get("day", 1))
            return _full_year(match["year"]), names.index(True) + 1, day
    raise ValueError(text)


def _full_year(digits: str) -> int:
    """Records are of the past, so a two-digit year is the latest such year so far."""
    if len(digits) == 4:
        return int(digits)
    if len(digits) != 2:
        raise ValueError(digits)
    this_year = date.today().year
    return this_year - (this_year - int(digits)) % 100
