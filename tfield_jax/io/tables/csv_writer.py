"""CSV output in which a user's text stays text when a spreadsheet opens it."""

import re
from collections.abc import Iterable
from importlib.util import find_spec
from typing import IO

import pandas as pd

from tfield_jax.io.output import PathLike, atomic

_FORMULA = r"\s*[-+=@]|[\t\r]"
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|-"
_ROWS_AT_ONCE = 2**17
_ARROW_FROM_ROWS = 5000


def write_csv(path: PathLike, frames: Iterable[pd.DataFrame], separator: str) -> None:
    """UTF-8 with a decimal point. Numbers keep every digit, and a missing one is left empty."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        for frame in frames:
            if not file.tell():
                names = _as_text(pd.Series(frame.columns), separator)
                file.write((separator.join(names) + "\n").encode())
            for start in range(0, len(frame), _ROWS_AT_ONCE):
                part = frame.iloc[start : start + _ROWS_AT_ONCE]
                columns = [
                    column if column.dtype.kind in "fiu" else _as_text(column, separator)
                    for _, column in part.items()
                ]
                fast = len(frame) >= _ARROW_FROM_ROWS and find_spec("pyarrow")
                (_write_with_arrow if fast else _write_plainly)(file, columns, separator)


def _as_text(column: pd.Series, separator: str) -> pd.Series:
    """Cells quoted as RFC 4180 asks, with an apostrophe before any that would run as a formula."""
    text = column.astype(str).where(column.notna(), "")
    formulas = text.str.match(f"(?:{_FORMULA})") & ~text.str.fullmatch(f"(?:{_NUMBER})")
    if formulas.any():
        text = text.mask(formulas, "'" + text)
    # A spreadsheet may split at a semicolon or a tab, whatever separator the file uses.
    special = text.str.contains(f'["\r\n\t;{re.escape(separator)}]')
    if special.any():
        text = text.mask(special, '"' + text.str.replace('"', '""') + '"')
    return text


def _write_plainly(file: IO[bytes], columns: list[pd.Series], separator: str) -> None:
    def cells(column: pd.Series) -> list[str]:
        text = column.astype(str).where(column.notna(), "")
        return (text.str.removesuffix(".0") if column.dtype.kind == "f" else text).tolist()

    rows = zip(*map(cells, columns), strict=True)
    file.write("".join(separator.join(row) + "\n" for row in rows).encode())


def _write_with_arrow(file: IO[bytes], columns: list[pd.Series], separator: str) -> None:
    """The same cells, several times sooner: nearly all the time goes into spelling floats."""
    import pyarrow
    from pyarrow import compute

    cells = [pyarrow.array(column).cast(pyarrow.string()) for column in columns]
    rows = compute.binary_join_element_wise(*cells, separator, null_handling="replace")
    rows = rows.combine_chunks() if isinstance(rows, pyarrow.ChunkedArray) else rows
    lines = compute.binary_join(pyarrow.ListArray.from_arrays([0, len(rows)], rows), "\n")
    file.write(lines[0].as_buffer())
    file.write(b"\n")
