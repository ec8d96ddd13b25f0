import re
import shutil
from pathlib import Path

import pandas as pd
import pytest

from tfield_jax.cli.invocation import Invocation
from tfield_jax.cli.output import Summary
from tfield_jax.core import registry
from tfield_jax.datasets import EXAMPLES

CONFIGS = Path(__file__).parents[2] / "configs"
JOBS = sorted(path.name for path in CONFIGS.glob("*.toml"))
SMALLER = {
    r'^grid = "\w+"': 'grid = "30x20"',
    r"^removed = \d+": "removed = 3",
    r"^repeats = \d+": "repeats = 5",
    r'^model = "knots"': r"\g<0>\nknots = 4",
    r'^command = "risk"': r"\g<0>\nsamples = 4096\njoint-points = 128\ndraws = 200",
}
EXAMPLE = 'version = 1\n[[step]]\ncommand = "example"\nname = "terrain"\noutput = "made"\n'


@pytest.mark.parametrize("name", JOBS)
def test_every_step_of_a_config_is_a_valid_command(tfield, monkeypatch, name):
    monkeypatch.setattr(Invocation, "perform", lambda *_: Summary())
    steps = tfield("run", CONFIGS / name, "--json").json["steps"]
    assert len(steps) == (CONFIGS / name).read_text(encoding="utf-8").count("[[step]]")


@pytest.fixture
def clone(tmp_path):
    """A copy of the jobs with no ../shared beside it, as in a fresh clone."""
    copy = tmp_path / "clone" / "configs"
    return shutil.copytree(CONFIGS, copy, ignore=shutil.ignore_patterns("output"))


def needed_by(name):
    return set(re.findall(r'= "\.\./\.\./shared/([^"]+)"', (CONFIGS / name).read_text("utf-8")))


@pytest.mark.parametrize("name", [name for name in JOBS if needed_by(name)])
def test_a_config_names_the_files_that_it_needs(tfield, clone, name):
    assert any(map(tfield("run", clone / name).refuses, needed_by(name)))
    heading = (CONFIGS / name).read_text("utf-8").partition("version = 1")[0]
    assert all(file in heading for file in needed_by(name))


def thinned(table):
    """A dozen long records in the years that they share, or else a few hundred rows at most."""
    if isinstance(table, str) or ("site" in table and "year" not in table):
        return table
    if "site" in table:
        table = table[table.site.isin(table.site.value_counts().index[:12])]
        return table[table.groupby("year").site.transform("size") == 12]
    return table[:: max(len(table) // (200 if "year" in table else 60), 1)]


@pytest.mark.usefixtures("coarse_maps")
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow
def test_a_small_form_of_a_config_runs(tfield, clone, request, monkeypatch, name):
    """It has all its steps and keys, but fewer rows, cells and draws."""
    for file in needed_by(name):
        table = pd.read_csv(request.getfixturevalue("shared") / file, dtype=str)
        (path := clone.parents[1] / "shared" / file).parent.mkdir(parents=True, exist_ok=True)
        thinned(table).to_csv(path, index=False)
    for path in EXAMPLES.values():

        def example(seed, make=registry.resolve(path)):  # noqa: B008
            return {file: thinned(table) for file, table in make(seed).items()}

        monkeypatch.setattr(f"tfield_jax.{path.replace(':', '.')}", example)
    text = (clone / name).read_text("utf-8")
    for large, small in SMALLER.items():
        text = re.sub(large, small, text, flags=re.MULTILINE)
    (clone / name).write_text(text, "utf-8")
    assert len(tfield("run", clone / name, "--json").json["steps"]) == text.count("[[step]]")
    assert [path.name for path in (clone / "output").iterdir()] == [Path(name).stem]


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
