"""The table that every reader returns. Cells stay as the file has them until a type is asked."""

import math
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, final

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from tfield_jax.core import times as timing
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.names import DATE_NAMES, matches, recognise, split_unit
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.tables import dates, numerals

_TYPING_SAMPLE = 1000
_DATED = re.compile(r"[a-z]Date$|[ _.](?i:date)$|^(?i:date)[ _.]")  # SampleDate, but not "update"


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
        return [str(n) for n, c in self.cells.items() if _is_text(c)]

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

    def unit(self, name: str) -> str | None:
        column = self.find(name)
        return self.units.get(column) or split_unit(column)[1]

    def where(self, position: int, name: str) -> str:
        """The place of a cell, for a message."""
        return f"{self.source}, row {self.rows[position]}, column {self.find(name)!r}"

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
        column, below = self.find(name), np.zeros(len(self), bool)
        if pd.api.types.is_numeric_dtype(self.cells[column]):
            return self.with_columns({flags: below})
        codes, cells = pd.factorize(self.text(name))
        if dropped := [t for t in cells if self._is_missing(t) and numerals.detection_limit(t)]:
            warn(
                f"{dropped[0]!r} is a detection limit, and leaving its rows out biases the map "
                "upward. Take it off the list of missing values, and it is fitted as a limit."
            )
        limits = [None if self._is_missing(t) else numerals.detection_limit(t) for t in cells]
        if not any(limits):
            return self.with_columns({flags: below})
        plain = np.array([limit or text for limit, text in zip(limits, cells, strict=True)], object)
        below = np.array([limit is not None for limit in limits])[codes]
        return self.with_columns({column: plain[codes], flags: below})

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
        column = self.cells[self.find(name)]
        if pd.api.types.is_numeric_dtype(column):
            return np.isnan(self._values(name))
        if column.dtype.kind in "Mm":
            return column.isna().to_numpy()
        with suppress(InputError):
            return np.isnan(self._values(name, quiet=True))
        return self._each(name, self._is_missing, bool)

    def text(self, name: str) -> np.ndarray:
        """The cells as written, so that 007 and NA stay the site ids they are; "" if empty."""
        column = self.cells[self.find(name)]
        text = column.astype(str).where(column.notna(), "")
        if column.dtype.kind == "f":
            text = text.str.removesuffix(".0")
        return text.to_numpy(dtype=object)

    def numbers(self, name: str) -> np.ndarray:
        """The column as float64, with NaN where it is missing."""
        values = self._values(name)
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"{self.where(int(infinite.argmax()), name)}: the value is infinite. "
                "Correct it, or empty the cell."
            )
        return values

    def matrix(self, names: Sequence[str]) -> np.ndarray:
        """Several numeric columns side by side. Dates count in years, unless they are `in_days`."""
        return np.array([self._axis(name) for name in names]).reshape(len(names), len(self)).T

    def dates(self, name: str, *, order: str | None = None) -> np.ndarray:
        """The column as datetime64. `order` applies only if no cell or option settles it."""
        column = self.cells[self.find(name)]
        if column.dtype.kind == "M":
            return column.dt.tz_localize(None).to_numpy().astype("datetime64[s]")
        if self._counts_days(name):
            note(f"Column {name!r} of {self.source} is read as a spreadsheet's day numbers.")
            return dates.from_day_numbers(self.numbers(name))
        cells = [text for text in pd.unique(self.text(name)) if not self._is_missing(text)]
        order = self.options.dates or dates.day_order(cells) or order
        remedy = "could have the day or the month first. Give --dates dmy or --dates mdy."
        parsed = self._each(
            name,
            lambda text: None if self._is_missing(text) else dates.parse_date(text, order),
            "datetime64[s]",
            ("is not a date like the others. Write dates as 2024-01-31.", remedy),
        )
        if cells and dates.has_short_year(cells[0]):
            warn(
                f"The years in column {name!r} of {self.source} have two digits; "
                "they are taken to lie within the last hundred years."
            )
        return parsed

    def holds_times(self, name: str) -> bool:
        """Whether a column holds dates or durations. Under a name such as "date", 20240131 does."""
        if self.cells[self.find(name)].dtype.kind == "m" or self.kind(name) == "date":
            return True
        if not recognise([self.find(name)], DATE_NAMES):
            return False
        cells = pd.unique(self.text(name)[~self.missing(name)])
        return bool(len(cells)) and all(map(dates.is_compact, cells))

    def instants(self, name: str, like: str | None = None) -> pd.Series:
        """The column as times that can be subtracted: unlike `dates`, they keep their time zone.

        They are refused unless they are of the kind `like`.
        """
        column, what = self.cells[self.find(name)], f"Column {name!r} of {self.source}"
        if like and not (present := ~self.missing(name)).any():
            column = pd.Series(timing.from_days(np.full(len(self), np.nan), like), column.index)
            return column.dt.tz_localize("UTC") if like == timing.ZONED else column
        if column.dtype.kind in "Mm":
            pass
        elif like and self.kind(name) == "number" and not self.holds_times(name):
            timing.require_kind("", like, what)
        elif like == timing.DURATION:
            faults = ("is not a duration. Write one as 2 days 06:00:00.",)
            durations = self._each(name, self._duration, "m8[ns]", faults)
            column = pd.Series(durations, column.index)
        else:
            column = self._written_instants(name)
        if like and present.any():
            zoned = timing.ZONED if getattr(column.dtype, "tz", None) else timing.DATE
            timing.require_kind(timing.DURATION if column.dtype.kind == "m" else zoned, like, what)
        return column

    def times(self, name: str) -> np.ndarray:
        """Numbers as they are, and dates as decimal years."""
        dated = self.kind(name) == "date"
        return dates.decimal_years(self.dates(name)) if dated else self.numbers(name)

    def kind(self, name: str) -> str:
        """What most cells hold, "number", "date" or "text": one typo does not make categories."""
        column = self.cells[self.find(name)]
        if column.dtype.kind == "M" or self._counts_days(name):
            return "date"
        if pd.api.types.is_numeric_dtype(column):
            return "number"
        if isinstance(column.dtype, pd.CategoricalDtype):
            return "text"
        cells = [t for t in pd.unique(self.text(name))[:_TYPING_SAMPLE] if not self._is_missing(t)]
        if 2 * sum(map(numerals.is_quantity, cells)) >= len(cells):
            return "number"
        return "date" if 2 * sum(map(dates.is_date, cells)) >= len(cells) else "text"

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
        column = self.cells[name]
        if not _is_text(column) or column.str.match(r"0\d|\d{16}|(?i:true|false)").any():
            return column
        try:
            values = pd.Series(self._values(name, quiet=True), column.index)
        except InputError:
            return column
        return (
            values.astype(np.int64)
            if column.str.fullmatch(r"-?\d{1,15}").all() and values.notna().all()
            else values
        )

    def _duration(self, text: str) -> np.timedelta64 | None:
        return None if self._is_missing(text) else pd.Timedelta(text).asm8

    def _written_instants(self, name: str) -> pd.Series:
        local, zoned = self.dates(name), self._each(name, dates.has_zone, bool)
        column = pd.Series(local + self._each(name, dates.to_instant, "m8[us]"), self.cells.index)
        if zoned.any() and (bare := ~zoned & ~np.isnat(local)).any():
            raise InputError(
                f"{self.where(int(bare.argmax()), name)}: this date has no time zone, but that in "
                f"row {self.rows[zoned.argmax()]} has one. Give a zone in every row, or in none."
            )
        return column.dt.tz_localize("UTC") if zoned.any() else column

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

    def _counts_days(self, name: str) -> bool:
        """Whether a column named "date" has lost its format, leaving 43835 for 2020-01-05."""
        if not (recognise([self.find(name)], DATE_NAMES) or _DATED.search(self.find(name))):
            return False
        cells = [text for text in self.text(name) if not self._is_missing(text)]
        return (
            bool(cells)
            and all(map(dates.DAY_NUMBER.fullmatch, cells))
            and max(map(float, cells)) > 3000
        )

    def _is_missing(self, text: str) -> bool:
        return numerals.is_missing(text) or text in self.options.missing

    def _values(self, name: str, quiet: bool = False) -> np.ndarray:
        column = self.cells[self.find(name)]
        if pd.api.types.is_numeric_dtype(column):
            values = column.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parsed(name, quiet)
        for code in filter(numerals.is_number, self.options.missing):
            # A code such as 1e31 has often passed through single precision.
            number = numerals.parse_number(code, self.options.decimal or self.decimal or ".")
            with np.errstate(over="ignore"):
                coded = (values == number) | (values == float(np.float32(number)))
            values = np.where(coded, np.nan, values)
        return values

    def _parsed(self, name: str, quiet: bool) -> np.ndarray:
        column = self.cells[self.find(name)]
        decimal = self.options.decimal or self.decimal
        if _is_text(column):
            with suppress(ValueError, TypeError):
                return _plain_numbers(column, decimal)
        cells = pd.unique(self.text(name))
        if not self.options.decimal and (marks := numerals.decimal_marks(cells)):
            decimal = marks.pop() if len(marks) == 1 else None
        values = self._each(
            name,
            lambda t: math.nan if t in self.options.missing else numerals.parse_number(t, decimal),
            float,
            (
                "is not a number. Correct it, or declare it with --missing.",
                "could have a decimal comma or a thousands mark. Give --decimal , or --decimal .",
            ),
        )
        unusual = (
            text
            for text in cells
            if (numerals.is_ambiguous(text) and (decimal or ".") not in text)
            or (text.endswith((")", "%")) and numerals.is_number(text))
        )
        if not quiet and (example := next(unusual, None)):
            value = numerals.parse_number(example, decimal)
            note(f"In column {name!r} of {self.source}, {example} is read as {value:g}.")
        return values

    def _each(
        self, name: str, parse: Callable[[str], Any], dtype: Any, faults: Sequence[str] = ()
    ) -> np.ndarray:
        """Parse each distinct cell once. `faults` words an unreadable and an ambiguous cell."""
        codes, cells = pd.factorize(self.text(name))
        parsed = []
        for code, text in enumerate(cells):
            try:
                parsed.append(parse(text))
            except ValueError as error:
                fault = faults[isinstance(error, numerals.AmbiguousError)]
                if dtype is float:
                    fault = numerals.limit_fault(text) or fault
                place = self.where(int(np.argmax(codes == code)), name)
                raise InputError(f"{place}: {text[:60]!r} {fault}") from None
        return np.array(parsed, dtype=dtype)[codes]


def row_list(numbers: Collection[int]) -> str:
    """Row numbers for a message."""
    return f"row{'s' * (len(numbers) > 1)} {listing(numbers)}"


def _plain_numbers(column: pd.Series, decimal: str | None) -> np.ndarray:
    """The quick way through a column that holds only plain numbers and words for nothing."""
    # Python reads 1_000 as a number, and beside decimal commas a point may set off thousands.
    if column.str.contains("[_.]" if decimal == "," else "_").any():
        raise ValueError
    column = column.mask(column.str.lower().isin(numerals.MISSING_WORDS), "nan")
    return (column.str.replace(",", ".") if decimal == "," else column).astype(float).to_numpy()


def _is_text(column: pd.Series) -> bool:
    return pd.api.types.is_string_dtype(column) and column.dtype != "category"
