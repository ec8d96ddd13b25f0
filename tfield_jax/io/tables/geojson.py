"""GeoJSON (RFC 7946), with the `crs` member that older files and GDAL still write."""

import json
import re
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.extras import require
from tfield_jax.io.crs import LONLAT
from tfield_jax.io.decoding import Text
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.source import reading
from tfield_jax.io.tables.features import Features, axis_names, not_a_point
from tfield_jax.io.tables.table import Table


def read_geojson(text: Text, options: ReadOptions) -> Table:
    """One row a feature: its position, then its properties. Points need no library."""
    name = text.source.name
    with reading(name, "GeoJSON file"):
        features, properties, crs = _parsed(text)
        axes = axis_names(list(properties), crs)
        points = [_position(feature, number, name) for number, feature in enumerate(features, 1)]
        columns = {axis: [point[index] for point in points] for index, axis in enumerate(axes)}
        if any(len(point) > 2 for point in points):
            columns["geometry_z"] = [point[2] if len(point) > 2 else None for point in points]
        cells = _frame(columns | properties, len(features))
    return Table(name, cells, options, geometry=axes, crs=crs)


def geojson_features(text: Text, options: ReadOptions) -> Features:
    """Shapes of any kind. GDAL is not given the file, as it would follow a link in its `crs`."""
    name = text.source.name
    shape = require("shapely.geometry", name).shape
    with reading(name, "GeoJSON file"):
        features, properties, crs = _parsed(text)
        shapes = [each.get("geometry") and shape(each["geometry"]) for each in features]
        table = Table(name, _frame(properties, len(features)), options)
    return Features(table, np.array(shapes, object), crs)


def _parsed(text: Text) -> tuple[list[dict[str, Any]], dict[str, list[Any]], str]:
    """The features, their properties by column, and their system."""
    name = text.source.name
    limits.DOCUMENT_BYTES.check(text.source.size, name)
    content = "".join(text.lines())
    limits.POLYGON_VERTICES.check(content.count("],") - content.count("]],"), name)
    document = json.loads(content)
    if isinstance(document, dict) and "coordinates" in document:
        document = {"geometry": document, "crs": document.get("crs")}
    if not isinstance(document, dict) or not {"features", "geometry"} & document.keys():
        raise InputError(f"{name} is JSON, but not a GeoJSON collection of features.")
    features = document.get("features", [document])
    records = [feature.get("properties") or {} for feature in features]
    names = list(dict.fromkeys(key for record in records for key in record))
    limits.TABLE_CELLS.check(len(names) * len(records), name)
    columns = {key: [record.get(key) for record in records] for key in names}
    if "id" not in names and any("id" in feature for feature in features):
        columns = {"id": [feature.get("id") for feature in features]} | columns
    return features, columns, _crs(document)


def _frame(columns: dict[str, list[Any]], rows: int) -> pd.DataFrame:
    cells = pd.DataFrame({key: _column(values) for key, values in columns.items()}, range(rows))
    return cells.set_axis(cells.index + 1)


def _crs(document: dict[str, Any]) -> str:
    name = ((document.get("crs") or {}).get("properties") or {}).get("name", "CRS84")
    if name.endswith("CRS84"):
        return LONLAT
    code = re.search(r"EPSG\b.*?(\d+)$", name, re.IGNORECASE)
    return f"EPSG:{code[1]}" if code else name


def _position(feature: dict[str, Any], number: int, name: str) -> list[Any]:
    geometry = feature.get("geometry") or {}
    kind, position = geometry.get("type", "Point"), geometry.get("coordinates")
    if kind == "MultiPoint" and position and len(position) == 1:
        kind, position = "Point", position[0]
    if kind != "Point":
        raise not_a_point(name, number, kind)
    return position or [None, None]


def _column(values: list[Any]) -> pd.Series:
    if None in values and any(type(value) is int and abs(value) > 2**53 for value in values):
        with suppress(TypeError, ValueError, OverflowError):  # as floats, long ids would round
            return pd.Series(values, dtype="Int64")
    if all(value is None or type(value) in (int, float) for value in values):
        return pd.Series(values, dtype=None if None not in values else float)
    return pd.Series(["" if value is None else str(value).strip() for value in values], dtype=str)
