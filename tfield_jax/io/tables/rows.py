"""From numbered rows of text, be they a delimited file's or a worksheet's, to tables."""

import re
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, zip_longest

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.tables.layout import Layout, filled, find_layout, is_datum
from tfield_jax.io.tables.numerals import decimal_marks, implied_decimal, is_missing
from tfield_jax.io.tables.table import Table, row_list

Row = tuple[int, list[str]]

SAMPLE_ROWS = 400
CHUNK_CELLS = 2**21
_SAMPLE_CELLS = 200_000
_FOOTER_ROWS = 30
_FOOTER = re.compile(
    r"(?:(?:grand |sub)?totals?|sum|summe|mean|average|median|min(?:imum)?|max(?:imum)?|count)"
    r"\W*$|(?:sources?|notes?)\b.*[: ]|\(?\d+ (?:rows?|records?)\b|end of |[*©]",
    re.IGNORECASE,
)
_TEXT_GUARD = r"^=\"(.*)\"$|^'([-=+@\d].*)$"
_INVISIBLE = " \t\r\n\xa0\u2007\u202f\u3000\ufeff\u200b\x00\x1a"


def sample_of(rows: Iterator[Row]) -> list[Row]:
    """Take the first rows from `rows`: enough that are not blank to show the layout."""
    sample: list[Row] = []
    count = cells = 0
    for number, row in rows:
        if any(stripped := [cell.strip(_INVISIBLE) for cell in row]):
            count, cells = count + 1, cells + len(row)
        elif not count or len(sample) > 10 * SAMPLE_ROWS:
            continue
        sample.append((number, stripped))
        if count >= SAMPLE_ROWS or (count > 10 and cells > _SAMPLE_CELLS):
            break
    return sample


def tables_from(
    rows: Iterator[Row], source: str, options: ReadOptions, *, style: str, keep_empty: bool = False
) -> Iterator[Table]:
    """The table among `rows`, in chunks.

    `style` says what a row of another length means. In a "sheet", cells keep their columns
    whatever their neighbours hold. In "delimited" text a short row has lost its last cells, and
    in "spaced" text there is no telling which. `keep_empty` keeps rows of empty cells.
    """
    sample = sample_of(rows)
    solid = [row for row in sample if any(row[1])]
    if not solid:
        raise InputError(f"{source} is empty.")
    limits.COLUMNS.check(max(len(cells) for _, cells in solid), source)
    layout = find_layout([cells for _, cells in solid])
    header = _header(solid, layout, source, style)
    body = solid[layout.first :]
    template = _template(header, body, source, options)
    if layout.units is not None:
        units = zip(template.columns, solid[layout.units][1], strict=False)
        template = replace(template, units={name: _unit(cell) for name, cell in units})
        note(f"Row {solid[layout.units][0]} of {source} is read as units.")
    start = sample.index(body[0]) if body else len(sample)
    rest = _without_footer(chain(sample[start:], rows), layout, source, keep_empty)
    yield from _chunks(_regular(rest, header, layout, source, style), template, header)


def _unit(cell: str) -> str:
    """In the USGS's files this row holds each column's width and type, such as 8s, and no unit."""
    return "" if re.fullmatch(r"\d+[sdn]", cell) else cell.strip("()[]-=_: ")


def _header(solid: Sequence[Row], layout: Layout, source: str, style: str) -> list[str]:
    body = [cells for _, cells in solid[layout.first :]]
    top = layout.first if layout.header is None else layout.header
    if top:
        note(f"The table in {source} starts at row {solid[top][0]}; the rows above are skipped.")
    if layout.header is None:
        note(f"{source} has no header row, so its columns are named column1, column2 and so on.")
        return [""] * max(map(len, body if style == "sheet" else body[:1]))
    header = [" ".join(cell.split()) for cell in solid[layout.header][1]]
    if header[0] == "#" and style == "spaced" and body and len(body[0]) < len(header):
        header = header[1:]
    header[0] = re.sub(r"^#+ ?(?=\w)", "", header[0])
    if style == "sheet":
        return header + [""] * (max(map(len, body), default=0) - len(header))
    # R writes no name over its row names, which count from 1.
    if body and all(len(cells) == len(header) + 1 for cells in body):
        firsts = [cells[0] for cells in body]
        if firsts == [str(count + 1) for count in range(len(body))] and body[0][-1]:
            return ["", *header]
    return header


def _template(header: list[str], body: Sequence[Row], source: str, options: ReadOptions) -> Table:
    """An empty table with distinct column names and the file's decimal mark."""
    names: dict[str, None] = {}
    repeated = set()
    for index, cell in enumerate(header):
        name = re.sub(_TEXT_GUARD, r"\1\2", cell) or f"column{index + 1}"
        while name in names:
            first = list(names).index(name)
            if any(cells[first : first + 1] != cells[index : index + 1] for _, cells in body):
                repeated.add(name)
            name = f"{name}_{index + 1}"
        names[name] = None
    marks = decimal_marks(set(chain.from_iterable(cells for _, cells in body)))
    columns = zip_longest(*(cells for _, cells in body), fillvalue="")
    marks = marks or set().union(*map(implied_decimal, columns))
    decimal = marks.pop() if len(marks) == 1 else None
    return Table(source, pd.DataFrame(columns=list(names)), options, decimal, repeated=repeated)


def _without_footer(
    rows: Iterable[Row], layout: Layout, source: str, keep_empty: bool
) -> Iterator[Row]:
    """`rows` less blank ones, and less the totals and notes that end them."""
    tail: deque[Row] = deque()
    empty: list[int] = []
    for row in rows:
        if not "".join(row[1]).strip(_INVISIBLE):
            if keep_empty and len(row[1]) > 1:
                empty.append(row[0])
            continue
        if empty:
            tail.extend((number, []) for number in empty)
            empty.clear()
        tail.append(row)
        while len(tail) > _FOOTER_ROWS:
            yield tail.popleft()
    footer = []
    while tail and (not tail[-1][1] or _is_footer(tail[-1][1], layout)):
        footer.append(tail.pop())
    if numbers := [number for number, cells in reversed(footer) if cells]:
        note(f"Skipped the totals or notes at the end of {source}: {row_list(numbers)}.")
    yield from tail


def _is_footer(cells: list[str], layout: Layout) -> bool:
    cells = [cell.strip() for cell in cells]
    label = next((cell for cell in cells if cell), "")
    complete = sum(is_datum(cells[i]) for i in layout.numeric if i < len(cells))
    if _FOOTER.match(label):
        # A station may be called Max or "Source de la Loue", but then it has all its numbers.
        return complete < len(layout.numeric) or bool(re.match("(?i).*total|sum|mean|av", label))
    prose = " " in label or not any(map(str.isalnum, label))
    return bool(layout.numeric) and not complete and prose and not is_missing(label)


def _regular(
    rows: Iterable[Row], header: list[str], layout: Layout, source: str, style: str
) -> Iterator[Row]:
    """Rows of exactly the header's length, less comments and repeats of the header."""
    width, short = len(header), []
    for number, cells in rows:
        if len(cells) == width and cells[0] != header[0] and cells[0][:1] not in "#\ufeff":
            yield number, cells
            continue
        cells = [cell.strip(_INVISIBLE) for cell in cells]
        if cells == header or _is_comment(cells, width, layout):
            continue
        if style != "sheet" and cells:
            if any(cells[width:]) or (style == "spaced" and len(cells) < width):
                raise InputError(
                    f"{source}, row {number}: there are {len(cells)} fields, but the table has "
                    f"{width} columns. Put quotes round any value that holds the separator (a "
                    "decimal comma too), write NA in gaps, or give --separator."
                )
            if any(header[len(cells) :]):
                short.append(number)
        yield number, cells[:width] + [""] * (width - len(cells))
    if short:
        warn(
            f"Some rows of {source} have fewer fields than the header, and their last columns "
            f"are taken as empty: {row_list(short)}."
        )


def _is_comment(cells: list[str], width: int, layout: Layout) -> bool:
    if not cells or not cells[0].startswith("#") or is_missing(cells[0]):
        return False
    # "#12" may be a station, but not in a numeric column nor in a row without data.
    marked = cells[0] == "#" or cells[0].startswith("# ")
    return marked or 0 in layout.numeric or len(cells) != width or filled(cells) == 1


def _chunks(rows: Iterator[Row], template: Table, header: list[str]) -> Iterator[Table]:
    width, kept = len(header), None
    while True:
        numbers: list[int] = []
        flat: list[str] = []
        for number, cells in islice(rows, max(1, CHUNK_CELLS // width)):
            numbers.append(number)
            flat += cells
        if kept is not None and not numbers:
            return
        if kept is None:
            kept = [i for i in range(width) if header[i] or "".join(flat[i::width]).strip()]
        columns = {template.columns[i]: _cleaned(flat[i::width]) for i in kept}
        frame = pd.DataFrame(columns, index=pd.Index(np.array(numbers, dtype=np.int64)))
        yield replace(template, cells=frame)


def _cleaned(cells: list[str]) -> pd.api.extensions.ExtensionArray:
    """Cells without padding, and without the marks that keep text as text in a spreadsheet."""
    joined = "".join(cells)
    if any(character in joined for character in _INVISIBLE):
        cells = [cell.strip(_INVISIBLE) for cell in cells]
    if "'" in joined or '="' in joined:
        cells = [re.sub(_TEXT_GUARD, r"\1\2", cell) for cell in cells]
    return pd.Series(cells, dtype=str).array
