"""Spreadsheets: Excel's .xlsx through openpyxl; .xls, .xlsb and .ods through calamine."""

import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time
from functools import partial
from itertools import chain, islice
from typing import Any

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.extras import require
from tfield_jax.core.names import matches
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.source import BLOCK_BYTES, Source, reading
from tfield_jax.io.tables.layout import is_datum
from tfield_jax.io.tables.numerals import is_ambiguous
from tfield_jax.io.tables.rows import SAMPLE_ROWS, Row, tables_from
from tfield_jax.io.tables.table import Table

Sheets = dict[str, Callable[[], Iterable[Iterable[Any]]]]

# A cell with a formula and no result, as a script writes it. An empty text is a result.
_UNCOMPUTED = re.compile(rb'<c (?![^<>]*t="str")[^<>]*><f>[^<]*</f>(?:<v ?/>|<v></v>)?</c>')
_RESULT = re.compile(rb"</f><v>([^<]+)</v>")


def read_workbook(source: Source, options: ReadOptions) -> Iterator[Table]:
    """The table on the sheet that the options name, or else on the first sheet of data."""
    with reading(source.name, "workbook"), _open(source) as (sheets, hidden):
        title = _choose(sheets, hidden, source.name, options.sheet)
        name = f"{source.name} (sheet {title!r})" if len(sheets) > 1 else source.name
        yield from tables_from(_rows(sheets[title](), name), name, options, style="sheet")


@contextmanager
def _open(source: Source) -> Iterator[tuple[Sheets, set[str]]]:
    """Each sheet's rows, and the titles of the hidden sheets."""
    with source.path.open("rb") as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        if zipfile.is_zipfile(file) and "xl/workbook.xml" in zipfile.ZipFile(file).namelist():
            import openpyxl

            placeholders = _warn_of_uncomputed(zipfile.ZipFile(file), source.name)
            settings = {"read_only": True, "data_only": not placeholders, "keep_links": False}
            book = openpyxl.load_workbook(file, **settings)
            with closing(book):
                for sheet in book.worksheets:
                    sheet.reset_dimensions()  # Many programs state a wrong extent.
                yield (
                    {
                        s.title: partial(_without_formulas if placeholders else _results, s)
                        for s in book.worksheets
                    },
                    {s.title for s in book.worksheets if s.sheet_state != "visible"},
                )
        else:
            calamine = require("python_calamine", source.name)
            file.seek(0)
            book = calamine.load_workbook(file)

            def rows(title: str) -> Any:
                return book.get_sheet_by_name(title).to_python(skip_empty_area=False)

            shown = calamine.SheetVisibleEnum.Visible
            yield (
                {title: partial(rows, title) for title in book.sheet_names},
                {sheet.name for sheet in book.sheets_metadata if sheet.visible != shown},
            )


def _results(sheet: Any) -> Iterable[Iterable[Any]]:
    return sheet.iter_rows(values_only=True)


def _without_formulas(sheet: Any) -> Iterable[Iterable[Any]]:
    return ([None if c.data_type == "f" else c.value for c in row] for row in sheet.iter_rows())


def _warn_of_uncomputed(archive: zipfile.ZipFile, name: str) -> bool:
    """Returns whether the results that the formulas hold are mere placeholders."""
    members = (member for member in archive.namelist() if member.startswith("xl/worksheets/"))
    starts = (archive.open(member).read(BLOCK_BYTES) for member in members)
    found = [(bool(_UNCOMPUTED.search(s)), set(_RESULT.findall(s))) for s in starts]
    # XlsxWriter stores 0 for every result, and asks for them to be computed on opening.
    placeholders = set().union(*(results for _, results in found)) == {b"0"}
    placeholders &= b'fullCalcOnLoad="1"' in archive.open("xl/workbook.xml").read(BLOCK_BYTES)
    if placeholders or any(empty for empty, _ in found):
        warn(
            f"{name} has formulas that were never computed, and their cells are read as empty. "
            "Open it in a spreadsheet and save it."
        )
    return placeholders


def _choose(sheets: Sheets, hidden: set[str], name: str, wanted: str | None) -> str:
    titles = list(sheets)
    if wanted is not None:
        if found := matches(wanted, titles):
            return found[0]
        if wanted.isdecimal() and 1 <= int(wanted) <= len(titles):
            return titles[int(wanted) - 1]
        raise InputError(f"{name} has no sheet {wanted!r}. {suggest(wanted, titles)}")
    visible = [title for title in titles if title not in hidden] or titles
    if len(visible) == 1:
        return visible[0]

    def data(title: str) -> int:
        rows = islice(_rows(sheets[title](), name), SAMPLE_ROWS // 8)
        return sum(map(is_datum, chain.from_iterable(cells[:5] for _, cells in rows)))

    # A cover sheet has a date or two on it; a sheet of data has many numbers.
    counts = {title: data(title) for title in visible}
    chosen = next(title for title in visible if 5 * counts[title] >= max(counts.values()))
    others = listing(repr(title) for title in visible if title != chosen)
    note(f"Reading sheet {chosen!r} of {name}. It also has {others}: choose with --sheet.")
    return chosen


def _rows(values: Iterable[Iterable[Any]], name: str) -> Iterator[Row]:
    for number, row in enumerate(values, 1):
        limits.ROWS.check(number, name)
        cells = list(row)
        while cells and cells[-1] in (None, ""):
            cells.pop()
        yield number, [_text(value) for value in cells]


def _text(value: Any) -> str:
    if isinstance(value, float):
        text = repr(value).removesuffix(".0")
        # A stored 1.234 is never 1234, whatever decimal mark the sheet's text cells use.
        return text + "0" if is_ambiguous(text) else text
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return "" if value is None else str(value)
