"""Points from GeoPandas, through the objects' own methods: the package is never imported."""

from typing import Any

import numpy as np

from tfield_jax.core.errors import InputError, note, row_name, warn
from tfield_jax.core.schema import Schema

LONLAT = "EPSG:4326"
MOST_DEGREES = np.array([540.0, 90.0])  # so that no ocean is cut, longitudes may run to 380


def geometry_of(table: Any) -> Any | None:
    """The shapes of a GeoSeries or a GeoDataFrame, as a GeoSeries. Anything else has none."""
    return getattr(table, "geometry", None) if hasattr(type(table), "to_crs") else None


def crs_of(shapes: Any) -> str | None:
    """Their reference system, if they have one."""
    return None if shapes.crs is None else crs_text(shapes.crs)


def crs_text(system: Any) -> str:
    """A pyproj system as an authority's code if it has one, and otherwise as WKT."""
    code = system.to_authority(min_confidence=90)
    return (":".join(code) if code else system.to_wkt()).replace("OGC:CRS84", LONLAT)


def are_degrees(shapes: Any, lonlat: bool) -> bool:
    """Whether they are longitude and latitude. `lonlat` is what the user said."""
    if shapes.crs is None:
        return lonlat
    if lonlat and not shapes.crs.is_geographic:
        raise InputError(f"x is in {shapes.crs.name}, and not in degrees: leave lonlat off.")
    if shapes.crs.is_geographic and not lonlat:
        note(f"x is in {shapes.crs.name}: longitude and latitude, so distances are in km.")
    return bool(shapes.crs.is_geographic)


def coordinates(shapes: Any) -> np.ndarray:
    """x, y and z for each point, with NaN where it is missing or has no height."""
    absent = np.asarray(shapes.isna() | shapes.is_empty)
    kinds = np.asarray(shapes.geom_type, object)
    if (others := np.flatnonzero(~absent & (kinds != "Point"))).size:
        raise InputError(
            f"x holds a {kinds[others[0]]} in {row_name(others[0])}, where a point is needed. "
            "Take one for each shape, with .centroid or .representative_point()."
        )
    points = np.full((len(shapes), 3), np.nan)
    points[~absent] = shapes[~absent].get_coordinates(include_z=True)
    return points


def as_columns(x: Any, lonlat: bool) -> tuple[Any, bool, str | None]:
    """Points as a plain frame of two coordinates, whether those are degrees, and their system.

    Anything else stays as it is.
    """
    if (shapes := geometry_of(x)) is None:
        return x, lonlat, None
    lonlat = are_degrees(shapes, lonlat)
    names = ["lon", "lat"] if lonlat else ["x", "y"]
    columns = dict(zip(names, coordinates(shapes).T, strict=False))
    return shapes.to_frame("points").assign(**columns)[names], lonlat, crs_of(shapes)


def as_target_columns(x: Any, schema: Schema) -> Any:
    """Points as the coordinates of a model, beside their other columns if it goes by names."""
    present = [name for name in getattr(x, "columns", ()) if isinstance(name, str)]
    has_own = schema.named and not schema.crs and set(schema.coordinates) <= set(present)
    if (shapes := geometry_of(x)) is None or has_own:
        return x
    places = coordinates(in_system(shapes, schema.crs, schema.lonlat))[:, :2]
    own = dict(zip(schema.coordinates, places.T, strict=False))
    return {name: x[name] for name in present} | own if schema.named else places


def in_system(shapes: Any, crs: str | None, lonlat: bool) -> Any:
    """Targets in a model's reference system, as far as both are known."""
    crs = crs or (LONLAT if lonlat else None)
    if shapes.crs is None or (crs and shapes.crs.equals(crs, ignore_axis_order=True)):
        return shapes
    if crs:
        moved = shapes.to_crs(crs)
        note(f"Brought the targets from {shapes.crs.name} into the model's {moved.crs.name}.")
        return moved
    (warn if shapes.crs.is_geographic else note)(
        f"The targets are in {shapes.crs.name}, and the data named no system, so they are taken "
        "to share it. If they do not, name the data's with labelled(crs=...)."
    )
    return shapes
