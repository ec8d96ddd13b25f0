import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.distance import pdist, squareform

from tfield_jax.core.errors import InputError, TFieldWarning
from tfield_jax.fitting.variogram import Variogram, variogram

DISTANCES = np.arange(1.0, 16)
CURVES = {
    "exponential": 1 - np.exp(-DISTANCES / 3),
    "gaussian": 1 - np.exp(-((DISTANCES / 3) ** 2) / 2),
    "wave": 1 - 3 * np.sin(DISTANCES / 3) / DISTANCES,
    "spherical": np.where(DISTANCES < 9, DISTANCES / 6 - (DISTANCES / 9) ** 3 / 2, 1),
    "linear": DISTANCES / 15,
}


def classes(semivariance, dimension=2):
    return Variogram(DISTANCES, semivariance, np.full(15, 100), None, 1.0, dimension)


def scattered(count, seed=0):
    generator = np.random.default_rng(seed)
    x = generator.uniform(size=(count, 2))
    return x, np.sin(6 * x[:, 0]) + generator.normal(size=count) / 4


@pytest.mark.parametrize("azimuths", [None, [0, 45, 90, 135]])
def test_classes_match_gstat(shared, azimuths):
    meuse = pd.read_csv(shared / "data/meuse/meuse.csv")
    expected = pd.read_csv(shared / "reference/meuse_variogram.csv")
    expected = expected[expected.azimuth.isna() == (azimuths is None)]
    sample = variogram(
        meuse[["x", "y"]], meuse.zinc, transform="log", width=100, cutoff=1500, azimuths=azimuths
    )
    assert sample.pairs.tolist() == expected.pairs.tolist()
    np.testing.assert_allclose(sample.distance, expected.distance, rtol=1e-10)
    np.testing.assert_allclose(sample.semivariance, expected.gamma, rtol=1e-10)
    if azimuths:
        assert sample.along(90).pairs.tolist() == expected.pairs[expected.azimuth == 90].tolist()


def test_spherical_fit_matches_gstat(shared):
    meuse = pd.read_csv(shared / "data/meuse/meuse.csv")
    scalars = json.loads((shared / "reference/scalars.json").read_text())
    sample = variogram(meuse[["x", "y"]], np.log(meuse.zinc), width=100, cutoff=1500)
    fit = sample.fit("spherical")
    expected = list(scalars["meuse_variogram_least_squares"].values())
    assert [fit.nugget, fit.partial_sill, fit.length_scale] == pytest.approx(expected, rel=1e-3)


@given(st.sampled_from([20, 255, 256, 257, 700]), st.integers(1, 4), st.integers(0, 99))
def test_pooled_tiles_with_gaps_equal_the_sum_over_all_pairs(count, years, seed):
    generator = np.random.default_rng(seed)
    x, values = generator.uniform(size=(count, 2)), generator.normal(size=(years, count))
    values[1:][generator.uniform(size=(years - 1, count)) < 0.3] = np.nan
    sample = variogram(x, values, width=0.1, cutoff=0.25)
    halves = np.array([pdist(year[:, None], "sqeuclidean") / 2 for year in values])
    index = np.digitize(pdist(x), [0.1, 0.2, 0.25], right=True)
    groups = [halves[:, index == which] for which in range(3) if np.any(index == which)]
    assert sample.pairs.tolist() == [np.isfinite(group).sum() for group in groups]
    np.testing.assert_allclose(sample.semivariance, list(map(np.nanmean, groups)), rtol=1e-10)


def test_memory_does_not_hold_the_pairs():
    x, y = scattered(6000)  # 144 MB as one array of pairs
    tracemalloc.start()
    variogram(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6


def test_trends_covariates_and_site_means_are_taken_out():
    x, y = scattered(100)
    for options, added in [({"trend": "linear"}, x @ [5, 3]), ({"covariates": x**3}, x[:, 0] ** 3)]:
        plain, tilted = variogram(x, y, **options), variogram(x, y + added, **options)
        np.testing.assert_allclose(tilted.semivariance, plain.semivariance)
    years = np.stack([y, -y])
    shifted = variogram(x, years + 9 * x[:, 1], anomalies=True)
    np.testing.assert_allclose(shifted.semivariance, variogram(x, years).semivariance)


@pytest.mark.parametrize("model", CURVES)
def test_each_model_is_recovered_and_chosen(model):
    sample = classes(0.09 + 0.15 * CURVES[model])
    fit = sample.fit()
    assert fit.model == model
    assert (fit.nugget, fit.partial_sill) == pytest.approx((0.09, 0.15), rel=1e-5)
    np.testing.assert_allclose(fit(np.r_[0, DISTANCES]), np.r_[0, sample.semivariance], rtol=1e-5)


def test_a_held_sill_and_weights_change_the_fit():
    sample = classes(0.1 + CURVES["spherical"])
    held = sample.fit("exponential", sill=1.5)
    assert held.nugget + held.partial_sill == pytest.approx(1.5)
    misses = [
        abs(sample.fit("gaussian", weighted=weighted)(1.0) - sample.semivariance[0])
        for weighted in (True, False)
    ]
    assert misses[0] < misses[1] / 2


def test_a_fit_that_wants_a_negative_nugget_is_mended_to_a_positive_definite_one(caplog):
    caplog.set_level("INFO", "tfield_jax")
    fit = classes(np.maximum(CURVES["gaussian"] - 0.1, 0)).fit("gaussian")
    assert "positive definite" in caplog.text
    distances = squareform(pdist(scattered(300)[0]))
    assert np.linalg.eigvalsh(fit.nugget + fit.partial_sill - fit(distances)).min() > 0


def test_models_that_are_invalid_in_the_dimension_are_refused_or_passed_over():
    sample = classes(0.1 + CURVES["wave"], dimension=4)
    with pytest.raises(InputError, match="4 dimensions"):
        sample.fit("wave")
    assert sample.fit().model == "gaussian"


def test_flat_and_unbounded_variograms_are_explained():
    with pytest.warns(TFieldWarning, match="pure nugget"):
        classes(2 - CURVES["linear"]).fit("exponential")
    with pytest.warns(TFieldWarning, match="no sill"):
        classes(0.1 + CURVES["linear"] ** 2).fit("exponential")


@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_and_origins_only_rescale_the_fit(unit):
    x, y = scattered(200)
    plain = variogram(x, y).fit("gaussian")
    moved = variogram(1e3 * x + [5e5, 5e6], unit * (y + 1e6)).fit("gaussian")
    assert moved.length_scale == pytest.approx(1e3 * plain.length_scale, rel=1e-5)
    assert moved.nugget / unit**2 == pytest.approx(plain.nugget, rel=1e-5)


def test_the_date_line_is_not_special():
    x, y = scattered(100)
    across = np.column_stack([(x[:, 0] + 359.5) % 360 - 180, x[:, 1]])
    samples = [variogram(points, y, lonlat=True, azimuths=[0, 90]) for points in (x, across)]
    assert samples[0].pairs.tolist() == samples[1].pairs.tolist()
    assert 40 < samples[0].distance.max() < 55  # a third of a degree square's diagonal, in km


def test_rows_with_gaps_are_left_out_and_repeated_sites_count():
    with pytest.warns(TFieldWarning, match="Left out 1 of 4"):
        sample = variogram([0, 0, 1, 2], [1, 3, np.nan, 5], width=1, cutoff=2)
    assert (sample.pairs.tolist(), sample.semivariance.tolist()) == ([1, 2], [2, 5])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"width": 0}, "width must be"),
        ({"width": 1e-9}, "classes"),
        ({"cutoff": 1e-9}, "No pair"),
        ({"azimuths": [0], "angle_tolerance": 120}, "at most 90"),
        ({"transform": "log"}, "positive values"),
        ({"anomalies": True}, "more than one year"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        variogram(*scattered(30), **options)
