"""The command line as a user sees it: its flags, and what small runs print and write.

    python -m tests.release.commands

adds to flags.json and outputs.json what they lack. What is there stays: it has been released.
"""

import contextlib
import json
import re
import shutil
import tempfile
from pathlib import Path

import pandas as pd
import xarray as xr

from tests.release.common import DATA, FOLDER, MODELS, extend, tfield

FLAGS, OUTPUTS = FOLDER / "flags.json", FOLDER / "outputs.json"
FIELD = "points.csv --coords x,y --value value --kernel matern32 --no-average"
WISHART = "maxima.csv --model wishart --coords x,y --site site --time year --value value"
KNOTS = (
    "survey.csv --model knots --coords x,y --time year --value catch --knots 4 --ar1"
    " --family negative-binomial"
)
RUNS = [
    f"fit {FIELD} -o out.tfield",
    f"fit {WISHART} --transform log -o out.tfield",
    f"fit {WISHART} --method em",
    f"fit {KNOTS} -o out.tfield",
    f"map {FIELD} --grid 4x3 -o out",
    "variogram points.csv --coords x,y --value value --width 15 --cutoff 90 -o out.csv",
    "variogram points.csv --coords x,y --value value --width 15 --cutoff 90 --azimuths 0,90"
    " -o out.csv",
    "variogram maxima.csv --coords x,y --site site --time year --value value --width 15"
    " --cutoff 90 --anomalies -o out.csv",
    "predict {field} --at new.csv --exceed 30 -o out.csv",
    "predict {plain} --at new.csv --exceed 30 -o out.csv",
    "predict {missing} --grid 4x3 -o out.nc",
    "predict {wishart} --at new.csv --exceed 30 -o out.csv",
    "predict {wishart} -o out.csv",
    "predict {knots} --at new.csv --exceed 3 -o out.csv",
    "predict {knots} --at new.csv --link -o out.csv",
    "simulate {field} --at new.csv --draws 2 --above 30 -o out.csv",
    "simulate {wishart} --draws 2 -o out.csv",
    "simulate {wishart} --at new.csv --draws 2 -o out.csv",
    "simulate {responses} --draws 2 -o out.csv",
    "simulate {knots} --at new.csv --draws 2 -o out.csv",
    "validate {field}",
    "validate {field} --against new.csv",
    "validate {wishart} --folds 2 --repeats 2 --periods 10",
    "validate {wishart} --scheme leave-one-out",
    "validate {knots} --folds 2 --residuals out.csv",
    "report {field} -o out.html",
    "report {wishart} -o out.svg",
    "report {knots} -o out.svg",
    "risk {plain} --inputs points.csv --above 30 --draws 100 --runs 1 --runs-output out.csv",
    "return-levels {wishart} -o out.csv",
    "return-levels {wishart} --at new.csv -o out.csv",
    "return-levels {wishart} --observed 60 -o out.csv",
    "return-levels {responses} --response daily --periods 100 --grid 4x3 -o out.nc",
    "exceedance {responses} --response daily --period 10 --at-least 2 -o out.csv",
    "exceedance {responses} --response daily --threshold 100",
    "exceedance {responses} --response daily --joint-period 10",
    "totals {knots} --at new.csv --draws 50 -o out.csv",
    *(f"example {name} -o out" for name in ("terrain", "gauges", "survey", "beam", "fu-le-zidek")),
    "run job.toml",
    f"map {WISHART} --transform log --grid 4x3 -o out",
    f"map {KNOTS} --grid 4x3 -o out",
    # The knot model's demo is slow, and prints the keys that its `map` does.
    "demo --samples 320 -o out",
    "demo --model wishart -o out",
]
SAVED = {
    "field": "command-field",
    "plain": "field-fitted",
    "missing": "field-missing-value",
    "wishart": "command-wishart",
    "responses": "command-wishart-responses",
    "knots": "command-knots",
}


def command_tree():
    """The one internal that these tests use."""
    from tfield_jax.cli.app import _program

    return _program()


def flags():
    """Each command's parameters, under "COMMAND FLAG" or "COMMAND POSITION"."""
    program, found = command_tree(), {}
    for name, command in {"tfield": program, **program.commands}.items():
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for each in command.params:
            longest = max(each.opts, key=len)
            place = arguments.index(each) if each in arguments else longest
            found[f"{name} {place}"] = {
                "spellings": [] if each in arguments else each.opts,
                "negations": each.secondary_opts,
                "key": longest.removeprefix("--").lower().replace("_", "-"),
                "switch": bool(getattr(each, "is_flag", False)),
                "repeats": each.multiple,
                "required": each.required,
                "defaults": _defaults(each),
                "models": _models(each),
            }
    return found


def _models(parameter):
    """Help groups the flags that only some models take."""
    panel = getattr(parameter, "rich_help_panel", None) or ""
    return re.findall(r"field|wishart|knots", panel) or ["field", "wishart", "knots"]


def _defaults(parameter):
    """By model. A flag that the models share gives its defaults in its help alone."""
    if parameter.default is not None and parameter.default is not False:
        return dict.fromkeys(_models(parameter), str(parameter.default))
    stated = re.search(r"Default: (\S+|(?:\S+ \(\w+\)(?:,| and)? ?)+)\.$", parameter.help or "")
    if not stated:
        return {}
    by_model = {model: value for value, model in re.findall(r"(\S+) \((\w+)\)", stated[1])}
    return by_model or dict.fromkeys(_models(parameter), stated[1])


def outputs(line):
    """The JSON keys that a command prints, and the columns of each file that it writes here."""
    shutil.copytree(DATA, ".", dirs_exist_ok=True)
    before = set(Path().rglob("*"))
    saved = {name: MODELS / f"{stem}.tfield" for name, stem in SAVED.items()}
    printed = json.loads(tfield(f"{line} --json", **saved))
    written = sorted(path for path in set(Path().rglob("*")) - before if path.is_file())
    files = {path.as_posix(): _columns(path) for path in written}
    return {"keys": sorted(set(_keys(printed))), "files": files}


def _keys(value, path=""):
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}/{key}"
            yield from _keys(item, f"{path}/{key}")
    elif isinstance(value, list):
        for item in value:
            yield from _keys(item, f"{path}[]")


def _columns(path):
    if path.suffix == ".nc":
        with xr.open_dataset(path) as grid:
            return sorted(grid.variables)
    return list(pd.read_csv(path, nrows=0)) if path.suffix == ".csv" else []


def _outputs_in_scratch(line):
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        return outputs(line)


if __name__ == "__main__":
    extend(FLAGS, flags())
    extend(OUTPUTS, {line: _outputs_in_scratch(line) for line in RUNS})
