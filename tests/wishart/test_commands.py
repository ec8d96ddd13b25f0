import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import tfield_jax as tj
from tfield_jax.cli import main

NAMES = [f"{number:03}" for number in range(12)]
FIT = "--model wishart --sites sites.csv --coords x,y"
LONG = f"{FIT} --site site --time year --value rain"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, net):
    """Long and wide tables of one network, and model.tfield fitted to the long one."""
    folder, before = tmp_path_factory.mktemp("network"), Path.cwd()
    os.chdir(folder)
    wide = pd.DataFrame(net.rain, pd.RangeIndex(1990, 2010, name="year"), NAMES)
    wide.to_csv("wide.csv")
    long = wide.melt(var_name="site", value_name="rain", ignore_index=False)
    long.to_csv("long.csv")
    pd.DataFrame({"site": NAMES, "x": net.x[:, 0], "y": net.x[:, 1]})[::-1].to_csv(
        "sites.csv", index=False
    )
    pd.DataFrame(net.new, columns=["x", "y"]).to_csv("new.csv", index=False)
    assert main(f"fit long.csv {LONG} -o model.tfield".split()) == 0
    yield folder
    os.chdir(before)


@pytest.fixture
def tfield(folder, capsys):
    def run(line, status=0):
        capsys.readouterr()
        found = main(line.split())
        out, err = capsys.readouterr()
        assert found == status, err
        return json.loads(out) if "--json" in line else err

    return run


@pytest.fixture(scope="module")
def posterior(folder):
    return tj.load(folder / "model.tfield")


def read(name):
    return pd.read_csv(name, dtype={"site": str})


def test_a_wide_table_gives_the_fit_of_the_long_one(tfield, posterior):
    found = tfield(f"fit wide.csv {FIT} -o wide.tfield --json")["parameters"]
    assert found["df"] == pytest.approx(posterior.parameters["df"])


def test_return_levels_at_gauges_keep_their_ids(tfield, posterior):
    tfield("return-levels model.tfield --periods 10,100 -o levels.csv")
    table, expected = read("levels.csv"), tj.return_levels(posterior, [10, 100])
    assert list(table.columns[:5]) == ["site", "period", "level", "lower", "upper"]
    assert table.site[::2].tolist() == NAMES
    for name in ("level", "lower", "upper"):
        np.testing.assert_allclose(table[name], getattr(expected, name).T.ravel())


def test_a_listed_gauge_uses_its_record_and_other_points_are_kriged(tfield, posterior, net):
    pd.concat([read("new.csv"), read("sites.csv")[:1]]).to_csv("mixed.csv", index=False)
    tfield("return-levels model.tfield --periods 50 --at mixed.csv --observed 70 -o at.csv")
    table = read("at.csv")
    np.testing.assert_allclose(table.level[:4], tj.return_levels(posterior, 50, net.new).level)
    assert table.level[4] == pytest.approx(tj.return_levels(posterior, 50).level[-1])
    assert table.observed_period[4] == pytest.approx(1 / posterior.predict().sf(70)[-1])


def test_a_map_is_masked_far_from_the_gauges(tfield, posterior):
    tfield("return-levels model.tfield --periods 100 --grid 9x7 --within 15 -o map.nc")
    cells = xr.load_dataset("map.nc").to_dataframe().reset_index()
    near = cells.dropna(subset="level_100")
    assert 0 < len(near) < len(cells)
    expected = tj.return_levels(posterior, 100, near[["x", "y"]]).level
    np.testing.assert_allclose(near.level_100, expected, rtol=1e-5)


def test_exceedance_and_its_counts(tfield, posterior):
    found = tfield("exceedance model.tfield --period 10 --at-least 3 -o counts.csv --json")
    assert found["probability"] == tj.exceedance(posterior, period=10, at_least=3).probability
    assert read("counts.csv").at_least[3] == pytest.approx(found["probability"], rel=0.03)
    joint = tfield("exceedance model.tfield --joint-period 50 --only 001,004 --at-least all --json")
    assert joint["event_period"] == pytest.approx(50, rel=0.05)


def test_predict_and_simulate_a_past_and_a_future_year(tfield, posterior, net):
    tfield("predict model.tfield --at new.csv --year 1995 -o past.csv")
    np.testing.assert_allclose(
        read("past.csv")["median"], posterior.predict(net.new, year=1995).median
    )
    tfield("simulate model.tfield --draws 400 -o years.csv")
    years = read("years.csv").set_index("site").filter(like="draw_")
    np.testing.assert_allclose(years.median(axis=1)[NAMES], posterior.predict().median, rtol=0.1)


def test_the_report_has_maps_curves_and_counts(tfield):
    tfield("return-levels model.tfield --periods 20 --grid 9x7 -o levels.html")
    tfield("exceedance model.tfield --threshold 60 -o counts.html")
    assert Path("levels.html").read_text("utf-8").count("<img") == 2
    assert Path("counts.html").read_text("utf-8").count("<img") == 1


def test_a_model_saved_from_python_answers_by_response_and_climate(tfield, net, known):
    values, index = np.dstack([net.values, net.values[::-1]]), {"enso": np.sin(np.arange(20.0))}
    posterior = known().condition(net.x, values, responses=["hour", "day"], time_covariates=index)
    tj.save(posterior, "python.tfield")
    rows = tfield("return-levels python.tfield --periods 10 --climate enso=2 --json")["levels"]
    expected = tj.return_levels(posterior, 10, response="day", time_covariates=[2.0]).level
    np.testing.assert_allclose([r["level"] for r in rows if r["response"] == "day"], expected)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda t: t.replace({"site": {"004": "X9"}}), ["X9"]),
        (lambda t: pd.concat([t, t[25:26].assign(rain=9)]), ["001", "1995"]),
        (lambda t: t[t.year == 1993], ["single year", "1993"]),
        (lambda t: t.assign(rain=t.rain.where(t.site != "001", 0)), ["001", "is 0"]),
    ],
    ids=["no coordinates", "repeated", "one year", "always dry"],
)
def test_bad_records_are_named(tfield, spoil, words):
    spoil(read("long.csv")).to_csv("bad.csv", index=False)
    message = tfield(f"fit bad.csv {LONG} -o bad.tfield", status=2)
    assert all(word in message for word in words), message
    assert not Path("bad.tfield").exists()


def test_a_copied_row_is_named_and_counts_once(tfield, posterior):
    pd.concat([read("long.csv"), read("long.csv")[25:26]]).to_csv("copied.csv", index=False)
    found = tfield(f"fit copied.csv {LONG} -o copied.tfield --json")
    assert "'001' in 1995" in found["warnings"][0]
    assert found["parameters"]["df"] == pytest.approx(posterior.parameters["df"])


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("return-levels model.tfield --periods 10,1", "above 1"),
        ("return-levels model.tfield --only 4", "no site '4'"),
        ("exceedance model.tfield --period 10 --at-least 13", "13 of 12 sites"),
        ("exceedance model.tfield --at-least 3", "--period"),
    ],
)
def test_bad_questions_are_named(tfield, line, words):
    assert words in tfield(line, status=2)
