"""A model saved from Python works on every command, and a command's model works in Python."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tfield_jax as tj

pytestmark = pytest.mark.usefixtures("coarse_maps")

KERNEL = tj.kernels.Exponential(40.0)
KINDS = ["field", "averaged", "bounded", "wishart", "knots"]
OWN_VERBS = {
    "field": ["risk m --inputs test.csv --above 21 --draws 50 --runs 1"],
    "averaged": ["risk m --inputs test.csv --above 21 --draws 50 --runs 1"],
    "bounded": ["simulate m --grid 4x3"],
    "wishart": ["return-levels m --at test.csv", "exceedance m --period 10"],
    "knots": ["totals m --at test.csv --draws 50"],
}


@pytest.fixture(scope="module")
def rows():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.uniform(0, 100, (24, 3)), columns=["east", "north", "depth"])
    rows["zinc"] = 20 + np.sin(rows.east / 20) + rows.depth / 50 + random.normal(0, 0.2, 24)
    return rows.assign(time=2000 + np.arange(24) % 3, offset=random.normal(0, 0.1, 24))


def years_of(rows, first):
    noise = np.random.default_rng(first).normal(size=(12, len(rows)))
    return pd.DataFrame(rows.zinc.to_numpy() + noise, range(first, first + 12)).add_prefix("s")


def conditioned(kind, rows, given):
    x, y, depth = given(rows[["east", "north"]]), given(rows.zinc), given(rows[["depth"]])
    field = tj.Field(KERNEL, nugget=0.1)
    return {
        "field": lambda: field.condition(x, y, covariates=depth),
        "averaged": lambda: tj.krige(x, y, covariates=depth, kernel="exponential"),
        "bounded": lambda: tj.bounded(field.condition(x, y), scale=(0.1, 5)),
        "wishart": lambda: tj.WishartField(KERNEL, transform="log").condition(
            x, given(years_of(rows, 1980)), covariates=depth
        ),
        "knots": lambda: tj.KnotField(KERNEL, knots=4).condition(
            x, y, given(rows.time), covariates=depth, offset=given(rows.offset)
        ),
    }[kind]()


@pytest.mark.parametrize(
    "given",
    [pytest.param(np.asarray, marks=pytest.mark.slow), lambda frame: frame],
    ids=["arrays", "frames"],
)
@pytest.mark.parametrize("kind", KINDS)
def test_a_model_saved_from_python_works_on_every_command(tfield, rows, kind, given):
    posterior = conditioned(kind, rows, given).labelled(units="mg/kg", crs="EPSG:28992")
    tj.save(posterior, "m")
    schema = posterior.schema
    names = [*schema.coordinates, *(schema.covariates or ["depth"]), schema.value, "time", "offset"]
    test = rows.set_axis(names, axis=1).assign(**{names[0]: rows.east + 1})
    test.to_csv("test.csv", index=False)

    assert tfield("predict m --at test.csv -o out.nc --json").json["targets"] == len(test)
    where = {"covariates": rows[["depth"]].to_numpy()} if schema.covariates else {}
    where |= {"time": rows.time, "offset": rows.offset} if kind == "knots" else {}
    expected, found = (
        posterior.predict(test[names[:2]].to_numpy(), **where),
        xr.load_dataset("out.nc"),
    )
    np.testing.assert_allclose(found["median"], expected.median)
    assert found["median"].units == "mg/kg"

    drawn = tfield("simulate m --at test.csv --draws 40 --above 21 -o out.nc --json").json
    draws = xr.load_dataset("out.nc").to_dataframe().filter(like="draw_")
    assert drawn["share_above"]["median"] == pytest.approx((draws > 21).mean().median())
    assert drawn["mean"]["median"] == pytest.approx(draws.mean().median())
    assert xr.load_dataset("out.nc").draw_40.units == "mg/kg"

    if kind == "wishart":
        later = years_of(rows, 2000).set_axis(posterior.site_names, axis=1)
        later.rename_axis("year").to_csv("later.csv")
    against = "later.csv" if kind == "wishart" else "test.csv"
    lines = [f"validate m --against {against}", "predict m -o out.csv", *OWN_VERBS[kind]]
    if given is np.asarray:  # drawing is slow, and pictures use names for labels alone
        lines += ["simulate m --at test.csv -o out.png", "report m -o out.html"]
    for line in lines:
        assert tfield(line, "--json").json, line
    if given is np.asarray:
        page = Path("out.html").read_text("utf-8")
        assert all(part in page for part in ("value (mg/kg)", "95% interval", "intervals covered"))


@pytest.mark.parametrize("model", ["field", "wishart", "knots"])
def test_a_commands_model_works_in_python(tfield, model):
    data = Path(__file__).parents[1] / "release" / "data"
    file, flags = {
        "field": ("points.csv", "--value value --kernel matern32 --no-average"),
        "wishart": ("maxima.csv", "--site site --time year --value value --transform log"),
        "knots": (
            "survey.csv",
            "--time year --value catch --knots 4 --ar1 --family negative-binomial --exposure hooks",
        ),
    }[model]
    labels = f"--model {model} --coords x,y --units kg --crs EPSG:28992 -o m --json"
    printed, posterior = tfield("fit", data / file, flags, labels).json, tj.load("m")
    schema = posterior.schema
    assert (schema.coordinates, schema.value) == (("x", "y"), printed["value"])
    assert set(posterior.notes) <= set(printed["notes"])
    assert posterior.notes or model != "field"
    np.testing.assert_allclose(
        posterior.intervals["length_scale"], printed["intervals"]["length_scale"]
    )
    grid = tj.predict_grid(posterior, (3, 2), **{"time": 2030} if model == "knots" else {})
    assert (grid.crs, grid["median"].units, grid.upper.units) == ("EPSG:28992", "kg", "kg")


@pytest.mark.slow
def test_several_responses_are_mapped_simulated_and_given_units(tfield):
    data = Path(__file__).parents[1] / "release" / "data" / "maxima.csv"
    flags = "--model wishart --coords x,y --value value,daily --transform log --units mm"
    assert tfield("map", data, flags, "--grid 4x3 --format nc -o out --json").json
    assert xr.load_dataset("out/predictions.nc").median_daily.units == "mm"
    assert {"mean_value", "mean_daily"} < tfield(
        "simulate out/model.tfield -o a.csv --json"
    ).json.keys()
