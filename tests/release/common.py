"""What the tests of the release share with the scripts that recorded it."""

import contextlib
import io
import json
import shlex
from collections.abc import Mapping
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import tfield_jax as tj
from tfield_jax.cli import main

FOLDER = Path(__file__).resolve().parent
DATA = FOLDER / "data"
MODELS = FOLDER / "models" / "version1"


def read(path):
    return json.loads(path.read_text("utf-8"))


def write(path, entries):
    """One entry to a line, so that a diff shows what was added."""
    lines = [f" {json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items()]
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


def tfield(line, **paths):
    """Run a command in this process, and return its standard output."""
    out, err = io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        status = main([word.format(**paths) for word in shlex.split(line)])
    assert status == 0, f"tfield {line}\n{err.getvalue()}"
    return out.getvalue()


def slope(point, rise=0.1):
    """The mean function of a saved model."""
    return rise * point[0]


def load(model):
    return tj.load(model, kernels=[slope])


def namespace(**more):
    """The names that a recorded expression may use."""
    points, new = (pd.read_csv(DATA / f"{name}.csv") for name in ("points", "new"))
    tables = {"points": points, "new": new, "xy": new[["x", "y"]].to_numpy()}
    return {"tj": tj, "np": np, "key": jax.random.key(0), **tables, **more}


def answer(question, model, names):
    """The result of a Python expression, or the columns that a command writes."""
    if not question.startswith("tfield "):
        return plain(eval(question, names))
    tfield(f"{question.removeprefix('tfield ')} -o out.csv", model=model, new=DATA / "new.csv")
    return pd.read_csv("out.csv").to_dict("list")


def plain(value):
    """`value` as dicts, lists, numbers and text."""
    if isinstance(value, Mapping):
        return {str(name): plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return np.asarray(value).tolist()


def extend(path, entries):
    """Add to a snapshot. What it holds has been released, and stays."""
    write(path, entries | read(path) if path.exists() else entries)
