"""`krige` of several outputs, as a user meets it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.cokriging.cases import draw, related_pair, with_gaps
from tfield_jax import kernels


def rmse(prediction, truth):
    return np.sqrt(np.mean((prediction.median - truth) ** 2))


def test_a_cheap_output_sharpens_a_costly_one(pair, fitted):
    x, y, truth = pair
    together, alone = fitted.predict(x[20:]), tj.krige(x[:20], y["costly"][:20])
    errors = [
        np.abs(each.median - truth[20:, 0]).mean()
        for each in (together["costly"], alone.predict(x[20:]))
    ]
    assert together.shape == (40, 2)
    assert errors[0] < 0.7 * errors[1]
    assert "costly is correlated with cheap, and cokriging uses that." in fitted.notes
    assert fitted.parameters["costly.skew"] == pytest.approx(alone.parameters["skew"])
    assert fitted.correlation[0, 1] > 0.8
    assert np.all(together["costly"].quantile(1e-9) >= 0)


def test_an_empty_cell_is_that_of_the_same_sample_and_a_full_one_a_new_measurement(pair, fitted):
    x = pair[0]
    at, beside = (np.subtract(*fitted.predict(x + step).interval()[::-1]) for step in (0, 1e-7))
    assert np.median(at[20:, 0] / beside[20:, 0]) < 0.9
    assert_allclose(at[:20], beside[:20], 1e-3)
    assert_allclose(at[:, 1], beside[:, 1], 1e-3)


def test_one_column_is_one_output(pair):
    x, y, _ = pair
    assert tj.krige(x, y["cheap"][:, None], average=False).predict(x[:3]).shape == (3,)


@pytest.mark.parametrize("pattern", ["scattered", pytest.param("apart", marks=pytest.mark.slow)])
def test_each_output_informs_the_other_in_any_pattern(pattern):
    x, truth = related_pair(1, 100)
    y = with_gaps(truth, pattern)
    posterior = tj.krige(x, y, transform=None)
    for output, gaps in enumerate(np.isnan(y).T):
        alone = tj.krige(x[~gaps], y[~gaps, output], transform=None).predict(x[gaps])
        together = posterior[output].predict(x[gaps])
        assert rmse(together, truth[gaps, output]) < 0.95 * rmse(alone, truth[gaps, output])
        assert np.mean(np.abs(together.cdf(truth[gaps, output]) - 0.5) < 0.475) >= 0.85


def test_unrelated_outputs_are_predicted_as_each_is_alone():
    random = np.random.default_rng(0)
    x, new = random.random((40, 2)), random.random((50, 2))
    y = np.hstack(
        [draw(random, k, x, 0.01) for k in (kernels.Exponential(0.1), kernels.Gaussian(0.6))]
    )
    posterior = tj.krige(x, y * [1e-6, 1e6])
    assert "unrelated" in posterior.notes[0]
    for output, size in enumerate([1e-6, 1e6]):
        alone, together = tj.krige(x, y[:, output] * size).predict(new), posterior.predict(new)
        levels = np.array([[0.025], [0.5], [0.975]])
        shifts = (together[:, output].quantile(levels) - alone.quantile(levels)) / alone.sd
        assert np.abs(shifts).mean() < 0.1


@pytest.mark.slow
def test_outputs_may_agree_at_long_range_and_differ_at_short():
    random = np.random.default_rng(0)
    x = random.random((200, 2))
    long, short = (draw(random, kernels.Matern52(size), x, 1e-6) for size in (0.35, 0.05))
    truth = np.hstack([long + 0.6 * short, long - 0.6 * short]) + 0.05 * random.normal(
        size=(200, 2)
    )
    y = np.where((np.arange(200)[:, None] >= 50) & [False, True], np.nan, truth)
    posterior = tj.krige(x, y, transform=None)
    found = posterior.describe().facts["correlations"]
    assert found["short range"][0, 1] < -0.3 < 0.5 < found["long range"][0, 1]
    alone = tj.krige(x[:50], y[:50, 1], transform=None).predict(x[50:])
    assert rmse(posterior[1].predict(x[50:]), truth[50:, 1]) < 0.7 * rmse(alone, truth[50:, 1])


@pytest.mark.slow
def test_kola_beats_gstat(shared):
    moss = pd.read_csv(shared / "data/several_variables/kola_moss.csv")
    known, y = moss.index % 5 == 0, moss[["As", "Ni", "Pb"]].copy()
    y.loc[~known, "As"] = np.nan
    prediction = tj.krige(moss[["x", "y"]], y).predict(moss[~known])["As"]
    (lower, upper), truth = prediction.interval(), moss.As[~known]
    assert np.abs(prediction.median - truth).mean() <= 0.0627
    assert 0.92 <= truth.between(lower, upper).mean() <= 0.98


def test_a_copy_in_other_units_is_known_where_the_original_is(pair):
    x, cheap = pair[0][:25], pair[1]["cheap"][:25]
    y = np.column_stack([cheap, np.where(np.arange(25) < 12, 32 + 1.8 * cheap, np.nan)])
    prediction = tj.krige(x, y, transform=None).predict(x[12:])[:, 1]
    assert_allclose(prediction.interval(), [32 + 1.8 * cheap[12:]] * 2, atol=5e-3)


@pytest.mark.slow
def test_limits_errors_and_wild_values_go_by_output(pair):
    x, y, truth = pair
    below = y["cheap"] < -1
    cheap = np.where(np.arange(60) == 30, 500, np.maximum(y["cheap"], -1))
    options = {
        "censored": {"cheap": below},
        "error_sd": {"costly": 0.02},
        "ceiling": {"costly": 40},
    }
    with pytest.warns(tj.TFieldWarning, match="'cheap' is 500 in row 30"):
        posterior = tj.krige(x, y | {"cheap": cheap}, transform={"costly": "log"}, **options)
    prediction = posterior.predict(x)
    assert np.all(prediction.quantile(1)[:, 0] == 40)
    assert np.median(prediction.median[below, 1]) < -1
    assert np.abs(np.log(prediction.median[20:, 0] / truth[20:, 0])).mean() < 0.45
    assert tj.validate(posterior).coverage > 0.85
    assert posterior.update([0.5, 0.5], [1.0, 0.0]).y.shape == (61, 2)


def test_inputs_are_read_as_for_one_output(pair):
    x, y, _ = pair
    frame = pd.DataFrame(y | {"lon": 10 + x[:, 0], "lat": 50 + x[:, 1]})[:30]
    frame["soil"] = np.resize(["clay", "sand"], 30)
    frame.loc[frame.soil == "sand", "cheap"] += 5
    posterior = tj.krige(frame, ["costly", "cheap"], lonlat=True, formula="soil", average=False)
    new = {"lat": [50.5, 50.5], "lon": [10.5, 10.5], "soil": ["clay", "sand"]}
    assert np.diff(posterior.predict(new)["cheap"].median) == pytest.approx(5, abs=1)
    assert tj.validate(posterior, scheme="k-fold", folds=2).count == 50


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        ({"costly": np.full(60, np.nan)}, {}, "'costly' is measured in 0 rows"),
        ({"costly": np.r_[1, 2, np.full(58, np.nan)]}, {}, "'costly' is measured in 2 rows"),
        ({"costly": np.ones(60)}, {}, "'costly' is constant"),
        ({"costly": ["high"] * 60}, {}, "'costly' holds 'high' in row 0"),
        ({}, {"transform": "log"}, "'cheap' is -.* in row"),
        ({}, {"floor": {"dear": 0}}, "no output for floor named 'dear'"),
        ({}, {"error_sd": [1, 2, 3]}, "3 entries, but there are 2 outputs"),
        ({}, {"neighbours": 10}, "neighbours is for one output"),
        ({}, {"scale_prior": "reference"}, "scale_prior is for one output"),
    ],
)
def test_bad_input_is_refused_by_name(pair, change, options, words):
    with pytest.raises(tj.InputError, match=words):
        tj.krige(pair[0], pair[1] | change, **options)
