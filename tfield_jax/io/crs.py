"""Coordinate reference systems, held as text. Only an unusual one needs rasterio to read it."""

import re
from importlib.util import find_spec
from typing import Any

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.io.extras import require

LONLAT = "EPSG:4326"


def parse_crs(crs: str) -> Any:
    """The rasterio CRS for an authority code, WKT or a PROJ string."""
    rasterio = require("rasterio", f"The reference system {label(crs)}")
    try:
        # GDAL would open any other text as a file name or an address, and files supply this text.
        with rasterio.Env():
            if code := re.fullmatch(r"(?:([A-Za-z]+):)?(\d+)", crs):
                return rasterio.CRS.from_authority((code[1] or "EPSG").upper(), code[2])
            if crs.startswith("+proj="):
                return rasterio.CRS.from_proj4(crs)
            return rasterio.CRS.from_wkt(crs)
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{label(crs)} is not a known reference system. Give a code such as EPSG:28992."
        ) from error


def label(crs: str) -> str:
    """A short name for messages."""
    named = re.match(r'\w+\["([^"]+)"', crs)
    return repr(named[1] if named else crs[:60])


def is_lonlat(crs: str | None) -> bool:
    if crs is None:
        return False
    if crs == LONLAT or crs.startswith(("GEOGCS", "GEOGCRS")):
        return True
    return bool(find_spec("rasterio")) and parse_crs(crs).is_geographic


def same_system(first: str | None, second: str | None) -> bool:
    """Whether coordinates carry over. Lon/lat datums differ by too little to matter here."""
    if first is None or second is None or first == second:
        return True
    if is_lonlat(first) or is_lonlat(second):
        return is_lonlat(first) and is_lonlat(second)
    one, other = parse_crs(first), parse_crs(second)
    return one == other or (one.to_epsg() or "unknown") == other.to_epsg()


def reproject(points: np.ndarray, source: str, target: str) -> np.ndarray:
    """Points (n, 2) in another system; a missing point stays missing."""
    warp = require("rasterio.warp", "Changing the reference system")
    known = np.isfinite(points).all(axis=1)
    moved = np.full(points.shape, np.nan)
    moved[known] = np.transpose(
        warp.transform(parse_crs(source), parse_crs(target), *points[known].T)
    )
    return moved
