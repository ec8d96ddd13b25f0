"""Reading users' tables, with the flags that every reading command shares."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, final

from typer import Option

from tfield_jax.cli.options import names
from tfield_jax.core.errors import InputError, listing, note

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io

_options: ContextVar[dict[str, Any]] = ContextVar("read options")


def _flag(metavar: str, explanation: str) -> Any:
    return Option(metavar=metavar, help=explanation, rich_help_panel="Reading files")


@contextmanager
def reading(
    *,
    missing: Annotated[str | None, _flag("A,B", "Codes for a missing value: -999,n/a.")] = None,
    sheet: Annotated[str | None, _flag("NAME", "The sheet of a workbook.")] = None,
    layer: Annotated[str | None, _flag("N|DATE", "The band or time slice of a raster.")] = None,
    encoding: Annotated[str | None, _flag("NAME", "The encoding of text: cp1252.")] = None,
    separator: Annotated[str | None, _flag("MARK", "What parts the cells of a row.")] = None,
    decimal: Annotated[str | None, _flag("MARK", "The decimal point or comma.")] = None,
    dates: Annotated[str | None, _flag("dmy|mdy", "The order of day and month.")] = None,
) -> Iterator[None]:
    """Apply these flags to the files read inside this block."""
    chosen = {"missing": tuple(names(missing)), "sheet": sheet, "layer": layer, "dates": dates}
    token = _options.set(
        chosen | {"encoding": encoding, "separator": separator, "decimal": decimal}
    )
    try:
        yield
    finally:
        _options.reset(token)


def read_options(main: bool = True) -> "io.ReadOptions":
    """The flags describe a command's main file. Only the missing codes apply to the others."""
    from tfield_jax import io

    options = _options.get({"missing": ()})
    return io.ReadOptions(**options) if main else io.ReadOptions(missing=options["missing"])


def read_table(path: Path, main: bool = True) -> "io.Table":
    from tfield_jax import io

    return io.read_table(path, read_options(main))


def named_rasters(rasters: Sequence[Path] | None) -> dict[str, Path]:
    return {path.stem: path for path in rasters or ()}


@final
@dataclass(frozen=True)
class Points:
    """The complete rows of a table of measurements."""

    table: "io.Table"
    coordinates: "io.Coordinates"
    value: str
    x: "np.ndarray"
    y: "np.ndarray"
    units: str | None


def read_points(
    data: Path,
    *,
    coords: str | None,
    value: str | None,
    lonlat: bool | None,
    crs: str | None = None,
    others: Sequence[str] = (),
    rasters: Sequence[Path] | None = None,
) -> Points:
    """Rows that lack a coordinate, the value or one of the `others` are left out and counted."""
    from tfield_jax import io

    table = read_table(data).one_layer()
    named = [value] if value else []
    coordinates = io.find_coordinates(table, names(coords) or None, lonlat, exclude=named)
    if crs:
        coordinates = replace(coordinates, crs=checked_crs(crs))
    if value is None:
        value = _only_other_column(table, [*coordinates.names, *filter(table.has, others)])
    value = table.find(value)
    if value in coordinates.names:
        raise InputError(f"{value!r} is both the value and a coordinate. Choose another --value.")
    if rasters:
        table = io.with_rasters(table, coordinates, named_rasters(rasters))
    table = table.complete([*coordinates.names, value, *others, *named_rasters(rasters)])
    x, y = table.matrix(coordinates.names), table.numbers(value)
    if len(x) > 1 and (x == x[0]).all():
        raise InputError(
            f"Every row of {table.source} has the same {listing(coordinates.names)}, so it holds "
            "no field. For a series at one place, give its column of times as --coords."
        )
    return Points(table, coordinates, value, x, y, table.unit(value))


def checked_crs(crs: str) -> str:
    """Refuse a misspelt system now, and not when a map is written. That takes rasterio."""
    from tfield_jax.io.crs import parse_crs

    if find_spec("rasterio"):
        parse_crs(crs)
    return crs


def _only_other_column(table: "io.Table", used: Sequence[str]) -> str:
    taken = {table.find(name) for name in used}
    left = [name for name in table.columns if name not in taken]
    left = [name for name in left if table.kind(name) == "number"] or left
    if len(left) != 1:
        choice = f" Choose from: {listing(left, most=20)}." if left else ""
        raise InputError(f"Name the column of {table.source} to model with --value.{choice}")
    note(f"Took {left[0]!r} as the value: it is the only other column of numbers.")
    return left[0]
