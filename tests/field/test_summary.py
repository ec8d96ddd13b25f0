"""What a fitted field says of itself."""

import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.analysis.validation.verdict import advice

X = np.random.default_rng(0).random((12, 2))


@pytest.mark.parametrize(
    ("crs", "unit"),
    [
        ("EPSG:28992", "m"),
        ("+proj=utm +zone=9 +units=km", "km"),
        (None, "units of x"),
        ("no system", "units of x"),
    ],
)
def test_a_range_is_in_the_unit_of_the_reference_system(crs, unit):
    posterior = tj.Field("matern32").condition(X, X.sum(axis=1)).labelled(crs=crs)
    headline, _, first, *_ = posterior.summary().splitlines()
    assert "Matérn 3/2 covariance" in headline
    assert f"  {unit}  " in first


def test_the_headline_does_not_hide_the_covariates():
    field, y = tj.Field("matern32"), X.sum(axis=1)
    assert "plus covariates" in field.condition(X, y, covariates=X[:, 0] ** 2).summary()
    assert "plus covariates" not in field.condition(X, y).summary()


def test_turned_ranges_share_one_unit():
    kernel = tj.kernels.Matern32([1.0, 0.5], azimuth=30)
    assert tj.Field(kernel).condition(X, X.sum(axis=1)).summary().count("units of x") == 2


@pytest.mark.parametrize(
    ("verdict", "words"),
    [
        ("95% intervals covered 95%: about right", "no reason to distrust"),
        ("95% intervals covered 81%: too narrow", "less certain"),
        ("95% intervals covered 100%: too wide", "safe side"),
        ("95% intervals covered 95%, but 50% intervals covered 70%: too wide", "take care"),
    ],
)
def test_a_verdict_is_followed_by_its_meaning(verdict, words):
    assert words in advice(verdict)
