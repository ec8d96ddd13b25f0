"""Column names: what counts as the same name, and the unit or the role that a name carries."""

import re
import unicodedata
from collections.abc import Iterable, Sequence

_BRACKETED = re.compile(r"(.+?) ?[(\[]([^()\[\]]*)[)\]]")
_ANGULAR = r"(?:decimal|dec|site|station|geometry)?(?:{})(?:dd|deg|degrees|wgs84|[en])?"
_PLANAR = r"(?:utm|coord|coords|point|pos|geometry)?(?:{})(?:m|km|ft|utm|coord|coordinate|loc\w*)?"
_ROLES = {
    "longitude": re.compile(_ANGULAR.format("lon|long|lng|longitude|longitud")),
    "latitude": re.compile(_ANGULAR.format("lat|latitude|latitud")),
    "x": re.compile(_PLANAR.format("x|east|easting|eastings|rechtswert")),
    "y": re.compile(_PLANAR.format("y|north|northing|northings|hochwert")),
}


def key(name: str) -> str:
    """A name without case, accents, spaces or punctuation."""
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def split_unit(name: str) -> tuple[str, str | None]:
    """ "Rain (mm)" is the name "Rain" with the unit "mm"."""
    match = _BRACKETED.fullmatch(name)
    return (match[1], match[2].strip() or None) if match else (name, None)


def matches(name: str, columns: Sequence[str]) -> list[str]:
    """The columns that `name` could mean, under the strictest rule that finds any."""
    if name in columns:
        return [name]
    for fold in (lambda text: text.strip().casefold(), key, lambda text: key(split_unit(text)[0])):
        if fold(name) and (found := [c for c in columns if fold(c) == fold(name)]):
            return found
    return []


def role(name: str) -> str | None:
    """What a column's name says it is: "longitude", "latitude", "x", "y" or nothing."""
    plain = key(split_unit(name)[0])
    return next((role for role, pattern in _ROLES.items() if pattern.fullmatch(plain)), None)


def recognise(columns: Sequence[str], usual: Iterable[str]) -> str | None:
    """The column that bears the earliest of the `usual` names, given as keys."""
    keys = {key(split_unit(column)[0]): column for column in reversed(columns)}
    return next((keys[name] for name in usual if name in keys), None)


SITE_NAMES = (
    *("site", "siteid", "siteno", "station", "stationid", "climateid", "stn", "stnid", "gauge"),
    *("gaugeid", "gage", "id", "code", "sitename", "stationname", "location", "name"),
)
YEAR_NAMES = ("year", "wateryear", "yr", "wy")
DATE_NAMES = ("date", "datetime", "datum")
TIME_NAMES = (*DATE_NAMES, "time", "timestamp", *YEAR_NAMES)
