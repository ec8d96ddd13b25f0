"""Dates and categories reach every question that can be put to a field."""

import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj


@pytest.fixture(scope="module")
def posterior(samples):
    field = tj.Field(tj.kernels.named("matern32[lon,time]*periodic(period=50)[time]"), 0.1)
    return field.condition(samples[["lon", "time"]], samples.v, covariates=samples.soil)


def test_chosen_columns_have_their_own_lengths_and_units(posterior):
    told = posterior.describe()
    assert told.units["left.kernel.length_scale"] == ["units of lon", "days"]
    assert (told.units["period"], told.units["right.kernel.length_scale"]) == (["days"], [""])
    assert posterior.parameters["left.kernel.length_scale"].shape == (2,)


def test_a_small_block_is_its_centre(samples, posterior):
    blocks = tj.analysis.block_mean(posterior, samples[:3], size=1e-6)
    np.testing.assert_allclose(blocks.median, posterior.predict(samples[:3]).median, atol=1e-5)


def test_a_variogram_removes_the_means_of_categories(samples):
    x, dummies = samples[["lon", "lat"]], pd.get_dummies(samples.soil, drop_first=True)
    found, expected = (tj.variogram(x, samples.v, covariates=c) for c in (samples.soil, dummies))
    np.testing.assert_allclose(found.semivariance, expected.semivariance)


@pytest.mark.slow
def test_risk_and_reports_read_dates_as_dates(tfield, samples, posterior):
    tj.save(posterior, "model")
    samples.to_csv("sample.csv", index=False)
    risk = tfield("risk model --inputs sample.csv --above 3 --draws 100 --json").json
    expected = posterior.predict(samples, latent=True).sf(3).mean()
    assert risk["mean"] == pytest.approx(expected, abs=0.02)
    assert (risk["runs"][0]["time"][:4], risk["runs"][0]["soil"] in set(samples.soil)) == (
        "2024",
        1,
    )
    tj.save(tj.Field("matern32").condition({"date": samples.time}, samples.v), "series")
    outcome = tfield("report series -o series.png")
    assert (outcome.status, "Warning" in outcome.err) == (0, False)
