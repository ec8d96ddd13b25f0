"""The one reader. A file's first bytes, not its name, say which format it is in."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.extras import require
from tfield_jax.io.decoding import Text, decode
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.grids.netcdf import dataset_grid, dataset_table, open_netcdf
from tfield_jax.io.grids.raster import is_raster, read_raster
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.output import PathLike
from tfield_jax.io.source import (
    SHAPEFILE_MAGIC,
    ZIP_MAGIC,
    Source,
    locate,
    reading,
    unpacked,
    zipped_shapefile,
)
from tfield_jax.io.tables.coordinates import Coordinates, find_coordinates
from tfield_jax.io.tables.delimited import read_text
from tfield_jax.io.tables.features import Features, begins_with_polygons, layers_of, read_features
from tfield_jax.io.tables.geojson import geojson_features, read_geojson
from tfield_jax.io.tables.parquet import geometry_in, read_parquet
from tfield_jax.io.tables.table import Table
from tfield_jax.io.tables.workbook import read_workbook

_SIGNATURES = {
    "workbook": (ZIP_MAGIC, b"\xd0\xcf\x11\xe0"),
    "parquet": (b"PAR1\x15",),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF"),
    "GTiff": (b"II*\x00", b"MM\x00*", b"II+\x00", b"MM\x00+"),
    "features": (SHAPEFILE_MAGIC, b"SQLite f", b"fgb\x03"),
}
_OPENINGS = {
    "AAIGrid": re.compile(r"\s*n(?:cols|rows)\s+\d+\s+n(?:cols|rows)\s", re.IGNORECASE),
    "GSAG": re.compile(r"DSAA\s"),
    "GRASSASCIIGrid": re.compile(r"\s*north:\s*\S+\s+south:", re.IGNORECASE),
    "geojson": re.compile(r'\s*(?:\{\s*["}]|\[\s*[{\[])'),
    "markup": re.compile(r"\s*<(?:!doctype|html|\?xml|table|VRTDataset)", re.IGNORECASE),
}
_POLYGON = re.compile(r'"type"\s*:\s*"(?:Multi)?Polygon"')
_HEADERLESS = (".bil", ".bip", ".bsq", ".flt", ".sdat", ".rst", ".hgt", ".gri", ".img")
_BINARY_SURFER = (b"DSBB", b"DSRB")
_RASTERS = ("GTiff", "AAIGrid", "GSAG", "GRASSASCIIGrid", "raster")


class DataFile:
    """A file in a recognised format, which can be read any number of times."""

    def __init__(
        self, path: PathLike | Source, options: ReadOptions, *, streamed: bool = False
    ) -> None:
        limit = limits.STREAM_BYTES if streamed else limits.FILE_BYTES
        self.source: Source = unpacked(locate(path, limit), limit)
        self.options, self.streamed = options, streamed
        head = self.source.head(8)
        self.format = next((f for f, magic in _SIGNATURES.items() if head.startswith(magic)), "")
        if self.format == "workbook" and zipped_shapefile(self.source):
            self.format = "features"
        elif (
            head.startswith(b"SQLite f") and not layers_of(self.source) and is_raster(self.source)
        ) or (not self.format and _is_binary_raster(self.source, options)):
            self.format = "raster"
        if not self.format:
            self._text: Text = decode(self.source, options.encoding)
            start = self._text.start(4096)
            self.format = next((f for f, form in _OPENINGS.items() if form.match(start)), "text")
        if self.format == "markup":
            raise InputError(
                f"{self.source.name} is a web page or XML, not a table. If it was downloaded, the "
                "download failed; if a spreadsheet opens it, save it as CSV or .xlsx. Export KML "
                "or GML as a GeoPackage, and a VRT as a GeoTIFF."
            )

    def grid(self) -> Grid | None:
        """The file's grid, if its format has one."""
        if self.format in _RASTERS:
            return read_raster(
                self.source, self.options, None if self.format == "raster" else self.format
            )
        if self.format == "netcdf":
            with open_netcdf(self.source) as dataset:
                return dataset_grid(dataset, self.source.name, self.options)
        return None

    def chunks(self) -> Iterator[Table]:
        """The file's rows, in one table or more."""
        if self.format == "text":
            yield from read_text(self._text, self.options, self.streamed)
        elif self.format == "workbook":
            yield from read_workbook(self.source, self.options)
        elif self.format == "parquet":
            geometry = geometry_in(self.source)
            for table in read_parquet(self.source, self.options, self.streamed):
                yield geometry.features(table).as_points() if geometry else table
        elif self.format == "features":
            yield read_features(self.source, self.options).as_points()
        elif self.format == "geojson":
            yield read_geojson(self._text, self.options)
        elif self.format == "netcdf":
            with open_netcdf(self.source) as dataset:
                table = dataset_table(dataset, self.source.name, self.options)
            yield table
        elif grid := self.grid():
            limits.ROWS.check(grid.size, self.source.name)
            yield from grid.chunks()

    @property
    def is_geoparquet(self) -> bool:
        return self.format == "parquet" and geometry_in(self.source) is not None

    @property
    def holds_polygons(self) -> bool:
        if self.format == "geojson":
            return bool(_POLYGON.search(self._text.start(2**16)))
        if self.format == "parquet" and (geometry := geometry_in(self.source)):
            first = next(read_parquet(self.source, self.options, self.streamed))
            return bool(
                geometry.features(first.select(np.arange(len(first))[:16])).are_polygons.any()
            )
        return self.format == "features" and begins_with_polygons(self.source, self.options)

    def polygons(self) -> Features:
        """The file's shapes, of whatever kind; from a layer of polygons if it has one."""
        if self.format == "features":
            return read_features(self.source, self.options, polygons=True)
        if self.format == "geojson":
            return geojson_features(self._text, self.options)
        if self.format == "parquet" and (geometry := geometry_in(self.source)):
            geometry.check_vertices(self.source)
            chunks = read_parquet(self.source, self.options, streamed=False)
            return geometry.features(gathered(chunks, self.source.name))
        raise InputError(
            f"{self.source.name} holds no shapes. Give a Shapefile, a GeoPackage, GeoParquet or "
            "GeoJSON."
        )


def _is_binary_raster(source: Source, options: ReadOptions) -> bool:
    """A raster with its header in another file may happen to pass for text."""
    binary = b"\0" in source.head(4096) and not options.encoding
    if source.path.suffix.lower() in _HEADERLESS or source.head(4) in _BINARY_SURFER:
        require("rasterio", source.name)
        return is_raster(source)
    return binary and is_raster(source)


def read_table(path: PathLike, options: ReadOptions = DEFAULTS) -> Table:
    """The rows of a file in any format that can be read; "-" is standard input.

    Args:
        path: The file.
        options: What the file does not say for itself, such as its codes for a missing value.

    Returns:
        Its columns, untyped until they are asked for.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> io.read_table("wells.csv").numbers("x").tolist()
        [0.0, 1.0, 0.0, 1.0]
    """
    file = DataFile(path, options)
    return gathered(file.chunks(), file.source.name)


def gathered(chunks: Iterator[Table], name: str) -> Table:
    """Chunks as one table, which must have rows and be within the limits."""
    tables, rows = [], 0
    try:
        for table in chunks:
            tables.append(table)
            rows += len(table)
            limits.ROWS.check(rows, name)
            limits.TABLE_CELLS.check(rows * len(table.columns), name)
        if not rows:
            raise InputError(f"{name} has no rows of data.")
        return replace(tables[0], cells=pd.concat([table.cells for table in tables]))
    except MemoryError:
        tables.clear()
        with reading(name, "table"):
            raise


def read_grid(
    path: PathLike, options: ReadOptions = DEFAULTS, *, coords: Sequence[str] | None = None
) -> Grid:
    """A raster, a NetCDF grid, or a table whose points are the centres of a grid's cells.

    Args:
        path: The file.
        options: What the file does not say for itself, such as its codes for a missing value.
        coords: A table's coordinate columns, if they are not obvious.

    Returns:
        The cells, with the file's other values as layers.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> io.read_grid("wells.csv").shape
        (2, 2)
    """
    file = DataFile(path, options)
    if (grid := file.grid()) is None:
        table = gathered(file.chunks(), file.source.name)
        grid = table_grid(table, find_coordinates(table, coords))
    if grid is None:
        raise InputError(f"The points of {file.source.name} are not the cells of a regular grid.")
    return grid


def table_grid(table: Table, coordinates: Coordinates) -> Grid | None:
    """The grid that a table's points lie on, with its other columns as layers."""
    points = table.matrix(coordinates.east_first)
    if (grid := Grid.through(points, coordinates.east_first)) is None:
        return None
    index, layers = grid.locate(points)[0], {}
    axes = [table.find(name) for name in coordinates.names]
    for name in (column for column in table.columns if column not in [*axes, *table.repeated]):
        values = table.typed(name).to_numpy()
        layers[name] = np.full(grid.shape, np.nan, float if values.dtype.kind in "fiu" else object)
        layers[name][index] = values
    return replace(
        grid,
        lonlat=coordinates.lonlat,
        crs=coordinates.crs,
        layers=layers,
        units=table.units,
        source=table.source,
        options=table.options,
    )
