"""Which columns say where a row is."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.geodata import MOST_DEGREES
from tfield_jax.core.names import key, role, split_unit
from tfield_jax.core.schema import Schema
from tfield_jax.io.crs import (
    LONLAT,
    can_read_systems,
    is_lonlat,
    label,
    length_unit,
    same_system,
    serves,
    stretch_into,
)
from tfield_jax.io.tables.table import Table


@dataclass(frozen=True)
class Coordinates:
    """Coordinate columns in order, whether they are lon/lat, and their system if it is known."""

    names: tuple[str, ...]
    lonlat: bool = False
    crs: str | None = None

    @classmethod
    def of(cls, schema: Schema) -> "Coordinates":
        """Those of a posterior's data."""
        crs = schema.crs or (LONLAT if schema.lonlat else None)
        return cls(schema.coordinates, schema.lonlat, crs)

    @property
    def east_first(self) -> tuple[str, ...]:
        """The names in the order of a map's axes, which their own order need not be."""
        first, second, *_ = *map(role, self.names), None, None
        swapped = (first, second) in [("y", "x"), ("latitude", "longitude")] and not self.lonlat
        return (self.names[1], self.names[0], *self.names[2:]) if swapped else self.names

    def stated_as(self, crs: str | None, table: Table) -> "Coordinates":
        """Of this table, with the system that the user gave. One that contradicts it is refused."""
        if crs is None or (not can_read_systems() and crs != LONLAT):
            return replace(self, crs=crs or self.crs)._checked(table)
        degrees, columns = is_lonlat(crs), listing(self.names[:2])
        own = table.crs if set(self.names[:2]) == set(table.geometry[:2]) else None
        if self.lonlat and not degrees:
            raise InputError(
                f"{columns} of {table.source} are longitude and latitude, but --crs {label(crs)} "
                "is not. --crs says what the coordinates are in, so leave it out."
            )
        if own and own != LONLAT and not same_system(own, crs):
            raise InputError(
                f"{table.source} says that it is in {label(own)}, but --crs says {label(crs)}. "
                "Leave out --crs, or correct the file."
            )
        if degrees and not are_degrees(table, self.east_first):
            raise InputError(
                f"--crs {label(crs)} is in degrees, but {columns} of {table.source} are not. Give "
                "the system that they are in."
            )
        return replace(self, crs=crs)._checked(table)

    def _checked(self, table: Table) -> "Coordinates":
        """Refuse a projected system that the columns' units or their numbers belie."""
        names, crs, unit = self.east_first[:2], str(self.crs), length_unit(self.crs)
        if unit is None or len(names) < 2 or any(map(table.holds_times, names)):
            return self
        for name in names:
            own = table.unit(name) or unit_in_name(name)
            if abs(stretch_into(crs, own) - 1) > 1e-3:
                raise InputError(
                    f"Column {name!r} of {table.source} is in {own}, but {label(crs)} is in "
                    f"{unit}. Convert it, or give a system in its unit, as in --crs '+proj=utm "
                    "+zone=9 +units=km'."
                )
        points = table.matrix(names)
        if not len(points := points[np.isfinite(points).all(axis=1)]):
            return self
        middle = np.median(points, axis=0, keepdims=True)
        if (
            are_degrees(table, names)
            and serves(crs, middle, LONLAT, margin=0)
            and not serves(crs, middle, crs, margin=0)
        ):
            raise InputError(
                f"{listing(names)} of {table.source} look like longitude and latitude, but "
                f"{label(crs)} is in {unit}. Name the system that they are in, such as EPSG:4326."
            )
        if not serves(crs, middle, crs):
            warn(
                f"In {label(crs)}, the points of {table.source} lie far from the area that this "
                "system is for. Check the system, and which coordinate is east."
            )
        return self


def unit_in_name(name: str) -> str | None:
    """The length unit of a coordinate named as "x (km)" or "easting_km" is."""
    plain, bracketed = split_unit(name)
    joined = role(name) in ("x", "y") and re.search(r"(?<!ut)(km|ft|m)$", key(plain))
    ending = joined or re.search(r"[ _](km|ft|m)$", plain)
    return bracketed or (ending[1] if ending else None)


def find_coordinates(
    table: Table,
    names: Sequence[str] | None = None,
    lonlat: bool | None = None,
    *,
    exclude: Collection[str] = (),
    further: bool = False,
) -> Coordinates:
    """The coordinate columns of `table`: those named, or else the obvious ones, which are said.

    With `lonlat=None`, the columns' names or the file's reference system decide.

    Args:
        table: Any table.
        names: The columns, if the user named them.
        lonlat: Whether they are degrees.
        exclude: Columns that are known to be something else.
        further: Whether longitude and latitude may have other coordinates after them.

    Returns:
        The columns, longitude first, and their system.

    Example:
        >>> from tfield_jax import io
        >>> _ = io.write_table("wells.csv", {"x": [0, 1, 0, 1], "y": [0, 0, 1, 1], "zinc": y[:4]})
        >>> io.find_coordinates(io.read_table("wells.csv")).names
        ('x', 'y')
    """
    if names:
        columns = tuple(table.find(name) for name in names)
    else:
        columns = _obvious(table, lonlat, [*map(table.find, filter(table.has, exclude))])
        note(f"Using {' and '.join(map(repr, columns))} of {table.source} as the coordinates.")
    if len(set(columns)) < len(columns):
        raise InputError(f"The coordinates {listing(columns)} name one column twice.")
    roles = [role(column) for column in columns[:2]]
    backwards = roles in (["latitude", "longitude"], ["y", "x"])
    if backwards or (len(columns) > 1 and columns[1::-1] == table.geometry[:2]):
        columns, roles = (columns[1], columns[0], *columns[2:]), roles[::-1]
        note(f"East comes first, so the coordinates are taken as {listing(columns)}.")
    crs = table.crs if columns[:2] == table.geometry[:2] else None
    if lonlat is False and is_lonlat(crs) and not are_degrees(table, columns):
        note(f"The points of {table.source} are not in degrees. Name their system with --crs.")
        crs = None
    if lonlat and crs and not is_lonlat(crs):
        raise InputError(f"{table.source} is in {label(crs)}, and not in degrees: drop --lonlat.")
    if lonlat is None:
        degrees = len(columns) > 1 and (roles == ["longitude", "latitude"] or is_lonlat(crs))
        lonlat = degrees and (further or len(columns) == 2)
        if lonlat:
            note("The coordinates are longitude and latitude, so distances are in km.")
    if lonlat:
        check_degrees(table, columns)
    return Coordinates(columns, lonlat, crs or (LONLAT if lonlat else None))


def are_degrees(table: Table, names: Sequence[str]) -> bool:
    return len(names) > 1 and not (np.abs(table.matrix(names[:2])) > MOST_DEGREES).any()


def check_degrees(table: Table, names: Sequence[str]) -> None:
    """Refuse longitudes and latitudes that cannot be degrees, naming the cell."""
    if len(names) < 2:
        raise InputError("Longitude and latitude take two columns, as in --coords lon,lat.")
    degrees = table.matrix(names[:2])
    beyond = np.abs(degrees) > MOST_DEGREES
    if beyond.any():
        row, axis = np.argwhere(beyond)[0]
        if beyond.any(axis=1).mean() < 0.1:
            cause = "Correct it, or declare a missing-value code with --missing."
        elif np.nanmax(np.abs(degrees)) > MOST_DEGREES[0]:
            cause = "These look like projected coordinates, in metres or km: give --no-lonlat."
        else:
            cause = "The columns may be swapped: longitude comes first."
        raise InputError(
            f"{table.where(row, names[axis])}: {degrees[row, axis]:g} is not a "
            f"{('longitude', 'latitude')[axis]} in degrees. {cause}"
        )


def _obvious(table: Table, lonlat: bool | None, exclude: Collection[str]) -> tuple[str, ...]:
    if table.geometry:
        return table.geometry
    free = [column for column in table.columns if column not in exclude]
    pairs = [("x", "y"), ("longitude", "latitude")]
    for pair in reversed(pairs) if lonlat else pairs:
        first, second = ([c for c in free if role(c) == wanted] for wanted in pair)
        if len(first) == len(second) == 1:
            return first[0], second[0]
        if first and second:
            raise InputError(
                f"{table.source} has several columns that could be coordinates "
                f"({listing(first + second)}). Choose with --coords."
            )
    raise InputError(
        f"No columns of {table.source} are plainly coordinates. Name them, as in --coords x,y. "
        f"It has: {listing(table.columns, most=20)}. If the positions are in a second file, give "
        "it as --sites."
    )
