"""Where to predict: a grid or a stream of points, in the model's coordinates."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np

from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.names import matches
from tfield_jax.io.crs import LONLAT, in_metres, label, reproject, same_system, serves
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.output import PathLike
from tfield_jax.io.read import DataFile, read_grid
from tfield_jax.io.source import Source
from tfield_jax.io.tables.coordinates import Coordinates, check_degrees
from tfield_jax.io.tables.placing import in_coordinates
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

    def then(self, derive: Callable[[Table], Table]) -> "TableStream":
        """The same points, with a further step in making each chunk."""
        first = self.derived
        return replace(self, derived=lambda table: derive(first(table) if first else table))

    def chunks(self) -> Iterator[Table]:
        for number, chunk in enumerate(self.file.chunks()):
            chunk = in_coordinates(chunk, self.coordinates, say=number == 0)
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
    """`grid`, with the model's coordinates in each chunk, whatever system it is in."""
    if len(coordinates.names) != len(grid.names):
        raise InputError(
            f"{grid.source} has {len(grid.names)} coordinates, but the model has "
            f"{len(coordinates.names)} ({listing(coordinates.names)}). Give a table of points, or "
            "hold the others at one value (hold=, --hold)."
        )
    if not grid.size:
        raise InputError(f"Every cell of {grid.source} is marked as having no data.")
    if grid.crs is None and grid.lonlat_layers and coordinates.crs:
        return _located_by(grid, coordinates, grid.lonlat_layers, LONLAT)
    if not same_system(grid.crs, coordinates.crs):
        if grid.lonlat_layers and coordinates.lonlat:
            return _located_by(grid, coordinates, grid.lonlat_layers, LONLAT)
        return _located_by(grid, coordinates, grid.names[:2], str(grid.crs))
    grid = grid.in_units_of(coordinates.crs)
    in_lengths = any(in_metres(grid.units.get(name)) for name in grid.names[:2])
    if coordinates.lonlat and (in_lengths or np.abs(grid.axes[1]).max() > 90):
        raise InputError(
            f"{grid.source} is not in degrees, as the model is, and names no reference system. "
            "Give it one, with gdal_edit for one."
        )
    if grid.lonlat and not coordinates.lonlat and coordinates.crs is None:
        warn(f"{grid.source} is in degrees: check that {listing(coordinates.names)} are too.")
    names = coordinates.east_first
    return replace(
        grid,
        names=names,
        layers={name: layer for name, layer in grid.layers.items() if name not in names},
        lonlat=grid.lonlat or coordinates.lonlat,
        crs=grid.crs or coordinates.crs,
    )


def _located_by(grid: Grid, coordinates: Coordinates, columns: Sequence[str], crs: str) -> Grid:
    """The grid keeps its own cells and system, and each chunk gains the model's coordinates."""
    names, target = coordinates.east_first[:2], str(coordinates.crs)
    if tuple(columns) == grid.names[:2]:
        lines = (np.linspace(axis[0], axis[-1], 9) for axis in grid.axes[:2])
        if not serves(target, np.reshape(np.meshgrid(*lines), (2, -1)).T, crs):
            raise InputError(
                f"{grid.source}, in {label(crs)}, lies in another part of the world than the "
                f"model's {label(target)}. Check the reference system of each."
            )
    note(
        f"The cells of {grid.source} are placed by {listing(columns)} in {label(crs)}, and the "
        f"model is in {label(target)}. Results stay on those cells."
    )

    def located(table: Table) -> Table:
        points = table.matrix(columns)
        points = points if same_system(crs, target) else reproject(points, crs, target)
        table = table.with_columns(dict(zip(names, points.T, strict=True)))
        return replace(table, geometry=names, crs=target)

    return grid.then(located)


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
    return sample(places) if isinstance(places, Table) else places.then(sample)


def _sampler(coordinates: Coordinates, rasters: Mapping[str, PathLike]) -> Callable[[Table], Table]:
    if len(coordinates.names) < 2:
        raise InputError("A covariate can come from a raster only when there are two coordinates.")
    grids = {name: _readable(read_grid(path), coordinates) for name, path in rasters.items()}
    return partial(_sampled, coordinates=coordinates, grids=grids)


def _readable(grid: Grid, coordinates: Coordinates) -> Grid:
    """A raster that can be looked up at the model's coordinates."""
    if grid.crs is None and grid.lonlat_layers and coordinates.lonlat:
        raise InputError(
            f"{grid.source} has projected axes and no grid mapping, so no place can be looked up "
            "in it. Add the mapping, or give the file as --at."
        )
    if not same_system(coordinates.crs, grid.crs):
        note(f"{grid.source} is in {label(str(grid.crs))}, so places are reprojected to read it.")
    layers = {name: layer for name, layer in grid.layers.items() if name not in grid.lonlat_layers}
    return replace(grid, layers=layers).in_units_of(grid.crs or coordinates.crs)


def _sampled(table: Table, coordinates: Coordinates, grids: Mapping[str, Grid]) -> Table:
    columns = {}
    for name, grid in grids.items():
        layers = list(grid.layers) if len(grid.layers) == 1 else matches(name, list(grid.layers))
        if len(layers) != 1:
            raise InputError(
                f"{grid.source} has no layer {name!r}. Name the covariate after one of its "
                f"layers: {listing(grid.layers, most=20)}."
            )
        points = table.matrix(coordinates.east_first[:2])
        if not same_system(coordinates.crs, grid.crs):
            points = reproject(points, str(coordinates.crs), str(grid.crs))
        index, inside = grid.locate(points)
        if len(table) and not inside.any():
            warn(f"{grid.source} misses places in {table.source}. Do their coordinates agree?")
        columns[name] = np.where(inside, grid.layers[layers[0]][index], np.nan)
    return table.with_columns(columns)
