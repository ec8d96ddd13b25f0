import json

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import tfield_jax as tj
from tfield_jax.analysis.laws import Normal, Uniform
from tfield_jax.cli import main

LAWS = '[b]\nlaw = "uniform"\nlower = 0\nupper = 1\n[a]\nlaw = "normal"\nmean = 0.5\nsd = 0.15\n'
RISK = "risk model.tfield --samples 4096 --joint-points 256 --inputs"


@pytest.fixture
def run(posterior, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tj.save(posterior, "model.tfield")
    (tmp_path / "laws.toml").write_text(LAWS, encoding="utf-8-sig")

    def command(line):
        status, said = main(line.split()), capsys.readouterr()
        return status, said.out if status == 0 else " ".join(said.err.split())

    return command


def test_risk_gives_the_librarys_answer_and_writes_its_files(run, posterior, tmp_path):
    _, out = run(f"{RISK} laws.toml --above 4.5 --json -o risk.html --runs-output next.csv")
    values, laws = json.loads(out), [Normal(0.5, 0.15), Uniform(0, 1)]
    risk = tj.analysis.failure_risk(
        posterior, laws, above=4.5, samples=4096, joint_points=256, runs=5
    )
    assert_allclose(
        [values[key] for key in ("mean", "lower", "upper")], [risk.mean, risk.lower, risk.upper]
    )
    assert_allclose(pd.read_csv("next.csv")[["a", "b"]], risk.runs, rtol=1e-6)
    page = (tmp_path / "risk.html").read_text()
    assert page.count("data:image/png") == 2
    assert "Pointwise bound" in page


def test_risk_takes_a_sample_and_reports_a_bound(run):
    pd.DataFrame(np.random.default_rng(0).random((256, 2)), columns=["B", "A"]).to_csv("parts.csv")
    assert "is below 0.012: too small for 256" in run(f"{RISK} parts.csv --above 99 -o risk.png")[1]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[a]", "[aa]", "names 'aa', which is no input of the model. Did you mean 'a'?"),
        ("upper = 1", "upper = -1", "input 'b': The bounds are reversed"),
        ('"normal"', '"norml"', "Did you mean 'normal'?"),
        ("sd =", "sigma =", "A normal law has no 'sigma'. It takes mean, sd."),
        ("sd = 0.15", "", "A normal law needs 'sd'"),
        ("0.15", '"wide"', "sd must be a number"),
        ('law = "uniform"', "", "Name the law"),
        ("[a]", "[a", "is not valid TOML"),
    ],
)
def test_a_bad_law_file_is_explained(run, tmp_path, old, new, message):
    (tmp_path / "laws.toml").write_text(LAWS.replace(old, new))
    status, said = run(f"{RISK} laws.toml --above 4.5")
    assert status == 2
    assert message in said


def test_simulate_puts_each_draw_in_the_same_place_in_every_format(run):
    steps = np.linspace(0, 1, 16)
    cells = pd.DataFrame([(a, b) for a in steps for b in steps], columns=["a", "b"])
    cells.sample(frac=1, random_state=0).to_csv("cells.csv", index=False)
    for suffix in ("csv", "nc", "png"):
        assert run(f"simulate model.tfield --at cells.csv --draws 2 -o draws.{suffix}")[0] == 0
    table, raster = pd.read_csv("draws.csv"), xarray.load_dataset("draws.nc")
    assert list(table.columns) == ["a", "b", "draw_1", "draw_2"]
    places = {name: xarray.DataArray(table[name]) for name in "ab"}
    assert_allclose(raster.draw_2.sel(places, method="nearest"), table.draw_2, rtol=1e-5)


def test_simulate_reports_the_share_above_a_value(run):
    _, out = run("simulate model.tfield --grid 16x16 --draws 100 --above 3 --json -o draws.csv")
    shares = (pd.read_csv("draws.csv").filter(like="draw_") > 3).mean()
    assert_allclose(json.loads(out)["share_above"]["upper"], shares.quantile(0.975))


def test_simulate_refuses_too_much_at_once(run):
    status, said = run("simulate model.tfield --grid 10000x10000 --draws 50 -o draws.nc")
    assert status == 2
    assert "simulated values" in said
