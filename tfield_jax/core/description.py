"""What a posterior says of itself, apart from where that is shown."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any, final


@final
@dataclass(frozen=True)
class TextTable:
    """Rows for a person to read, in a terminal or on a page."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""

    def cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers and so is aligned right."""
        columns = range(len(self.header))
        return [any(isinstance(row[column], Real) for row in self.rows) for column in columns]

    def lines(self) -> list[str]:
        """As indented plain text, without any column that is empty."""
        columns = []
        for name, numeric, *cells in zip(self.header, self.numeric(), *self.cells(), strict=True):
            width, pad = max(map(len, [name, *cells])), str.rjust if numeric else str.ljust
            columns += [[pad(cell, width) for cell in (name, *cells)]] * any(cells)
        return [f"  {'  '.join(row)}".rstrip() for row in zip(*columns, strict=True)]


@final
@dataclass(frozen=True)
class Description:
    """A posterior in words. The table of its `parameters` is drawn from this, alike for all models.

    `meanings`, `units` and `entries` go by the last part of a parameter's name. `units` and
    `entries` may go by the whole name too.

    Attributes:
        headline: The model and its data in one line.
        story: What was fitted, in paragraphs.
        facts: The same for a program to read: the keys of `tfield fit --json`.
        meanings: What each of the model's own parameters tells.
        units: Their units: one each, or one for each entry.
        entries: The names of a vector parameter's entries.
        omitted: Parameters that `tables` show in a better form, such as coefficients.
        tables: Any further tables.
    """

    headline: str
    story: Sequence[str]
    facts: Mapping[str, Any]
    meanings: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str | Sequence[str]] = field(default_factory=dict)
    entries: Mapping[str, Sequence[str]] = field(default_factory=dict)
    omitted: Sequence[str] = ()
    tables: Sequence[TextTable] = ()


def number(value: float) -> str:
    """Four significant digits, or all the whole ones of an everyday large number."""
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:.4g}"


def kernel_title(name: str) -> str:
    """A kernel's `name` as a sentence spells it: matern32 is Matérn 3/2."""
    name = re.sub(r"matern(\d)2", r"Matérn \1/2", name).replace("+", " + ")
    return name.replace("matern", "Matérn").replace("gaussian", "Gaussian")


def percent(share: float) -> str:
    """A chosen level as it was typed: 0.95 is 95%, and 0.999 is 99.9%."""
    return f"{100 * share:.10g}%"


def _cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if math.isnan(value) else number(float(value))
    return "" if value is None else str(value)


def span(lower: float, upper: float) -> str:
    """An interval in words, or nothing for a parameter that was held fixed."""
    return f"{number(lower)} to {number(upper)}" if lower < upper else ""
