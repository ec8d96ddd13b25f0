"""NetCDF and xarray data, read as a grid or as a table."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.extras import require
from tfield_jax.io.crs import length_unit, stretch_into
from tfield_jax.io.grids import cf
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.grids.layers import chosen_layer, other_dimensions
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.source import Source, reading
from tfield_jax.io.tables.table import Table

if TYPE_CHECKING:
    from xarray import Dataset


@contextmanager
def open_netcdf(source: Source) -> Iterator[Dataset]:
    """The dataset, with fill values and packing decoded, and its arrays not yet read."""
    import xarray

    # SciPy notices when a classic file is cut short; the netCDF library reads zeros instead.
    engine = "scipy" if source.head(4) in (b"CDF\x01", b"CDF\x02") else "netcdf4"
    if engine == "netcdf4":
        netcdf = require("netCDF4", source.name)
        with reading(source.name, "NetCDF file"), netcdf.Dataset(source.path) as file:
            # xarray reads coordinates on opening, so their sizes are checked first.
            limits.RASTER_VALUES.check(
                max(map(len, file.dimensions.values()), default=0), source.name
            )
    with reading(source.name, "NetCDF file"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        settings: dict[str, Any] = {"decode_times": False, "decode_timedelta": False}
        with xarray.open_dataset(source.path, engine=engine, **settings) as dataset:
            yield dataset


def dataset_grid(dataset: Dataset, source: str, options: ReadOptions = DEFAULTS) -> Grid | None:
    """The grid of a dataset whose coordinates are its axes; None for stations or a curved grid."""
    names, lonlat, crs = cf.place_of(dataset, list(dataset.sizes), source)
    if not names:
        return None
    on_cells = [str(n) for n, a in dataset.variables.items() if set(names) <= set(a.dims)]
    true_place = () if lonlat else cf.place_of(dataset, on_cells, source).names
    corners = {array.attrs.get("bounds") for array in dataset.variables.values()}
    fields = [n for n in on_cells if n in dataset.data_vars and n not in {*true_place, *corners}]
    layered = cf.with_times(dataset[[*names, *fields, *true_place]], source)
    layered = chosen_layer(layered, names, options.layer, source)
    for dimension in other_dimensions(layered, names):
        warn(f"{source} has several steps of {dimension!r}; using the first. Choose with --layer.")
        layered = layered.isel({dimension: 0})
    cells = math.prod(dataset.sizes[name] for name in names)
    limits.RASTER_VALUES.check(cells * max(1, len(fields) + len(true_place)), source)
    layered = layered.squeeze([d for d in layered.sizes if d not in names])
    axes = {name: _decimal(layered[name].to_numpy()) for name in names}
    if lonlat:
        axes[names[0]] = np.unwrap(axes[names[0]], period=360)
    layered = layered.assign_coords(axes)
    if not all(
        i.is_monotonic_increasing or i.is_monotonic_decreasing for i in layered.indexes.values()
    ):
        layered = layered.sortby(list(names))
    layers = {n: cf.values_of(layered[n].transpose(*names[::-1])) for n in (*fields, *true_place)}
    grid = Grid(
        names,
        tuple(layered[name].to_numpy() for name in names),
        lonlat,
        crs,
        np.any([pd.notna(layers[name]) for name in fields], axis=0) if fields else None,
        layers,
        _units(dataset),
        source,
        options,
        lonlat_layers=true_place,
    )
    return grid.in_units_of(crs).upright()


def dataset_table(dataset: Dataset, source: str, options: ReadOptions) -> Table:
    """One row for each place and time at which some variable has a value."""
    dataset = cf.unragged(dataset, source)
    names, _, crs = cf.place_of(dataset, list(dataset.variables), source)
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    arrays = {n: a for n, a in dataset.data_vars.items() if a.ndim and n not in bounds}
    if not arrays:
        raise InputError(f"{source} has no variables to read.")
    widest = max(arrays.values(), key=lambda array: array.size).dims
    fields = [name for name, array in arrays.items() if set(array.dims) <= set(widest)]
    chosen = chosen_layer(cf.with_times(dataset[fields], source), names, options.layer, source)
    count = math.prod(chosen.sizes.values())
    limits.ROWS.check(count, source)
    limits.TABLE_CELLS.check(count * len(chosen.variables), source)
    others, units = other_dimensions(chosen, names), _units(chosen)
    order = [*others, *(dimension for dimension in chosen.sizes if dimension not in others)]
    for name in list(chosen.variables):
        values = cf.values_of(chosen[name])
        if name in names:
            values = _decimal(values) * (stretch := stretch_into(crs, units.get(str(name))))
            units |= {} if stretch == 1 else {str(name): str(length_unit(crs))}
        change = chosen.assign_coords if name in chosen.coords else chosen.assign
        chosen = change({name: (chosen[name].dims, values)})
    cells = chosen.to_dataframe(order).reset_index().rename(columns=str)
    cells = cells.drop(columns=[d for d in order if d not in chosen.coords and d not in others])
    cells.index += 1
    measured = [name for name in fields if arrays[name].dims == widest and name not in names]
    return Table(
        source,
        cells.dropna(subset=measured, how="all") if measured else cells,
        options,
        units=units,
        geometry=names,
        crs=crs,
        layering=others[0] if others else None,
        sublayering=tuple(others[1:]),
    )


def _decimal(axis: np.ndarray) -> np.ndarray:
    """Coordinates in float64; a single-precision 0.1 becomes 0.1 and not 0.10000000149."""
    return (axis.astype(str) if axis.dtype == np.float32 else axis).astype(float)


def _units(dataset: Dataset) -> dict[str, str]:
    return {
        str(n): str(a.attrs["units"]) for n, a in dataset.variables.items() if "units" in a.attrs
    }
