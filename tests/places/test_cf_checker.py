"""NetCDF output against the IOOS compliance checker, which needs no network for CF 1.8."""

import warnings

import numpy as np
import pandas as pd
import pytest
import rasterio

from tests.places.ground import HOME, ROTATED
from tfield_jax import io
from tfield_jax.core import times

CORNERS = np.array([[1.0, 2.0, 0.0], [5.0, 6.0, 9.0]])


def results(cells):
    return {"median": np.ones(len(cells)), "level_100": np.ones(len(cells))}


def grid(crs, third=None):
    names = ["x", "y", *filter(None, [third])]
    cells = io.Grid.covering(
        CORNERS[:, : len(names)], (3,), names=names, crs=crs, lonlat=io.crs.is_lonlat(crs)
    )
    cells.units.update({"date": times.UNITS[times.DATE]})
    return cells


@pytest.fixture(scope="module")
def faults():
    checks = pytest.importorskip("compliance_checker.suite").CheckSuite()
    checks.load_all_available_checkers()

    def find(path):
        with checks.load_dataset(path) as file, warnings.catch_warnings(action="ignore"):
            found, crashes = checks.run_all(file, ["cf:1.8"], skip_checks=[])["cf:1.8"]
        return [*crashes, *(m for one in found if len(set(one.value)) > 1 for m in one.msgs)]

    return find


@pytest.mark.parametrize(
    ("crs", "third"),
    [
        *((crs, None) for crs in ("EPSG:4326", "EPSG:2056", "EPSG:3413", "EPSG:2263")),
        pytest.param(ROTATED, None, id="rotated"),
        (HOME, "date"),
        (HOME, "depth (m)"),
    ],
)
def test_a_map_follows_the_conventions(faults, crs, third):
    io.write_results("map.nc", grid(crs, third), results, units={"median": "mg/kg"})
    assert faults("map.nc") == []


def test_points_and_a_saved_dataset_follow_them_too(faults):
    rows = pd.DataFrame({"site": ["a", "b"], "period": [10, 100], "x": [1.0, 2], "y": [3.0, 5]})
    io.write_table("rows.nc", rows, coordinates=io.Coordinates(("x", "y"), crs=HOME))
    grid(HOME).evaluate(results).to_netcdf("saved.nc")
    assert faults("rows.nc") == faults("saved.nc") == []


def test_the_checker_finds_a_map_with_no_known_place(faults):
    io.write_results("map.nc", grid(None), results)
    assert any("units" in fault for fault in faults("map.nc"))


@pytest.mark.parametrize("code", [3857, 5514, 28992])
def test_gdal_places_a_projection_that_cf_names_badly_or_not_at_all(code):
    io.write_results("map.nc", grid(f"EPSG:{code}"), results)
    grid(f"EPSG:{code}").evaluate(results).to_netcdf("saved.nc")
    for name in ("map.nc", "saved.nc"):
        with rasterio.open(f"netcdf:{name}:median") as raster:
            assert (raster.crs.to_epsg(), raster.xy(0, 0)) == (code, (1, 6))
