"""Files in and out: tables, grids, maxima and saved models. See docs/files.md."""

from tfield_jax.io.grids.grid import Grid, parse_shape
from tfield_jax.io.model_file import load, load_with_metadata, save
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import (
    RESULT_FORMATS,
    TABLE_FORMATS,
    atomic,
    check_output,
    protecting_inputs,
    write_text,
)
from tfield_jax.io.read import read_grid, read_table
from tfield_jax.io.tables.coordinates import Coordinates, find_coordinates
from tfield_jax.io.tables.daily import Daily
from tfield_jax.io.tables.maxima import Maxima, match_sites, read_maxima
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import TableStream, read_targets, with_rasters
from tfield_jax.io.write import Targets, write_results, write_table

__all__ = [
    "RESULT_FORMATS",
    "TABLE_FORMATS",
    "Coordinates",
    "Daily",
    "Grid",
    "Maxima",
    "ReadOptions",
    "Table",
    "TableStream",
    "Targets",
    "atomic",
    "check_output",
    "find_coordinates",
    "load",
    "load_with_metadata",
    "match_sites",
    "parse_shape",
    "protecting_inputs",
    "read_grid",
    "read_maxima",
    "read_table",
    "read_targets",
    "save",
    "with_rasters",
    "write_results",
    "write_table",
    "write_text",
]
