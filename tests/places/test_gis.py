"""Files of shapes, masks, polygons, other rasters and a laboratory's export."""

import struct
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pyarrow
import pytest
import rasterio
import rasterio.shutil
import shapely
import xlsxwriter
from pyarrow import parquet

import tfield_jax as tj
from tests.places import ground
from tests.places.ground import HOME, MIDDLE, PEAK, QUICK
from tfield_jax import io
from tfield_jax.core import limits

BASIN = shapely.Polygon(MIDDLE + np.array([[-1500, -1500], [1800, -1200], [0, 1600]]))
SUMMIT = shapely.Point(PEAK).buffer(700)


def write_polygons(path, shapes, crs="EPSG:4326", **columns):
    frame = geopandas.GeoDataFrame(columns, geometry=shapes, crs=HOME).to_crs(crs)
    (frame.to_parquet if path.endswith("parquet") else frame.to_file)(path)


@pytest.fixture(scope="module")
def hill():
    points, values = ground.samples(HOME)
    return tj.Field(tj.kernels.Matern52(2000.0), 1e-4).condition(points, values).labelled(crs=HOME)


@pytest.mark.parametrize("name", ["b.shp", "b.gpkg", "b.geojson", "b.parquet"])
def test_a_mask_clips_the_map_as_gdal_would(hill, name, run):
    from rasterio.features import geometry_mask

    write_polygons(name, [BASIN.difference(SUMMIT.buffer(-400))])
    tj.save(hill, "model")
    run("predict", "model", "--mask", name, "--cell", "100", "-o", "map.tif", "-q")
    with rasterio.open("map.tif") as raster:
        outside = geometry_mask(
            [BASIN.difference(SUMMIT.buffer(-400))], raster.shape, raster.transform
        )
        assert np.mean(np.isnan(raster.read(1)) != outside) < 0.003
        assert raster.res == (100, 100)
        assert shapely.box(*raster.bounds).covers(BASIN.buffer(-1))


def test_a_mask_clips_points_and_rasters_in_another_system_and_serves_as_targets(hill, run):
    write_polygons("b.gpkg", [BASIN])
    ground.write_raster("dem.tif", "EPSG:32631")
    ground.write_points("p.csv", np.array([MIDDLE, MIDDLE + 1900]), HOME)
    Path("p.csv").write_text(Path("p.csv").read_text().replace("easting,northing", "x,y"))
    tj.save(hill, "model")
    for where in (["--at", "dem.tif", "--mask"], ["--at", "p.csv", "--mask"], ["--at"]):
        run("predict", "model", *where, "b.gpkg", "-o", "out.csv", "-q")
        found = pd.read_csv("out.csv")
        assert shapely.contains_xy(BASIN.buffer(1), found.x, found.y).all()
        assert len(found) == 1 if "p.csv" in where else len(found) > 300


def test_polygons_far_from_the_data_or_of_another_shape_are_refused(hill):
    for shapes, message in [
        (shapely.box(0, 0, 1, 1), "nowhere near"),
        (BASIN.boundary, "a LineString"),
    ]:
        with pytest.raises(tj.InputError, match=message):
            tj.predict_grid(hill, mask=shapes)


def test_means_and_areas_over_polygons_are_the_closed_form_s_and_the_truth_s(hill):
    given = geopandas.GeoDataFrame(
        {"name": ["basin", "summit"]}, geometry=[BASIN, SUMMIT], crs=HOME
    )
    found = tj.predict_polygons(hill, given.to_crs(4326), above=8.5, level=0.9)
    assert found.name.tolist() == ["basin", "summit"]
    np.testing.assert_allclose(found["area"], given.area, 1e-4)
    cells = np.reshape(np.meshgrid(*ground.axes(HOME, (70, 70))), (2, -1)).T
    exact = tj.analysis.area_mean(hill, cells[shapely.contains_xy(SUMMIT, *cells.T)]).interval(0.9)
    assert found["mean"][1] == pytest.approx(np.mean(exact), abs=0.03)
    assert found.mean_upper[1] - found.mean_lower[1] == pytest.approx(np.ptp(exact), 0.15)
    circle = np.pi * 2e6 * np.log(10 / 8.5)
    assert found.area_above_lower[1] < circle < found.area_above_upper[1]


def test_the_command_writes_polygons_with_their_results_and_lonlat_areas_in_km2(run):
    points, values = ground.samples("EPSG:4326")
    tj.save(
        tj.Field(tj.kernels.Matern52(2.0), 1e-4, lonlat=True).condition(points, values), "model"
    )
    write_polygons("zones.gpkg", [BASIN, SUMMIT], HOME, name=["=basin", "summit"])
    run("polygons", "model", "zones.gpkg", "--above", "8.5", "-o", "out.shp", "-q")
    found = geopandas.read_file("out.shp")
    assert (found.crs, found.name.tolist()) == (HOME, ["=basin", "summit"])
    np.testing.assert_allclose(found["area"], found.area / 1e6, 1e-3)
    assert found["mean"][1] == pytest.approx(10 * (1 - np.exp(-0.245)) / 0.245, abs=0.15)
    assert len(set(found.columns)) == 9


def test_a_zipped_shapefile_is_read_and_one_without_its_table_is_refused():
    points, values = ground.samples(HOME)
    ground.write_points("d.shp", points, HOME, h=values)
    with zipfile.ZipFile("d.zip", "w") as archive:
        for part in Path().glob("d.[spd][hrb]?"):
            archive.write(part, f"folder/{part}")
    table = io.read_table("d.zip")
    assert table.crs == HOME
    np.testing.assert_allclose(
        table.matrix(["x", "y", "h"]), np.column_stack([points, values]), atol=1e-9
    )
    Path("d.dbf").unlink()
    with pytest.raises(tj.InputError, match=r"needs its \.dbf"):
        io.read_table("d.shp")


def test_a_geopackage_has_layers_and_limits(monkeypatch, notes):
    points = geopandas.GeoSeries.from_xy([1, 2], [3, 4], crs=HOME)
    points[:1].to_file("two.gpkg", layer="wells")
    points.to_file("two.gpkg", layer="springs")
    assert len(io.read_table("two.gpkg")) == 1
    assert "It also has springs" in notes.text
    assert len(io.read_table("two.gpkg", io.ReadOptions(layer="Springs"))) == 2
    monkeypatch.setattr(limits, "ROWS", limits.Limit(1, "rows", ""))
    with pytest.raises(tj.InputError, match="over the limit"):
        io.read_table("two.gpkg", io.ReadOptions(layer="2"))


@pytest.mark.parametrize(
    ("name", "driver"),
    [
        ("a.grd", "GSAG"),
        ("b.grd", "GS7BG"),
        ("c.img", "HFA"),
        ("d.bil", "EHdr"),
        ("e.rst", "RST"),
        ("f.gpkg", "GPKG"),
    ],
)
def test_other_rasters_are_read_as_the_geotiff_is(name, driver):
    ground.write_raster("hill.tif", HOME)
    if driver == "GS7BG":  # GDAL 3.12 cannot copy a grid that is not square to this format
        ground.write_raster(name, HOME, driver=driver)
    else:
        rasterio.shutil.copy("hill.tif", name, driver=driver)
    found, expected = io.read_grid(name), io.read_grid("hill.tif")
    np.testing.assert_allclose(np.concatenate(found.axes), np.concatenate(expected.axes), atol=1e-3)
    np.testing.assert_allclose(*found.layers.values(), expected.layers["value"], atol=1e-5)


def test_a_file_that_points_at_another_is_not_followed():
    ground.write_raster("hill.tif", HOME)
    rasterio.shutil.copy("hill.tif", "link.vrt", driver="VRT")
    Path("link.img").write_bytes(Path("link.vrt").read_bytes() + b"\0")
    assert rasterio.open("link.img").driver == "VRT"
    with pytest.raises(tj.InputError, match="XML"):
        io.read_grid("link.img")


def test_a_new_geotiff_takes_the_old_one_s_overviews_away():
    grid = io.Grid.covering(np.array([[0, 0], [100.0, 100]]), (64, 64), crs=HOME)
    io.write_results("b.tif", grid, lambda cells: {"median": np.ones(len(cells))})
    with rasterio.Env(TIFF_USE_OVR=True), rasterio.open("b.tif", "r+") as raster:
        raster.build_overviews([4])
    io.write_results("b.tif", grid, lambda cells: {"median": np.full(len(cells), 2.0)})
    with rasterio.open("b.tif") as raster:
        assert raster.read(1, out_shape=(16, 16)).mean() == 2


def test_geoparquet_stays_geoparquet_and_long_ids_stay_whole():
    wkb = [struct.pack("<BIdd", 1, 1, x, 2.0) for x in (1.0, 2.0, 4.0)]
    ids = [9007199254740993, None, 617700169958293503]
    geo = '{"primary_column": "shape", "columns": {"shape": {"encoding": "WKB"}}}'
    parquet.write_table(
        pyarrow.table({"id": ids, "shape": wkb}).replace_schema_metadata({"geo": geo}), "at.parquet"
    )
    targets = io.read_targets("at.parquet", io.Coordinates(("lon", "lat"), True, "EPSG:4326"))
    for name in ("out.parquet", "out.csv"):
        io.write_results(name, targets, lambda table: {"median": table.numbers("lon")})
    assert parquet.read_table("out.parquet")["id"].to_pylist() == ids
    assert "9007199254740993" in Path("out.csv").read_text()
    assert geopandas.read_parquet("out.parquet").geometry.x.tolist() == [1, 2, 4]


def test_a_formula_with_a_placeholder_for_its_result_is_no_zero():
    with xlsxwriter.Workbook("a.xlsx") as book:
        book.add_worksheet().write_column(0, 0, ["z", 5, "=3*4", 0])
        book.worksheets()[0].write_column(0, 1, ["x", 1, 2, 3])
    with pytest.warns(tj.TFieldWarning, match="never computed"):
        np.testing.assert_array_equal(io.read_table("a.xlsx").numbers("z"), [5, np.nan, 0])


@pytest.fixture
def export():
    """Two dates and two constituents at 64 wells, with mixed units and detection limits."""
    points, values = ground.samples(HOME)
    wells = [f"W{number:02}" for number in range(len(values))]
    pd.DataFrame({"Well": wells, "X": points[:, 0], "Y": points[:, 1]})[::-1].to_csv(
        "wells.csv", index=False
    )
    micro = np.arange(len(values)) % 3 == 0
    results = [
        f"ND<{0.5 * k:g}" if v < 0.5 else f"{v * k:.5g}"
        for v, k in zip(values, 1 + 999 * micro, strict=True)
    ]
    wanted = pd.DataFrame(
        {"Well": wells, "Analyte": "Zinc", "SampleDate": 45292, "Result": results}
    )
    wanted["Units"] = np.where(micro, "µg/l", "mg/L")
    others = [
        wanted.assign(SampleDate=45323, Result="7"),
        wanted.assign(Analyte="Level", Units="m", Result="1"),
    ]
    pd.concat([*others, wanted]).to_csv("lab.csv", index=False)
    return ["fit", "lab.csv", "--sites", "wells.csv", "--value", "Result"], points, values


def test_a_laboratory_export_gives_one_constituent_on_one_date_in_one_unit(export, run):
    command, points, values = export
    run(
        *command,
        "--where",
        "analyte=zinc",
        "--where",
        "SampleDate=2024-01-01",
        *QUICK,
        "-o",
        "model",
    )
    posterior = tj.load("model")
    np.testing.assert_allclose(posterior.x, points)
    np.testing.assert_allclose(posterior.y, np.maximum(values, 0.5), 1e-4)
    np.testing.assert_array_equal(posterior.data.readings.censored, values < 0.5)
    assert posterior.schema.units == "mg/L"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ([], "2 constituents"),
        (["--where", "Analyte=Zink"], "Did you mean 'Zinc'"),
        (["--where", "SampleDate=2024-03-01..2024-04-01"], "2024-01-01"),
        (["--where", "Analyte"], "takes a name and its value"),
    ],
)
def test_rows_that_cannot_be_one_field_are_refused(export, flags, message, tfield):
    assert tfield(*export[0], *flags).refuses(message)


@pytest.mark.slow
def test_the_raw_gis_and_laboratory_files_are_mapped(shared, run):
    raw = shared / "data" / "raw"
    stations = geopandas.read_file(raw / "air_pollution.gpkg")
    geopandas.GeoSeries([stations.union_all().convex_hull], crs=stations.crs).to_crs(4326).to_file(
        "land.shp"
    )
    run(
        "map",
        raw / "air_pollution.gpkg",
        "--value",
        "PM2.5",
        "--mask",
        "land.shp",
        "--cell",
        "10km",
        "--format",
        "tif",
        "-o",
        "air",
        "-q",
    )
    with rasterio.open("air/predictions.tif") as raster:
        assert (raster.crs.to_epsg(), raster.res) == (2180, (1e4, 1e4))
        assert 0.1 < np.isnan(raster.read(1)).mean() < 0.5
    files = [raw / f"ComprehensiveExample_Well{part}.csv" for part in ("Data", "Coords")]
    chosen = ["--value", "Result", "--where", "Constituent=TPH", "--where", "SampleDate=2009-04-28"]
    run("map", files[0], "--sites", files[1], *chosen, "-o", "lab", "-q")
    assert tj.load("lab/model.tfield").data.readings.censored.any()
    surfer = io.read_grid(raw / "surfdem.grd")
    assert (surfer.shape, np.nanmax(surfer.layers["value"])) == ((253, 376), 4469)
