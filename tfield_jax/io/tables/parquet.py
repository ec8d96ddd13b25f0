"""Parquet, in and out, one batch at a time."""

from collections.abc import Iterable, Iterator
from itertools import chain

import pandas as pd

from tfield_jax.core import limits
from tfield_jax.io.extras import require
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import PathLike, atomic
from tfield_jax.io.source import Source, reading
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
            cells = cells.drop(columns="__index_level_0__", errors="ignore")
            cells.index += start
            start += len(cells)
            repeated = cells.columns.duplicated()
            names = set(cells.columns[repeated])
            yield Table(source.name, cells.loc[:, ~repeated], options, repeated=names)


def write_parquet(path: PathLike, frames: Iterable[pd.DataFrame]) -> None:
    arrow, parquet = require("pyarrow", path), require("pyarrow.parquet", path)
    batches = (arrow.Table.from_pandas(frame, preserve_index=False) for frame in frames)
    first = next(batches)
    # Predictions do not repeat, so looking for a dictionary among them only costs time.
    repeating = [field.name for field in first.schema if not arrow.types.is_floating(field.type)]
    with (
        atomic(path) as temporary,
        parquet.ParquetWriter(temporary, first.schema, use_dictionary=repeating) as writer,
    ):
        for batch in chain([first], batches):
            writer.write_table(batch.cast(first.schema))
