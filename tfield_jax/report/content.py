"""What a result says, apart from where it is shown: a terminal or a page."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, final

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    caption: str = ""

    def cells(self) -> list[list[str]]:
        return [[_cell(value) for value in row] for row in self.rows]

    def numeric(self) -> list[bool]:
        """For each column, whether it holds numbers and so is aligned right."""
        columns = range(len(self.header))
        return [any(isinstance(row[column], Real) for row in self.rows) for column in columns]


@final
@dataclass(frozen=True)
class Picture:
    """A figure that is drawn only if someone will see it."""

    caption: str
    draw: Callable[[], "Figure"]

    def rendered(self, file_format: str) -> bytes:
        from tfield_jax.report.style import render

        return render(self.draw, file_format)

    @cached_property
    def png(self) -> bytes:
        """Drawn once, though both a page and a file may hold it."""
        return self.rendered("png")


@final
@dataclass(frozen=True)
class Section:
    title: str
    paragraphs: Sequence[str] = ()
    tables: Sequence[Table] = ()
    pictures: Sequence[Picture] = ()
    conclusion: str = ""  # what the tables come to, in a sentence


def number(value: float) -> str:
    """Four significant digits, or all the whole ones of an everyday large number."""
    if math.isinf(value):
        return "infinite" if value > 0 else "minus infinite"
    return f"{value:,.0f}" if 999.95 <= abs(value) < 1e9 else f"{value:.4g}"


def percent(share: float) -> str:
    """A chosen level as it was typed: 0.95 is 95%, and 0.999 is 99.9%."""
    return f"{100 * share:.10g}%"


def _cell(value: object) -> str:
    if isinstance(value, Real) and not isinstance(value, Integral):
        return "" if math.isnan(value) else number(float(value))
    return "" if value is None else str(value)
