"""All these fits but the beetles' have one shape, and so share one compilation."""

import copy
import pickle
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import tfield_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")

TARGETS, TIMES = np.array([[1.0, 2], [5, 5], [9, 3]]), np.array([2002, 2009, 2018])


def fit(x, y, time, **options):
    return tj.fit(tj.KnotField(knots=5), x, y, time, **options)


@pytest.fixture(scope="module")
def y(make, draw):
    return draw(make(tj.families.Normal(0.3)), seed=3)


@pytest.fixture(scope="module")
def result(survey, y):
    return fit(survey[0], y, survey[1])


def test_the_fit_recovers_the_truth(result):
    truth = {"length_scale": 3, "noise_sd": 0.3, "df": 3, "scale": 0.6, "coefficients": 0.5}
    intervals = result.intervals(0.99)
    assert result.converged
    assert intervals.keys() == truth.keys()
    assert all(intervals[name][0] < value < intervals[name][1] for name, value in truth.items())


def test_the_optimum_is_that_of_the_public_likelihood(result, survey, y, make):
    def loss(point):
        length, noise, excess, scale = np.exp(point[:4])
        model = make(
            tj.families.Normal(noise),
            kernel=tj.kernels.Gaussian(length),
            knots=result.posterior.knots,
            df=2 + excess,
            scale=scale,
            coefficients=point[4:],
        )
        return -model.log_marginal_likelihood(survey[0], y, survey[1])

    best = optimize.minimize(loss, [*np.log([3, 0.3, 1, 0.6]), 0.5], options={"gtol": 0.01})
    assert result.log_marginal_likelihood == pytest.approx(-best.fun, abs=0.02)


def test_gaussian_data_run_df_to_its_limit_and_still_rule_out_heavy_tails(survey, make, draw):
    x, time = survey
    y = draw(make(tj.families.Normal(0.3), df=np.inf), seed=3)
    with pytest.warns(tj.TFieldWarning, match="df ran to its upper limit.*the field is Gaussian"):
        result = fit(x, y, time)
    lower, upper = result.intervals()["df"]
    assert result.converged
    assert upper == pytest.approx(1000)
    at_lower = fit(x, y, time, bounds={"df": (2, lower)}, standard_errors=False)
    drop = result.log_marginal_likelihood - at_lower.log_marginal_likelihood
    assert drop == pytest.approx(1.92, abs=0.15)


def test_heavy_tails_are_kept_only_where_they_lower_aic(result, survey, make, draw):
    x, time = survey
    y = draw(make(tj.families.Normal(0.3), df=np.inf), seed=1)
    default, free = fit(x, y, time), fit(x, y, time, bounds={"df": (None, None)})
    gain = free.log_marginal_likelihood - default.log_marginal_likelihood
    assert free.parameters["df"] < 25
    assert 0.05 < gain < 1
    assert default.converged
    assert default.parameters["df"] == pytest.approx(1000)
    assert default.intervals()["df"][0] < free.parameters["df"]
    assert f"only {gain:.2f}, and AIC asks for 1" in " ".join(default.posterior.notes)
    assert "AIC" not in " ".join(free.posterior.notes + result.posterior.notes)


@pytest.mark.parametrize(
    ("metres", "origin", "factor", "shift"),
    [(1000, 0, 1e6, 0), (1, [5e5, 5e6], 1e-6, 0), (1e-3, 0, 1, 1e6)],
)
def test_units_and_origins_do_not_matter(result, survey, y, metres, origin, factor, shift):
    moved = fit(survey[0] * metres + origin, y * factor + shift, survey[1])
    expected = result.posterior.predict(TARGETS, TIMES).quantile(0.9)
    found = moved.posterior.predict(TARGETS * metres + origin, TIMES).quantile(0.9)
    np.testing.assert_allclose((found - shift) / factor, expected, atol=2e-3)
    assert moved.parameters["df"] == pytest.approx(result.parameters["df"], rel=0.01)


def test_white_noise_says_that_there_is_no_field(survey):
    result = fit(survey[0], np.random.default_rng(0).normal(size=240), survey[1])
    assert result.converged
    assert "no spatial field" in result.message
    np.testing.assert_allclose(result.posterior.predict(TARGETS, 2002).sd, 1, rtol=0.15)


def test_a_perfect_plane_is_reproduced_and_remarked_on(survey):
    x, time = survey
    with pytest.warns(tj.TFieldWarning, match="limit"):
        result = fit(x, x @ [2.0, -1.0], time)
    found = result.posterior.predict(TARGETS, 2002)
    np.testing.assert_allclose(found.median, TARGETS @ [2.0, -1.0], atol=0.02)
    assert np.all(found.sd < 0.05)


def test_rows_at_one_place_are_explained_by_noise(survey, y):
    twice = np.repeat(np.arange(0, 240, 2), 2)
    x, time = survey[0][twice], np.resize(np.unique(survey[1]), 120).repeat(2)
    result = fit(x, y[twice] + np.tile([-0.5, 0.5], 120), time)
    assert result.converged
    assert result.parameters["noise_sd"] > 0.5


def test_a_second_fit_and_single_predictions_compile_nothing(result, survey, y, caplog):
    result.posterior.predict(TARGETS[0], 2002)
    with jax.log_compiles():
        again = fit(survey[0][::-1], -y[::-1], survey[1][::-1])
        for point in survey[0][:20]:
            again.posterior.predict(point, 2002)
    assert "Compiling" not in caplog.text


def test_copies_and_saved_files_predict_the_same(result, tmp_path):
    expected = result.posterior.predict(TARGETS, TIMES).quantile(0.9)
    for twin in (copy.deepcopy(result), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(
            twin.posterior.predict(TARGETS, TIMES).quantile(0.9), expected
        )
    tj.save(result.posterior, tmp_path / "model.tfield")
    script = (
        "import sys, tfield_jax as tj\n"
        f"print(*tj.load(sys.argv[1]).predict({TARGETS.tolist()}, {TIMES.tolist()}).quantile(0.9))"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path / "model.tfield"])
    np.testing.assert_allclose(np.array(printed.split(), dtype=float), expected, rtol=1e-10)


@pytest.mark.slow
def test_beetles_have_the_published_tails(shared):
    data = pd.read_csv(shared / "data/pine_beetle/beetle.csv").query("cover > 0")
    model = tj.KnotField(family="lognormal", knots=20, ar1=True, time_effect="walk")
    result = tj.fit(model, data[["x", "y"]], data.cover, data.year)
    intervals = result.intervals()
    assert result.converged
    assert 2 <= result.parameters["df"] < 2.4 < intervals["df"][1] < 3.9
    assert intervals["autocorrelation"][0] > 0.9


@pytest.mark.slow
def test_a_sharp_length_scale_does_not_stop_the_search_before_df_has_moved():
    x = np.tile(np.random.default_rng(0).uniform(0, 10, (50, 2)), (25, 1))
    time = np.repeat(np.arange(25), 50)
    truth = tj.KnotField(tj.kernels.Gaussian(1.0), family=tj.families.Gamma(0.1), knots=15, df=2.5)
    for seed in range(3):
        [y] = truth.simulate(jax.random.key(seed), x, time)
        default, strict = (
            tj.fit(
                tj.KnotField(family="gamma", knots=15),
                x,
                y,
                time,
                standard_errors=False,
                tolerance=limit,
            )
            for limit in (None, 1e-9)
        )
        assert default.parameters["df"] == pytest.approx(strict.parameters["df"], rel=0.03)
