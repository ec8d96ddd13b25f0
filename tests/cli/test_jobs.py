import os
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tfield_jax.cli.invocation import Invocation
from tfield_jax.cli.output import Summary

CONFIGS = Path(__file__).parents[2] / "configs"
JOBS = sorted(path.name for path in CONFIGS.glob("*.toml"))
LONG_JOBS = {"rain_gauges.toml", "survey.toml"}
EXAMPLE = 'version = 1\n[[step]]\ncommand = "example"\nname = "terrain"\noutput = "made"\n'


@pytest.mark.parametrize("name", JOBS)
def test_every_step_of_a_config_is_a_valid_command(tfield, monkeypatch, name):
    monkeypatch.setattr(Invocation, "perform", lambda *_: Summary())
    steps = tfield("run", CONFIGS / name, "--json").json["steps"]
    assert len(steps) == (CONFIGS / name).read_text(encoding="utf-8").count("[[step]]")


@pytest.mark.parametrize("name", JOBS)
def test_a_config_runs_or_names_the_file_it_needs(tfield, tmp_path, name):
    """The copy has no ../shared beside it, as in a fresh clone."""
    if name in LONG_JOBS and not os.environ.get("TFIELD_LONG_TESTS"):
        pytest.skip("takes most of a minute: set TFIELD_LONG_TESTS=1")
    copy = tmp_path / "clone" / "configs"
    shutil.copytree(CONFIGS, copy, ignore=shutil.ignore_patterns("output"))
    text = (copy / name).read_text(encoding="utf-8")
    outcome = tfield("run", copy / name)
    if needed := re.findall(r'= "\.\./\.\./(shared/[^"]+)"', text):
        assert any(map(outcome.refuses, needed))
        assert all(Path(file).name in text.partition("version = 1")[0] for file in needed)
    else:
        assert outcome.status == 0, outcome.err
        assert [path.name for path in (copy / "output").iterdir()] == [Path(name).stem]


def test_keys_are_flags_and_paths_follow_the_config(tfield, model, tmp_path):
    (tmp_path / "job").mkdir()
    shutil.copy(model, "job/m.tfield")
    step = 'command = "predict"\nmodel = "m.tfield"\noutput = "a.csv"\ngrid = [4, 3]\nlevel = 0.5\n'
    step += "latent = true\nfloat32 = false\nbounds = [-5, 0, 900, 500]\n"
    (tmp_path / "job/job.toml").write_text(f"{EXAMPLE}[[step]]\n{step}", encoding="utf-8-sig")
    steps = tfield("run job/job.toml --json").json["steps"]
    assert [each["command"] for each in steps] == ["example", "predict"]
    assert len(pd.read_csv("job/made/heights.csv")) == 400
    tfield("predict", model, "--grid 4x3 --level 0.5 --latent --bounds -5,0,900,500 -o b.csv")
    assert (tmp_path / "job/a.csv").read_text() == (tmp_path / "b.csv").read_text()


@pytest.mark.parametrize(
    ("text", "fragments"),
    [
        ("version = 1\n[[step]\n", ["not valid TOML", "line 2"]),
        ("a = " + "[" * 5000, ["not valid TOML"]),
        (EXAMPLE.replace("version = 1", ""), ["version = 1"]),
        (EXAMPLE.replace("version = 1", "version = 2"), ["version = 2", "Upgrade"]),
        ("version = 1\nstep = 3", ["no steps"]),
        ('version = 1\ndata = "a.csv"', ["'data'", "[[step]]"]),
        (EXAMPLE + "[[step]]", ["step 2", "needs command"]),
        (EXAMPLE + '[[step]]\ncommand = "run"', ["step 2", "no command 'run'"]),
        (EXAMPLE + '[[step]]\ncommand = "fit"', ["step 2", "needs the key 'data'"]),
        (EXAMPLE + "sead = 1", ["step 1", "Did you mean 'seed'?"]),
        (EXAMPLE + 'float32 = "yes"', ["float32 takes true or false"]),
        (EXAMPLE + "seed = { a = 1 }", ["seed takes"]),
        (EXAMPLE + '[[step]]\ncommand = "demo"\nseed = "x"', ["step 2", "--seed"]),
    ],
    ids=range(13),
)
def test_a_faulty_job_is_refused_before_any_step_runs(tfield, tmp_path, text, fragments):
    (tmp_path / "job.toml").write_text(text)
    assert tfield("run job.toml").refuses("job.toml", *fragments)
    assert not (tmp_path / "made").exists()
