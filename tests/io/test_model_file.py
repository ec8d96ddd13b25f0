"""Every part of a model can be saved, and a bad file gets one clear error."""

import json
import os
import subprocess
import sys
import zipfile
from io import BytesIO
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax.core import registry
from tfield_jax.io import model_file, records

MODELS = Path(__file__).parents[1] / "release" / "models"
TARGETS = MODELS / "targets.csv"
FIELD = MODELS / "version1" / "field.tfield"


def test_a_new_process_with_x64_off_loads_in_full_precision():
    script = "import sys, tfield_jax as tj; print(float(tj.load(sys.argv[1]).predict([10, 20], covariates=[30]).median[0]))"  # noqa: E501
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    printed = subprocess.check_output([sys.executable, "-c", script, FIELD], env=environment)
    expected = tj.load(FIELD).predict(pd.read_csv(TARGETS)).median[0]
    assert float(printed) == pytest.approx(expected, rel=1e-12)


def test_the_same_model_gives_the_same_bytes(tmp_path):
    for name in "ab":
        tj.save(tj.load(FIELD), tmp_path / name)
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()


def through_json(value, **options):
    arrays = []
    document = records.encode(value, lambda array: arrays.append(array) or str(len(arrays) - 1))
    text = json.dumps(document, allow_nan=False)
    return records.decode(json.loads(text), lambda name: arrays[int(name)], **options)


@pytest.mark.parametrize(
    "part",
    [
        *map(tj.kernels.named, [*tj.kernels.BY_NAME, "exponential+gaussian*wave"]),
        tj.kernels.Matern32([3.0, 1.0], azimuth=30.0),
        *(getattr(tj.transforms, name)() for name in ("Log", "BoxCox", "SinhArcsinh")),
        *(tj.KnotField(tj.kernels.Gaussian(), family=name) for name in registry.FAMILIES),
        tj.Field("matern", scale_prior=(4, 2.5), lonlat=True),
        {"$class": "text", 3: (np.inf, [None, "ü"])},
    ],
    ids=lambda part: type(part).__name__,
)
def test_every_part_of_a_model_can_be_saved(part):
    assert repr(through_json(part)) == repr(part)


class Cauchy(tj.kernels.Radial):
    def profile(self, distance):
        return 1 / (1 + jnp.square(distance))


def test_a_users_kernel_is_built_only_from_the_class_that_they_supply(tmp_path):
    posterior = tj.Field(Cauchy(2.0)).condition(np.arange(5.0), [1, 3, 2, 5, 4])
    tj.save(posterior, path := tmp_path / "model")
    with pytest.raises(tj.InputError, match=r"load\(path, kernels=\[Cauchy\]\)"):
        tj.load(path)
    assert tj.load(path, kernels=[Cauchy]).predict([0.5]).loc == posterior.predict([0.5]).loc


class Counts(tj.families.Poisson):
    pass


def test_a_users_family_is_built_only_from_the_class_that_they_supply():
    model = tj.KnotField(family=Counts())
    with pytest.raises(tj.InputError, match=r"kernels=\[Counts\]"):
        through_json(model)
    assert type(through_json(model, kernels=[Counts]).family) is Counts


def test_what_cannot_be_saved_is_refused_and_writes_nothing(tmp_path):
    with pytest.raises(tj.InputError, match="takes one posterior, not a Field"):
        tj.save(tj.Field("matern32"), tmp_path / "model")
    with pytest.raises(tj.InputError, match="never code"):
        tj.save(tj.load(FIELD), tmp_path / "model", {"hook": print})
    assert not list(tmp_path.iterdir())


@pytest.fixture
def edited(tmp_path):
    """A model with some text or one array replaced. Anyone can give it a true checksum."""

    def edit(old="", new="", *, array=None, signed=True, model=FIELD):
        path = tmp_path / "edited.tfield"
        with zipfile.ZipFile(model) as source, zipfile.ZipFile(path, "w") as archive:
            for name in set(source.namelist()) - {"model.json"}:
                archive.writestr(name, array or source.read(name))
            text = json.dumps(json.loads(source.read("model.json")))
            assert old in text
            document = json.loads(text.replace(old, new))
            if signed:
                document["checksum"] = model_file.checksum(document, archive)
            archive.writestr("model.json", json.dumps(document))
        return path

    return edit


def npy(array):
    np.save(content := BytesIO(), array)
    return content.getvalue()


def test_a_repacked_file_loads_but_an_edited_one_does_not(edited):
    assert tj.load(edited(signed=False)).summary() == tj.load(FIELD).summary()
    for change in ({"old": '"constant"', "new": '"linear"'}, {"array": npy(np.ones(30))}):
        with pytest.raises(tj.InputError, match="changed after it was saved"):
            tj.load(edited(**change, signed=False))


def test_a_newer_file_asks_for_an_upgrade(edited):
    with pytest.raises(tj.InputError, match=r"model format 3.*Upgrade"):
        tj.load(edited('"version": 1', '"version": 3', signed=False))
    with pytest.raises(tj.InputError, match=r"'kernels\.Future'.*Upgrade"):
        tj.load(edited("kernels.Matern32", "kernels.Future"))


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (str(self.path),)


def test_loading_runs_no_code(edited, tmp_path):
    mark = tmp_path / "ran"
    call = json.dumps({"$class": "os:mkdir", "record": {"path": str(mark)}})
    formula = json.dumps(f"I(__import__('os').mkdir({mark.as_posix()!r}))")
    for change in (
        {"array": npy(np.array([Trap(mark)]))},
        {"old": '"flat"', "new": call},
        {
            "old": '"formula": null',
            "new": f'"formula": {formula}',
            "model": FIELD.with_stem("knots"),
        },
    ):
        with pytest.raises(tj.InputError):
            tj.load(edited(**change)).predict([[1, 2]], 2003, covariates=[3])
        assert not mark.exists()


def test_an_array_that_claims_terabytes_is_not_allocated(edited):
    claim = npy(np.ones(3)).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }")
    with pytest.raises(tj.InputError, match="not the plain array that its header describes"):
        tj.load(edited(array=claim))


def test_a_file_cut_anywhere_is_refused(saved):
    content = FIELD.read_bytes()
    for size in range(0, len(content), 97):
        with pytest.raises(tj.InputError, match=r"cut short|is empty"):
            tj.load(saved(content[:size]))


def test_a_flipped_byte_is_refused_or_changes_nothing(saved, tmp_path):
    def contents(path):
        tj.save(tj.load(path), tmp_path / "again")
        return (tmp_path / "again").read_bytes()

    whole, refused = contents(FIELD), 0
    for place in range(0, FIELD.stat().st_size, 53):
        content = bytearray(FIELD.read_bytes())
        content[place] ^= 0x11
        try:
            assert contents(saved(bytes(content))) == whole
        except tj.InputError:
            refused += 1
    assert refused > 50


def test_a_model_and_a_table_in_each_others_place(tfield):
    assert "not a model file" in tfield("predict", TARGETS, "-o out.csv")[2]
    assert "is a saved model" in tfield("fit", FIELD)[2]
