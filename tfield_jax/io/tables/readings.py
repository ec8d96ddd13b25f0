"""A gauge's readings, one a row whatever the file's layout: their limits, codes and dates."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, final

import numpy as np
import pandas as pd

from tfield_jax.core import screening
from tfield_jax.core.errors import listing, note
from tfield_jax.io.tables import dates, numerals
from tfield_jax.io.tables.table import Table

BELOW, EXACT, ABOVE = -1, 0, 1  # where the true value lies, against the one that is written

_LIMIT = re.compile(r"([<≤＜>≥＞])=? ?(.+)")


@final
@dataclass(frozen=True)
class Readings:
    """`values` and `sides` have a column for each response. `rows` are positions in the table."""

    sites: Sequence[str]
    site: np.ndarray
    time: np.ndarray
    values: np.ndarray
    sides: np.ndarray
    rows: np.ndarray
    responses: Sequence[str] = ("value",)

    @property
    def dated(self) -> bool:
        return self.time.dtype.kind == "M"

    def place(self, index: int, table: Table) -> str:
        """Where one reading was made and written, for a message."""
        time = self.time[index]
        when = f"on {time.astype('datetime64[D]')}" if self.dated else f"in {time:g}"
        return (
            f"at site {self.sites[self.site[index]]!r} {when} (row {table.rows[self.rows[index]]})"
        )

    def source(self, table: Table, response: int) -> str:
        several = len(self.responses) > 1
        return f"Column {self.responses[response]!r} of " * several + table.source

    def without_codes(self, table: Table, *, series: bool) -> Self:
        """With gaps in place of the codes for a missing value, which a warning names."""
        values, order = self.values.copy(), np.argsort(self.site, kind="stable")
        starts = np.flatnonzero(np.diff(self.site[order])) + 1
        for response, column in enumerate(values.T):
            exact = np.where(self.sides[:, response] == EXACT, column, np.nan)
            coded = screening.coded_records(np.split(exact[order], starts), series=series)
            found = np.sort(order[np.concatenate(coded)])
            screening.warn_of_codes(
                self.source(table, response),
                column[found],
                lambda index, found=found: self.place(found[index], table),  # type: ignore[misc]
            )
            column[found] = np.nan
        return replace(self, values=values)


def amounts(table: Table, names: Iterable[str]) -> tuple[np.ndarray, np.ndarray]:
    """Columns of numbers, with "<5" and ">1200" as their limits; and the side of each."""
    values, sides = zip(*(_amount(table, name) for name in names), strict=True)
    return np.column_stack(values), np.column_stack(sides)


def _amount(table: Table, name: str) -> tuple[np.ndarray, np.ndarray]:
    sides = np.full(len(table), EXACT, np.int8)
    if table.find(name) in table.text_columns:
        codes, cells = pd.factorize(table.text(name))
        plain, own = np.array(cells, object), np.full(len(cells), EXACT, np.int8)
        for index, match in enumerate(map(_LIMIT.fullmatch, cells)):
            if match and match[0] not in table.options.missing and numerals.is_number(match[2]):
                plain[index], own[index] = match[2], BELOW if match[1] in "<≤＜" else ABOVE
        if own.any():
            table, sides = table.with_columns({table.find(name): plain[codes]}), own[codes]
    return table.numbers(name), sides


def with_whole_dates(table: Table, name: str, *, dated: bool) -> Table:
    """With each date of an old flood, such as 1993-03-00, placed at the start of what is known.

    A spreadsheet leaves those as text, and may have turned the others into its day numbers. `dated`
    says that the column holds dates, even if all its cells are numbers.
    """
    if name not in table.text_columns:
        return table
    codes, cells = pd.factorize(table.text(name))
    whole = np.array([dates.completed(text) for text in cells], object)
    partial = whole != cells
    if not dated and all(map(numerals.is_number, cells[partial])) and table.kind(name) != "date":
        return table
    if (numbered := np.array([bool(dates.DAY_NUMBER.fullmatch(text)) for text in whole])).any():
        if not (dated or partial.any()):
            return table
        note(f"The numbers in column {name!r} of {table.source} are read as a spreadsheet's days.")
        whole[numbered] = dates.from_day_numbers(whole[numbered].astype(float)).astype(str)
    if partial.any():
        note(
            f"Some dates in {table.source} lack their day or month: {listing(cells[partial], 3)}. "
            "One with no month counts for the year that it names."
        )
    return table.with_columns({name: whole[codes]})
