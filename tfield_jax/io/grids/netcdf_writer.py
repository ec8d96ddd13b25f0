"""NetCDF output in the CF conventions, written part by part."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd

from tfield_jax.core.names import matches
from tfield_jax.io.crs import LONLAT, axis_attributes, to_grid_mapping
from tfield_jax.io.extras import require
from tfield_jax.io.grids.grid import Block, Grid, Units
from tfield_jax.io.output import PathLike, atomic, unwritten
from tfield_jax.io.tables.coordinates import Coordinates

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
    with _created(path, attributes) as file:
        dimensions: list[str] = []
        for index, (name, axis) in enumerate(zip(grid.names, grid.axes, strict=True)):
            dimension = file.createDimension(_legal(name, file), len(axis)).name
            variable = file.createVariable(dimension, "f8", dimension)
            variable.setncatts(grid.axis_attributes(index))
            variable[:] = axis
            dimensions.insert(0, dimension)
        located = _mapping_variable(file, grid.crs)
        for index, name in enumerate(grid.lonlat_layers):
            variable = _variable(file, name, grid.layers[name], dimensions, {})
            variable.setncatts(axis_attributes(index, True, None))
            variable[:] = grid.layers[name]
            located["coordinates"] = f"{located.get('coordinates', '')} {variable.name}".strip()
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
    coordinates: Coordinates | None = None,
) -> int:
    """One variable a column, along the dimension `row`. Returns the number of rows."""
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
        if coordinates is not None and len(names := coordinates.east_first[:2]) == 2:
            _locate(file, variables, names, coordinates)
        return len(rows)


def _locate(
    file: Any, variables: Mapping[str, Any], names: Sequence[str], coordinates: Coordinates
) -> None:
    """Say which columns are the place of the others, and in what system."""
    axes = [variables[found[0]] for name in names if (found := matches(name, list(variables)))]
    if len(axes) < 2 or not (coordinates.lonlat or coordinates.crs):
        return
    located = _mapping_variable(file, coordinates.crs)
    located["coordinates"] = " ".join(axis.name for axis in axes)
    for variable in variables.values():
        if variable in axes:
            variable.setncatts(
                axis_attributes(axes.index(variable), coordinates.lonlat, coordinates.crs)
            )
        else:
            variable.setncatts(located)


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
    if pd.api.types.is_numeric_dtype(column) and not (
        column.dtype.kind in "iu" and (column.abs() > 2**53).any()
    ):
        return column.to_numpy(dtype=float, na_value=np.nan)
    return column.astype(str).where(column.notna(), "").to_numpy(dtype=object)


def _legal(name: str, file: Any) -> str:
    """A free name that netCDF accepts: a slash, for one, would start a group."""
    legal = re.sub(r"[^\w.]+", "_", name).strip("_.")[:60] or "column"
    while legal in file.variables or legal in file.dimensions:
        legal += "_"
    return legal


def _mapping_variable(file: Any, crs: str | None) -> dict[str, str]:
    """Write the CF grid mapping, and return the attribute by which a variable refers to it."""
    if crs is None:
        return {}
    plain = {"grid_mapping_name": "latitude_longitude", "crs_wkt": _WGS84}
    mapping = plain if crs == LONLAT else to_grid_mapping(crs)
    file.createVariable(name := _legal("crs", file), "i4").setncatts(mapping)
    return {"grid_mapping": name}
