"""Shapes with their attributes: Shapefiles, GeoPackages and the like, through GDAL."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note, suggest
from tfield_jax.core.extras import require
from tfield_jax.core.names import matches
from tfield_jax.io.crs import is_lonlat
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.source import Source, reading, zipped_shapefile
from tfield_jax.io.tables.table import Table

_POINT, _POLYGONS, _MULTIPOINT = 0, (3, 6), 4  # shapely's type ids
_FIRST = 16  # features in the first batch

Read = Callable[..., Any]


class Features(NamedTuple):
    """`shapes` are shapely's, or None, with one for each row of the table."""

    table: Table
    shapes: np.ndarray
    crs: str | None

    @classmethod
    def of(cls, table: Table, wkb: Any, crs: str | None) -> "Features":
        return cls(table, require("shapely", table.source).from_wkb(wkb), crs)

    @property
    def are_polygons(self) -> np.ndarray:
        return np.isin(self._kinds, _POLYGONS)

    def as_points(self) -> Table:
        """One row a feature: its position, then its attributes."""
        shapely, shapes, table = (
            require("shapely", self.table.source),
            self.shapes.copy(),
            self.table,
        )
        alone = (self._kinds == _MULTIPOINT) & (shapely.get_num_geometries(shapes) == 1)
        shapes[alone] = shapely.get_geometry(shapes[alone], 0)
        shapes[shapely.is_empty(shapes)] = None
        for at in np.flatnonzero(shapely.get_type_id(shapes) > _POINT)[:1]:
            raise not_a_point(table.source, table.rows[at], shapes[at].geom_type)
        positions = [shapely.get_x(shapes), shapely.get_y(shapes), shapely.get_z(shapes)]
        axes = axis_names(table.columns, self.crs)
        columns = dict(zip([*axes, "geometry_z"], positions, strict=True))
        if np.isnan(positions[2]).all():
            del columns["geometry_z"]
        cells = pd.DataFrame(columns, table.cells.index).join(
            table.cells.drop(columns=list(columns), errors="ignore")
        )
        return Table(table.source, cells, table.options, geometry=axes, crs=self.crs)

    @property
    def _kinds(self) -> np.ndarray:
        return require("shapely", self.table.source).get_type_id(self.shapes)


def axis_names(taken: Any, crs: str | None) -> tuple[str, str]:
    """What to call the points' coordinates, beside attributes of these names."""
    x, y = ("lon", "lat") if is_lonlat(crs) else ("x", "y")
    return (f"geometry_{x}", f"geometry_{y}") if matches(x, taken) or matches(y, taken) else (x, y)


def not_a_point(source: str, number: int, kind: str) -> InputError:
    return InputError(
        f"{source}, feature {number}: the geometry is a {kind}, where points are needed. Export "
        "the centroids; or, to clip a map to polygons, give them as --mask."
    )


def layers_of(source: Source) -> list[str]:
    """Those that have shapes. A GeoPackage may hold plain tables, or rasters alone."""
    pyogrio = require("pyogrio", source.name)
    try:
        return [name for name, kind in pyogrio.list_layers(_path(source)) if kind]
    except pyogrio.errors.DataSourceError:
        return []


def read_features(source: Source, options: ReadOptions, *, polygons: bool = False) -> Features:
    """Unless a layer is named, the first of points; or if they are wanted, of `polygons`."""
    pyogrio, name = require("pyogrio", source.name), source.name
    with _reading_layer(source, options, polygons) as read:
        stated = read(pyogrio.read_info, force_feature_count=True)
        limits.ROWS.check(stated["features"], name)
        limits.TABLE_CELLS.check(stated["features"] * len(stated["fields"]), name)
        shapes = _shapes(read, stated["features"], name)
        cells = _attributes(read, name)
        return Features(Table(name, cells, options), shapes, stated["crs"])


def begins_with_polygons(source: Source, options: ReadOptions) -> bool:
    with _reading_layer(source, options, polygons=False, say=False) as read:
        wkb = read(require("pyogrio", source.name).raw.read, columns=[], max_features=_FIRST)[2]
        return bool(Features.of(Table(source.name, pd.DataFrame()), wkb, None).are_polygons.any())


@contextmanager
def _reading_layer(
    source: Source, options: ReadOptions, polygons: bool, say: bool = True
) -> Iterator[Read]:
    """Yield a function that calls one of pyogrio's on the chosen layer."""
    with reading(source.name, "file of shapes"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=RuntimeWarning, module="pyogrio")
        _require_sidecars(source)
        path, wanted = _path(source), "Polygon" if polygons else "Point"
        kinds = dict(require("pyogrio", source.name).list_layers(path))
        layers = sorted(filter(kinds.get, kinds), key=lambda layer: wanted not in kinds[layer])
        layer = _chosen([*filter(kinds.get, kinds)], options.layer, layers[:1], source.name)
        if say and options.layer is None and len(layers) > 1:
            note(
                f"Reading layer {layer!r} of {source.name}. It also has {listing(layers[1:])}: "
                "choose with --layer, or for a mask with --mask-layer."
            )
        yield lambda call, **asked: call(path, layer=layer, encoding=options.encoding, **asked)


def _shapes(read: Read, count: int, name: str) -> np.ndarray:
    """In ever larger batches, so that too many vertices are refused before all are read."""
    pyogrio, shapely = require("pyogrio", name), require("shapely", name)
    shapes, vertices = np.empty(0, object), 0
    while len(shapes) < count:
        batch = {"skip_features": len(shapes), "max_features": len(shapes) or _FIRST}
        if not len(more := shapely.from_wkb(read(pyogrio.raw.read, columns=[], **batch)[2])):
            break
        vertices += shapely.get_num_coordinates(more).sum()
        limits.POLYGON_VERTICES.check(vertices, name)
        shapes = np.concatenate([shapes, more])
    return shapes


def _attributes(read: Read, name: str) -> pd.DataFrame:
    raw = require("pyogrio", name).raw.read
    told, ids, _, fields = read(raw, read_geometry=False, return_fids=True)
    cells = pd.DataFrame(dict(zip(told["fields"], fields, strict=True)), ids)
    for field, kind in zip(told["fields"], told["dtypes"], strict=True):
        if kind == "int64" and cells[field].dtype != kind:  # a gap made floats, which round ids
            whole = {"columns": [field], "fids": ids[cells[field].notna()], "read_geometry": False}
            known = read(raw, **whole)[3][0] if len(whole["fids"]) else []
            cells[field] = pd.Series(known, whole["fids"], "Int64")
    return cells.set_axis(np.arange(len(cells)) + 1)


def _path(source: Source) -> str:
    member = zipped_shapefile(source)
    return f"/vsizip/{{{source.path}}}/{member}" if member else str(source.path)


def _require_sidecars(source: Source) -> None:
    """Without its .dbf, GDAL would read a Shapefile as shapes with no values."""
    if source.path.suffix.lower() != ".shp":
        return
    for ending in (".shx", ".dbf"):
        if not any(source.path.with_suffix(each).exists() for each in (ending, ending.upper())):
            raise InputError(
                f"{source.name} needs its {ending} file beside it. Copy all the files of that name."
            )


def _chosen(layers: list[str], wanted: str | None, usual: list[str], name: str) -> str:
    if not layers:
        raise InputError(f"{name} has no layer of shapes.")
    if wanted is None or len(layers) == 1:
        return usual[0]
    counted = [layer for number, layer in enumerate(layers, 1) if str(number) == wanted]
    if not (found := matches(wanted, layers) or counted):
        raise InputError(f"{name} has no layer {wanted!r}. {suggest(wanted, layers)}")
    return found[0]
