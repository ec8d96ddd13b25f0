import numpy as np
import pandas as pd
import pytest
import xarray

import tfield_jax as tj
from tfield_jax.cli import main


@pytest.fixture(scope="module")
def model(samples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("lab")
    samples.to_csv(folder / "lab.csv", index=False, date_format="%d/%m/%Y %H:%M")
    flags = ["--coords", "lon,lat,time", "--value", "v", "--formula", "sqrt(dist) + soil"]
    assert main(["fit", folder / "lab.csv", *flags, "--no-average", "-o", folder / "model"]) == 0
    return folder / "model"


def test_the_command_fits_what_python_fits(samples, model):
    x = samples[["lon", "lat", "time"]]
    expected = tj.krige(
        x, samples.v, covariates=samples, formula="sqrt(dist) + soil", lonlat=True, average=False
    )
    loaded = tj.load(model)
    assert loaded.schema.kinds == (("time", "date"), ("soil", "category"))
    np.testing.assert_allclose(
        loaded.predict(samples).median, expected.predict(samples).median, atol=1e-4
    )


def test_outputs_keep_dates_and_words(tfield, samples, model):
    expected = tj.load(model).predict(samples).median
    samples.to_parquet("new.parquet")
    for places in ("", "--at new.parquet"):
        assert tfield("predict", model, places, "-o out.parquet").status == 0
        found = pd.read_parquet("out.parquet")
        assert found.time.tolist() == samples.time.tolist()
        assert found.soil.tolist() == samples.soil.tolist()
        np.testing.assert_allclose(found["median"], expected, atol=1e-6)
    assert tfield("simulate", model, "--at new.parquet --draws 2 -o draws.csv").status == 0
    assert pd.read_csv("draws.csv").time[0] == str(samples.time[0])
    assert tfield("validate", model, "--against new.parquet --json").json["rmse"] < 0.1


def test_a_map_needs_its_time(tfield, model):
    held = "--grid 4x3 --hold soil=peat --hold dist=1"
    assert tfield("predict", model, held, "-o map.csv").refuses("--hold time=")
    assert tfield("predict", model, held, "--hold time=2024-02-01 -o map.csv").status == 0
    cells = pd.read_csv("map.csv")
    assert set(cells.time) == {"2024-02-01"}
    np.testing.assert_allclose(cells["median"], tj.load(model).predict(cells).median, atol=1e-6)
    assert tfield("predict", model, held, "--hold lat=51 -o section.nc").status == 0
    assert xarray.load_dataset("section.nc").time.dtype.kind == "M"
    assert tfield("predict", model, "--hold time -o map.csv").refuses("as in depth=5")


@pytest.mark.parametrize(
    ("time", "soil", "message"),
    [
        ("2024-02-01", "loam", "'soil' holds 'loam' in row 2"),
        ("2024-02-01T10:00Z", "clay", "dates with a time zone"),
        ("2024.1", "clay", "holds numbers"),
    ],
)
def test_targets_unlike_the_data_are_refused(tfield, model, time, soil, message):
    pd.DataFrame({"lon": [11], "lat": 51, "time": time, "soil": soil, "dist": 1}).to_csv("new.csv")
    assert tfield("predict", model, "--at new.csv -o out.csv").refuses(message)


def test_written_times_keep_their_zone_and_their_fractions(tmp_path):
    def read(*cells):
        (tmp_path / "times.csv").write_text("\n".join(["date,v", *(f"{c},1" for c in cells)]))
        table = tj.io.read_table(tmp_path / "times.csv")
        assert table.holds_times("date")
        return table.instants("date").tolist()

    same = read(
        "2024-02-01T10:00:00.25Z", "2024-02-01 15:30:00.25+05:30", "2024-02-01 07:00:00.25-03"
    )
    assert same == [pd.Timestamp("2024-02-01 10:00:00.25", tz="UTC")] * 3
    assert read("20240131", "20240201") == list(pd.date_range("2024-01-31", periods=2))
    with pytest.raises(tj.InputError, match=r"row 3.*no time zone, but that in row 2"):
        read("2024-02-01T10:00Z", "2024-02-01T11:00")
