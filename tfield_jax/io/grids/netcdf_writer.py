"""NetCDF output in the CF conventions, written part by part."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from tfield_jax.core.extras import require
from tfield_jax.core.names import matches
from tfield_jax.io.crs import LONLAT, reproject
from tfield_jax.io.grids.cf_attributes import GLOBAL, grid_mapping, horizontal_axis, needs_lonlat
from tfield_jax.io.grids.grid import Block, Grid, Units
from tfield_jax.io.output import PathLike, atomic, unwritten
from tfield_jax.io.tables.coordinates import Coordinates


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
        if grid.lonlat_layers or (grid.crs and len(grid.axes) > 1 and needs_lonlat(grid.crs)):
            located["coordinates"] = _lonlat_variables(file, grid, dimensions[-2:])
        variables: dict[str, Any] = {}
        for band, results in blocks:
            for name, values in results.items():
                if name not in variables:
                    variables[name] = _variable(file, name, values, dimensions, units)
                    variables[name].setncatts(located)
                variables[name][band] = values


def _lonlat_variables(file: Any, grid: Grid, dimensions: list[str]) -> str:
    """Write each cell's longitude and latitude, and return the variables' names."""
    names, (x, y, *_) = grid.lonlat_layers or ("lon", "lat"), grid.axes
    variables = [_variable(file, name, x, dimensions, {}) for name in names]
    for index, variable in enumerate(variables):
        variable.setncatts(horizontal_axis(index, True, None))
    for row, north in enumerate(y):
        if grid.lonlat_layers:
            degrees: Any = [grid.layers[name][row] for name in names]
        else:
            degrees = reproject(np.c_[x, np.full(len(x), north)], str(grid.crs), LONLAT).T
        variables[0][row], variables[1][row] = degrees
    return " ".join(variable.name for variable in variables)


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
        first = list(islice(frames := iter(frames), 2))
        for frame in chain(first, frames):
            start = len(rows)
            for name, column in frame.items():
                values = _storable(column, whole=len(first) == 1)
                if values.dtype.kind == "u" or values.dtype == np.int64:
                    file.Conventions = "CF-1.9"  # the first to allow these types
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
                horizontal_axis(axes.index(variable), coordinates.lonlat, coordinates.crs)
            )
        else:
            variable.setncatts(located)


@contextmanager
def _created(path: PathLike, attributes: Mapping[str, str]) -> Iterator[Any]:
    netcdf = require("netCDF4", path)
    with atomic(path) as temporary:
        file = netcdf.Dataset(temporary, "w")
        try:
            file.setncatts({**GLOBAL, **attributes})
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


def _storable(column: pd.Series, *, whole: bool) -> np.ndarray:
    """Only of a `whole` column is it known that its integers fit in 32 bits."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        short = whole and column.between(-(2**31) + 2, 2**31 - 1).all()
        return column.to_numpy(np.int32 if short else None)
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
    mapping = grid_mapping(crs)
    file.createVariable(name := _legal("crs", file), "i4").setncatts(mapping)
    return {"grid_mapping": name}
