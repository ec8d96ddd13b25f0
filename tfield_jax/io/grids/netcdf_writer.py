"""NetCDF output in the CF conventions, written part by part."""

import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from tfield_jax.io.crs import parse_crs
from tfield_jax.io.extras import require
from tfield_jax.io.grids.grid import Block, Grid, Units
from tfield_jax.io.output import PathLike, atomic, unwritten

_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


def write_netcdf_grid(
    path: PathLike,
    grid: Grid,
    blocks: Iterable[Block],
    units: Units,
    attributes: Mapping[str, str],
) -> None:
    """One variable a result, on the grid's coordinates, with NaN for no data."""
    mapping, axis_unit = _grid_mapping(grid)
    with _created(path, attributes) as file:
        dimensions: list[str] = []
        for index, (name, axis) in enumerate(zip(grid.names, grid.axes, strict=True)):
            dimension = file.createDimension(_legal(name, file), len(axis)).name
            variable = file.createVariable(dimension, "f8", dimension)
            variable.setncatts((axis_unit if index < 2 else {}) | grid.axis_attributes(index))
            variable[:] = axis
            dimensions.insert(0, dimension)
        located = {}
        if mapping:
            located["grid_mapping"] = _legal("crs", file)
            file.createVariable(located["grid_mapping"], "i4").setncatts(mapping)
        variables: dict[str, Any] = {}
        for band, results in blocks:
            for name, values in results.items():
                if name not in variables:
                    variables[name] = _variable(file, name, values, dimensions, units)
                    variables[name].setncatts(located)
                variables[name][band] = values


def write_netcdf_table(
    path: PathLike,
    frames: Iterable[pd.DataFrame],
    units: Units,
    attributes: Mapping[str, str],
) -> None:
    """One variable a column, along the dimension `row`."""
    with _created(path, attributes) as file:
        rows = file.createDimension("row", None)
        variables: dict[str, Any] = {}
        for frame in frames:
            start = len(rows)
            for name, column in frame.items():
                values = _storable(column)
                if name not in variables:
                    variables[str(name)] = _variable(file, str(name), values, ["row"], units)
                variables[str(name)][start : start + len(frame)] = values


@contextmanager
def _created(path: PathLike, attributes: Mapping[str, str]) -> Iterator[Any]:
    netcdf = require("netCDF4", path)
    with atomic(path) as temporary:
        file = netcdf.Dataset(temporary, "w")
        try:
            file.setncatts({"Conventions": "CF-1.8", "source": "tfield-jax", **attributes})
            yield file
            file.close()
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise unwritten(path, error) from error
        finally:
            with suppress(RuntimeError):
                if file.isopen():
                    file.close()


def _variable(file: Any, name: str, values: np.ndarray, dimensions: list[str], units: Units) -> Any:
    variable = file.createVariable(
        _legal(name, file),
        str if values.dtype == object else values.dtype,
        dimensions,
        fill_value=np.nan if values.dtype.kind == "f" else None,
    )
    variable.long_name = name
    if units.get(name):
        variable.units = units[name]
    return variable


def _storable(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return column.to_numpy()
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(str).where(column.notna(), "").to_numpy(dtype=object)


def _legal(name: str, file: Any) -> str:
    """A free name that netCDF accepts: a slash, for one, would start a group."""
    legal = re.sub(r"[^\w.]+", "_", name).strip("_.")[:60] or "column"
    while legal in file.variables or legal in file.dimensions:
        legal += "_"
    return legal


def _grid_mapping(grid: Grid) -> tuple[dict[str, str], dict[str, str]]:
    """The attributes of the CF grid mapping, and the unit that it gives the axes."""
    if grid.crs is None:
        return {}, {}
    if grid.crs == "EPSG:4326":
        return {"grid_mapping_name": "latitude_longitude", "crs_wkt": _WGS84}, {}
    crs = parse_crs(grid.crs)
    if crs.is_geographic:
        return {"grid_mapping_name": "latitude_longitude", "crs_wkt": crs.to_wkt()}, {}
    unit = {"metre": "m"}.get(crs.linear_units, crs.linear_units)
    return {"crs_wkt": crs.to_wkt()}, {"units": unit}
