"""Tables with a shape for each row, as GIS programs open them."""

import os
import tempfile
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.extras import require
from tfield_jax.io.crs import LONLAT, crs_text, parse_crs, reprojected_shapes, same_system
from tfield_jax.io.output import PathLike, atomic, check_output, unwritten
from tfield_jax.io.tables.parquet import write_parquet

Part = tuple[pd.DataFrame, np.ndarray]  # rows, and their shapely shapes

_DRIVERS = {".gpkg": "GPKG", ".geojson": "GeoJSON", ".shp": "ESRI Shapefile"}
_OF_A_SHAPEFILE = (".dbf", ".shx", ".prj", ".cpg", ".qix", ".sbn", ".sbx")
_LONGEST_FIELD = 10  # bytes in a Shapefile's column name


def write_features(path: PathLike, parts: Iterable[Part], crs: str | None) -> int:
    """Write the parts in the format of the path's extension, and return the number of rows."""
    shapely, suffix, rows = require("shapely", path), Path(path).suffix.lower(), 0
    if suffix == ".geojson" and crs is None:
        raise InputError(
            f"{path}: GeoJSON is in longitude and latitude, and these coordinates name no system "
            "to convert from. Fit with --crs, or write .gpkg."
        )
    written = LONLAT if suffix == ".geojson" else crs

    def encoded() -> Iterable[tuple[pd.DataFrame, np.ndarray]]:
        nonlocal rows
        for frame, shapes in parts:
            rows += len(frame)
            if not same_system(crs, written):
                shapes = reprojected_shapes(shapes, str(crs), LONLAT)
            yield frame, shapely.to_wkb(shapes)

    if suffix not in _DRIVERS:
        system = None if crs is None else parse_crs(crs).to_json_dict()
        column: dict[str, Any] = {"encoding": "WKB", "geometry_types": [], "crs": system}
        geo = {"version": "1.1.0", "primary_column": "geometry", "columns": {"geometry": column}}
        write_parquet(path, (frame.assign(geometry=wkb) for frame, wkb in encoded()), geo)
        return rows
    # GDAL names a layer after its file, and a Shapefile is several.
    target = Path(os.path.realpath(os.path.expanduser(path)))
    with (
        atomic(path) as temporary,
        tempfile.TemporaryDirectory(dir=temporary.parent, prefix=".partial-") as folder,
    ):
        draft = Path(folder, target.stem + suffix)
        for number, (frame, wkb) in enumerate(encoded()):
            _append(path, draft, frame, wkb, written and _for_gdal(written), number)
        if suffix == ".shp":
            _replace_sidecars(draft, target)
        draft.replace(temporary)
    return rows


def _for_gdal(crs: str) -> str:
    """Without an id, GDAL guesses one for a GeoPackage, and takes UTM in feet for UTM in metres."""
    system = parse_crs(crs)
    if system.to_authority(min_confidence=90) is None:
        unlisted = {"id": {"authority": "NONE", "code": 100_000}}
        return str(system.from_json_dict(system.to_json_dict() | unlisted).to_wkt())
    return crs_text(system)


def _append(
    path: PathLike, draft: Path, frame: pd.DataFrame, wkb: np.ndarray, crs: str | None, number: int
) -> None:
    pyogrio, shapely = require("pyogrio", path), require("shapely", path)
    names = _field_names(list(frame.columns), draft.suffix, say=number == 0)
    are_points = (shapely.get_type_id(shapely.from_wkb(wkb[:100])) <= 0).all()
    try:
        with warnings.catch_warnings(action="ignore"):
            pyogrio.raw.write(
                str(draft),
                wkb,
                [_storable(column, draft.suffix) for _, column in frame.items()],
                names,
                field_mask=[column.isna().to_numpy() for _, column in frame.items()],
                driver=_DRIVERS[draft.suffix],
                geometry_type="Point" if are_points else "MultiPolygon",
                promote_to_multi=not are_points,
                crs=crs,
                append=number > 0,
            )
    except (pyogrio.errors.DataSourceError, pyogrio.errors.DataLayerError) as error:
        raise unwritten(path, error) from error


def _storable(column: pd.Series, suffix: str) -> Any:
    if column.dtype.kind in "iub":
        return column.to_numpy(dtype=bool if column.dtype.kind == "b" else np.int64, na_value=0)
    if column.dtype.kind == "f":
        return column.to_numpy(dtype=float, na_value=np.nan)
    if isinstance(column.dtype, np.dtype) and column.dtype.kind == "M" and suffix != ".shp":
        return column.to_numpy("M8[ms]")
    return column.astype(str).to_numpy(dtype=object)


def _field_names(names: list[str], suffix: str, *, say: bool) -> list[str]:
    """These formats ignore case, a Shapefile's names are short, and a GeoPackage keeps two."""
    taken, fields = {"fid", "geom"} if suffix == ".gpkg" else set(), []
    for name in names:
        count, longest = 0, _LONGEST_FIELD if suffix == ".shp" else None
        while True:
            ending = f"_{count}" if count else ""
            field = (
                name.encode()[: longest and longest - len(ending)].decode(errors="ignore") + ending
            )
            if field.lower() not in taken:
                break
            count += 1
        taken.add(field.lower())
        fields.append(field)
    if say and (changed := [f"{a} as {b}" for a, b in zip(names, fields, strict=True) if a != b]):
        note(f"A {suffix} file cannot take every column's name, so it has {listing(changed, 20)}.")
    return fields


def _replace_sidecars(draft: Path, target: Path) -> None:
    for ending in _OF_A_SHAPEFILE:
        check_output(target.with_suffix(ending))
    for ending in _OF_A_SHAPEFILE:
        if (made := draft.with_suffix(ending)).exists():
            made.replace(target.with_suffix(ending))
        else:
            target.with_suffix(ending).unlink(missing_ok=True)
