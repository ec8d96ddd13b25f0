"""What is written can be read back, runs no formula, and appears whole or not at all."""

import csv
import os
import signal
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tfield_jax import InputError, io
from tfield_jax.io.grids import grid as grids
from tfield_jax.io.tables import csv_writer, rows

PLANE = io.Coordinates(("x", "y"))
SUFFIXES = [".csv", ".parquet", ".nc", ".tif"]
TEXTS = ["=1+1", "@SUM(A1)", "+cmd", "-x", "\t=1", 'a,"b"\nc', "a;=1", "Zürich", "007", "-5"]

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")
pytestmark = pytest.mark.filterwarnings("ignore:Use `@` matmul:PendingDeprecationWarning")


def third(cells):
    return {"median": cells.numbers("x") / 3}


@pytest.fixture(params=["plain", "arrow"])
def either_writer(request, monkeypatch):
    monkeypatch.setattr(csv_writer, "_ARROW_FROM_ROWS", 0 if request.param == "arrow" else 10**9)


def test_text_stays_text_in_a_spreadsheet_and_comes_back(tmp_path, either_writer):
    io.write_table(path := tmp_path / "out.csv", {"=name": TEXTS, "v": -np.arange(10.0)})
    with path.open(newline="", encoding="utf-8") as file:
        cells = [row[0] for row in csv.reader(file)]
    assert cells == ["'=name", *(f"'{text}" for text in TEXTS[:5]), *TEXTS[5:]]
    assert io.read_table(path).text("=name")[:4].tolist() == TEXTS[:4]


def test_numbers_keep_every_digit(tmp_path, either_writer):
    values = [0.1 + 0.2, 1e-300, -1e22, 333611.0, np.nan, np.pi]
    io.write_table(path := tmp_path / "out.csv", {"row": range(6), "v": values})
    np.testing.assert_array_equal(np.genfromtxt(path, delimiter=",")[1:, 1], values)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".parquet", ".nc"])
def test_targets_keep_their_rows_and_columns_across_chunks(saved, tmp_path, monkeypatch, suffix):
    monkeypatch.setattr(rows, "CHUNK_CELLS", 8)
    text = "id;x;y;median\n007;3;1;9\n;;;\n8;1,5;7;9\n9;;2;9\n10;6;0,3;9\n"
    io.write_results(path := tmp_path / f"out{suffix}", io.read_targets(saved(text), PLANE), third)
    if suffix == ".nc":
        frame = xr.load_dataset(path).to_dataframe()
    elif suffix == ".parquet":
        frame = pd.read_parquet(path)
    else:
        frame = pd.read_csv(path, sep="," if suffix == ".csv" else "\t", dtype={"id": str})
    assert list(frame) == ["id", "x", "y", "median_input", "median"]
    assert frame.id.fillna("").tolist() == ["007", "", "8", "9", "10"]
    np.testing.assert_array_equal(frame.y, [1, np.nan, 7, 2, 0.3])
    np.testing.assert_array_equal(frame["median"], [1, np.nan, 0.5, np.nan, 2])


def test_an_input_is_not_overwritten_under_any_of_its_names(saved, tmp_path):
    data = saved("x,y\n1,2\n")
    (tmp_path / "soft.csv").symlink_to(data)
    (tmp_path / "hard.csv").hardlink_to(data)
    with io.protecting_inputs():
        io.read_table(data)
        for name in ("data.csv", "soft.csv", "hard.csv", "new/../data.csv"):
            with pytest.raises(InputError, match="one of the inputs"):
                io.write_table(tmp_path / name, {"a": [1]})
    assert data.read_text() == "x,y\n1,2\n"


@pytest.mark.parametrize(
    ("name", "message"),
    [("out.xls", "end it in .csv"), ("data.csv/out.csv", "not a writable folder")],
)
def test_an_impossible_output_is_refused(saved, name, message):
    with pytest.raises(InputError, match=message):
        io.write_table(saved("x").parent / name, {"a": [1]})


@pytest.fixture
def earlier(saved, tmp_path, suffix):
    """An earlier output, which must be the only file in its folder, and intact, after the test."""
    yield (path := saved("earlier", f"map{suffix}"))
    assert (path.read_text(), list(tmp_path.iterdir())) == ("earlier", [path])


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_ctrl_c_leaves_the_earlier_output(earlier, monkeypatch):
    def interrupted(cells):
        if cells.rows[0] > 20:
            raise KeyboardInterrupt
        return third(cells)

    monkeypatch.setattr(grids, "CHUNK_CELLS", 10)
    with pytest.raises(KeyboardInterrupt):
        io.write_results(earlier, io.Grid.covering([[0, 0], [1, 1]], (10, 10)), interrupted)


@posix
@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("room", [0, 0.5, 0.999])
def test_a_full_disk_leaves_the_earlier_output(earlier, tmp_path_factory, suffix, room):
    import resource

    grid = io.Grid.covering([[0, 0], [1, 1]], (100, 100))
    io.write_results(whole := tmp_path_factory.mktemp("whole") / f"map{suffix}", grid, third)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    with pytest.raises(InputError, match=r"could not be written.*intact"):  # noqa: PT012
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(room * whole.stat().st_size), usual[1]))
        try:
            io.write_results(earlier, grid, third)
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, usual)


KILLED = """
import os, signal, sys
from tfield_jax import io
from tfield_jax.cli import process

def parts():
    yield {"a": range(100_000)}
    os.kill(os.getpid(), int(sys.argv[2]))
    yield {"a": [1]}

signal.signal(signal.SIGINT, signal.default_int_handler)  # ignored in a background job
process.prepare()
io.write_table(sys.argv[1], parts())
"""


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM", "SIGKILL"])
def test_a_kill_leaves_the_earlier_output(saved, tmp_path, name):
    path, number = saved("earlier"), int(getattr(signal, name))
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    ended = subprocess.run([sys.executable, "-c", KILLED, path, str(number)], env=environment)
    assert ended.returncode == (-number if name == "SIGKILL" else 128 + number)
    assert path.read_text() == "earlier"
    assert len(list(tmp_path.glob(".partial-*"))) == (name == "SIGKILL")
