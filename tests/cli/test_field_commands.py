import io

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj

RESULTS = ["median", "lower", "upper", "mean", "sd"]


def test_map_writes_the_model_the_predictions_a_picture_and_a_page(mapped):
    names = {path.name for path in mapped.iterdir()}
    assert names == {"model.tfield", "predictions.csv", "map.png", "report.html"}
    cells = pd.read_csv(mapped / "predictions.csv")
    assert list(cells) == ["x", "y", *RESULTS, "exceedance"]
    assert (cells.x.nunique(), cells.y.nunique()) == (30, 20)
    truth = 200 + cells.x / 2 + 60 * np.sin(cells.y / 120)
    assert np.median(abs(cells["median"] - truth)) < 10
    assert ((cells.exceedance > 0.5) == (cells["median"] > 500)).all()


def test_fit_is_krige_and_its_json_names_the_parameters(tfield, survey):
    fitted = tfield("fit", survey, "--value zinc --json -o m.tfield").json
    data = pd.read_csv(survey)
    expected = tj.krige(data[["x", "y"]], data.zinc).parameters
    assert fitted["parameters"].keys() == expected.keys()
    for name, value in expected.items():
        np.testing.assert_allclose(fitted["parameters"][name], value, rtol=1e-6)
    assert fitted["parameters"]["df"] == 38
    assert any("coordinates" in note for note in fitted["notes"])


def test_predict_keeps_the_rows_and_agrees_with_python(tfield, model, tmp_path):
    (tmp_path / "at.csv").write_text("name,y,x\n007,500,900\ngap,,10\nb,100,50\n")
    assert tfield("predict", model, "--at at.csv --level 0.8 -o out.csv").status == 0
    written = pd.read_csv("out.csv", dtype={"name": str})
    assert list(written) == ["name", "y", "x", *RESULTS]
    assert list(written.name) == ["007", "gap", "b"]
    assert written.loc[1, RESULTS].isna().all()
    expected = tj.load(model).predict(np.array([[900.0, 500], [50, 100]]))
    columns = [expected.median, *expected.interval(0.8), expected.mean, expected.sd]
    np.testing.assert_allclose(written.loc[[0, 2], RESULTS].T, columns, rtol=1e-9)


def test_few_targets_still_get_a_map(tfield, survey, tmp_path):
    (tmp_path / "none.csv").write_text("x,y\n")
    assert tfield("map", survey, "--value zinc --at none.csv -o out").status == 0
    assert (tmp_path / "out" / "map.png").stat().st_size > 50_000


def test_latent_intervals_are_narrower_and_a_dash_is_standard_output(tfield, model):
    noisy, latent = (
        pd.read_csv(io.StringIO(tfield("predict", model, "--grid 4x3 -o -", flag).out))
        for flag in ("", "--latent")
    )
    assert len(noisy) == 12
    assert (latent.sd < noisy.sd).all()


def test_chunks_and_batches_do_not_change_the_answer(tfield, model, mapped, monkeypatch):
    monkeypatch.setattr("tfield_jax.io.grids.grid.CHUNK_CELLS", 200)
    monkeypatch.setattr("tfield_jax.io.grid_prediction._FEW", 30)
    monkeypatch.setattr("tfield_jax.io.grid_prediction._ALWAYS_FIT", 30)
    monkeypatch.setattr("tfield_jax.io.grid_prediction._MOST_NUMBERS_AT_ONCE", 2 * 32 * 70)
    assert (
        tfield("predict", model, "--grid 30x20 --exceed 500 -o a.csv --json").json["targets"] == 600
    )
    pd.testing.assert_frame_equal(pd.read_csv("a.csv"), pd.read_csv(mapped / "predictions.csv"))


def test_no_targets_give_a_header_and_bounds_set_the_grid(tfield, model, tmp_path):
    (tmp_path / "none.csv").write_text("x,y\n")
    assert tfield("predict", model, "--at none.csv -o -").out.split() == [
        ",".join(["x", "y", *RESULTS])
    ]
    tfield("predict", model, "--grid 3x2 --bounds -10,0,10,5 -o out.csv")
    cells = pd.read_csv("out.csv")
    assert (set(cells.x), set(cells.y)) == ({-10, 0, 10}, {0, 5})


def test_a_log_model_with_a_covariate_has_no_mean_and_needs_that_column(tfield, survey):
    flags = "--value zinc --transform log --covariates depth -o m.tfield --json"
    assert "depth" in tfield("fit", survey, flags).json["coefficients"]
    assert tfield("predict m.tfield --grid 5x5 -o out.csv").refuses("depth", "--at")
    assert "own sites" in tfield("predict m.tfield -o out.csv").err
    written = pd.read_csv("out.csv")
    assert list(written) == ["x", "y", "depth", "median", "lower", "upper"]
    np.testing.assert_allclose(written["median"], pd.read_csv(survey).zinc, rtol=0.1)


@pytest.mark.parametrize("inputs", [1, 4])
def test_a_field_saved_from_python_has_a_report_in_any_dimension(tfield, tmp_path, inputs):
    x = np.random.default_rng(1).uniform(size=(40, inputs))
    tj.save(tj.Field(tj.kernels.Matern32(0.5)).condition(x, np.sin(3 * x).sum(axis=1)), "m.tfield")
    assert tfield("report m.tfield -o page.html").status == 0
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<h2>Predictions</h2>" in page
    assert ("held at their medians" in page) == (inputs > 1)


def test_float32_is_close_to_float64_but_not_the_same(tfield, tmp_path, survey):
    data = pd.read_csv(survey)
    field = tj.Field(tj.kernels.Matern32(300.0), nugget=0.05)
    tj.save(field.condition(data[["x", "y"]], data.zinc), "m.tfield")
    double, single = (
        pd.read_csv(io.StringIO(tfield("predict m.tfield --grid 4x3 -o -", flag).out))["median"]
        for flag in ("", "--float32")
    )
    assert 0 < abs(single / double - 1).max() < 1e-3


def test_the_demo_beats_a_flat_map_and_its_intervals_hold(tfield, tmp_path):
    scores = tfield("demo --samples 400 --json").json
    assert scores["cells"] == 344 * 403
    assert scores["rmse"] < 100  # a flat map errs by 162 m
    assert 0.9 < scores["coverage"] < 0.99
    assert (tmp_path / "tfield-demo" / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_detection_limits_errors_and_bounds_reach_the_fit(tfield, survey):
    data = pd.read_csv(survey)
    below = data.zinc < 300
    cells = np.where(below, np.resize(["<300", "ND<300", "nd (< 300)"], 40), data.zinc.astype(str))
    data.assign(zinc=cells, sd=8).to_csv("lab.csv", index=False)
    flags = "--value zinc --error-sd sd --floor 100 --ceiling 900 --no-local-scale --transform none"
    notes = " ".join(tfield("fit lab.csv", flags, "--json -o m.tfield").json["notes"])
    assert f"{below.sum()} of the 40 values are non-detects" in notes
    options = {"error_sd": 8, "floor": 100, "ceiling": 900, "local_scale": False, "transform": None}
    expected = tj.krige(data[["x", "y"]], data.zinc.clip(300), censored=below, **options)
    loaded = tj.load("m.tfield")
    np.testing.assert_allclose(
        loaded.predict(data).median, expected.predict(data).median, rtol=1e-6
    )
    assert tfield("validate m.tfield --against lab.csv --json").json["rmse"] < 15


def test_a_limit_that_is_not_stated_is_asked_for(tfield, survey):
    data = pd.read_csv(survey).astype({"zinc": str})
    data.loc[3, "zinc"] = "ND"
    data.to_csv("lab.csv", index=False)
    assert tfield("fit lab.csv --value zinc").refuses("row 5", "as in <0.5")


def test_a_limit_that_is_declared_missing_gets_a_warning(tfield, survey):
    data = pd.read_csv(survey).astype({"zinc": str})
    data.loc[3, "zinc"] = "<300"
    data.to_csv("lab.csv", index=False)
    said = tfield("fit lab.csv --value zinc --missing <300 --json").json["warnings"]
    assert any("biases the map" in warning for warning in said)


def test_a_test_set_takes_its_positions_from_a_second_file(tfield, survey, model):
    test = pd.read_csv(survey).assign(well=[f"W{row}" for row in range(40)]).eval("x = x + 9")
    test.to_csv("whole.csv", index=False)
    test[["well", "zinc"]].to_csv("results.csv", index=False)
    test[["well", "x", "y"]][::-1].to_csv("wells.csv", index=False)
    joined = tfield("validate", model, "--against results.csv --sites wells.csv --json").json
    assert joined["crps"] == tfield("validate", model, "--against whole.csv --json").json["crps"]
    assert tfield("validate", model, "--sites wells.csv").refuses("--against")
