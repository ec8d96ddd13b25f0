"""What the CF conventions ask us to say of results: their axes, and their reference system."""

import math
import warnings
from typing import Any

from tfield_jax.core.names import key, split_unit
from tfield_jax.io.crs import LONLAT, can_read_systems, is_lonlat, length_unit, parse_crs

GLOBAL = {
    "Conventions": "CF-1.8",
    "source": "tfield-jax",
    "title": "Results of tfield-jax",
    "history": "Written by tfield-jax",
}
_WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
_UPWARD = {"depth": "down", "height": "up", "altitude": "up"}


def grid_mapping(crs: str) -> dict[str, Any]:
    """The attributes of a grid mapping. A projection that CF has no name for has WKT alone."""
    if crs == LONLAT:
        return {"grid_mapping_name": "latitude_longitude", "crs_wkt": _WGS84}
    system = parse_crs(crs)
    with warnings.catch_warnings(action="ignore"):  # of parameters that only the WKT can hold
        mapping = system.to_cf()
    mapping = _near_equivalent(system) | mapping
    if mapping.get("grid_mapping_name") == "polar_stereographic":
        pole = math.copysign(90, mapping.get("standard_parallel", 1))
        mapping.setdefault("latitude_of_projection_origin", pole)
    if "azimuth_of_central_line" in mapping:  # as some programs spell it
        mapping["azimuth"] = mapping["azimuth_of_central_line"]
    return mapping


def _near_equivalent(system: Any) -> dict[str, Any]:
    """CF's form of two common projections that pyproj leaves unnamed."""
    projection = system.coordinate_operation
    method = projection.method_name if projection else None
    origin = [f"{name}_of_projection_origin" for name in ("latitude", "longitude")]
    shift = ["false_easting", "false_northing"]
    if method == "Oblique Stereographic":  # CF has only the direct form. The WKT says which it is.
        names = [*origin, "scale_factor_at_projection_origin", *shift]
        own = system.geodetic_crs.to_cf() | {"grid_mapping_name": "stereographic"}
    elif method == "Popular Visualisation Pseudo Mercator":
        names = ["standard_parallel", origin[1], *shift]
        own = {"grid_mapping_name": "mercator", "earth_radius": system.ellipsoid.semi_major_metre}
    else:
        return {}
    return own | dict(zip(names, (each.value for each in projection.params), strict=True))


def needs_lonlat(crs: str) -> bool:
    """Whether programs need each cell's longitude and latitude, to place a grid in this system."""
    return grid_mapping(crs).get("grid_mapping_name") in (None, "rotated_latitude_longitude")


def horizontal_axis(
    axis: int, lonlat: bool, crs: str | None, unit: str | None = None
) -> dict[str, str]:
    """Of the eastward (0) or the northward (1) coordinate."""
    angle, side = ("longitude", "latitude")[axis], ("east", "north")[axis]
    if lonlat:
        return {"standard_name": angle, "units": f"degrees_{side}"}
    if crs and can_read_systems() and parse_crs(crs).is_geographic and not is_lonlat(crs):
        return {"standard_name": f"grid_{angle}", "units": "degrees"}
    units = {"units": unit} if (unit := length_unit(crs) or unit) else {}
    return {"standard_name": f"projection_{'xy'[axis]}_coordinate"} | units


def further_axis(name: str, unit: str | None) -> dict[str, str]:
    """Of a time, a depth or any other coordinate that is not horizontal."""
    if unit and " since " in unit:
        return {"axis": "T", "standard_name": "time", "units": unit, "calendar": "standard"}
    if not unit:
        return {}
    if (plain := key(split_unit(name)[0]).removesuffix(unit)) in _UPWARD:
        return {"axis": "Z", "standard_name": plain, "positive": _UPWARD[plain], "units": unit}
    return {"units": unit}
