"""Where the table sits among a sheet's first rows: titles, the header, a row of units."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import zip_longest
from statistics import median_low

from tfield_jax.core.names import SITE_NAMES, key
from tfield_jax.io.tables.dates import is_date
from tfield_jax.io.tables.numerals import is_missing, is_number

Cells = Sequence[str]

_UNIT = re.compile(
    r"[(\[].*[)\]]|.{0,8}[/%°].{0,8}|[-=_:]+|\d+[sdn]|[kcmµ]?[mg][23²³]?|ft|pp[mb]|deg.*|units?"
    r"|(?:met(?:er|re)|inche|year|day)s?|cfs|masl|text",
    re.IGNORECASE,
)
_SAMPLED_COLUMNS = 200


@dataclass(frozen=True)
class Layout:
    """Positions within the sampled rows, and the columns that hold numbers or dates."""

    header: int | None
    units: int | None
    first: int
    numeric: tuple[int, ...]


def is_datum(text: str) -> bool:
    """Whether a cell is a number or a date, and so no ordinary column name."""
    return any(map(str.isdigit, text[:20])) and (is_number(text) or is_date(text))


def filled(cells: Cells) -> int:
    return sum(map(bool, cells))


def find_layout(rows: Sequence[Cells]) -> Layout:
    """Find the header among `rows`, which are stripped and not blank.

    The lower rows show which columns are numeric. The header is the full row, above the first
    full row of data, that has the most words in those columns.
    """
    rows = [row[:_SAMPLED_COLUMNS] for row in rows]
    body = [row for row in rows if any(map(is_datum, row))]
    body = body[len(body) // 2 :]
    if not body:
        header = max(range(len(rows)), key=lambda index: filled(rows[index]))
        return Layout(header, None, header + 1, ())
    numeric = _numeric_columns(body)
    typical = median_low(map(filled, body))
    least = max(min(typical, 2), typical - 1)

    def words(row: Cells) -> int:
        cells = [row[column] for column in numeric if column < len(row)]
        return sum(not (is_missing(cell) or is_datum(cell)) for cell in cells)

    full = [index for index, row in enumerate(rows) if filled(row) >= least]
    data = next((i for i in full if not words(rows[i]) and any(map(is_datum, rows[i]))), full[-1])
    above = [index for index in full if index < data and words(rows[index])]
    if not above:
        return _without_words(rows, data, numeric)

    def merit(index: int) -> tuple[bool, int, int]:
        row = rows[index]
        under_names = index > above[0] and _states_units(row)
        return not under_names, words(row), -index if any(map(is_datum, row)) else index

    header = max(above, key=merit)
    below = rows[header + 1]
    has_units = _states_units(below) and (
        words(below) or all(map(_UNIT.fullmatch, filter(None, below)))
    )
    return Layout(header, header + 1 if has_units else None, header + 1 + bool(has_units), numeric)


def _numeric_columns(body: Sequence[Cells]) -> tuple[int, ...]:
    numeric = []
    for index, column in enumerate(zip_longest(*body, fillvalue="")):
        cells = [cell for cell in column if not is_missing(cell)]
        if 2 * sum(map(is_datum, cells)) > len(cells):
            numeric.append(index)
    return tuple(numeric)


def _states_units(row: Cells) -> bool:
    cells = [cell for cell in row if cell]
    if any(map(is_datum, cells)):
        return False
    return len(set(cells)) < len(cells) or 2 * sum(bool(_UNIT.fullmatch(c)) for c in cells) > len(
        cells
    )


def _without_words(rows: Sequence[Cells], data: int, numeric: tuple[int, ...]) -> Layout:
    """No full row of names: the names are years or numeric ids, or too few, or absent."""
    label, *others = rows[data]
    if (not label or key(label) in SITE_NAMES) and any(map(str.isdigit, others)):
        return Layout(data, None, data + 1, numeric)
    if data and filled(rows[data - 1]) > 1 and not any(map(is_datum, rows[data - 1])):
        return Layout(data - 1, None, data, numeric)
    while data and all(is_datum(cell) or is_missing(cell) for cell in rows[data - 1]):
        data -= 1
    return Layout(None, None, data, numeric)
