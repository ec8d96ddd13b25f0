"""What the commands of format 1 kept beside a posterior reaches Python."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax import io
from tfield_jax.io.migration import from_format_1

RELEASE = Path(__file__).parents[1] / "release"
MODELS = RELEASE / "models" / "version1"
LABELS = {
    "field": {"coordinates": ("lon", "lat"), "units": "mg/kg", "crs": "EPSG:4326", "roles": ()},
    "wishart": {"units": "mm", "roles": (("site", "site"), ("time", "year"))},
    "knots": {"value": "catch", "roles": (("time", "year"), ("exposure", "hooks"))},
}


@pytest.mark.parametrize("model", LABELS)
def test_names_move_to_the_schema_and_the_metadata_keep_the_story(model, tmp_path):
    posterior, metadata = io.load_with_metadata(MODELS / f"command-{model}.tfield")
    assert vars(posterior.schema).items() >= LABELS[model].items()
    assert "length_scale" in posterior.intervals
    assert bool(posterior.notes) == bool(metadata["notes"])
    assert metadata.keys() == {"command", "notes", "warnings", "extra"}

    tj.save(posterior, tmp_path / "again", metadata)
    assert json.loads(zipfile.ZipFile(tmp_path / "again").read("model.json"))["version"] == 2
    again, kept = io.load_with_metadata(tmp_path / "again")
    assert (again.schema, again.summary(), kept) == (
        posterior.schema,
        posterior.summary(),
        metadata,
    )


def test_a_knot_model_gets_its_own_columns_back():
    columns, survey = (
        tj.load(MODELS / "command-knots.tfield").columns,
        pd.read_csv(RELEASE / "data" / "survey.csv"),
    )
    for name in ("depth", "gear", "year", "hooks"):
        np.testing.assert_array_equal(columns[name], survey[name])


def test_a_users_own_metadata_stay():
    record, metadata = {"model": None}, {"units": "m", "notes": "mine"}
    assert from_format_1(record, metadata) == (record, metadata)
