"""Whatever the files' systems, axes and units, a feature is found where it is."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray

import tfield_jax as tj
from tests.places import ground
from tests.places.ground import HOME, PEAK, QUICK, ROTATED
from tfield_jax import io

FEET = "+proj=utm +zone=31 +datum=WGS84 +units=us-ft"
SYSTEMS = [HOME, "EPSG:4326", "EPSG:4230", "EPSG:32631", "EPSG:3035", "EPSG:31466", FEET]


@pytest.mark.parametrize(
    "seed", [*range(8), *(pytest.param(s, marks=pytest.mark.slow) for s in range(8, 32))]
)
def test_a_hill_is_where_it_is(seed, run):
    random = np.random.default_rng(seed)

    def pick(*choices):
        return choices[random.integers(len(choices))]

    crs, north_first = pick(*SYSTEMS), pick(False, True)
    data = "data" + pick(".csv", ".csv", ".gpkg", ".shp", ".parquet")
    points, values = ground.samples(crs)
    ground.write_points(data, points, crs, north_first, h=values)
    order = ground.names(crs)[:: -1 if north_first else 1]
    told = ["--coords", ",".join(order), "--crs", crs] if data.endswith(".csv") else []
    run("fit", data, "--value", "h", *told, *QUICK, "-o", "model")

    form, theirs = pick("own", "at.tif", "at.nc", "at.nc", "at.gpkg"), pick(*SYSTEMS)
    theirs = pick(theirs, theirs, ROTATED) if form == "at.nc" else theirs
    if form == "at.tif":
        ground.write_raster(form, theirs)
    elif form == "at.nc":
        ground.write_netcdf(form, theirs, pick(False, True), pick(False, True))
    elif form == "at.gpkg":
        ground.write_points(form, np.reshape(np.meshgrid(*ground.axes(theirs)), (2, -1)).T, theirs)
    shapes = (".gpkg", ".shp", ".geojson", ".geoparquet")
    rasters = (".nc",) if theirs == ROTATED else (".tif", ".nc")
    output = "map" + pick(*shapes, *rasters * 3 * (form != "at.gpkg"))
    run(
        "predict",
        "model",
        *(["--grid", "40"] if form == "own" else ["--at", form]),
        "-o",
        output,
        "-q",
    )
    assert np.linalg.norm(ground.peak_in(output) - PEAK) < 100


@pytest.fixture(scope="module")
def north_first():
    points, values = ground.samples(HOME)
    frame = pd.DataFrame({"northing": points[:, 1], "easting": points[:, 0]})
    return tj.Field(tj.kernels.Gaussian(1000.0), 1e-6).condition(frame, values).labelled(crs=HOME)


def test_a_model_whose_first_coordinate_is_north_has_an_upright_map(north_first):
    median = tj.predict_grid(north_first, (41, 37))["median"]
    top = median[median.argmax(...)]
    assert median.sizes == {"northing": 37, "easting": 41}
    assert np.hypot(top.easting - PEAK[0], top.northing - PEAK[1]) < 100


def test_a_raster_is_read_east_first_and_in_its_own_system():
    ground.write_raster("hill.tif", "EPSG:32631")
    table = io.Table("t", pd.DataFrame({"y": [PEAK[1]], "x": [PEAK[0]]}))
    found = io.with_rasters(table, io.Coordinates(("y", "x"), crs=HOME), {"hill": "hill.tif"})
    assert found.numbers("hill") == pytest.approx(10, abs=0.05)


def test_axes_and_meshes_are_grids(north_first):
    x, y = ground.axes(HOME, (5, 4))
    expected = north_first.predict(np.reshape(np.meshgrid(x, y[::-1])[::-1], (2, -1)).T).median
    for grid in [
        (y, x),
        {"easting": x, "northing": y},
        np.meshgrid(y, x),
        np.meshgrid(y, x, indexing="ij"),
    ]:
        np.testing.assert_allclose(
            tj.predict_grid(north_first, grid)["median"].values.ravel(), expected
        )
    with pytest.raises(tj.InputError, match="rise or fall"):
        tj.predict_grid(north_first, (y, x[[0, 2, 1]]))
    with pytest.raises(tj.InputError, match="one axis for each"):
        tj.predict_grid(north_first, np.ones((5, 2)))


def test_cells_of_a_size_have_their_edges_at_its_multiples(north_first):
    grid = tj.predict_grid(north_first, cell="0.5km")
    assert set(grid.easting.values % 500) == set(grid.northing.values % 500) == {250}
    assert grid.easting[0] - 250 <= north_first.x[:, 1].min() < grid.easting[0] + 250
    assert grid.easting[-1] - 250 < north_first.x[:, 1].max() <= grid.easting[-1] + 250
    for cell, message in [
        (1e5, "does not suit"),
        (1e-4, "over the limit"),
        ("5 acres", "a length"),
    ]:
        with pytest.raises(tj.InputError, match=message):
            tj.predict_grid(north_first, cell=cell)


def test_a_projected_grid_with_no_mapping_is_placed_by_its_own_lon_and_lat(north_first):
    x, y = ground.axes("EPSG:32631", (9, 7))
    cells = np.reshape(np.meshgrid(x, y), (2, -1)).T
    lon, lat = ground.moved(cells, "EPSG:32631", "EPSG:4326").T.reshape(2, 7, 9)
    places = {"x": x / 1e3, "y": y / 1e3, "lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    found = tj.predict_grid(north_first, xarray.Dataset(coords=places)).sortby("y")
    np.testing.assert_allclose(
        found["median"].values.ravel(), ground.height(cells, "EPSG:32631"), atol=0.3
    )
    np.testing.assert_array_equal(found.lon, lon)


@pytest.mark.parametrize(
    ("file", "crs", "flags", "message"),
    [
        ("d.csv", "EPSG:4326", ["--crs", HOME], "are longitude and latitude, but --crs"),
        ("d.csv", HOME, ["--crs", "EPSG:4326"], "is in degrees, but easting, northing"),
        ("d.gpkg", HOME, ["--crs", "EPSG:32631"], "says that it is in 'EPSG:28992'"),
        ("d.gpkg", HOME, ["--lonlat"], "not in degrees"),
    ],
)
def test_a_contradiction_is_refused(file, crs, flags, message, tfield):
    points, values = ground.samples(crs)
    ground.write_points(file, points, crs, h=values)
    assert tfield("fit", file, *flags).refuses(message)


def test_a_grid_on_another_continent_is_refused(north_first):
    lambert = {"standard_parallel": [25.0, 60.0], "longitude_of_central_meridian": -100.0}
    lambert |= {
        "grid_mapping_name": "lambert_conformal_conic",
        "latitude_of_projection_origin": 42.5,
    }
    grid = xarray.Dataset(
        {"system": ((), 0, lambert)}, {"x": [1.8e5, 1.81e5], "y": [3.3e5, 3.31e5]}
    )
    with pytest.raises(tj.InputError, match="another part of the world"):
        tj.predict_grid(north_first, grid)


def test_a_rotated_pole_cannot_go_into_a_geotiff():
    ground.write_netcdf("grid.nc", ROTATED)
    with pytest.raises(tj.InputError, match=r"Write \.nc"):
        io.write_results(
            "map.tif", io.read_grid("grid.nc"), lambda cells: {"a": cells.numbers("i")}
        )


def test_a_frame_with_latitude_first_is_read_by_name():
    points, values = ground.samples("EPSG:4326")
    frame = pd.DataFrame(points, columns=["lon", "lat"])
    field = tj.Field(tj.kernels.Matern32([3.0, 1.0]), lonlat=True)
    with pytest.warns(tj.TFieldWarning, match="taken as lon, lat"):
        swapped = field.condition(frame[["lat", "lon"]], values)
    np.testing.assert_allclose(
        swapped.predict(frame + 1e-3).loc, field.condition(frame, values).predict(frame + 1e-3).loc
    )


def test_geojson_in_metres_is_not_labelled_as_degrees():
    shapes = [
        {"geometry": {"type": "Point", "coordinates": list(p)}} for p in ground.samples(HOME)[0]
    ]
    with open("d.geojson", "w") as file:
        json.dump({"features": shapes}, file)
    assert io.find_coordinates(io.read_table("d.geojson"), lonlat=False).crs is None


def test_longitudes_may_run_past_360():
    x = np.random.default_rng(0).uniform([20, -60], [380, 60], (40, 2))
    field, y = tj.Field(tj.kernels.Matern32(5000.0), lonlat=True), np.sin(np.radians(x[:, 0]))
    usual = np.column_stack([(x[:, 0] + 180) % 360 - 180, x[:, 1]])
    expected = field.condition(usual, y).predict([10, 0]).median
    np.testing.assert_allclose(field.condition(x, y).predict([370, 0]).median, expected)
