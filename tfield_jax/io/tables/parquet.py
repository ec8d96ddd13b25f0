"""Parquet, in and out, one batch at a time."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.io.crs import LONLAT, crs_text
from tfield_jax.io.extras import require
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import PathLike, atomic
from tfield_jax.io.source import Source, reading
from tfield_jax.io.tables.features import Features
from tfield_jax.io.tables.rows import CHUNK_CELLS
from tfield_jax.io.tables.table import Table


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
    """A GeoParquet file's column of shapes, and their system."""

    column: str
    crs: str | None

    def features(self, table: Table) -> Features:
        with reading(table.source, "GeoParquet file"):
            rest = replace(table, cells=table.cells.drop(columns=self.column))
            return Features.of(
                rest, table.cells[self.column].to_numpy(object, na_value=None), self.crs
            )


def geometry_in(source: Source) -> Geometry | None:
    parquet = require("pyarrow.parquet", source.name)
    with reading(source.name, "Parquet file"):
        if (stated := (parquet.read_schema(source.path).metadata or {}).get(b"geo")) is None:
            return None
        geo = json.loads(stated)
        column = geo["columns"][geo["primary_column"]]
        if column["encoding"].upper() != "WKB":
            raise InputError(
                f"{source.name} holds its shapes as {column['encoding']}. Save them as WKB."
            )
        system = column.get("crs", LONLAT)
        if isinstance(system, dict):
            system = crs_text(require("pyproj", source.name).CRS.from_json_dict(system))
        return Geometry(geo["primary_column"], system)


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
