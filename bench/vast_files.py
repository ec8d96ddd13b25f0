"""A file in each GIS format that holds more than a limit allows, made in a few seconds."""

import contextlib
import os
import sqlite3
from collections.abc import Callable
from pathlib import Path

import geopandas
import netCDF4
import numpy as np
import pyarrow
import pyarrow.parquet

from tfield_jax.core import limits

ROWS = limits.ROWS.most + 1


def one_point() -> geopandas.GeoDataFrame:
    return geopandas.GeoDataFrame(
        {"value": [1]}, geometry=geopandas.points_from_xy([5], [52]), crs="EPSG:4326"
    )


def geopackage(path: Path) -> None:
    one_point().to_file(path, layer="wells", SPATIAL_INDEX="NO")
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(
            "WITH RECURSIVE ids(i) AS (SELECT 2 UNION ALL SELECT i + 1 FROM ids WHERE i < ?)"
            " INSERT INTO wells (value) SELECT i FROM ids",
            [ROWS],
        )


def shapefile(path: Path) -> None:
    """The index and the attributes state the count. All records but the first are blank."""
    one_point().to_file(path)
    index_bytes = 100 + 8 * ROWS
    with path.with_suffix(".shx").open("r+b") as index:
        os.pwrite(index.fileno(), (index_bytes // 2).to_bytes(4, "big"), 24)
        index.truncate(index_bytes)
    with path.with_suffix(".dbf").open("r+b") as attributes:
        os.pwrite(attributes.fileno(), ROWS.to_bytes(4, "little"), 4)


def geoparquet(path: Path) -> None:
    one_point().to_parquet(path)
    pyarrow.parquet.write_table(pyarrow.parquet.read_table(path).take(np.zeros(ROWS, int)), path)


def netcdf(path: Path) -> None:
    with netCDF4.Dataset(path, "w") as file:
        for axis in "xy":
            file.createDimension(axis, 20_000)
            file.createVariable(axis, "f8", axis)[:] = np.arange(20_000)
        file.createVariable("value", "f8", ("y", "x"), chunksizes=(100, 100))


def surfer(path: Path) -> None:
    path.write_text("DSAA\n20000 20000\n0 1\n0 1\n0 1\n1 2 3\n")


# For each format: the file's name, its writer, and the limit that it exceeds.
FORMATS: dict[str, tuple[str, Callable[[Path], None], str]] = {
    "GeoPackage": ("vast.gpkg", geopackage, "ROWS"),
    "Shapefile": ("vast.shp", shapefile, "ROWS"),
    "GeoParquet": ("vast.parquet", geoparquet, "ROWS"),
    "NetCDF": ("vast.nc", netcdf, "ROWS"),
    "Surfer grid": ("vast.grd", surfer, "RASTER_VALUES"),
}
