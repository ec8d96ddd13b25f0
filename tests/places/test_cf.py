"""NetCDF as the CF conventions describe it, with netCDF4 as the oracle for gaps."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray

from tfield_jax import InputError, TFieldWarning, io

PLACE = {"lat": [10.0, 11], "lon": [10.0, 11]}


@pytest.mark.parametrize(
    ("kind", "attributes", "stored"),
    [
        ("i2", {"scale_factor": 0.01, "valid_range": np.int16([0, 10000])}, [0, 10000, 10001, -1]),
        (
            "i2",
            {"scale_factor": np.float32(0.001), "add_offset": np.float32(20)},
            [1, 2, -32766, -32767],
        ),
        ("f4", {"valid_min": np.float32(0.1)}, [0.1, 0.09, 5, 9.969209968386869e36]),
        ("i4", {"valid_max": np.int32(7)}, [7, 8, -2147483647, 0]),
    ],
)
@pytest.mark.parametrize("form", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_gaps_are_netcdf4_s(kind, attributes, stored, form):
    with netCDF4.Dataset("a.nc", "w", format=form) as file:
        for name, axis in PLACE.items():
            file.createDimension(name, 2)
            file.createVariable(name, "f8", name)[:] = axis
        variable = file.createVariable("t", kind, tuple(PLACE))
        variable.setncatts(attributes)
        variable.set_auto_maskandscale(False)
        variable[:] = np.reshape(stored, (2, 2))
    with netCDF4.Dataset("a.nc") as file:
        expected = file["t"][:]
    np.testing.assert_allclose(io.read_table("a.nc").numbers("t"), expected.compressed(), 1e-6)
    np.testing.assert_array_equal(io.read_grid("a.nc").mask[::-1], ~expected.mask)


def test_a_layer_goes_by_value_and_no_depths_are_pooled():
    depth, time = np.arange(0, 120, 10), pd.date_range("2020-01-01", periods=2)
    values = depth[:, None, None] + np.arange(2)[:, None, None, None] / 2 + np.zeros((2, 2))
    cube = xarray.Dataset(
        {"t": (("time", "depth", *PLACE), values)}, {"time": time, "depth": depth, **PLACE}
    )
    cube.to_netcdf("c.nc")

    def read(layer):
        return io.read_table("c.nc", io.ReadOptions(layer=layer))

    assert set(read("2020-01-02,10").numbers("t")) == {10.5}
    assert set(read("depth=3,time=1").numbers("t")) == {20}
    with pytest.warns(TFieldWarning, match="12 steps of 'depth'"):
        assert set(read("2").one_layer().numbers("t")) == {0.5}
    assert len(read("2").one_layer(keep=["depth"])) == 48
    for layer in ("depth=15", "level=10", "2020-01"):
        with pytest.raises(InputError, match="--layer"):
            read(layer)


@pytest.mark.parametrize(
    ("per_year", "stated"),
    [
        (12, {"units": "months since 1990-01-01"}),
        (12, {"units": "months since 1990-1", "calendar": "360_day"}),
        (1, {"units": "years since 1990"}),
        (360, {"units": "days since 1990-01-01", "calendar": "360_day"}),
        (365, {"units": "days since 1990-01-01", "calendar": "noleap"}),
    ],
)
def test_every_calendar_gives_each_year_its_own_maximum(per_year, stated):
    rain = np.random.default_rng(0).gamma(2, 5, (3 * per_year, 2, 2))
    time = "time", np.arange(3 * per_year), stated
    xarray.Dataset({"rain": (("time", *PLACE), rain)}, {"time": time, **PLACE}).to_netcdf("r.nc")
    maxima = io.read_maxima(io.read_table("r.nc"))
    assert maxima.years.tolist() == [1990, 1991, 1992]
    np.testing.assert_array_equal(maxima.values, rain.reshape(3, per_year, 4).max(axis=1))


@pytest.mark.parametrize(
    ("links", "lon"),
    [
        (("station", [1, 3], {"sample_dimension": "obs"}), [5, 6, 6, 6]),
        (("obs", [1, 0, 0, 1], {"instance_dimension": "station"}), [6, 5, 5, 6]),
    ],
)
def test_ragged_series_keep_their_stations(links, lon):
    places = {"lon": ("station", [5.0, 6]), "lat": ("station", [50.0, 51])}
    xarray.Dataset({"rain": ("obs", np.arange(4.0)), "links": links}, places).to_netcdf("j.nc")
    table = io.read_table("j.nc")
    assert table.matrix(["rain", "lon"]).T.tolist() == [[0, 1, 2, 3], lon]
    assert io.find_coordinates(table).lonlat


def test_axes_are_known_by_any_spelling_of_their_units():
    axes = {
        "A": ("A", [60.0, 61], {"units": "degreeN"}),
        "B": ("B", [10.0, 11], {"units": "degree_east"}),
    }
    xarray.Dataset({"t": (("A", "B"), np.ones((2, 2)))}, axes).to_netcdf("g.nc")
    assert io.find_coordinates(io.read_table("g.nc")) == io.Coordinates(
        ("B", "A"), True, "EPSG:4326"
    )


@pytest.mark.parametrize("crs", ["EPSG:28992", "EPSG:32631"])
def test_output_names_its_grid_mapping_on_grids_and_at_points(crs):
    corners = np.array([[1.8e5, 3.3e5], [1.81e5, 3.31e5], [1.807e5, 3.302e5]])
    points = io.Table("points", pd.DataFrame(corners, columns=["x", "y"]))
    for targets in (io.Grid.covering(corners, (3, 3), crs=crs), points):
        place = io.Coordinates(("x", "y"), crs=crs)
        io.write_results("o.nc", targets, lambda t: {"median": t.numbers("x")}, coordinates=place)
        with netCDF4.Dataset("o.nc") as file:
            assert file[file["median"].grid_mapping].grid_mapping_name
            assert (file["x"].standard_name, file["x"].units) == ("projection_x_coordinate", "m")
        assert io.crs.same_system(io.read_table("o.nc").crs, crs)
        assert io.read_table("o.nc").crs
