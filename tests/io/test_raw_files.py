"""Files as practitioners saved them, against what each format's usual library reads."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tfield_jax import TFieldWarning, io
from tfield_jax.cli.reading import TableFlags


@pytest.fixture
def raw(shared):
    return shared / "data" / "raw"


def points(path, value):
    table, schema = TableFlags(value=value).read(path, [])
    x, y = table.matrix(schema.coordinates), table.numbers(schema.value)
    return SimpleNamespace(x=x, y=y, table=table, **vars(schema))


def test_gslib(raw):
    wells = np.loadtxt(raw / "ZoneA.dat", skiprows=10)
    with pytest.warns(TFieldWarning):
        found = points(raw / "ZoneA.dat", "perm")
    np.testing.assert_array_equal(np.c_[found.x, found.y], wells[wells[:, 4] > 0][:, [0, 1, 4]])
    assert found.units == "md"


def test_esri_ascii(raw):
    cells = np.loadtxt(raw / "test.ag", skiprows=6)
    rows, columns = np.nonzero(cells < 1e30)
    found = points(raw / "test.ag", None)
    np.testing.assert_array_equal(found.x, np.c_[178420 + 40 * columns, 333980 - 40 * rows])
    np.testing.assert_array_equal(found.y, cells[rows, columns])


def test_semicolons_with_decimal_points(raw):
    path = raw / "idf_v-3.40_2025_12_5_log_included.csv"
    found, expected = points(path, "elv"), pd.read_csv(path, sep=";", dtype={"ID": str})
    np.testing.assert_allclose(np.c_[found.x, found.y], expected[["Lon", "Lat", "Elv"]])
    assert found.lonlat
    assert found.table.text("id").tolist() == expected.ID.tolist()


def test_a_daily_download(raw, tfield):
    table = io.read_table(path := raw / "en_climate_daily_QC_7025251_2019_P1D.csv")
    maxima = io.read_maxima(table, values=["total precip"])
    assert (maxima.sites, maxima.years.tolist()) == (("7025251",), [2019])
    assert maxima.values.item() == pd.read_csv(path)["Total Precip (mm)"].max()
    assert "holds no field" in tfield("map", path, "--value maxtemp -o map")[2]


def test_a_workbook_with_a_title(raw):
    path, sites = raw / "HJAndrews_peakflow_WS1_WS2_WS3.xlsx", [f"Watershed {n}" for n in "123"]
    maxima = io.read_maxima(io.read_table(path), values=sites)
    expected = pd.read_excel(path, header=2, engine="calamine")
    np.testing.assert_array_equal(maxima.years, expected["Water Year"])
    np.testing.assert_array_equal(maxima.values, expected[sites])


def test_classic_netcdf(raw):
    table = io.read_table(path := raw / "bcsd_obs_1999.nc", io.ReadOptions(layer="1999-07"))
    july = xr.load_dataset(path).pr[6]
    at = {name: xr.DataArray(table.numbers(name)) for name in ("longitude", "latitude")}
    np.testing.assert_array_equal(table.numbers("pr"), july.sel(at, method="nearest"))
    assert (len(table), table.unit("pr")) == (july.count(), july.units)


def test_geojson(raw):
    features = json.loads((raw / "meuse.geojson").read_text())["features"]
    found = points(raw / "meuse.geojson", "zinc")
    assert found.x.tolist() == [feature["geometry"]["coordinates"] for feature in features]
    assert found.y.tolist() == [feature["properties"]["zinc"] for feature in features]
    assert found.lonlat
