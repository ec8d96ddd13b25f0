"""Every limit refuses input that really exceeds it. `python -m bench limits` times these cases."""

import shutil
import zipfile
from pathlib import Path

import netCDF4
import pyarrow
import pyarrow.parquet
import pytest

import tfield_jax as tj
from bench.limits import CASES, attempt, refusal, write_inputs
from tfield_jax import io
from tfield_jax.core import limits

LIMITS = {name: limit for name, limit in vars(limits).items() if isinstance(limit, limits.Limit)}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("limits"))
    yield folder
    shutil.rmtree(folder)


@pytest.mark.parametrize("name", LIMITS)
def test_a_limit_is_refused_and_nothing_is_written(inputs, monkeypatch, capsys, name):
    assert name in CASES, "give the new limit a case in bench/limits.py"
    monkeypatch.chdir(inputs)
    before = set(inputs.iterdir())
    attempt(name)
    assert refusal(name) in capsys.readouterr().err
    assert set(inputs.iterdir()) == before


def test_the_manual_states_every_limit():
    manual = (Path(__file__).parents[2] / "docs" / "files.md").read_text(encoding="utf-8")
    rows = [f"| {limit.most:,} | {limit.what} |" for limit in LIMITS.values()]
    assert [row for row in rows if row not in manual] == []


@pytest.mark.parametrize("member", ["[Content_Types].xml", "model.json"])
def test_a_workbook_or_a_model_that_unpacks_out_of_proportion(tmp_path, monkeypatch, member):
    monkeypatch.setattr(limits, "FREE_EXPANSION_BYTES", 10**6)
    with zipfile.ZipFile(path := tmp_path / "packed", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(member, " " * 2 * 10**6)
    with pytest.raises(tj.InputError, match=refusal("EXPANSION")):
        (tj.load if member == "model.json" else io.read_table)(path)


def test_a_small_file_that_declares_a_vast_table(tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w") as file:
        for axis in "xy":
            file.createVariable(file.createDimension(axis, 10**5).name, "f8", axis)[:] = range(
                10**5
            )
        file.createVariable("v", "f8", ("y", "x"), chunksizes=(100, 100))
    nothing = pyarrow.table({"x": pyarrow.nulls(limits.ROWS.most + 1)})
    pyarrow.parquet.write_table(nothing, tmp_path / "a.parquet")
    for reader, name in [
        (io.read_table, "a.nc"),
        (io.read_grid, "a.nc"),
        (io.read_table, "a.parquet"),
    ]:
        with pytest.raises(tj.InputError, match="over the limit"):
            reader(tmp_path / name)
