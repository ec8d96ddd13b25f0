"""Targets, test sets and masks, in other systems, names and units than the model's."""

import sys
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely

import tfield_jax as tj
from tests.places import ground
from tests.places.ground import HOME, MIDDLE, PEAK
from tfield_jax import io
from tfield_jax.cli.reading import TableFlags
from tfield_jax.core import limits

UTM = "EPSG:32631"
POINTS, VALUES = ground.samples(HOME)
SHAPES = geopandas.GeoSeries.from_xy(*POINTS.T, crs=HOME)
SUMMIT = shapely.Point(PEAK).buffer(700)


def placed(path, names=("x", "y"), crs=HOME):
    return next(io.read_targets(path, io.Coordinates(names, crs=crs)).chunks()).matrix(names)


@pytest.fixture(scope="module")
def hill():
    return tj.Field(tj.kernels.Matern52(2000.0), 1e-4).condition(SHAPES, VALUES)


def test_shapes_go_before_attributes_that_contradict_them():
    there = ground.moved(POINTS, HOME, UTM)
    ground.write_points("utm.gpkg", there, UTM, x=there[:, 0], y=there[:, 1])
    np.testing.assert_allclose(placed("utm.gpkg"), POINTS, atol=0.01)
    ground.write_points("both.gpkg", there, UTM, x=POINTS[:, 0].round(), y=POINTS[:, 1].round())
    np.testing.assert_array_equal(placed("both.gpkg"), POINTS.round())


@pytest.mark.parametrize(
    ("header", "unit"), [("Easting,Northing", 1), ("x_km,y_km", 1000), ("x (ft),y (ft)", 0.3048)]
)
def test_plane_coordinates_go_by_their_role_and_unit(header, unit):
    pd.DataFrame(POINTS / unit, columns=header.split(",")).to_csv("at.csv", index=False)
    np.testing.assert_allclose(placed("at.csv"), POINTS)


def test_a_model_with_no_system_takes_plane_shapes_but_not_degrees_or_a_stated_unit():
    SHAPES.to_file("plane.shp")
    SHAPES.to_crs(4326).to_file("degrees.shp")
    np.testing.assert_allclose(placed("plane.shp", ("east", "north"), None), POINTS)
    with pytest.raises(tj.InputError, match="Fit with --crs"):
        placed("degrees.shp", crs=None)
    Path("km.csv").write_text("x_km,y_km\n1,2\n")
    with pytest.raises(tj.InputError, match="no column 'x'"):
        placed("km.csv", crs=None)


def test_a_test_set_is_reprojected(hill, tfield):
    tj.save(hill, "model")
    for name, crs in [("home.gpkg", HOME), ("utm.gpkg", UTM)]:
        ground.write_points(name, ground.moved(POINTS + 99, HOME, crs), crs, value=VALUES)
    home, utm = (tfield(f"validate model --against {n}.gpkg") for n in ("home", "utm"))
    assert (home.status, home.out) == (0, utm.out)


def test_a_stated_system_is_checked_against_the_numbers():
    def schema(crs, **columns):
        return TableFlags(crs=crs).schema(io.Table("t", pd.DataFrame(columns)))

    assert schema("EPSG:4258", x=[5.7, 5.8], y=[51, 52]).lonlat
    with pytest.raises(tj.InputError, match="look like longitude and latitude"):
        schema(HOME, x=[5.7, 5.8], y=[51, 52])
    with pytest.raises(tj.InputError, match="is in km"):
        schema(HOME, x_km=[180, 181], y_km=[330, 331])
    with pytest.warns(tj.TFieldWarning, match="far from the area"):
        schema(HOME, x=[691e3, 692e3], y=[5648e3, 5649e3])


def test_geojson_in_metres_takes_a_stated_system():
    points = ",".join(f'{{"geometry": {shapely.to_geojson(point)}}}' for point in SHAPES)
    Path("d.geojson").write_text(f'{{"features": [{points}]}}')
    found = TableFlags(crs=HOME).schema(io.read_table("d.geojson"))
    assert (found.crs, found.lonlat) == (HOME, False)
    np.testing.assert_allclose(placed("d.geojson"), POINTS)


def test_without_pyproj_a_file_s_own_columns_still_serve(monkeypatch):
    ground.write_points("d.geojson", POINTS / 1e4, "EPSG:4326", x=POINTS[:, 0], y=POINTS[:, 1])
    monkeypatch.setitem(sys.modules, "pyproj", None)
    np.testing.assert_allclose(placed("d.geojson", crs="EPSG:7415"), POINTS)


def test_one_geopackage_holds_the_data_and_its_masks(hill, run):
    far = shapely.Point(MIDDLE).buffer(300)
    for layer, shapes in {"summit": [SUMMIT, None], "far": [far], "wells": SHAPES}.items():
        geopandas.GeoSeries(shapes, crs=HOME).to_file("all.gpkg", layer=layer)
    assert len(io.read_table("all.gpkg")) == len(POINTS)
    tj.save(hill, "model")
    for shape, flags in [(SUMMIT, []), (far, ["--mask-layer", "far"])]:
        run("predict", "model", "--mask", "all.gpkg", *flags, "--cell", "200", "-o", "out.csv")
        assert shapely.intersects_xy(shape, pd.read_csv("out.csv")[["x", "y"]].to_numpy()).all()


def test_the_hull_as_a_mask_and_a_map_as_a_grid(hill):
    first = tj.predict_grid(hill, 30, mask="hull")["median"]
    inside = shapely.intersects_xy(SHAPES.union_all().convex_hull, *np.meshgrid(first.x, first.y))
    np.testing.assert_array_equal(first.notnull(), inside)
    ground.write_raster("dem.tif", UTM)
    there = tj.predict_grid(hill, "dem.tif")["median"]
    np.testing.assert_allclose(tj.predict_grid(hill, there)["median"], there)
    with pytest.raises(tj.InputError, match="not a finite number"):
        tj.predict_grid(hill, mask=shapely.Polygon([(0, 0), (np.inf, 1), (1, 0)]))


@pytest.mark.parametrize("encoding", ["WKB", "geoarrow"])
def test_geoparquet_in_either_encoding(encoding):
    how = {"geometry_encoding": encoding, "write_covering_bbox": True}
    SHAPES.to_frame("geometry").to_parquet("points.parquet", **how)
    geopandas.GeoDataFrame(geometry=[SUMMIT], crs=HOME).to_parquet("area.parquet", **how)
    np.testing.assert_array_equal(io.read_table("points.parquet").cells, POINTS)
    area = io.read.DataFile("area.parquet", io.ReadOptions())
    assert area.holds_polygons
    assert area.polygons().shapes[0].equals(SUMMIT)


@pytest.mark.parametrize("name", ["ids.gpkg", "ids.geojson"])
def test_long_ids_with_a_gap_stay_whole(name):
    ids = pd.array([9007199254740993, None, 617700169958293503], "Int64")
    geopandas.GeoDataFrame({"cell": ids}, geometry=SHAPES[:3]).to_file(name)
    assert io.read_table(name).cells["cell"].tolist() == ids.tolist()


@pytest.mark.parametrize("name", ["m.shp", "m.gpkg", "m.fgb", "m.geojson", "m.parquet"])
def test_too_many_vertices_are_refused_by_the_reader(name, monkeypatch):
    shapes = geopandas.GeoDataFrame(geometry=[SUMMIT.buffer(n) for n in range(50)], crs=HOME)
    (shapes.to_parquet if "parquet" in name else shapes.to_file)(name)
    monkeypatch.setattr(limits, "POLYGON_VERTICES", limits.Limit(900, "vertices", ""))
    with pytest.raises(tj.InputError, match="over the limit of 900"):
        io.read.DataFile(name, io.ReadOptions()).polygons()


def test_a_surfer_grid_is_refused_by_its_header():
    Path("vast.grd").write_text("DSAA\n20000 20000\n0 1\n0 1\n0 1\n1 2 3\n")
    with pytest.raises(tj.InputError, match="over the limit"):
        io.read_grid("vast.grd")


@pytest.mark.parametrize(
    ("name", "library"),
    [
        ("a.gpkg", "pyogrio"),
        ("a.shp", "pyogrio"),
        ("a.parquet", "shapely"),
        ("a.grd", "rasterio"),
        ("a.img", "rasterio"),
    ],
)
def test_without_a_library_the_message_names_the_extra(name, library, monkeypatch):
    if library == "rasterio":
        ground.write_raster(name, HOME, driver="GS7BG" if "grd" in name else "HFA")
    else:
        ground.write_points(name, POINTS, HOME)
    monkeypatch.setitem(sys.modules, library, None)
    with pytest.raises(tj.InputError, match=rf"{library}.*tfield-jax\[files\]"):
        io.read_table(name)


def gauges():
    maxima = 20 + VALUES[:8] + np.random.default_rng(0).normal(size=(6, 8))
    model = tj.WishartField(tj.kernels.Exponential(2.0), transform=None)
    return model.condition(SHAPES[:8].to_crs(4326), maxima), {}


def survey():
    model = tj.KnotField(tj.kernels.Gaussian(1.5), knots=8)
    return model.condition(SHAPES.to_crs(4326), VALUES, time=np.arange(64) % 2), {"time": 1}


@pytest.mark.parametrize("make", [gauges, survey])
def test_the_other_models_take_geopandas_points_and_polygons(make):
    posterior, when = make()
    tj.save(posterior, "model")
    assert tj.load("model").schema == posterior.schema
    assert (posterior.schema.lonlat, posterior.schema.crs) == (True, "EPSG:4326")
    expected = posterior.predict(ground.moved(POINTS, HOME, "EPSG:4326"), **when).median
    for targets in (SHAPES, geopandas.GeoDataFrame({"lon": VALUES}, geometry=SHAPES)):
        np.testing.assert_allclose(posterior.predict(targets, **when).median, expected)
    plot = tj.predict_polygons(posterior, SHAPES[40:41].buffer(20), draws=200, **when).iloc[0]
    assert plot["area"] == pytest.approx(np.pi * 0.02**2, 0.01)
    assert plot.mean_lower < expected[40] < plot.mean_upper
