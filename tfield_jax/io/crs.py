"""Coordinate reference systems, held as text and read by pyproj. Plain lon/lat needs no library."""

import functools
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfield_jax.core.crs import METRES
from tfield_jax.core.crs import can_read_systems as can_read_systems
from tfield_jax.core.crs import label as label
from tfield_jax.core.crs import length_unit as length_unit
from tfield_jax.core.crs import parse_crs as parse_crs
from tfield_jax.core.errors import InputError
from tfield_jax.core.extras import require
from tfield_jax.core.geodata import LONLAT as LONLAT
from tfield_jax.core.geodata import crs_text as crs_text

_SPELLINGS = {
    "metre": "m",
    "meter": "m",
    "kilometre": "km",
    "kilometer": "km",
    "feet": "ft",
    "foot": "ft",
}


def from_grid_mapping(attributes: Mapping[str, Any], source: str) -> str | None:
    """The system of a CF grid mapping variable."""
    stated = attributes.get("crs_wkt") or attributes.get("spatial_ref")
    if isinstance(stated, str) and stated:
        return stated
    kind = attributes.get("grid_mapping_name")
    if kind is None or kind == "latitude_longitude":
        return kind and LONLAT
    pyproj = require("pyproj", f"The grid mapping of {source}")
    try:
        return crs_text(pyproj.CRS.from_cf(dict(attributes)))
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The grid mapping {kind!r} of {source} cannot be read ({error}). Add its WKT as the "
            "attribute crs_wkt."
        ) from error


def serves(crs: str, points: np.ndarray, source: str, margin: float = 10) -> bool:
    """Whether the box of some points comes within so many degrees of the area a system is for."""
    area, degrees = parse_crs(crs).area_of_use, reproject(points, source, LONLAT)
    if area is None or np.isnan(degrees).any():
        return True
    half = np.array([(area.east - area.west) % 360 or 360, area.north - area.south]) / 2
    offsets = (degrees - [area.west, area.south] - half + 180) % 360 - 180
    reach = half + margin
    return bool(((offsets.min(axis=0) < reach) & (offsets.max(axis=0) > -reach)).all())


def is_lonlat(crs: str | None) -> bool:
    """A rotated pole's degrees are no longitude and latitude."""
    if crs is None or crs == LONLAT:
        return crs == LONLAT
    if not can_read_systems():
        return crs.startswith(("GEOGCS", "GEOGCRS")) and "DERIVINGCONVERSION" not in crs
    return (system := parse_crs(crs)).is_geographic and not system.is_derived


def same_system(first: str | None, second: str | None) -> bool:
    """Whether coordinates carry over. They must be taken to, if either system is unknown."""
    if first is None or second is None or first == second:
        return True
    if not can_read_systems() and is_lonlat(first) and is_lonlat(second):
        return True
    return _are_equal(first, second)


@functools.lru_cache(maxsize=32)
def _are_equal(first: str, second: str) -> bool:
    one, other = parse_crs(first), parse_crs(second)
    return one.equals(other, ignore_axis_order=True) or (one.to_epsg() or 0) == other.to_epsg()


def reproject(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Points (n, 2), east first, in another system. One that it cannot hold becomes missing."""
    moved = np.column_stack(_transformer(source, target).transform(*np.array(points.T, float)))
    return np.where(np.isfinite(moved).all(axis=1, keepdims=True), moved, np.nan)


def reprojected_shapes(shapes: np.ndarray, source: str, target: str) -> np.ndarray:
    """Shapely's shapes likewise. Long edges are cut up first, since they become curves."""
    shapely = require("shapely", "Reprojecting shapes")
    pieces = np.nan_to_num(shapely.length(shapes)) / 200
    fine = shapely.segmentize(shapes, np.where(pieces > 0, pieces, 1))
    return shapely.transform(fine, lambda points: reproject(points, source, target))


@functools.lru_cache(maxsize=32)
def _transformer(source: str, target: str) -> Any:
    systems, pyproj = map(parse_crs, (source, target)), require("pyproj", "Reprojecting")
    try:
        return pyproj.Transformer.from_crs(*systems, always_xy=True)
    except pyproj.exceptions.ProjError as error:
        raise InputError(
            f"There is no way from {label(source)} to {label(target)}. Give both files in one "
            "system."
        ) from error


def in_metres(unit: str | None) -> float | None:
    """The length of a unit such as "km" or "100 m", if it is one."""
    if not (parts := re.fullmatch(r"(\d+\.?\d*)? *([a-z_]+?)s?", (unit or "").strip().lower())):
        return None
    size = METRES.get(_SPELLINGS.get(parts[2], parts[2]))
    return size and size * float(parts[1] or 1)


def stretch_into(crs: str | None, unit: str | None) -> float:
    """The factor that takes lengths in `unit` to the system's own; 1 if either is unknown."""
    given, own = in_metres(unit), in_metres(length_unit(crs)) if in_metres(unit) else None
    return given / own if given and own else 1.0
