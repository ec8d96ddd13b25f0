"""Where to predict: a grid or a stream of points, in the model's coordinates."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.io.crs import label, reproject, same_system
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.output import PathLike
from tfield_jax.io.read import DataFile, read_grid
from tfield_jax.io.source import Source
from tfield_jax.io.tables.coordinates import Coordinates, check_degrees, role
from tfield_jax.io.tables.names import matches
from tfield_jax.io.tables.table import Table

Located = TypeVar("Located", Table, Grid)


@dataclass(frozen=True)
class TableStream:
    """A table of points that is read chunk by chunk, and so may be larger than memory."""

    file: DataFile
    coordinates: Coordinates
    derived: Callable[[Table], Table] | None = None
    size: None = None

    @property
    def source(self) -> str:
        return self.file.source.name

    def chunks(self) -> Iterator[Table]:
        for number, chunk in enumerate(self.file.chunks()):
            chunk = _in_coordinates(chunk, self.coordinates, say=number == 0)
            if self.coordinates.lonlat:
                check_degrees(chunk, self.coordinates.names)
            yield self.derived(chunk) if self.derived else chunk


def read_targets(
    path: PathLike | Source,
    coordinates: Coordinates,
    options: ReadOptions = DEFAULTS,
    *,
    rasters: Mapping[str, PathLike] | None = None,
) -> Grid | TableStream:
    """The cells or points of a file, with covariates from `rasters` if any are given.

    Args:
        path: The file.
        coordinates: The model's. Points in another system are brought into it.
        options: What the file does not say for itself, such as its codes for a missing value.
        rasters: Files to sample, by the name of their covariate.

    Returns:
        A grid, or a stream of points. Both give tables through `chunks`.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> [chunk] = io.read_targets("wells.csv", io.Coordinates(("x", "y"))).chunks()
    """
    file = DataFile(path, options, streamed=True)
    if (grid := file.grid()) is None:
        return TableStream(file, coordinates, _sampler(coordinates, rasters) if rasters else None)
    return with_rasters(aligned(grid, coordinates), coordinates, rasters or {})


def aligned(grid: Grid, coordinates: Coordinates) -> Grid:
    """`grid` under the model's coordinate names, if it is in the model's reference system."""
    if len(coordinates.names) != len(grid.names):
        raise InputError(
            f"{grid.source} has {len(grid.names)} coordinates, but the model has "
            f"{len(coordinates.names)} ({listing(coordinates.names)}). Give a table of points, or "
            "hold the others at one value (hold=, --hold)."
        )
    if not grid.size:
        raise InputError(f"Every cell of {grid.source} is marked as having no data.")
    if not same_system(grid.crs, coordinates.crs):
        raise InputError(
            f"{grid.source} is in {label(str(grid.crs))}, but the model is in "
            f"{label(str(coordinates.crs))}. Reproject the grid, with gdalwarp for one."
        )
    if coordinates.lonlat and np.abs(grid.axes[1]).max() > 90:
        raise InputError(f"{grid.source} is not in degrees, as the model is. Reproject the grid.")
    if grid.lonlat and not coordinates.lonlat and coordinates.crs is None:
        warn(f"{grid.source} is in degrees: check that {listing(coordinates.names)} are too.")
    names = coordinates.names
    if [role(name) for name in names] in (["y", "x"], ["latitude", "longitude"]):
        names = names[::-1]
    return replace(
        grid,
        names=names,
        layers={name: layer for name, layer in grid.layers.items() if name not in names},
        lonlat=grid.lonlat or coordinates.lonlat,
        crs=grid.crs or coordinates.crs,
    )


def with_rasters(
    places: Located, coordinates: Coordinates, rasters: Mapping[str, PathLike]
) -> Located:
    """Add a column for each raster: the value of the cell that holds each place.

    Args:
        places: Points or cells.
        coordinates: Their coordinate columns and system.
        rasters: Files to sample, by the name of the column to add.

    Returns:
        The same places with those columns, which are NaN outside a raster.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> cells, place = io.Grid.covering(x, (3, 3)), io.Coordinates(("x", "y"))
        >>> cells = io.with_rasters(cells, place, {"zinc": "wells.csv"})
    """
    if not rasters:
        return places
    sample = _sampler(coordinates, rasters)
    return sample(places) if isinstance(places, Table) else replace(places, derived=sample)


def _sampler(coordinates: Coordinates, rasters: Mapping[str, PathLike]) -> Callable[[Table], Table]:
    if len(coordinates.names) < 2:
        raise InputError("A covariate can come from a raster only when there are two coordinates.")
    grids = {name: read_grid(path) for name, path in rasters.items()}
    return partial(_sampled, coordinates=coordinates, grids=grids)


def _sampled(table: Table, coordinates: Coordinates, grids: Mapping[str, Grid]) -> Table:
    columns = {}
    for name, grid in grids.items():
        layers = list(grid.layers) if len(grid.layers) == 1 else matches(name, list(grid.layers))
        if len(layers) != 1:
            raise InputError(
                f"{grid.source} has no layer {name!r}. Name the covariate after one of its "
                f"layers: {listing(grid.layers, most=20)}."
            )
        points = table.matrix(coordinates.names[:2])
        if not same_system(coordinates.crs, grid.crs):
            points = reproject(points, str(coordinates.crs), str(grid.crs))
        index, inside = grid.locate(points)
        if len(table) and not inside.any():
            warn(f"{grid.source} misses places in {table.source}. Do their coordinates agree?")
        columns[name] = np.where(inside, grid.layers[layers[0]][index], np.nan)
    return table.with_columns(columns)


def _in_coordinates(table: Table, coordinates: Coordinates, say: bool) -> Table:
    """Supply the model's coordinate columns from those that the file has under other names."""
    names = coordinates.names
    if len(names) > 2 and (coordinates.lonlat or len(table.geometry) == 2):
        return _in_coordinates(table, replace(coordinates, names=names[:2]), say)
    if all(map(table.has, names)) and tuple(map(table.find, names)) != table.geometry:
        return table
    roles = ["longitude", "latitude"] if coordinates.lonlat else [role(name) for name in names]
    found = [[column for column in table.columns if r and role(column) == r] for r in roles]
    if len(table.geometry) == len(names) and coordinates.crs and table.crs:
        columns, crs = list(table.geometry), table.crs
    elif coordinates.lonlat and len(names) == 2 and all(len(match) == 1 for match in found):
        columns, crs = [match[0] for match in found], None
    else:
        # x_km is no stand-in for x, so plane coordinates must go by their own names.
        for name in names:
            table.find(name)
        return table
    points = table.matrix(columns)
    if not same_system(crs, coordinates.crs):
        points = reproject(points, str(crs), str(coordinates.crs))
    elif all(map(table.has, names)):
        return table
    if say:
        note(f"Taking {listing(names)} from {listing(columns)} of {table.source}.")
    return table.with_columns(dict(zip(names, points.T, strict=True)))
