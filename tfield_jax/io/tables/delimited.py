"""Delimited text and GSLIB files."""

import csv
import math
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, warn
from tfield_jax.io.decoding import Text, count_lines
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.tables.layout import find_layout, is_datum
from tfield_jax.io.tables.numerals import is_ambiguous, is_number
from tfield_jax.io.tables.rows import SAMPLE_ROWS, Row, sample_of, tables_from
from tfield_jax.io.tables.table import Table

_SPACE, _ALIGNED = " ", "  "
_SEPARATORS = ("\t", ";", "|", ",", _SPACE, _ALIGNED)
_SPELLINGS = {"tab": "\t", "\\t": "\t", "space": _SPACE, "comma": ",", "semicolon": ";"}
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t\n]+)')
_GSLIB_MISSING = re.compile(r"-999+(?:\.(?:0*|9+|250*))?|-?[1-9](?:\.\d*)?[eE]\+?0?[23]\d")


def read_text(text: Text, options: ReadOptions, streamed: bool) -> Iterator[Table]:
    """The table in a text file. Unless it is `streamed`, it must be small enough to hold."""
    name = text.source.name
    count = count_lines(text.source, math.inf if streamed else limits.ROWS.most + SAMPLE_ROWS)
    head = list(islice(_sampled(text.lines()), SAMPLE_ROWS))
    if not streamed:
        limits.ROWS.check(count - 1, name)
    if (variables := _gslib_variables(head)) is not None:
        yield from _read_gslib(text, variables, options)
        return
    lines, separator, first = text.lines(), options.separator, 1
    if head and (declared := re.fullmatch(r'"?sep=(.)"?[;,]*\s*', head[0], re.IGNORECASE)):
        next(lines)
        head, separator, first = head[1:], separator or declared[1], 2
    separator = _checked(separator) if separator else _detect_separator(head)
    if not streamed and head:
        limits.TABLE_CELLS.check(count * head[-1].count(separator.strip(" ") or "\n"), name)
    style = "spaced" if separator in (_SPACE, _ALIGNED) else "delimited"
    rows = _split(lines, separator, name, first)
    tables = tables_from(rows, name, options, style=style, keep_empty=streamed)
    yield from _with_likely_decimal(tables) if separator == ";" else tables


def _with_likely_decimal(tables: Iterator[Table]) -> Iterator[Table]:
    """Semicolons come with either decimal mark, so a file that shows neither gets a warning."""
    first = next(tables)
    cells = first.cells.head(SAMPLE_ROWS).to_numpy().ravel()
    decimal, example = first.decimal, next(filter(is_ambiguous, cells), None)
    if example and not (decimal or first.options.decimal):
        decimal = "," if "," in example else "."
        warn(
            f"Nothing in {first.source} shows whether {example} has a decimal mark or a thousands "
            "mark. It is read as a decimal mark; if that is wrong, give --decimal."
        )
    return (replace(table, decimal=decimal) for table in chain([first], tables))


def _sampled(lines: Iterable[str]) -> Iterator[str]:
    size = 0
    for line in lines:
        yield line
        if (size := size + len(line)) > 2**20:
            return


def _checked(separator: str) -> str:
    separator = _SPELLINGS.get(separator.lower(), separator)
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"--separator takes one character, tab or space, not {separator!r}.")
    return separator


def _detect_separator(head: list[str]) -> str:
    """The separator under which the rows fit their header and the most cells are numbers."""

    def merit(separator: str) -> tuple[int, ...]:
        try:
            sample = sample_of(_split(head, separator, "", 1, careful=False))
        except InputError:
            sample = []
        rows = [cells for _, cells in sample if any(cells)]
        if not rows or max(map(len, rows)) < 2:
            return ()
        layout = find_layout(rows)
        top, body = rows[layout.header or 0], rows[layout.first :][:50]
        fitting = sum(1 < len(cells) <= len(top) + 1 for cells in body)
        data = sum(map(is_datum, chain.from_iterable(cells[:50] for cells in rows[-50:])))
        fits = len(top) > 1 and 2 * fitting >= len(body)
        named = fits and layout.header is not None and (data > 0 or not body)
        if separator.strip(" "):
            return named, named, named, 0, data
        # Spaces occur in any text, so they must part most rows exactly as they part the header.
        exact = named * sum(len(cells) == len(top) for cells in body)
        return named, 2 * exact > len(body), False, exact, data

    present = [s for s in _SEPARATORS if any(s in line.strip(" \n") for line in head)]
    if len(present) < 2:
        return present[0] if present else ","
    return max(present, key=merit)


def _split(
    lines: Iterable[str], separator: str, name: str, first: int, careful: bool = True
) -> Iterator[Row]:
    """Rows of cells, each with the number of the line on which it starts."""
    if separator == _ALIGNED:
        yield from enumerate((re.split(r"\s{2,}|\t", line.strip()) for line in lines), first)
    elif separator == _SPACE:
        yield from enumerate(map(_words, lines), first)
    else:
        reader, number = csv.reader(lines, delimiter=separator, skipinitialspace=True), first
        try:
            for cells in reader:
                following = reader.line_num + first
                if careful and following > number + 1 and _swallows_rows(cells, separator):
                    raise csv.Error
                yield number, cells
                number = following
        except csv.Error as error:
            raise InputError(
                f"{name}, row {number}: a quotation mark opens here and is not closed, or a "
                "field is far too long. Close or remove the mark."
            ) from error


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _swallows_rows(cells: list[str], separator: str) -> bool:
    """Whether a cell of several lines is in truth the rows that follow an unclosed quote."""
    inner = [line.split(separator) for cell in cells for line in cell.split("\n")[1:]]
    return any(
        len(line) >= max(2, len(cells)) and any(map(is_datum, line)) for line in inner[:SAMPLE_ROWS]
    )


def _gslib_variables(head: list[str]) -> list[str] | None:
    """The lines that name a GSLIB file's variables: they follow a title and their own count."""
    count = re.match(r"\s*(\d{1,3})(?:[ \t].*)?$", head[1]) if len(head) > 2 else None
    if not count:
        return None
    end = 2 + int(count[1])
    variables = [line.strip() for line in head[2:end]]
    record = next((line.split() for line in head[end:] if line.strip()), [])
    named = all(line and not is_number(line.split()[0]) for line in variables)
    return variables if named and record and len(record) == len(variables) else None


def _read_gslib(text: Text, variables: list[str], options: ReadOptions) -> Iterator[Table]:
    names, units = _gslib_names(variables)
    coded: set[str] = set()

    def records() -> Iterator[Row]:
        for number, line in islice(enumerate(text.lines(), 1), 2 + len(names), None):
            cells = line.split()
            coded.update(codes := set(filter(_GSLIB_MISSING.fullmatch, cells)))
            yield number, ["NA" if cell in codes else cell for cell in cells]

    rows = chain([(2, names)], records())
    for table in tables_from(rows, text.source.name, options, style="spaced"):
        yield replace(table, units=units)
    if coded:
        codes = " and ".join(sorted(coded))
        warn(f"In {text.source.name}, {codes} is taken as missing, as is usual in GSLIB files.")


def _gslib_names(variables: list[str]) -> tuple[list[str], dict[str, str]]:
    """A line reads "name", or "name unit" before a wide gap and a description."""
    parts = [re.split(r"\s{2,}|\t", line) for line in variables]
    labels = [part[0].split() for part in parts]
    firsts = [label[0] for label in labels]
    if len(set(firsts)) < len(firsts) or any(len(label) != 2 for label in labels):
        return [part[0] for part in parts], {}
    return firsts, {name: unit for name, unit in labels if unit != "-"}
