"""`--value a,b`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj

FIT = "fit data.csv --no-average --kernel matern32 -o model --json --value"


@pytest.fixture
def table(pair, tfield):
    x, y, _ = pair
    columns = {"x": x[:, 0], "y": x[:, 1], "gold (g/t)": y["costly"], "iron, total": y["cheap"]}
    table = pd.DataFrame(columns)[:36]
    table.to_csv("data.csv", index=False)
    return table


def test_blank_cells_are_unmeasured_and_every_verb_takes_the_model(table, tfield):
    told = tfield(FIT, Path("gold,iron, total")).json
    assert {name: each["values"] for name, each in told["outputs"].items()} == {
        "gold (g/t)": 20,
        "iron, total": 36,
    }
    posterior = tj.load("model")
    assert posterior[0].schema.units == "g/t"
    assert tfield("predict model --at data.csv -o out.csv").status == 0
    found = pd.read_csv("out.csv")[["upper_gold", "upper_iron_total"]]
    assert_allclose(found, posterior.predict(table).interval()[1], 1e-5)
    assert tfield("simulate model --grid 4x3 --draws 2 -o draws.csv").status == 0
    assert {"draw_2_gold", "draw_1_iron_total"} <= set(pd.read_csv("draws.csv"))
    assert tfield("validate model --json").json["outputs"]["gold (g/t)"]["count"] == 20
    table.drop(columns="iron, total").to_csv("test.csv", index=False)
    assert tfield("validate model --against test.csv --json").json["count"] == 20

    Path("laws.toml").write_text('x = 0.5\n[y]\nlaw = "uniform"\nlower = 0\nupper = 1\n')
    risk = "risk model --inputs laws.toml --samples 1024 --joint-points 32 --json --above"
    found = tfield(risk, Path("gold=1.5,iron, total=0.5")).json
    own = [each["mean"] for each in found["responses"].values()]
    assert max(own) <= found["mean"] <= sum(own)
    assert tfield(risk, "2").refuses("must name", "gold")


def test_a_column_with_a_comma_in_its_name_is_still_one_value(table, tfield):
    assert tfield(FIT, Path("iron, total")).json["value"] == "iron, total"
    assert tj.load("model").predict(table).shape == (36,)


@pytest.mark.slow
def test_a_map_shows_every_output_and_reads_detection_limits(table, tfield):
    table = table.rename(columns={"iron, total": "iron"})
    table["iron"] = np.where(table.iron < -1, "<-1", table.iron)
    table.to_csv("data.csv", index=False)
    outcome = tfield("map data.csv --value gold,iron --no-average --grid 25x25 --format nc -o out")
    assert outcome.status == 0, outcome.err
    page = Path("out/report.html").read_text()
    assert "are non-detects" in page
    assert "White triangles mark non-detects" in page
    assert "correlation of" in page


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("gold,silver", "no column 'silver'"),
        ("gold,gold", "twice"),
        ("gold,x", "'x' is both"),
        ("gold,irontotal --error-sd 2", "--error-sd"),
    ],
)
def test_slips_are_refused(table, tfield, flags, words):
    assert tfield(FIT, flags, "--coords x,y").refuses(words)
