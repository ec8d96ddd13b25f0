"""`tfield suggest`."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tests.cli.running import tfield  # noqa: F401

RUNS = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["heat", "time"])
COST = pd.Series(np.sin(5 * RUNS.heat) + 3 * (RUNS.time - 0.4) ** 2, name="cost")
FIELD = tj.Field(tj.kernels.Matern52(0.4), nugget=0)


@pytest.fixture
def command(tfield):  # noqa: F811
    tj.save(FIELD.condition(RUNS, COST).labelled(value="cost"), "model.tfield")
    return tfield


def inputs_of(outcome):
    return pd.DataFrame(outcome.json["runs"])[["heat", "time"]].to_numpy()


def test_the_table_holds_the_runs_of_python_and_what_is_expected_of_them(command):
    outcome = command("suggest model.tfield --bounds -1:1,0:2 --count 2 -o next.csv --json")
    posterior, table = tj.load("model.tfield"), pd.read_csv("next.csv")
    runs = tj.suggest(posterior, [[-1, 1], [0, 2]], 2)
    assert list(table) == [
        "heat",
        "time",
        "cost",
        "median",
        "lower",
        "upper",
        "expected_improvement",
    ]
    assert table.cost.isna().all()
    np.testing.assert_allclose(table[["heat", "time"]], runs)
    np.testing.assert_allclose(inputs_of(outcome), runs)
    assert outcome.json["best"] == pytest.approx(COST.min())
    gains = posterior.predict(runs).expected_improvement(COST.min())
    np.testing.assert_allclose(table.expected_improvement, gains, rtol=1e-6)


def test_runs_with_no_value_yet_are_pending(command):
    first = inputs_of(command("suggest model.tfield --maximize -o next.csv --json"))
    pd.concat([RUNS.join(COST), pd.read_csv("next.csv")]).to_csv("all.csv", index=False)
    outcome = command("suggest model.tfield --maximize --pending all.csv --json")
    assert "all.csv has 1 runs under way." in outcome.json["notes"]
    assert np.linalg.norm(inputs_of(outcome) - first) > 0.03
    assert outcome.json["best"] == pytest.approx(COST.max())


def test_a_job_names_its_bounds_or_its_candidates(command):
    Path("few.csv").write_text("time,heat\n0.4,0.3\n0.4,0.95\n")
    Path("job.toml").write_text(
        'version = 1\n[[step]]\ncommand = "suggest"\nmodel = "model.tfield"\n'
        'bounds = ["time=0.25", "heat=0:1"]\n'
        '[[step]]\ncommand = "suggest"\nmodel = "model.tfield"\ncandidates = "few.csv"\n'
    )
    held, listed = (step["runs"][0] for step in command("run job.toml --json").json["steps"])
    assert held["time"] == 0.25
    assert (listed["heat"], listed["time"]) == (0.95, 0.4)


def test_dates_and_categories_come_back_as_they_went_in(command):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(30 * RUNS.time), "D")
    field, alloy = tj.Field(tj.kernels.Matern52([0.4, 12])), {"alloy": list("ab" * 6)}
    tj.save(field.condition(RUNS.assign(time=days), COST, covariates=alloy), "dated.tfield")
    assert command("suggest dated.tfield").refuses("--bounds alloy=VALUE")
    flags = "--bounds time=2024-01-05:2024-01-09,alloy=b -o next.csv --json"
    [run] = command("suggest dated.tfield", flags).json["runs"]
    assert run["alloy"] == "b"
    assert "2024-01-05" <= run["time"] < "2024-01-10"
    assert (
        command("suggest dated.tfield --pending next.csv", flags.replace("next", "b")).status == 0
    )


def test_an_infinite_improvement_is_left_out(command):
    tj.save(tj.Field("matern32", transform="log").condition(RUNS, np.exp(COST)), "log.tfield")
    outcome = command("suggest log.tfield --maximize --json").json
    assert "expected_improvement" not in outcome["runs"][0]
    assert any("infinite" in note for note in outcome["notes"])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--bounds 0,1,0,1", "0:1,0:1"),
        ("--bounds 0,1", "0:1,0:1"),
        ("--bounds hat=0:1", "Did you mean 'heat'"),
        ("--bounds heat=0:1,heat=1:2", "once"),
        ("--bounds heat=1:0", "from 1 down to 0"),
        ("--bounds heat=0:", "heat"),
        ("--bounds heat=0:hot", "'hot'"),
        ("--bounds heat=0:1 --candidates few.csv", "leave out --bounds"),
        ("--count 1000", "--count"),
        ("--sites few.csv --maximize", "no best value"),
        ("--targets few.csv", "--sites too"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(command, flags, message):
    assert command("suggest model.tfield -o next.csv", flags).refuses(message)
    assert not Path("next.csv").exists()


@pytest.mark.parametrize("model", ["field", "wishart"])
def test_new_sites_are_rows_of_the_candidates_file(command, model):
    random = np.random.default_rng(1)
    if model == "wishart":
        network = tj.WishartField(tj.kernels.Exponential(0.4), df=8.0, transform=None)
        tj.save(network.condition(RUNS, random.normal(size=(6, 12))), "model.tfield")
        assert command("suggest model.tfield").refuses("give --sites")
    places = pd.DataFrame(random.random((30, 2)), columns=["heat", "time"])
    places.assign(name=[f"farm {row}" for row in range(30)]).to_csv("farms.csv", index=False)
    towns = places[:9].assign(people=np.arange(9.0))
    towns.to_csv("towns.csv", index=False)
    flags = "suggest model.tfield --sites farms.csv --count 3 --targets towns.csv --weights people"
    found, table = command(flags, "-o new.csv --json").json, pd.read_csv("new.csv")
    wanted = {"targets": places[:9], "weights": towns.people}
    design = tj.suggest_sites(tj.load("model.tfield"), places, 3, **wanted)
    assert list(table["name"]) == [f"farm {row}" for row in design.rows]
    np.testing.assert_allclose(table.share, design.shares)
    assert [site["row"] for site in found["sites"]] == list(design.rows + 2)
    assert found["share"] == pytest.approx(design.share)
    if model == "field":
        assert command("suggest model.tfield --sites farms.csv -o new.png").status == 0
        assert Path("new.png").read_bytes().startswith(b"\x89PNG")
