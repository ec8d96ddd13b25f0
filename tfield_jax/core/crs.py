"""Reading a coordinate reference system's text, for its name and its unit of length."""

import functools
import re
from importlib.util import find_spec
from typing import Any

from tfield_jax.core.errors import InputError
from tfield_jax.core.extras import require

METRES = {"m": 1.0, "km": 1000.0, "cm": 0.01, "ft": 0.3048, "us_survey_foot": 1200 / 3937}


@functools.lru_cache(maxsize=32)
def parse_crs(crs: str) -> Any:
    """The horizontal part of the system that an authority's code, WKT or a PROJ string names."""
    pyproj = require("pyproj", f"The reference system {label(crs)}")
    try:
        # PROJ would take any other text for a name, and guess. Files supply this text.
        if code := re.fullmatch(r"(?:([A-Za-z]+):)?(\d+|CRS84)", crs):
            system = pyproj.CRS.from_authority((code[1] or "EPSG").upper(), code[2])
        else:
            system = (pyproj.CRS.from_proj4 if crs.startswith("+proj=") else pyproj.CRS.from_wkt)(
                crs
            )
        return (system.sub_crs_list or [system])[0].to_2d()
    except pyproj.exceptions.CRSError as error:
        raise InputError(
            f"{label(crs)} is not a known reference system. Give a code such as EPSG:28992."
        ) from error


def can_read_systems() -> bool:
    return find_spec("pyproj") is not None


def label(crs: str) -> str:
    """A short name for messages."""
    named = re.match(r'\w+\["([^"]+)"', crs)
    if (
        named
        and named[1] in ("undefined", "unknown")
        and (how := re.search(r'METHOD\["([^"]+)"', crs))
    ):
        return repr(how[1])
    return repr(named[1] if named else crs[:60])


def length_unit(crs: str | None) -> str | None:
    """Of a projected system, as CF spells it."""
    if crs is None or not can_read_systems() or not parse_crs(crs).is_projected:
        return None
    metres = parse_crs(crs).axis_info[0].unit_conversion_factor
    return next((u for u, size in METRES.items() if abs(size / metres - 1) < 1e-9), f"{metres} m")
