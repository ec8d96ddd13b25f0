"""One column of a table: what its cells hold, which are missing, and their numbers."""

import math
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, final

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.core.names import DATE_NAMES, recognise
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.tables import dates, numerals

_TYPING_SAMPLE = 1000
# SampleDate, SAMPLEDATE or date_sampled, but not "update" or "candidate"
_DATED = re.compile(
    r"(?<!up)(?<!di)(?<!li)(?<!man)(?<!ox)date$|^date[ _.]|^date(?:sampled|collected)",
    re.IGNORECASE,
)
_LAST_DAY_NUMBER = 99_999


@final
@dataclass(frozen=True, eq=False)
class Column:
    """`cells` are as the file has them, and `decimal` is the mark that the file's numbers use."""

    source: str
    name: str
    cells: pd.Series
    options: ReadOptions
    decimal: str | None

    def __str__(self) -> str:
        return f"{self.name!r} of {self.source}"

    @property
    def is_untyped(self) -> bool:
        return pd.api.types.is_string_dtype(self.cells) and self.cells.dtype != "category"

    @property
    def is_named_as_date(self) -> bool:
        return bool(recognise([self.name], DATE_NAMES) or _DATED.search(self.name))

    def where(self, position: int) -> str:
        return f"{self.source}, row {self.cells.index[position]}, column {self.name!r}"

    def text(self) -> np.ndarray:
        text = self.cells.astype(str).where(self.cells.notna(), "")
        if self.cells.dtype.kind == "f":
            text = text.str.removesuffix(".0")
        return text.to_numpy(dtype=object)

    def means_missing(self, text: str) -> bool:
        return numerals.is_missing(text) or text in self.options.missing

    def missing(self) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(self.cells):
            return np.isnan(self._values())
        if self.cells.dtype.kind in "Mm":
            return self.cells.isna().to_numpy()
        with suppress(InputError):
            return np.isnan(self._values(quiet=True))
        return self.each(self.means_missing, bool)

    def numbers(self) -> np.ndarray:
        values = self._values()
        if (infinite := np.isinf(values)).any():
            raise InputError(
                f"{self.where(int(infinite.argmax()))}: the value is infinite. "
                "Correct it, or empty the cell."
            )
        return values

    def without_limit_signs(self) -> tuple[Any, np.ndarray]:
        """The cells with each "<0.5" as "0.5", and which those are."""
        nowhere = np.zeros(len(self.cells), bool)
        if pd.api.types.is_numeric_dtype(self.cells):
            return self.cells, nowhere
        codes, cells = pd.factorize(self.text())
        if dropped := [t for t in cells if self.means_missing(t) and numerals.detection_limit(t)]:
            warn(
                f"{dropped[0]!r} is a detection limit, and leaving its rows out biases the map "
                "upward. Take it off the list of missing values, and it is fitted as a limit."
            )
        limits = [None if self.means_missing(t) else numerals.detection_limit(t) for t in cells]
        if not any(limits):
            return self.cells, nowhere
        plain = np.array([limit or text for limit, text in zip(limits, cells, strict=True)], object)
        return plain[codes], np.array([limit is not None for limit in limits])[codes]

    def kind(self) -> str:
        if self.cells.dtype.kind == "M" or self.counts_days():
            return "date"
        if pd.api.types.is_numeric_dtype(self.cells):
            return "number"
        if isinstance(self.cells.dtype, pd.CategoricalDtype):
            return "text"
        cells = [t for t in pd.unique(self.text())[:_TYPING_SAMPLE] if not self.means_missing(t)]
        if 2 * sum(map(numerals.is_quantity, cells)) >= len(cells):
            return "number"
        return "date" if 2 * sum(map(dates.is_date, cells)) >= len(cells) else "text"

    def counts_days(self) -> bool:
        """Whether a column named "date" has lost its format, leaving 43835 for 2020-01-05."""
        with suppress(InputError):
            if self.is_named_as_date and self.cells.dtype.kind not in "Mm":
                days = self._values(quiet=True)
                days = days[~np.isnan(days)]
                return bool(len(days) and days.min() >= 0 and 3000 < days.max() <= _LAST_DAY_NUMBER)
        return False

    def typed(self) -> pd.Series:
        cells = self.cells
        if not self.is_untyped or cells.str.match(r"0\d|\d{16}|(?i:true|false)").any():
            return cells
        try:
            values = pd.Series(self._values(quiet=True), cells.index)
        except InputError:
            return cells
        whole = cells.str.fullmatch(r"-?\d{1,15}").all() and values.notna().all()
        return values.astype(np.int64) if whole else values

    def each(
        self, parse: Callable[[str], Any], dtype: Any, faults: Sequence[str] = ()
    ) -> np.ndarray:
        """Parse each distinct cell once. `faults` words an unreadable and an ambiguous cell."""
        codes, cells = pd.factorize(self.text())
        parsed = []
        for code, text in enumerate(cells):
            try:
                parsed.append(parse(text))
            except ValueError as error:
                fault = faults[isinstance(error, numerals.AmbiguousError)]
                if dtype is float:
                    fault = numerals.limit_fault(text) or fault
                place = self.where(int(np.argmax(codes == code)))
                raise InputError(f"{place}: {text[:60]!r} {fault}") from None
        return np.array(parsed, dtype=dtype)[codes]

    def _values(self, quiet: bool = False) -> np.ndarray:
        if pd.api.types.is_numeric_dtype(self.cells):
            values = self.cells.to_numpy(dtype=float, na_value=np.nan)
        else:
            values = self._parsed(quiet)
        for code in filter(numerals.is_number, self.options.missing):
            # A code such as 1e31 has often passed through single precision.
            number = numerals.parse_number(code, self.options.decimal or self.decimal or ".")
            with np.errstate(over="ignore"):
                coded = (values == number) | (values == float(np.float32(number)))
            values = np.where(coded, np.nan, values)
        return values

    def _parsed(self, quiet: bool) -> np.ndarray:
        decimal = self.options.decimal or self.decimal
        if self.is_untyped:
            with suppress(ValueError, TypeError):
                return _plain_numbers(self.cells, decimal)
        cells = pd.unique(self.text())
        if not self.options.decimal and (marks := numerals.decimal_marks(cells)):
            decimal = marks.pop() if len(marks) == 1 else None
        values = self.each(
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
            note(f"In column {self}, {example} is read as {value:g}.")
        return values


def _plain_numbers(cells: pd.Series, decimal: str | None) -> np.ndarray:
    """The quick way through a column that holds only plain numbers and words for nothing."""
    # Python reads 1_000 as a number, and beside decimal commas a point may set off thousands.
    if cells.str.contains("[_.]" if decimal == "," else "_").any():
        raise ValueError
    cells = cells.mask(cells.str.lower().isin(numerals.MISSING_WORDS), "nan")
    return (cells.str.replace(",", ".") if decimal == "," else cells).astype(float).to_numpy()
