"""The table that every reader returns. Cells stay as the file has them until a type is asked."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, final

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfield_jax.core import times as timing
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.names import matches, split_unit
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.tables import column_times, dates
from tfield_jax.io.tables.column import Column


@final
@dataclass(frozen=True, eq=False)
class Table:
    """Named columns whose errors point at the file's own rows.

    Attributes:
        source: The file's name in messages.
        cells: Text or typed columns, indexed by row number in the file.
        options: The user's overrides.
        decimal: The decimal mark that the file's unambiguous numbers use.
        units: Units that the file states apart from its column names.
        geometry: The columns that the format itself marks as coordinates.
        crs: Their coordinate reference system, as an authority code or WKT.
        layering: The column, usually time, along which a gridded file repeats its cells.
        repeated: Names that head several different columns, and so name none.
        in_days: The kinds of the columns of times that a model counts in days.
        sublayering: Further columns, such as depth, along which it repeats them in each layer.
    """

    source: str
    cells: pd.DataFrame = field(repr=False)
    options: ReadOptions = DEFAULTS
    decimal: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)
    geometry: tuple[str, ...] = ()
    crs: str | None = None
    layering: str | None = None
    repeated: Collection[str] = ()
    in_days: Mapping[str, str] = field(default_factory=dict)
    sublayering: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def size(self) -> int:
        """The number of rows. With `chunks`, it lets a table stand wherever a grid can."""
        return len(self)

    def chunks(self) -> Iterator["Table"]:
        """The table itself, as its only chunk."""
        yield self

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(self.cells.columns)

    @property
    def layer_columns(self) -> tuple[str, ...]:
        """Every column along which a gridded file repeats its cells."""
        return () if self.layering is None else (self.layering, *self.sublayering)

    @property
    def text_columns(self) -> list[str]:
        """The columns that the file gives no type."""
        return [name for name in self.columns if self._exactly(name).is_untyped]

    @property
    def rows(self) -> np.ndarray:
        """Each row's number in the file, as an editor or a spreadsheet shows it."""
        return self.cells.index.to_numpy()

    def has(self, name: str) -> bool:
        return bool(matches(name, self.columns))

    def find(self, name: str) -> str:
        """The column that `name` means, whatever its case, spacing and bracketed unit."""
        found = matches(name, self.columns)
        if not found:
            raise InputError(f"{self.source} has no column {name!r}. {suggest(name, self.columns)}")
        if len(found) > 1:
            raise InputError(
                f"In {self.source}, {name!r} could be any of {listing(map(repr, found))}. "
                "Give the name exactly."
            )
        if found[0] in self.repeated:
            raise InputError(f"{self.source} has several columns named {name!r}. Rename them.")
        return found[0]

    def column(self, name: str) -> Column:
        """The cells under the name that `find` gives."""
        return self._exactly(self.find(name))

    def unit(self, name: str) -> str | None:
        column = self.find(name)
        return self.units.get(column) or split_unit(column)[1]

    def where(self, position: int, name: str) -> str:
        """The place of a cell, for a message."""
        return self.column(name).where(position)

    def select(self, rows: ArrayLike) -> "Table":
        """The rows picked by a mask or by positions."""
        return replace(self, cells=self.cells.iloc[np.asarray(rows)])

    def with_columns(self, columns: Mapping[str, Any]) -> "Table":
        """This table with columns added or replaced."""
        cells = self.cells.copy(deep=False)
        for name, values in columns.items():
            cells[name] = values
        return replace(self, cells=cells)

    def one_layer(self, keep: Collection[str] = ()) -> "Table":
        """The first time and depth of a gridded file, but for the columns to `keep`."""
        table, kept = self, {found for name in keep for found in matches(name, self.columns)}
        for name in (name for name in self.layer_columns if name not in kept):
            steps = table.cells[name]
            warn(
                f"{self.source} holds {steps.nunique()} steps of {name!r}; using the first "
                f"({table.select([0]).text(name)[0]}). Choose another with --layer."
            )
            table = table.select((steps == steps.iloc[0]).to_numpy())
        return replace(table, layering=None, sublayering=()) if self.layering else self

    def split_limits(self, name: str, flags: str) -> "Table":
        """This table with each "<0.5" in a column as 0.5, and a column `flags` that marks those."""
        cells, below = self.column(name).without_limit_signs()
        return self.with_columns({self.find(name): cells, flags: below})

    def complete(self, names: Sequence[str]) -> "Table":
        """The rows that have all of `names`. The others are counted in a warning."""
        gaps, lacking = np.zeros(len(self), dtype=bool), []
        for name in dict.fromkeys(map(self.find, names)):
            missing = self.missing(name)
            if missing.all():
                raise InputError(f"{self.source} has no values in column {name!r}.")
            gaps |= missing
            lacking += [repr(name)] if missing.any() else []
        if gaps.all():
            raise InputError(f"No row of {self.source} has all of {listing(names, most=20)}.")
        if gaps.any():
            warn(
                f"Left out {gaps.sum():,} of the {len(self):,} rows of {self.source}, which lack "
                f"{' or '.join(lacking)}: {row_list(self.rows[gaps])}."
            )
        return self.select(~gaps)

    def missing(self, name: str) -> np.ndarray:
        """Which cells are empty, or hold a word or a declared code for a missing value."""
        return self.column(name).missing()

    def text(self, name: str) -> np.ndarray:
        """The cells as written, so that 007 and NA stay the site ids they are; "" if empty."""
        return self.column(name).text()

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64, with NaN where it is missing."""
        return self.column(name).numbers()

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """Several numeric columns side by side. Dates count in years, unless they are `in_days`."""
        return np.array([self._axis(name) for name in names]).reshape(len(names), len(self)).T

    def dates(self, name: str, *, order: str | None = None) -> np.ndarray:
        """The column as datetime64. `order` applies only if no cell or option settles it."""
        return column_times.local_dates(self.column(name), order)

    def holds_times(self, name: str) -> bool:
        """Whether a column holds dates or durations. Under a name such as "date", 20240131 does."""
        return column_times.holds_times(self.column(name))

    def instants(self, name: str, like: str | None = None) -> pd.Series:
        """The column as times that can be subtracted: unlike `dates`, they keep their time zone.

        They are refused unless they are of the kind `like`.
        """
        return column_times.instants(self.column(name), like)

    def times(self, name: str) -> np.ndarray:
        """Numbers as they are, and dates as decimal years."""
        dated = self.kind(name) == "date"
        return dates.decimal_years(self.dates(name)) if dated else self.numbers(name)

    def kind(self, name: str) -> str:
        """What most cells hold, "number", "date" or "text": one typo does not make categories."""
        return self.column(name).kind()

    def frame(self, names: Sequence[str] | None = None, text: Collection[str] = ()) -> pd.DataFrame:
        """Typed columns under the names asked for: numbers, times as numbers, or categories."""
        columns = {}
        for name in self.columns if names is None else names:
            if name in text or self.kind(name) == "text":
                columns[name] = np.where(self.missing(name), np.array(None), self.text(name))
            else:
                columns[name] = self.times(name)
        return pd.DataFrame(columns, index=self.cells.index)

    def typed(self, name: str) -> pd.Series:
        """A column for copying to an output: numbers only if nothing is lost, as 007 would be."""
        return self._exactly(name).typed()

    def _exactly(self, name: str) -> Column:
        return Column(self.source, name, self.cells[name], self.options, self.decimal)

    def _axis(self, name: str) -> np.ndarray:
        if kind := self.in_days.get(name):
            days = timing.as_days(self.instants(name, like=kind), name)
            assert days is not None
            return days.values
        try:
            return self.numbers(name)
        except InputError:
            if self.kind(name) != "date":
                raise
        note(f"The dates in column {name!r} of {self.source} are taken as decimal years.")
        return self.times(name)


def row_list(numbers: Collection[int]) -> str:
    """Row numbers for a message."""
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers)}"
