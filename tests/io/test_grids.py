"""Grids in and out. GDAL and xarray say where a known, asymmetric field has landed."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr

from tfield_jax import InputError, TFieldWarning, io
from tfield_jax.io.grids import grid as grids

DUTCH = io.Coordinates(("x", "y"), crs="EPSG:28992")
DEGREES = io.Coordinates(("lon", "lat"), True, "EPSG:4326")
ASCII = "ncols 3\nnrows 2\nxllcorner 100\nyllcorner 200\ncellsize 10\nNODATA_value -9999\n"
ASCII += "1 2 -9999\n4 5 6.1\n"
CELLS = [[105, 215, 1], [115, 215, 2], [105, 205, 4], [115, 205, 5], [125, 205, 6.1]]

pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")


def height(x, y):
    return x + 1000 * y


def heights(names):
    return lambda cells: {"median": height(*cells.matrix(names).T)}


def cells_of(table, names=("x", "y", "value")):
    return sorted(table.matrix(names).tolist())


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
@pytest.mark.parametrize(
    ("place", "corners"),
    [(DUTCH, [[178000, 329000], [181000, 331000]]), (DEGREES, [[-75, -10], [-69, -2]])],
    ids=["projected", "lonlat"],
)
def test_gdal_finds_each_value_in_its_place(tmp_path, monkeypatch, suffix, place, corners):
    monkeypatch.setattr(grids, "CHUNK_CELLS", 15)
    grid = io.Grid.covering(corners, (7, 5), **vars(place))
    path = tmp_path / f"map{suffix}"
    assert io.write_results(path, grid, heights(place.names), units={"median": "m"}) == 35
    with rasterio.open(path) as raster:
        x, y = np.reshape(raster.xy(*np.indices(raster.shape)), (2, 5, 7))
        np.testing.assert_allclose(raster.read(1), height(x, y), rtol=1e-12)
        np.testing.assert_allclose([[x[-1, 0], y[-1, 0]], [x[0, -1], y[0, -1]]], corners)
        assert (f"EPSG:{raster.crs.to_epsg()}", raster.units) == (place.crs, ("m",))
        assert np.isnan(raster.nodata)
    back = io.read_grid(path)
    np.testing.assert_allclose(back.layers["median"], height(*np.meshgrid(*grid.axes)))


def test_xarray_finds_each_value_in_its_place(tmp_path):
    grid = io.Grid.covering([[170, -10], [-170, 5]], (5, 4), lonlat=True)
    io.write_results(tmp_path / "map.nc", grid, heights(grid.names))
    with xr.open_dataset(tmp_path / "map.nc") as data:
        assert data.lon.values.tolist() == [170, 175, 180, 185, 190]
        assert data["median"].sel(lon=175, lat=-10) == height(175, -10)
        assert (data.lat.units, data.Conventions) == ("degrees_north", "CF-1.8")


def test_a_raster_is_data_at_its_cell_centres(read):
    assert cells_of(read(ASCII)) == sorted(CELLS)
    centred = ASCII.replace("xllcorner 100", "XLLCENTER 105").replace(
        "yllcorner 200", "YLLCENTER 205"
    )
    assert cells_of(read(centred.replace("\n", "\r\n"))) == sorted(CELLS)


@pytest.mark.parametrize("suffix", [".tif", ".nc", ".csv", ".parquet"])
def test_a_target_grid_keeps_its_mask(saved, tmp_path, suffix):
    targets = io.read_targets(saved(ASCII, "mask.asc"), DUTCH)
    assert io.write_results(path := tmp_path / f"map{suffix}", targets, heights("xy")) == 5
    expected = sorted([x, y, height(x, y)] for x, y, _ in CELLS)
    assert cells_of(io.read_table(path), ["x", "y", "median"]) == expected


def test_points_on_a_lattice_make_a_geotiff_and_scattered_ones_do_not(saved, tmp_path):
    text = pd.DataFrame(CELLS[::-1], columns=["x", "y", "v"]).to_csv(index=False)
    io.write_results(path := tmp_path / "a.tif", io.read_targets(saved(text), DUTCH), heights("xy"))
    with rasterio.open(path) as raster:
        assert tuple(raster.bounds) == (100, 200, 130, 220)
        assert np.argwhere(raster.read_masks(1) == 0).tolist() == [[0, 2]]
    with pytest.raises(InputError, match="not the cells of a regular grid"):
        io.write_results(
            path, io.read_targets(saved(text + "107.31,211.7,0"), DUTCH), heights("xy")
        )


def test_a_packed_south_up_geotiff(tmp_path):
    profile = {"width": 3, "height": 2, "count": 1, "dtype": "int16", "nodata": -1}
    place = rasterio.Affine(10, 0, 100, 0, 10, 200)
    with rasterio.open(path := tmp_path / "a.tif", "w", transform=place, **profile) as raster:
        raster.write(np.array([[[30, 40, 51], [0, 10, -1]]]))
        raster.scales, raster.offsets = [0.1], [1]
    np.testing.assert_allclose(cells_of(io.read_table(path)), sorted(CELLS))


@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
@pytest.mark.parametrize("order", [("time", "lat", "lon"), ("lon", "lat", "time")])
def test_netcdf_with_times_packing_and_a_fill_value(tmp_path, form, order):
    axes = {"time": pd.date_range("2001", periods=2), "lat": [0.1, 0.2], "lon": [350.0, 0, 10]}
    values = xr.DataArray(np.arange(12.0).reshape(2, 2, 3), axes, name="pr")
    values = values.where(values != 7).assign_coords(lat=np.float32(axes["lat"]))
    packing = {"pr": {"dtype": "int16", "scale_factor": 0.5, "_FillValue": -1}}
    values.transpose(*order).to_netcdf(path := tmp_path / "a.nc", format=form, encoding=packing)
    second = io.ReadOptions(layer="2001-01-02")
    expected = [[0, 0.2, 10], [10, 0.1, 8], [10, 0.2, 11], [350, 0.1, 6], [350, 0.2, 9]]
    assert cells_of(io.read_table(path, second), ["lon", "lat", "pr"]) == expected
    grid = io.read_grid(path, second)
    np.testing.assert_array_equal(grid.layers["pr"], [[9, 10, 11], [6, np.nan, 8]])
    with pytest.warns(TFieldWarning, match=r"2 steps of 'time'; using the first \(2001-01-01"):
        assert len(io.read_table(path).one_layer()) == 6
    with pytest.raises(InputError, match="--layer 3 does not pick one step"):
        io.read_table(path, io.ReadOptions(layer="3"))


def test_a_raster_gives_each_point_its_cells_value(saved, read):
    points = read("x,y\n101,219\n129,201\n125,215\n99,205\n")
    table = io.with_rasters(points, DUTCH, {"elev": saved(ASCII, "elev.asc")})
    np.testing.assert_array_equal(table.numbers("elev"), [1, 6.1, np.nan, np.nan])


def test_points_in_degrees_are_projected_for_a_model_in_metres(saved, tmp_path):
    amersfoort = '{"geometry": {"type": "Point", "coordinates": [5.387206, 52.155174]}}'
    [chunk] = io.read_targets(saved(amersfoort), DUTCH).chunks()
    np.testing.assert_allclose(chunk.matrix(["x", "y"]), [[155_000, 463_000]], atol=2)


def test_a_grid_in_another_system_keeps_its_cells_and_gains_the_model_s_coordinates(tmp_path):
    grid = io.Grid.covering([[5.38720621, 51], [6, 52.1551744]], (3, 3), lonlat=True)
    io.write_results(path := tmp_path / "a.tif", grid, heights(grid.names))
    targets = io.read_targets(path, DUTCH)
    assert targets.crs == "EPSG:4326"
    np.testing.assert_allclose(
        next(targets.chunks()).matrix(DUTCH.names)[0], [155e3, 463e3], atol=1
    )
