"""The rules that hold for every command."""

import os
import shutil
import stat
import subprocess
import sys
from collections import defaultdict
from operator import attrgetter
from pathlib import Path
from typing import get_args

import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.cli import compile_cache
from tfield_jax.cli.adapter import commands_of
from tfield_jax.cli.app import _program
from tfield_jax.cli.flags import flags_of
from tfield_jax.cli.output import print_json
from tfield_jax.core.registry import MODELS

NAMES = list(_program().commands)
ROOT = Path(__file__).parents[2]


def python(*arguments, **environment):
    options = {"cwd": ROOT, "env": os.environ | environment, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *arguments], timeout=120, check=False, **options)


def test_help_of_every_command_imports_nothing_heavy():
    script = (
        "import sys; from tfield_jax.cli import main\n"
        f"assert all(main([*name.split(), '--help']) == 0 for name in {['', *NAMES]})\n"
        "sys.exit(str({'jax', 'numpy', 'pandas', 'matplotlib'} & set(sys.modules)))"
    )
    assert python("-c", script).stderr.strip() == "set()"


def test_the_shell_completes_commands_and_choices():
    def complete(line):
        words = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" "))}
        return python("-m", "tfield_jax", _TFIELD_COMPLETE="complete_bash", **words).stdout.split()

    assert complete("tfield ret") == ["return-levels"]
    assert complete("tfield fit --model w") == ["wishart"]
    assert complete("tfield map a.csv --kernel ") == list(tj.kernels.BY_NAME)


def test_the_process_exits_2_on_bad_input(tmp_path):
    done = python("-m", "tfield_jax", "run", tmp_path / "absent.toml", XDG_CACHE_HOME=str(tmp_path))
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


@pytest.mark.parametrize(
    ("flags", "fragments"),
    [
        ("--value zink", ["'zink'", "Did you mean 'zinc'?"]),
        ("", ["--value", "zinc, depth"]),
        ("--coords x,y --value x", ["both the value and a coordinate"]),
        ("--value zinc --covariates zinc", ["cannot explain itself"]),
        ("--value zinc --kernel matern3", ["Did you mean 'matern32'?"]),
        ("--value zinc --coords x,y --lonlat", ["column 'x'", "projected"]),
        ("--value zinc --crs EPSG:1", ["EPSG:1"]),
        ("--value zinc --model wishert", ["Did you mean 'wishart'?"]),
        ("--value zinc --family gamma", ["--family does not apply to a field model"]),
        ("--value zinc --level 95", ["--level", "0.95"]),
        ("--value zinc --exceed nan", ["--exceed"]),
        ("--value zinc --format xls", ["--format", "'xls'"]),
        ("--value zinc --grid 5by5", ["'5by5'", "500x400"]),
        ("--value zinc --at absent.csv", ["absent.csv"]),
        ("--value zinc --at a.csv --grid 5x5", ["--at", "--grid"]),
        ("--valu zinc", ["--valu", "tfield map --help"]),
    ],
)
def test_bad_input_gets_one_message_and_writes_nothing(tfield, survey, tmp_path, flags, fragments):
    assert tfield("map", survey, flags, "-o out").refuses(*fragments)
    assert not list(tmp_path.iterdir())


def test_a_message_names_the_row_as_the_file_counts_it(tfield, survey, tmp_path):
    lines = survey.read_text().splitlines()
    lines[2], lines[6] = "1,2,,3", "5,5,-4,1"
    (tmp_path / "bad.csv").write_text("\n".join(lines))
    outcome = tfield("fit bad.csv --value zinc --transform log")
    assert outcome.refuses("'zinc'", "row 7")
    assert "Warning: Left out 1 of the 40 rows" in outcome.err


def test_no_command_overwrites_an_input(tfield, survey, model, tmp_path):
    data, saved = shutil.copy(survey, "predictions.csv"), shutil.copy(model, "m.html")
    for command in (
        f"fit {data} --value zinc -o {data}",
        f"map {data} --value zinc -o .",
        f"predict {saved} --at {data} -o {data}",
        f"report {saved} -o {saved}",
    ):
        assert tfield(command).refuses("one of the inputs")
    assert (tmp_path / data).read_bytes() == survey.read_bytes()
    assert (tmp_path / saved).read_bytes() == model.read_bytes()


def test_an_interrupted_prediction_leaves_the_earlier_file(tfield, model, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    (tmp_path / "out.csv").write_text("earlier")
    monkeypatch.setattr("tfield_jax.io.grid_prediction.distribution_columns", interrupt)
    assert tfield("predict", model, "--grid 4x3 -o out.csv").status == 130
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_notes_go_to_standard_error_unless_quiet(tfield, model):
    loud, quiet = (tfield("predict", model, "--bounds 0,0,300,20 -o a.csv", q) for q in ("", "-q"))
    assert loud.err.startswith("Note: Predicted on a")
    assert (quiet.err, quiet.out) == ("", loud.out)


def test_a_terminal_gets_progress_bars(tfield, model, monkeypatch):
    monkeypatch.setenv("TTY_COMPATIBLE", "1")
    monkeypatch.setenv("TERM", "xterm")
    assert "Predicting" in tfield("predict", model, "--grid 4x3 -o a.csv").err


@pytest.mark.parametrize(("width", "explained"), [("80", False), ("120", True)])
def test_a_narrow_terminal_drops_the_explanations(tfield, survey, monkeypatch, width, explained):
    for name, value in {"TTY_COMPATIBLE": "1", "TERM": "xterm", "COLUMNS": width}.items():
        monkeypatch.setenv(name, value)
    printed = tfield("fit", survey, "--value zinc").out
    assert "nugget" in printed
    assert ("meaning" in printed) == explained


def test_json_is_strict(capsys):
    print_json({"df": np.inf, "pair": (np.float32(0.5), np.array([1, np.nan])), "file": Path("a")})
    printed = "".join(capsys.readouterr().out.split())
    assert printed == '{"df":null,"pair":[0.5,[1.0,null]],"file":"a"}'


@pytest.mark.parametrize(
    "verbs",
    [["adapter.fit", "adapter.predictor"], ["adapter.validate"], ["adapter.sampler"], ["demo"]],
)
def test_a_flag_has_one_type_in_all_models(verbs):
    kinds = defaultdict(set)
    for function in (attrgetter(verb)(commands_of(model)) for model in MODELS for verb in verbs):
        for name, flag in flags_of(function).items():
            kinds[name].add(get_args(flag.annotation)[0] | None)
    assert {name: seen for name, seen in kinds.items() if len(seen) > 1} == {}


@pytest.mark.skipif(sys.platform != "linux", reason="the cache's place follows XDG")
def test_the_compilation_cache_is_private_and_optional(tmp_path, monkeypatch):
    def folder_given(**environment):
        monkeypatch.setattr(os, "environ", environment)
        compile_cache.keep_compiled_code()
        return environment.get("JAX_COMPILATION_CACHE_DIR")

    assert folder_given(XDG_CACHE_HOME=str(tmp_path)) == str(tmp_path / "tfield-jax")
    assert stat.S_IMODE((tmp_path / "tfield-jax").stat().st_mode) == 0o700
    assert folder_given(JAX_COMPILATION_CACHE_DIR="mine") == "mine"
    (tmp_path / "file").touch()
    assert folder_given(XDG_CACHE_HOME=str(tmp_path / "file")) is None
