"""The examples in the docstrings run. They take for granted the data that are defined here."""

import doctest
import importlib
from pathlib import Path

import jax
import numpy as np
import pytest

import tfield_jax as tj

ROOT = Path(tj.__file__).parent
MODULES = [
    ".".join(path.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.fixture(scope="module")
def names():
    random = np.random.default_rng(0)
    x = random.random((30, 2))
    y = np.sin(5 * x[:, 0]) + x[:, 1] + random.normal(0, 0.1, 30)
    sites, time = x[:6], np.arange(30) % 3
    rain = np.exp(3 + random.normal(0, 0.2, (20, 1)) + random.normal(0, 0.2, (20, 6)))
    counts = random.poisson(np.exp(y))
    gauges = tj.WishartField(transform="log").condition(sites, rain)
    survey = tj.KnotField(family="poisson", knots=4).condition(x, counts, time)
    return {"np": np, "jax": jax, "tj": tj, **locals()}


@pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")
@pytest.mark.parametrize("module", MODULES)
@pytest.mark.slow
def test_examples_run(module, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DebugRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for test in doctest.DocTestFinder().find(importlib.import_module(module), globs=names):
        runner.run(test)
