"""The one writer. The extension picks the format, and results stream through chunk by chunk."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from tfield_jax.core import progress
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.extras import require
from tfield_jax.io.grids.grid import Compute, Grid, Units
from tfield_jax.io.grids.netcdf_writer import write_netcdf_grid, write_netcdf_table
from tfield_jax.io.grids.raster import write_geotiff
from tfield_jax.io.output import (
    FEATURE_FORMATS,
    RESULT_FORMATS,
    TABLE_FORMATS,
    PathLike,
    check_output,
    output_format,
)
from tfield_jax.io.polygons import Polygons
from tfield_jax.io.read import gathered, table_grid
from tfield_jax.io.tables.coordinates import Coordinates
from tfield_jax.io.tables.csv_writer import write_csv
from tfield_jax.io.tables.feature_writer import write_features
from tfield_jax.io.tables.parquet import write_parquet
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import TableStream

Columns: TypeAlias = pd.DataFrame | Mapping[str, Any]
Targets = Grid | TableStream | Table

_GRID_WRITERS = {".nc": write_netcdf_grid, ".tif": write_geotiff, ".tiff": write_geotiff}
_SEPARATORS = {".csv": ",", ".tsv": "\t", ".txt": "\t"}


def write_table(
    path: PathLike,
    columns: Columns | Iterable[Columns],
    *,
    units: Units | None = None,
    attributes: Mapping[str, str] | None = None,
    coordinates: Coordinates | None = None,
) -> int:
    """Write a table, or the successive parts of one, and return its number of rows.

    Args:
        path: The file. Its extension, one of `TABLE_FORMATS`, picks the format.
        columns: A data frame or a dict of columns, or an iterable of them.
        units: The columns' units, for the formats that keep them.
        attributes: Text about the whole file, for those formats.
        coordinates: The columns that place each row, and their system, for those formats.

    Returns:
        The number of rows.

    Example:
        >>> from tfield_jax import io
        >>> io.write_table("values.csv", {"zinc": y})
        30
    """
    suffix, rows = output_format(path, TABLE_FORMATS), 0

    def frames() -> Iterator[pd.DataFrame]:
        nonlocal rows
        parts = iter([columns] if isinstance(columns, pd.DataFrame | Mapping) else columns)
        for part in chain([next(parts, {})], parts):
            frame = pd.DataFrame(part)
            rows += len(frame)
            yield frame

    if suffix == ".parquet":
        write_parquet(path, frames())
    elif suffix == ".nc":
        write_netcdf_table(path, frames(), units or {}, attributes or {}, coordinates)
    else:
        write_csv(path, frames(), _SEPARATORS[suffix])
    return rows


def write_results(
    path: PathLike,
    targets: Targets,
    compute: Compute,
    *,
    units: Units | None = None,
    attributes: Mapping[str, str] | None = None,
    coordinates: Coordinates | None = None,
) -> int:
    """Write the columns that `compute` gives for each chunk of `targets`; return the row count.

    A table gets the targets' own columns first. Points that lie on a grid can go to a raster
    format too; a plain `Table` needs its `coordinates` for that.

    Args:
        path: The file. Its extension, one of `RESULT_FORMATS`, picks the format.
        targets: A grid, a table or a stream of points.
        compute: From a chunk of the targets to its columns of results.
        units: The columns' units, for the formats that keep them.
        attributes: Text about the whole file, for those formats.
        coordinates: Those of a plain table, or of a model in another system than its grid.

    Returns:
        The number of targets.

    Example:
        >>> from tfield_jax import io
        >>> grid = io.Grid.covering(x, (3, 2))
        >>> io.write_results("map.csv", grid, lambda cells: {"twice": 2 * cells.numbers("x")})
        6
    """
    check_output(path)
    suffix, compute = output_format(path, RESULT_FORMATS), _with_steady_columns(compute)
    if suffix in _GRID_WRITERS and (grid := _as_grid(targets, coordinates)) is not None:
        _GRID_WRITERS[suffix](path, grid, grid.blocks(compute), units or {}, attributes or {})
        return grid.size
    if isinstance(targets, TableStream):
        coordinates = targets.coordinates
    located = (
        isinstance(targets, TableStream) and suffix == ".parquet" and targets.file.is_geoparquet
    )
    if located or suffix in FEATURE_FORMATS:
        return _write_points(path, targets, compute, coordinates)
    if suffix not in TABLE_FORMATS:
        raise InputError(
            f"The points of {targets.source} are not the cells of a regular grid, so they cannot "
            f"go to {path}. Write .csv, .parquet, .gpkg or .nc, or use --grid."
        )
    types = None if suffix in _SEPARATORS else _column_types(targets)
    frames = _with_results(targets, compute, types)
    return write_table(path, frames, units=units, attributes=attributes, coordinates=coordinates)


def write_polygons(path: PathLike, polygons: Polygons, results: Mapping[str, np.ndarray]) -> None:
    """The polygons' attributes with their results, and their shapes if the format has them."""
    suffix, table = output_format(path, (*TABLE_FORMATS, *FEATURE_FORMATS)), polygons.table
    [frame] = _with_results(table, lambda _: results, None if suffix in _SEPARATORS else {})
    if suffix in FEATURE_FORMATS:
        write_features(path, [(frame, polygons.shapes)], polygons.crs)
    else:
        write_table(path, frame)


def _write_points(
    path: PathLike, targets: Targets, compute: Compute, coordinates: Coordinates | None
) -> int:
    if coordinates is None and isinstance(targets, Grid):
        coordinates = Coordinates(targets.names, targets.lonlat, targets.crs)
    if coordinates is None or len(coordinates.names) < 2:
        raise InputError(f"{path} holds places on a map, which need two coordinates. Write .csv.")
    shapely, names = require("shapely", path), coordinates.east_first[:2]
    places: list[np.ndarray] = []

    def located(chunk: Table) -> Mapping[str, Any]:
        points = chunk.matrix(names)
        places[:] = [shapely.points(points)]
        places[0][np.isnan(points).any(axis=1)] = None
        return compute(chunk)

    frames = _with_results(targets, located, _column_types(targets))
    return write_features(path, ((frame, places[0]) for frame in frames), coordinates.crs)


def _with_steady_columns(compute: Compute) -> Compute:
    """The first chunk fixes the columns: a moment may fail to exist only in a later one."""
    names: list[str] = []

    def steady(chunk: Table) -> dict[str, Any]:
        results = compute(chunk)
        names[:] = names or results
        return {name: results.get(name, np.full(len(chunk), np.nan)) for name in names}

    return steady


def _as_grid(targets: Targets, coordinates: Coordinates | None) -> Grid | None:
    if isinstance(targets, Grid):
        return targets
    if isinstance(targets, TableStream):
        coordinates = targets.coordinates
    if coordinates is None or len(coordinates.names) != 2:
        return None
    grid = table_grid(gathered(targets.chunks(), targets.source), coordinates)
    # Any two points lie on some grid; that does not make them a map.
    return grid if grid is not None and grid.size > max(grid.shape) else None


def _column_types(targets: Targets) -> dict[str, type]:
    """The type that suits each text column throughout, since a typed format cannot change it."""
    if isinstance(targets, Grid):
        return {}
    kinds: dict[str, set[str]] = {}
    for chunk in targets.chunks():
        for name in chunk.text_columns:
            kinds.setdefault(name, set()).add(chunk.typed(name).dtype.kind)
    return {
        name: int if seen == {"i"} else float for name, seen in kinds.items() if seen <= {"i", "f"}
    }


def _own_columns(chunk: Table, types: Mapping[str, type] | None) -> pd.DataFrame:
    """The chunk as it was read, but with its numbers in the notation of the output."""
    if types is not None:
        return chunk.with_columns({n: chunk.typed(n).astype(t) for n, t in types.items()}).cells
    commas = "," in (chunk.decimal, chunk.options.decimal)
    foreign = [n for n in chunk.text_columns if commas or chunk.cells[n].str.contains(",").any()]
    return chunk.with_columns({name: chunk.typed(name) for name in foreign}).cells


def _with_results(
    targets: Targets, compute: Compute, types: Mapping[str, type] | None
) -> Iterator[pd.DataFrame]:
    with progress.task("Predicting", targets.size) as advance:
        for number, chunk in enumerate(targets.chunks()):
            results = {name: np.asarray(values) for name, values in compute(chunk).items()}
            renamed = {}
            for name in (name for name in results if name in chunk.columns):
                renamed[name] = f"{name}_input"
                while renamed[name] in chunk.columns:
                    renamed[name] += "_"
                if number == 0:
                    note(f"Column {name!r} of {chunk.source} is written as {renamed[name]!r}.")
            yield _own_columns(chunk, types).rename(columns=renamed).assign(**results)
            advance(len(chunk))
