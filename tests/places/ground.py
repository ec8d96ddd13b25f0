"""A hill near Maastricht, and files of it in any system, order of axes and format."""

import geopandas
import numpy as np
import pandas as pd
import rasterio
import xarray
from pyproj import CRS, Transformer

HOME, PEAK = "EPSG:28992", np.array([181_300.0, 331_200.0])
MIDDLE, REACH = np.array([180_500.0, 331_900.0]), 2000
QUICK = ["--kernel", "gaussian", "--no-average", "--transform", "none", "--no-local-scale", "-q"]
ROTATED = CRS.from_cf(
    {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 39.25,
        "grid_north_pole_longitude": -162.0,
    }
).to_wkt()


def moved(points, source, target):
    return np.column_stack(
        Transformer.from_crs(source, target, always_xy=True).transform(*points.T)
    )


def height(points, crs=HOME):
    return 10 * np.exp(-((moved(points, crs, HOME) - PEAK) ** 2).sum(axis=1) / 2e6)


def samples(crs):
    steps = np.linspace(-REACH, REACH, 8)
    points = MIDDLE + np.reshape(np.meshgrid(steps, steps), (2, -1)).T
    points += np.random.default_rng(0).uniform(-150, 150, points.shape)
    return moved(points, HOME, crs), height(points)


def axes(crs, count=(41, 37)):
    box = moved(MIDDLE + REACH * np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]), HOME, crs)
    return [np.linspace(side.min(), side.max(), n) for side, n in zip(box.T, count, strict=True)]


def names(crs):
    return ["lon", "lat"] if CRS(crs).is_geographic and crs != ROTATED else ["easting", "northing"]


def write_points(path, points, crs, north_first=False, **columns):
    if path.endswith(".csv"):
        order = slice(None, None, -1 if north_first else 1)
        pd.DataFrame(points[:, order], columns=names(crs)[order]).assign(**columns).to_csv(
            path, index=False
        )
        return
    frame = geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(*points.T), crs=crs)
    (frame.to_parquet if path.endswith("parquet") else frame.to_file)(path)


def write_raster(path, crs, values=None, driver="GTiff", **profile):
    x, y = axes(crs)
    width, tall = x[1] - x[0], y[1] - y[0]
    cells = np.reshape(np.meshgrid(x, y[::-1]), (2, -1)).T
    band = (values or height)(cells, crs).reshape(len(y), len(x)).astype("float32")
    place = rasterio.Affine(width, 0, x[0] - width / 2, 0, -tall, y[-1] + tall / 2)
    shape = {"width": len(x), "height": len(y), "count": 1, "dtype": "float32"}
    with rasterio.open(path, "w", driver, crs=crs, transform=place, **shape, **profile) as raster:
        raster.write(band, 1)


def write_netcdf(path, crs, north_first=False, in_km=False):
    system, (x, y) = CRS(crs), axes(crs)
    stated = {axis["axis"]: axis for axis in system.cs_to_cf()}
    if crs == ROTATED:
        stated = {"X": {"standard_name": "grid_longitude"}, "Y": {"standard_name": "grid_latitude"}}
    if in_km and system.is_projected:
        x, y = (axis * system.axis_info[0].unit_conversion_factor / 1000 for axis in (x, y))
        stated = {name: told | {"units": "km"} for name, told in stated.items()}
    ground = ("j", "i"), np.ones((len(y), len(x))), {"grid_mapping": "system"}
    data = xarray.Dataset(
        {"ground": ground, "system": ((), 0, system.to_cf())},
        {"i": ("i", x, stated["X"]), "j": ("j", y, stated["Y"])},
    )
    (data if north_first else data.transpose("i", "j")).to_netcdf(path)


def peak_in(path):
    """Where GDAL or GeoPandas finds the highest median, in the hill's own system."""
    if path.endswith((".tif", ".nc")):
        with rasterio.open(path if path.endswith(".tif") else f"netcdf:{path}:median") as raster:
            band = raster.read(1)
            place = raster.xy(*np.unravel_index(np.nanargmax(band), band.shape))
            return moved(np.array([place]), raster.crs.to_wkt(), HOME)[0]
    frame = (geopandas.read_parquet if "parquet" in path else geopandas.read_file)(path)
    return frame.to_crs(HOME).get_coordinates().to_numpy()[frame["median"].argmax()]
