"""A table's points in a model's coordinates, whatever names, units and system it has them in."""

from dataclasses import replace

import numpy as np

from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.names import role
from tfield_jax.io.crs import (
    LONLAT,
    can_read_systems,
    in_metres,
    is_lonlat,
    label,
    length_unit,
    reproject,
    same_system,
    serves,
)
from tfield_jax.io.tables.coordinates import Coordinates, are_degrees, check_degrees, unit_in_name
from tfield_jax.io.tables.table import Table

_AGREEING = 0.02  # of the points' extent: attributes are often rounded, or differ by a datum shift


def in_coordinates(table: Table, coordinates: Coordinates, *, say: bool = True) -> Table:
    """The table with the model's coordinate columns."""
    names = coordinates.east_first
    if len(names) > 2 and (coordinates.lonlat or len(table.geometry) == 2):
        return in_coordinates(table, replace(coordinates, names=names[:2]), say=say)
    columns, crs = _source_of(table, coordinates)
    if not same_system(crs, coordinates.crs):
        if is_lonlat(crs):
            check_degrees(table, columns)
        points = reproject(table.matrix(columns), str(crs), str(coordinates.crs))
        how = f", reprojected from {label(str(crs))} to {label(str(coordinates.crs))}"
    elif ((stretches := _stretches(table, columns, coordinates)) != 1).any():
        points, how = table.matrix(columns) * stretches, ", converted to the model's unit"
    elif all(map(table.has, names)) and columns == tuple(map(table.find, names)):
        return table
    else:
        points, how = table.matrix(columns), ""
    if say:
        note(f"Taking {listing(names)} from {listing(columns)} of {table.source}{how}.")
    displaced = {n: f"{n}_input" for n in names if n in table.columns and n not in columns}
    units = {name: unit for name, unit in table.units.items() if name not in names}
    table = replace(table, cells=table.cells.rename(columns=displaced), units=units)
    table = table.with_columns(dict(zip(names, points.T, strict=True)))
    return replace(table, geometry=names, crs=coordinates.crs)


def _source_of(table: Table, coordinates: Coordinates) -> tuple[tuple[str, ...], str | None]:
    """The columns to take the points from, and their system if the table states one."""
    names, shapes, crs = coordinates.east_first, table.geometry, table.crs
    own = tuple(map(table.find, names)) if all(map(table.has, names)) else ()
    on_a_map = len(names) == 2 and (coordinates.crs or [*map(role, names)] == ["x", "y"])
    if len(shapes) == len(names) and on_a_map:
        if crs == LONLAT and not coordinates.lonlat and not are_degrees(table, shapes):
            crs = None  # GeoJSON in metres often names no system
        if own and set(own) != set(shapes):
            return (shapes, crs) if _contradict(table, own, crs, coordinates) else (own, None)
        if coordinates.crs and crs:
            return shapes, crs
        if not own and is_lonlat(crs):
            raise InputError(
                f"{table.source} is in longitude and latitude, and the model's {listing(names)} "
                "name no reference system to bring it into. Fit with --crs."
            )
        if not own and _may_stand_in(table, shapes, coordinates):
            return shapes, crs
    if own:
        return own, None
    if on_a_map and coordinates.crs and (degrees := _pair(table, "longitude", "latitude")):
        return degrees, None if coordinates.lonlat else LONLAT
    plane = _pair(table, "x", "y") if on_a_map and not coordinates.lonlat else ()
    if plane and _may_stand_in(table, plane, coordinates):
        return plane, None
    return tuple(map(table.find, names)), None


def _pair(table: Table, *roles: str) -> tuple[str, ...]:
    found = [[name for name in table.columns if role(name) == wanted] for wanted in roles]
    return tuple(each[0] for each in found) if all(len(each) == 1 for each in found) else ()


def _contradict(table: Table, own: tuple[str, ...], crs: str | None, model: Coordinates) -> bool:
    """Whether attributes under the model's names are in another system than the model."""
    if crs is None or model.crs is None or not can_read_systems():
        return False
    points = table.matrix(table.geometry)
    if not (known := np.isfinite(points).all(axis=1)).any():
        return False
    if not same_system(crs, model.crs):
        if not serves(model.crs, points[known], crs):
            return False
        points = reproject(points, crs, model.crs)
    gaps = np.abs(table.matrix(own) - points)[known]
    return not np.median(gaps.max(axis=1)) <= _AGREEING * np.ptp(points[known], axis=0).max()


def _units(table: Table, columns: tuple[str, ...], model: Coordinates) -> list[list[float | None]]:
    """For each axis, the length in metres of the table's unit and of the model's, if stated."""
    theirs = length_unit(table.crs) if columns == table.geometry else None
    return [
        [
            in_metres(table.unit(column) or unit_in_name(column) or theirs),
            in_metres(unit_in_name(name) or length_unit(model.crs)),
        ]
        for column, name in zip(columns, model.east_first, strict=True)
    ]


def _may_stand_in(table: Table, columns: tuple[str, ...], model: Coordinates) -> bool:
    """x_km is no stand-in for an x of unknown unit, nor the other way round."""
    pairs = zip(_units(table, columns, model), columns, model.east_first, strict=True)
    return all(
        all(units) or not (unit_in_name(column) or unit_in_name(name))
        for units, column, name in pairs
    )


def _stretches(table: Table, columns: tuple[str, ...], model: Coordinates) -> np.ndarray:
    units = _units(table, columns, model)
    return np.array([given / wanted if given and wanted else 1.0 for given, wanted in units])
