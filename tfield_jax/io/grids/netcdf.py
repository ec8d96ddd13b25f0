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
from tfield_jax.io.crs import LONLAT, is_lonlat
from tfield_jax.io.extras import require
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.source import Source, reading
from tfield_jax.io.tables.coordinates import role
from tfield_jax.io.tables.table import Table

if TYPE_CHECKING:
    from xarray import Dataset

_UNWRITTEN = 9.969209968386869e36  # What netCDF leaves in a float that was never written.
_STANDARD_ROLES = {
    "longitude": "longitude",
    "latitude": "latitude",
    "degrees_east": "longitude",
    "degrees_north": "latitude",
    "projection_x_coordinate": "x",
    "projection_y_coordinate": "y",
}


@contextmanager
def open_netcdf(source: Source) -> Iterator[Dataset]:
    """The dataset, with fill values, packing and times decoded and its arrays not yet read."""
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
        settings: dict[str, Any] = {"engine": engine, "decode_timedelta": False}
        try:
            dataset = xarray.open_dataset(source.path, **settings)
        except ValueError:  # Such times as "months since 1960" are left as numbers.
            dataset = xarray.open_dataset(source.path, decode_times=False, **settings)
        with dataset:
            yield dataset


def dataset_grid(dataset: Dataset, source: str, options: ReadOptions = DEFAULTS) -> Grid | None:
    """The grid of a dataset whose coordinates are its axes; None for stations or a curved grid."""
    names, lonlat = _geometry(dataset, among=list(dataset.sizes))
    if not names:
        return None
    fields = [str(n) for n, array in dataset.data_vars.items() if set(names) <= set(array.dims)]
    layered = _chosen_layer(
        dataset[fields] if fields else dataset[list(names)], names, source, options
    )
    for dimension in _other_dimensions(layered, names):
        warn(f"{source} has several steps of {dimension!r}; using the first. Choose with --layer.")
        layered = layered.isel({dimension: 0})
    cells = math.prod(dataset.sizes[name] for name in names)
    limits.RASTER_VALUES.check(cells * max(1, len(fields)), source)
    layered = layered.squeeze([d for d in layered.sizes if d not in names])
    axes = {name: _decimal(layered[name].to_numpy()) for name in names}
    if lonlat:
        axes[names[0]] = np.unwrap(axes[names[0]], period=360)
    layered = layered.assign_coords(axes)
    if not all(
        i.is_monotonic_increasing or i.is_monotonic_decreasing for i in layered.indexes.values()
    ):
        layered = layered.sortby(list(names))
    layers = {name: _values(layered[name].transpose(*names[::-1]).to_numpy()) for name in fields}
    return Grid(
        names,
        tuple(layered[name].to_numpy() for name in names),
        lonlat,
        _crs(dataset, lonlat),
        np.any([pd.notna(layer) for layer in layers.values()], axis=0) if layers else None,
        layers,
        _units(dataset),
        source,
        options,
    ).upright()


def dataset_table(dataset: Dataset, source: str, options: ReadOptions) -> Table:
    """One row for each place and time at which some variable has a value."""
    names, lonlat = _geometry(dataset, among=list(dataset.variables))
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    arrays = {n: a for n, a in dataset.data_vars.items() if a.ndim and n not in bounds}
    if not arrays:
        raise InputError(f"{source} has no variables to read.")
    widest = max(arrays.values(), key=lambda array: array.size).dims
    fields = [name for name, array in arrays.items() if set(array.dims) <= set(widest)]
    chosen = _chosen_layer(dataset[fields], names, source, options)
    count = math.prod(chosen.sizes.values())
    limits.ROWS.check(count, source)
    limits.TABLE_CELLS.check(count * len(chosen.variables), source)
    others = _other_dimensions(chosen, names)
    order = [*others, *(dimension for dimension in chosen.sizes if dimension not in others)]
    for name in set(names) & set(chosen.coords):
        chosen = chosen.assign_coords(
            {name: (chosen[name].dims, _decimal(chosen[name].to_numpy()))}
        )
    frame = chosen.to_dataframe(order).reset_index()
    cells = pd.DataFrame({str(name): _values(frame[name].to_numpy()) for name in frame})
    cells = cells.drop(columns=[d for d in order if d not in chosen.coords and d not in others])
    cells.index += 1
    measured = [name for name in fields if arrays[name].dims == widest]
    return Table(
        source,
        cells.dropna(subset=measured, how="all"),
        options,
        units=_units(dataset),
        geometry=names,
        crs=_crs(dataset, lonlat),
        layering=others[0] if others else None,
    )


def _geometry(dataset: Dataset, among: list[Any]) -> tuple[tuple[str, ...], bool]:
    """The two horizontal coordinates, by their CF attributes or their names."""
    roles: dict[str | None, str] = {}
    for name in filter(dataset.variables.__contains__, among):
        stated = {key: str(value) for key, value in dataset[name].attrs.items()}
        found = _STANDARD_ROLES.get(stated.get("standard_name", ""))
        found = found or _STANDARD_ROLES.get(stated.get("units", "")) or role(str(name))
        roles.setdefault(found or stated.get("axis", "").lower(), str(name))
    if {"longitude", "latitude"} <= roles.keys():
        return (roles["longitude"], roles["latitude"]), True
    if {"x", "y"} <= roles.keys():
        return (roles["x"], roles["y"]), is_lonlat(_crs(dataset, False))
    return (), False


def _other_dimensions(dataset: Dataset, names: tuple[str, ...]) -> list[str]:
    """The dimensions, such as time, along which the places repeat."""
    spatial = {dimension for name in names if name in dataset for dimension in dataset[name].dims}
    return [
        str(d) for d, size in dataset.sizes.items() if spatial and d not in spatial and size > 1
    ]


def _chosen_layer(
    dataset: Dataset, names: tuple[str, ...], source: str, options: ReadOptions
) -> Dataset:
    others = _other_dimensions(dataset, names)
    if options.layer is None or not others:
        return dataset
    labels = [str(label).removesuffix(" 00:00:00") for label in dataset.get_index(others[0])]
    if options.layer.isdecimal() and 1 <= int(options.layer) <= len(labels):
        return dataset.isel({others[0]: int(options.layer) - 1})
    found = [index for index, label in enumerate(labels) if label.startswith(options.layer)]
    if len(found) != 1:
        raise InputError(
            f"--layer {options.layer} does not pick one step of {others[0]!r} in {source}. Give a "
            f"number from 1 to {len(labels)}, or a value from {labels[0]} to {labels[-1]}."
        )
    return dataset.isel({others[0]: found[0]})


def _decimal(axis: np.ndarray) -> np.ndarray:
    """Coordinates in float64; a single-precision 0.1 becomes 0.1 and not 0.10000000149."""
    return (axis.astype(str) if axis.dtype == np.float32 else axis).astype(float)


def _values(array: np.ndarray) -> np.ndarray:
    if array.dtype.kind == "f":
        return np.where(array == _UNWRITTEN, np.nan, array)
    if array.dtype.kind in "SO":
        text = [
            v.decode("utf-8", "replace") if isinstance(v, bytes) else str(v) for v in array.flat
        ]
        return np.array([value.strip() for value in text], dtype=object).reshape(array.shape)
    return array


def _units(dataset: Dataset) -> dict[str, str]:
    return {
        str(n): str(a.attrs["units"]) for n, a in dataset.variables.items() if "units" in a.attrs
    }


def _crs(dataset: Dataset, lonlat: bool) -> str | None:
    stated = [
        a.attrs.get("crs_wkt") or a.attrs.get("spatial_ref") for a in dataset.variables.values()
    ]
    crs = next((c for c in [*stated, dataset.attrs.get("crs")] if c and isinstance(c, str)), None)
    # A projected grid may list each cell's longitude and latitude as well.
    return LONLAT if lonlat and not (crs or "").startswith("GEOG") else crs
