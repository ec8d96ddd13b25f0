"""Data frames in, labelled grids out, and objects that read well in a terminal or a notebook."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr

import tfield_jax as tj

MODELS = Path(__file__).parents[1] / "release" / "models"
TARGETS = pd.read_csv(MODELS / "targets.csv")
KINDS = ["field", "averaged", "neighbours", "wishart", "knots", "bounded"]


@pytest.fixture(scope="module")
def posteriors():
    return {kind: tj.load(MODELS / "version1" / f"{kind}.tfield") for kind in KINDS}


@pytest.fixture(scope="module")
def frame():
    random = np.random.default_rng(0)
    columns = ["x", "y", "depth", "v"]
    frame = pd.DataFrame(random.integers(1, 99, (30, 4)), random.permutation(30) + 9, columns)
    return frame.assign(year=np.arange(30) % 3, v=frame.v.where(np.arange(30) != 4))


FRAMES = {
    "pandas": lambda frame: frame,
    "nullable": lambda frame: frame.convert_dtypes(),
    "arrow": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
}


@pytest.mark.filterwarnings("ignore:Left out 1 of 30 rows")
@pytest.mark.parametrize("library", FRAMES)
def test_each_model_takes_frames_as_it_takes_arrays(frame, library):
    kernel, convert = tj.kernels.Exponential(40.0), FRAMES[library]
    years = pd.DataFrame(np.random.default_rng(1).gamma(9, 1, (8, 30))).add_prefix("s")
    years.iloc[0, 0] = np.nan

    def medians(given, new):
        x, y, depth = given(frame[["x", "y"]]), given(frame["v"]), given(frame[["depth"]])
        at, there = new(TARGETS[["x", "y"]]), given(TARGETS[["depth"]])
        knots = tj.KnotField(kernel, knots=4).condition(x, y, given(frame["year"]))
        return [
            tj.Field(kernel).condition(x, y, covariates=depth).predict(at, covariates=there).median,
            tj.WishartField(kernel).condition(x, given(years)).predict(at).median,
            knots.predict(at, 1).median,
        ]

    expected = medians(np.asarray, np.asarray)
    np.testing.assert_allclose(medians(convert, lambda at: convert(at[["y", "x"]])), expected, 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_reprs_are_short_and_hold_no_arrays(posteriors, kind):
    posterior = posteriors[kind]
    prediction = posterior.predict(TARGETS, *[2003] * (kind == "knots"))
    for text in map(repr, (posterior, getattr(posterior, "model", None), prediction)):
        assert len(text) < 1500
        assert not any(noise in text for noise in ("f64[", "Array(", "array(", " at 0x")), text
    assert "length_scale" in posterior._repr_html_()


def test_a_users_text_stays_text_in_a_notebook(posteriors):
    page = dataclasses.replace(posteriors["field"], notes=("<b>",))._repr_html_()
    assert "&lt;b&gt;" in page


@pytest.mark.parametrize("kind", ["averaged", "neighbours", "wishart", "bounded"])
def test_a_grid_comes_back_labelled(posteriors, kind):
    grid = tj.predict_grid(posteriors[kind], (3, 2), bounds=(0, 10, 100, 60), level=0.8, exceed=30)
    assert dict(grid.sizes) == {"y": 2, "x": 3}
    cell, expected = grid.sel(x=50, y=10), posteriors[kind].predict([[50, 10]])
    np.testing.assert_allclose(
        [cell.upper, cell.exceedance], np.ravel([expected.quantile(0.9), expected.sf(30)])
    )


@pytest.mark.parametrize(("kind", "options"), [("field", {}), ("knots", {"time": 2003})])
def test_xarray_data_give_the_cells_the_mask_and_the_covariates(posteriors, kind, options):
    depth = xr.DataArray([[30, np.nan], [50, 60]], {"x": [10, 40], "y": [20, 70]}, name="depth")
    median = tj.predict_grid(posteriors[kind], depth, **options)["median"]
    expected = posteriors[kind].predict(TARGETS, **options).median[0]
    assert median.sel(x=10, y=20) == pytest.approx(expected)
    assert (int(median.count()), bool(median.sel(x=10, y=70).isnull())) == (3, True)
    with pytest.raises(tj.InputError, match="needs depth in each cell"):
        tj.predict_grid(posteriors[kind], 10, **options)
