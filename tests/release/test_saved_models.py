"""Every released model file loads, and answers as it did in its release."""

import json
import re
import zipfile

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tests.release.common import MODELS, answer, load, namespace, read, tfield
from tfield_jax import io
from tfield_jax.core import registry
from tfield_jax.io.model_file import VERSION

FORMAT_1 = """
    kernels.Exponential kernels.Gaussian kernels.Matern kernels.Matern32 kernels.Matern52
    kernels.PowerExponential kernels.RationalQuadratic kernels.Spherical kernels.Wave kernels.Sum
    kernels.Product transforms.Log transforms.BoxCox transforms.SinhArcsinh families.Normal
    families.Lognormal families.Gamma families.Poisson families.NegativeBinomial families.Binomial
    Field FieldPosterior AveragedPosterior BoundedPosterior KnotField KnotPosterior WishartField
    WishartPosterior wishart.Basis wishart.Network ThinPlateSpline Frame Trend
"""
TARGETS = MODELS.parent / "targets.csv"
NAMES = sorted(path.stem for path in MODELS.glob("*.json"))
EVERY_VERSION = sorted(path.with_suffix(".tfield") for path in MODELS.parent.glob("*/*.json"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_same(found, expected, where):
    """A dict may have gained keys."""
    if isinstance(expected, dict):
        for key, item in expected.items():
            assert key in found, f"{where} has lost {key!r}"
            assert_same(found[key], item, f"{where}[{key!r}]")
    elif np.asarray(expected).dtype.kind in "fi":
        assert np.shape(found) == np.shape(expected), where
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10, err_msg=where)
    else:
        assert found == expected, where


def check(model, answers):
    names = namespace(posterior=load(model))
    for question, expected in answers.items():
        assert_same(answer(question, model, names), expected, question)


def answers_of(model, *, seeded):
    """Draws stand apart: a release promises their law, and not the order in which a key is used."""
    answers = read(model.with_suffix(".json")).items()
    return {ask: said for ask, said in answers if bool(re.search(r"\bkey\b|seed", ask)) == seeded}


@pytest.mark.parametrize("model", EVERY_VERSION, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_model_answers_as_it_did(model):
    check(model, answers_of(model, seeded=False))


def test_every_format_version_has_files():
    versions = set()
    for model in EVERY_VERSION:
        with zipfile.ZipFile(model) as archive:
            versions.add(json.loads(archive.read("model.json"))["version"])
    assert versions == set(range(1, VERSION + 1))


@pytest.mark.parametrize("name", ["field-fitted", "wishart-fitted", "knots-fitted"])
def test_the_draws_of_a_release_could_be_drawn_today(name):
    model = MODELS / f"{name}.tfield"
    drawn = {
        ask: said for ask, said in answers_of(model, seeded=True).items() if "simulate(" in ask
    }
    assert drawn
    for question, then in drawn.items():
        more = question.replace("draws=2", "draws=2000")
        now = np.asarray(answer(more, model, namespace(posterior=tj.load(model))))
        assert now.shape[1:] == np.shape(then)[1:]
        low, high = np.quantile(now, [0.001, 0.999], axis=0)
        assert np.all((low <= then) & (then <= high)), question


@pytest.mark.parametrize("name", NAMES)
def test_a_model_answers_as_it_did_when_saved_again(name, tmp_path):
    model = MODELS / f"{name}.tfield"
    posterior, metadata = io.load_with_metadata(model)
    tj.save(posterior, tmp_path / "again", metadata)
    check(tmp_path / "again", dict(list(answers_of(model, seeded=False).items())[:2]))


@pytest.mark.parametrize("name", ["field", "averaged", "neighbours", "wishart", "knots"])
def test_a_model_predicts_the_table_that_it_did(name):
    model = MODELS / f"{name}.tfield"
    tfield("predict {model} --at {targets} -o out.csv", model=model, targets=TARGETS)
    expected = pd.read_csv(model.with_suffix(".csv"))
    pd.testing.assert_frame_equal(pd.read_csv("out.csv")[expected.columns], expected, rtol=1e-5)


def test_a_bounded_model_predicts_the_table_that_it_did():
    interval = tj.load(MODELS / "bounded.tfield").predict(pd.read_csv(TARGETS)).interval(0.95)
    np.testing.assert_allclose(interval, pd.read_csv(MODELS / "bounded.csv").T, rtol=1e-5)


def classes_in(models):
    found = set()
    for model in models:
        with zipfile.ZipFile(model) as archive:
            found.update(re.findall(r'"\$class": "(.*?)"', archive.read("model.json").decode()))
    return found


def test_every_class_is_in_a_file_with_answers():
    assert classes_in(MODELS / f"{name}.tfield" for name in NAMES) >= set(FORMAT_1.split())
    assert classes_in(EVERY_VERSION) >= set(registry.SAVED)
