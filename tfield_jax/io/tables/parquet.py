"""Parquet, in and out, one batch at a time."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.extras import require
from tfield_jax.io.crs import LONLAT, crs_text
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import PathLike, atomic
from tfield_jax.io.source import Source, reading
from tfield_jax.io.tables.features import Features
from tfield_jax.io.tables.rows import CHUNK_CELLS
from tfield_jax.io.tables.table import Table

_MOST_BYTES_A_VERTEX = 36  # four coordinates, and a share of the rings' headers


def read_parquet(source: Source, options: ReadOptions, streamed: bool) -> Iterator[Table]:
    parquet = require("pyarrow.parquet", source.name)
    with reading(source.name, "Parquet file"), parquet.ParquetFile(source.path) as file:
        rows, width = file.metadata.num_rows, file.metadata.num_columns
        limits.COLUMNS.check(width, source.name)
        (limits.GRID_CELLS if streamed else limits.ROWS).check(rows, source.name)
        if not streamed:
            limits.TABLE_CELLS.check(rows * width, source.name)
        batches = file.iter_batches(max(1, CHUNK_CELLS // width))
        start = 1
        for batch in batches if rows else [file.schema_arrow.empty_table()]:
            # Without pandas' metadata, a named index comes back as the column it is.
            cells = batch.to_pandas(ignore_metadata=True, date_as_object=False)
            for at, column in enumerate(batch.columns):  # with a gap, ids would become floats
                if column.null_count and str(column.type) in ("int64", "uint64"):
                    exact = pd.UInt64Dtype() if str(column.type) == "uint64" else pd.Int64Dtype()
                    cells.isetitem(at, column.to_pandas(types_mapper=lambda _, t=exact: t).array)
            cells = cells.drop(columns="__index_level_0__", errors="ignore")
            cells.index += start
            start += len(cells)
            repeated = cells.columns.duplicated()
            names = set(cells.columns[repeated])
            yield Table(source.name, cells.loc[:, ~repeated], options, repeated=names)


class Geometry(NamedTuple):
    """A GeoParquet file's column of shapes, how they are encoded, and their system.

    `boxes` is the column that indexes them, which is no attribute.
    """

    column: str
    encoding: str
    crs: str | None
    boxes: str | None

    def features(self, table: Table) -> Features:
        with reading(table.source, "GeoParquet file"):
            others = table.cells.drop(columns=[self.column, self.boxes], errors="ignore")
            rest, cells = replace(table, cells=others), table.cells[self.column]
            if self.encoding == "wkb":
                return Features.of(rest, cells.to_numpy(object, na_value=None), self.crs)
            shape = require("shapely.geometry", table.source).shape
            shapes = [
                None if cell is None else shape({"type": self.encoding, "coordinates": _xy(cell)})
                for cell in cells
            ]
            return Features(rest, np.array(shapes, object), self.crs)

    def check_vertices(self, source: Source) -> None:
        """By the size that the file states, before any shape is read."""
        with reading(source.name, "GeoParquet file"):
            told = require("pyarrow.parquet", source.name).read_metadata(source.path)
            groups = map(told.row_group, range(told.num_row_groups))
            parts = [group.column(at) for group in groups for at in range(group.num_columns)]
        own = [part for part in parts if part.path_in_schema.partition(".")[0] == self.column]
        size = sum(part.total_uncompressed_size for part in own)
        limits.POLYGON_VERTICES.check(size // _MOST_BYTES_A_VERTEX, source.name)


def _xy(cell: Any) -> Any:
    """GeoArrow's nested lists of points, as GeoJSON has them."""
    return (cell["x"], cell["y"]) if isinstance(cell, dict) else [_xy(each) for each in cell]


def geometry_in(source: Source) -> Geometry | None:
    parquet = require("pyarrow.parquet", source.name)
    with reading(source.name, "Parquet file"):
        if (stated := (parquet.read_schema(source.path).metadata or {}).get(b"geo")) is None:
            return None
        geo = json.loads(stated)
        column = geo["columns"][geo["primary_column"]]
        boxes = column.get("covering", {}).get("bbox", {}).get("xmin", [None])[0]
        system = column.get("crs", LONLAT)
        if isinstance(system, dict):
            system = crs_text(require("pyproj", source.name).CRS.from_json_dict(system))
        return Geometry(geo["primary_column"], column["encoding"].lower(), system, boxes)


def write_parquet(
    path: PathLike, frames: Iterable[pd.DataFrame], geo: dict[str, Any] | None = None
) -> None:
    """`geo` is the metadata that makes it GeoParquet."""
    arrow, parquet = require("pyarrow", path), require("pyarrow.parquet", path)
    batches = (arrow.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(batches)
    if geo is not None:
        first = first.replace_schema_metadata({**first.schema.metadata, b"geo": json.dumps(geo)})
    # Predictions do not repeat, so looking for a dictionary among them only costs time.
    repeating = [field.name for field in first.schema if not arrow.types.is_floating(field.type)]
    with (
        atomic(path) as temporary,
        parquet.ParquetWriter(temporary, first.schema, use_dictionary=repeating) as writer,
    ):
        for batch in chain([first], batches):
            writer.write_table(batch.cast(first.schema))
