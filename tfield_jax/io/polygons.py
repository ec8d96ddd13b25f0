"""Polygons: a study area to clip a map to, or parcels to sum over."""

import os
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar, final

import numpy as np
import pandas as pd

from tfield_jax.core import geodata, limits
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.core.extras import require
from tfield_jax.io.crs import LONLAT, is_lonlat, label, parse_crs, reprojected_shapes, same_system
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.read import DataFile
from tfield_jax.io.source import Source
from tfield_jax.io.tables.coordinates import Coordinates
from tfield_jax.io.tables.features import Features
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import TableStream
from tfield_jax.numerics.quadrature import sobol

Targets = TypeVar("Targets", Grid, TableStream, Table)

HULL = "hull"  # as a mask, the outline of the data
_MOST_TRIES = 2**20


@final
@dataclass(frozen=True, eq=False)
class Polygons:
    """Valid shapely polygons, one for each row of the `table` of their attributes."""

    table: Table
    shapes: np.ndarray
    crs: str | None

    @classmethod
    def of(cls, given: Any, options: ReadOptions = DEFAULTS, *, mask: bool = False) -> Self:
        """From a file, a GeoDataFrame or GeoSeries, or one shapely polygon or a list of them.

        A `mask` can do without the features that have no shape.
        """
        shapely, features = require("shapely", "Reading polygons"), _features_of(given, options)
        table, shapes = features.table, features.shapes
        limits.POLYGON_VERTICES.check(shapely.get_num_coordinates(shapes).sum(), table.source)
        if not np.isfinite(shapely.get_coordinates(shapes)).all():
            raise InputError(f"A vertex in {table.source} is not a finite number. Correct it.")
        absent = shapely.is_missing(shapes) | shapely.is_empty(shapes)
        if absent.all():
            raise InputError(f"{table.source} holds no polygons.")
        for at in np.flatnonzero(np.where(absent, not mask, ~features.are_polygons))[:1]:
            found = "missing" if absent[at] else f"a {shapes[at].geom_type}"
            raise InputError(
                f"{table.source}, feature {table.rows[at]}: the shape is {found}, where a polygon "
                "is needed. Leave it out, or choose another layer."
                + f" To clip a map to the outline of its data, give the mask {HULL!r}."
                * mask
            )
        table, shapes = table.select(~absent), shapes[~absent]
        if not (valid := shapely.is_valid(shapes)).all():
            note(f"Mended {(~valid).sum():,} polygons of {table.source} whose outlines cross.")
            shapes[~valid] = shapely.make_valid(
                shapes[~valid], method="structure", keep_collapsed=False
            )
        crs = features.crs
        if (
            crs == LONLAT
            and (
                np.abs(shapely.total_bounds(shapes).reshape(2, 2)) > 2 * geodata.MOST_DEGREES
            ).any()
        ):
            note(f"{table.source} is not in degrees, so it is taken to be in the model's system.")
            crs = None
        return cls(table, shapely.force_2d(shapes), crs)

    @classmethod
    def around(cls, sites: np.ndarray, coordinates: Coordinates) -> Self:
        """The convex hull of a model's `sites`, which are east first."""
        shapely, points = require("shapely", "A mask"), sites[:, :2].copy()
        if coordinates.lonlat:
            west = Grid.covering(points, (2, 2), lonlat=True).axes[0][0] - 1e-9
            points[:, 0] = (points[:, 0] - west) % 360 + west
        if points.shape[1] < 2 or not (hull := shapely.multipoints(points).convex_hull).area:
            raise InputError("The data lie on a line, so they have no hull to clip a map to.")
        table = Table("the data's hull", pd.DataFrame(index=[1]))
        return cls(table, np.array([hull]), coordinates.crs)

    def in_system(self, crs: str | None) -> Self:
        if same_system(self.crs, crs):
            return replace(self, crs=crs or self.crs)
        note(f"Reprojected {self.table.source} from {label(str(self.crs))} to {label(str(crs))}.")
        return replace(
            self, shapes=reprojected_shapes(self.shapes, str(self.crs), str(crs)), crs=crs
        )

    def beside(self, sites: np.ndarray, coordinates: Coordinates) -> Self:
        """In the system of a model, whose `sites` are east first. They should be near those."""
        if len(coordinates.names) < 2:
            raise InputError(f"{self.table.source} holds polygons, which need two coordinates.")
        moved = self.in_system(coordinates.crs)
        (low, high), middle = moved.corners, (sites.min(axis=0) + sites.max(axis=0))[:2] / 2
        gap = np.abs(middle - (low + high) / 2)
        gap[0] = abs((gap[0] + 180) % 360 - 180) if coordinates.lonlat else gap[0]
        if not (gap <= (high - low) / 2 + 10 * np.ptp(sites[:, :2], axis=0).max()).all():
            known = "" if coordinates.crs else " The data name no reference system: fit with --crs."
            raise InputError(
                f"{self.table.source} lies nowhere near the data. Check that both files have "
                f"the right system.{known}"
            )
        return moved

    @property
    def corners(self) -> np.ndarray:
        """The least and the greatest of each coordinate, as two rows."""
        return require("shapely", self.table.source).total_bounds(self.shapes).reshape(2, 2)

    def areas(self) -> np.ndarray:
        """In the square of the coordinates' unit, or for lon/lat in km²."""
        shapely = require("shapely", self.table.source)
        if not is_lonlat(self.crs):
            return shapely.area(self.shapes)
        globe, oriented = parse_crs(str(self.crs)).get_geod(), shapely.orient_polygons(self.shapes)
        return np.array([globe.geometry_area_perimeter(shape)[0] / 1e6 for shape in oriented])

    def points_in(self, number: int, count: int) -> np.ndarray:
        """So many points spread evenly over one polygon, each for an equal share of its area."""
        shapely, shape = require("shapely", self.table.source), self.shapes[number]
        box, on_globe = np.reshape(shape.bounds, (2, 2)), is_lonlat(self.crs)
        filled = max(shape.area / shapely.envelope(shape).area, 1e-9)
        box[:, 1] = np.sin(np.radians(box[:, 1])) if on_globe else box[:, 1]
        points = box[0] + (box[1] - box[0]) * sobol(min(int(2 * count / filled), _MOST_TRIES), 2)
        points[:, 1] = np.degrees(np.arcsin(points[:, 1])) if on_globe else points[:, 1]
        inside = points[shapely.contains_xy(shape, *points.T)]
        if not len(inside):
            inside = shapely.get_coordinates(shape.representative_point())
        return np.resize(inside, (count, 2))

    def clipped(self, targets: Targets, coordinates: Coordinates) -> Targets:
        """A grid's other cells are masked, and a table's other rows left out."""
        if isinstance(targets, Grid):
            return self.in_system(targets.crs)._masked(targets)
        area, names = self._area(), coordinates.east_first[:2]

        def inside(table: Table) -> Table:
            held = self._holds(area, *table.matrix(names).T)
            if len(table) and not held.any():
                warn(f"Whole stretches of {table.source} lie outside {self.table.source}.")
            return table.select(held)

        return inside(targets) if isinstance(targets, Table) else targets.then(inside)

    def _masked(self, grid: Grid) -> Grid:
        limits.GRID_CELLS.check(np.prod(grid.shape, dtype=float), grid.source)
        area, (x, y, *_) = self._area(), grid.axes
        mask = np.array([self._holds(area, x, np.full(len(x), north)) for north in y])
        mask = np.broadcast_to(mask, grid.shape) if grid.mask is None else mask & grid.mask
        if not mask.any():
            raise InputError(
                f"No cell of {grid.source} has its centre inside {self.table.source}. Use smaller "
                "cells, or check that both are in the right reference system."
            )
        return replace(grid, mask=mask)

    def _area(self) -> Any:
        shapely = require("shapely", self.table.source)
        shapely.prepare(area := shapely.union_all(self.shapes))
        return area

    def _holds(self, area: Any, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if is_lonlat(self.crs):
            x = (x - area.bounds[0]) % 360 + area.bounds[0]
        return require("shapely", self.table.source).intersects_xy(area, x, y)


def _features_of(given: Any, options: ReadOptions) -> Features:
    if isinstance(given, str | os.PathLike | Source):
        return DataFile(given, options).polygons()
    series = geodata.geometry_of(given)
    shapes = np.array(given if series is None else series, object, ndmin=1)
    if not require("shapely", "Reading polygons").is_valid_input(shapes).all():
        raise InputError("Give polygons as a file's path, GeoPandas data or shapely shapes.")
    table = Table("the polygons", pd.DataFrame(index=range(len(shapes))))
    return Features(table, shapes, None if series is None else geodata.crs_of(series))


def mask_of(given: Any, options: ReadOptions = DEFAULTS) -> Polygons | str:
    """A mask as the user gave it: polygons, or the word for the data's hull."""
    is_word = isinstance(given, str | os.PathLike) and os.fspath(given) == HULL
    return HULL if is_word else Polygons.of(given, options, mask=True)
