"""Rasters, through GDAL."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.extras import require
from tfield_jax.core.names import matches
from tfield_jax.io.crs import crs_text, is_lonlat, label, parse_crs
from tfield_jax.io.grids.grid import Block, Grid, Units
from tfield_jax.io.options import ReadOptions
from tfield_jax.io.output import PathLike, atomic, unwritten
from tfield_jax.io.source import Source, reading

_OF_THE_OLD_FILE = (".ovr", ".aux.xml", ".msk")  # overviews, statistics and masks beside a GeoTIFF
# Formats that name other files or web services, which reading a user's data must not open.
_POINTING_ELSEWHERE = {
    *("VRT", "GTI", "DERIVED", "MRF", "MEM", "MAP", "TIL", "PRF", "KMLSUPEROVERLAY", "PDF", "Zarr"),
    *("HTTP", "WMS", "WMTS", "WCS", "OGCAPI", "NGW", "DAAS", "EEDA", "EEDAI", "PLMOSAIC"),
    *("STACIT", "STACTA", "DIMAP", "ECRGTOC", "RPFTOC", "SAFE", "SENTINEL2", "RS2", "RCM", "TSX"),
    *("ISIS2", "ISIS3", "PDS", "PDS4", "ERS", "ILWIS", "NDF", "PCIDSK", "SNODAS"),
}
_CACHE_BYTES = 64 * 2**20  # GDAL would otherwise fill a twentieth of the machine's memory.


@contextmanager
def _opened(source: Source, driver: str | None) -> Iterator[Any]:
    """By that driver, or by any that takes the cells from this file and its own sidecars."""
    rasterio = require("rasterio", source.name)
    with (
        warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES, AAIGRID_DATATYPE="Float64") as gdal,
    ):
        drivers = [driver] if driver else sorted(gdal.drivers().keys() - _POINTING_ELSEWHERE)
        with rasterio.io.DatasetReader(source.path, driver=drivers) as raster:
            yield raster


def is_raster(source: Source) -> bool:
    with suppress(OSError, InputError), _opened(source, None) as raster:
        return raster.count > 0
    return False


def read_raster(source: Source, options: ReadOptions, driver: str | None) -> Grid:
    """A raster's bands as layers, masked where none has a value."""
    with reading(source.name, "raster"), _opened(source, driver) as raster:
        bands = _bands(raster, source.name, options.layer)
        limits.RASTER_VALUES.check(raster.width * raster.height * len(bands), source.name)
        place = raster.transform
        if place.b or place.d or place.is_identity:
            raise InputError(
                f"{source.name} is rotated or has no position. Make it north-up with gdalwarp."
            )
        layers = {name: _band(raster, index) for name, index in bands.items()}
        crs = raster.crs.to_string() if raster.crs else None
        lonlat = is_lonlat(crs)
        return Grid(
            names=("lon", "lat") if lonlat else ("x", "y"),
            axes=(
                place.c + place.a * (np.arange(raster.width) + 0.5),
                place.f + place.e * (np.arange(raster.height) + 0.5),
            ),
            lonlat=lonlat,
            crs=crs,
            mask=np.any([~np.isnan(layer) for layer in layers.values()], axis=0),
            layers=layers,
            units={name: unit for name, i in bands.items() if (unit := raster.units[i - 1])},
            source=source.name,
            options=options,
        ).upright()


def write_geotiff(
    path: PathLike,
    grid: Grid,
    blocks: Iterator[Block],
    units: Units,
    attributes: Mapping[str, str],
) -> None:
    """One named float64 band a result, north up, with NaN for no data."""
    rasterio = require("rasterio", path)
    profile = _profile(rasterio, grid, path)
    _require_room_for_system(rasterio, profile, path)
    first = next(blocks)
    with atomic(path) as temporary, rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES):
        try:
            with rasterio.open(temporary, "w", count=len(first[1]), **profile) as raster:
                raster.descriptions = tuple(first[1])
                raster.units = tuple(units.get(name) or "" for name in first[1])
                raster.update_tags(**attributes)
                for band, results in chain([first], blocks):
                    window = ((band.start, band.stop), (0, raster.width))
                    raster.write(np.stack(list(results.values())), window=window)
            _check_complete(rasterio, temporary)
        except rasterio.errors.RasterioError as error:
            raise unwritten(path, error.__cause__ or error) from error
    for ending in _OF_THE_OLD_FILE:
        with suppress(OSError):
            Path(f"{os.path.realpath(path)}{ending}").unlink()


def _bands(raster: Any, name: str, wanted: str | None) -> dict[str, int]:
    names = list(raster.descriptions)
    if not all(names) or len(set(names)) < len(names):
        names = ["value"] if raster.count == 1 else [f"band{index}" for index in raster.indexes]
    bands = dict(zip(names, raster.indexes, strict=True))
    if wanted is None or raster.count == 1:
        return bands
    chosen = matches(wanted, names) or [band for band in names if str(bands[band]) == wanted]
    if not chosen:
        raise InputError(f"{name} has no band {wanted!r}. Give --layer 1 to {raster.count}.")
    return {chosen[0]: bands[chosen[0]]}


def _band(raster: Any, index: int) -> np.ndarray:
    values = raster.read(index, out_dtype=np.result_type(raster.dtypes[index - 1], np.float32))
    values[raster.read_masks(index) == 0] = np.nan
    scale, offset = raster.scales[index - 1], raster.offsets[index - 1]
    return values if (scale, offset) == (1, 0) else values.astype(float) * scale + offset


def _profile(rasterio: Any, grid: Grid, path: PathLike) -> dict[str, Any]:
    if len(grid.axes) != 2 or grid.steps is None:
        raise InputError(
            f"{path}: a GeoTIFF holds an even two-dimensional grid. Write .nc instead."
        )
    (width, height), (x, y) = grid.steps, grid.axes
    return {
        "driver": "GTiff",
        "width": len(x),
        "height": len(y),
        "dtype": "float64",
        "nodata": np.nan,
        "crs": crs_text(parse_crs(grid.crs)) if grid.crs else None,
        # The transform gives the outer corner of the first cell, not its centre.
        "transform": rasterio.Affine(width, 0, x[0] - width / 2, 0, -height, y[0] + height / 2),
        "interleave": "band",
        "bigtiff": "if_safer",
    }


def _require_room_for_system(rasterio: Any, profile: dict[str, Any], path: PathLike) -> None:
    """GDAL would put a system that the format cannot state in a sidecar, which is soon lost."""
    if profile["crs"] is None:
        return
    with rasterio.Env(GDAL_PAM_ENABLED=False), rasterio.MemoryFile() as trial:
        trial.open(**profile | {"width": 1, "height": 1, "count": 1}).close()
        with trial.open() as written:
            if written.crs is None:
                raise InputError(
                    f"{path}: a GeoTIFF cannot state the system {label(profile['crs'])}. Write .nc "
                    "instead."
                )


def _check_complete(rasterio: Any, path: Path) -> None:
    """GDAL only logs a write that fails as the file closes, so read the file back."""
    with rasterio.open(path, driver="GTiff") as raster:
        rows = max(1, 2**20 // raster.width)
        for start in range(0, raster.height, rows):
            raster.read(window=((start, min(start + rows, raster.height)), (0, raster.width)))
