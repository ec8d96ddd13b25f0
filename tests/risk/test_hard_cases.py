import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tfield_jax.analysis import failure_risk, simulate
from tfield_jax.analysis.laws import Lognormal, Normal, TruncatedNormal, Uniform

KEY = jax.random.key(0)
LAWS = {"a": Uniform(0, 1), "b": Uniform(0, 1)}
SMALL = {"samples": 4096, "joint_points": 256, "draws": 500}
both_methods = pytest.mark.parametrize("method", ["exact", "spectral"])


@both_methods
def test_draws_pass_through_exact_data(condition, data, method):
    x, y = data
    fields = simulate(condition(nugget=0), KEY, x, draws=3, method=method)
    assert_allclose(fields, [y] * 3, atol=1e-5)


def test_the_joint_t_at_exact_data_can_be_sampled(condition, data):
    assert_allclose(condition(nugget=0).predict_joint(data[0]).sample(KEY), data[1], atol=1e-5)


@both_methods
def test_a_gaussian_kernel_on_close_points_with_no_nugget(method):
    x = np.linspace(0, 1, 1000)
    with pytest.warns(tj.TFieldWarning, match="jitter"):
        posterior = tj.Field(tj.kernels.Gaussian(0.2), 0).condition(x, np.sin(5 * x))
    fields = simulate(posterior, KEY, x + 5e-4, draws=2, method=method)
    assert_allclose(fields, [np.sin(5 * (x + 5e-4))] * 2, atol=1e-4)


@both_methods
def test_missing_repeated_and_no_targets(posterior, method):
    x = [[0.5, 0.5], [np.nan, 0], [0.5, 0.5], [0.1, 0.1], [0.2, 0.1]]
    fields = simulate(posterior, KEY, x, draws=3, latent=True, method=method)
    assert np.isnan(fields).any(axis=0).tolist() == [False, True, False, False, False]
    assert_allclose(fields[:, 0], fields[:, 2], atol=1e-6)
    assert simulate(posterior, KEY, np.zeros((0, 2)), draws=3, method=method).shape == (3, 0)


@both_methods
def test_units_and_origin_do_not_change_a_draw(data, method):
    x, y = data

    def draw(shift, length, size):
        field = tj.Field(tj.kernels.Matern32(0.4 * length), 1e-3)
        posterior = field.condition(x * length + shift, y * size)
        return simulate(posterior, KEY, (x[:4] + 0.1) * length + shift, method=method) / size

    assert_allclose(draw(5e6, 1e3, 1e-6), draw(0, 1, 1), atol=1e-5)


def test_a_users_kernel_is_simulated_exactly_or_refused(data):
    class Cauchy(tj.kernels.Kernel):
        def evaluate(self, a, b):
            return 1 / (1 + jnp.sum((a - b) ** 2))

    posterior = tj.Field(Cauchy()).condition(*data)
    assert np.isfinite(simulate(posterior, KEY, data[0])).all()
    with pytest.raises(tj.InputError, match="10,000 points in an exact simulation"):
        simulate(posterior, KEY, np.zeros((20_000, 2)))


def test_a_samples_columns_go_by_name_and_gaps_are_counted(posterior):
    rows = np.random.default_rng(0).random((256, 2))
    frame = pd.DataFrame({"b": [*rows[:, 1], np.nan], "note": "x", "a": [*rows[:, 0], 0]})
    with pytest.warns(tj.TFieldWarning, match="Left out 1 of 257"):
        named = tj.analysis.mean_risk(posterior, frame, above=3)
    assert named == tj.analysis.mean_risk(posterior, rows, above=3)


def test_inputs_outside_the_data_are_called_extrapolation(posterior):
    with pytest.warns(tj.TFieldWarning, match="above all in 'b'.*extrapolation"):
        failure_risk(posterior, LAWS | {"b": Normal(3, 0.5)}, above=3, **SMALL)


@pytest.mark.parametrize("limit", [{"above": 1e3}, {"below": -1}])
def test_a_risk_too_small_to_resolve_is_a_bound_and_never_zero(averaged, limit):
    with pytest.warns(tj.TFieldWarning, match="too small"):
        risk = failure_risk(averaged, LAWS, runs=2, **limit, **SMALL)
    assert not risk.resolved
    assert 0 < risk.mean <= risk.upper < 2e-3
    assert "below" in repr(risk)


def test_no_run_is_proposed_twice(posterior, caplog):
    sample = np.tile([[0.3, 0.7], [0.4, 0.8]], (128, 1))
    with caplog.at_level("INFO", "tfield_jax"):
        runs = failure_risk(posterior, sample, above=4.5, runs=5).runs
    assert sorted(runs.tolist()) == [[0.3, 0.7], [0.4, 0.8]]
    assert "Proposed 2 runs, not 5" in caplog.text


def test_certain_failure(posterior):
    risk = failure_risk(posterior, LAWS, above=-1e3, **SMALL)
    assert_allclose([risk.mean, risk.lower, risk.upper], 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: failure_risk(p, {"a": Uniform(0, 1)}, above=1), "omits 'b'"),
        (lambda p: failure_risk(p, {"a": 1, "B": Normal(0, 1)}, above=1), "'B'.*mean 'b'"),
        (lambda p: failure_risk(p, [Normal(0, 1)], above=1), "each of the model's 2 inputs"),
        (lambda p: failure_risk(p, LAWS | {"b": "normal"}, above=1), "'b' needs a law"),
        (lambda p: failure_risk(p, LAWS | {"b": np.nan}, above=1), "'b'.*finite"),
        (lambda p: failure_risk(p, np.zeros((9, 3)), above=1), r"shape \(9, 3\)"),
        (lambda p: failure_risk(p, np.zeros((1, 2)), above=1), "at least 2 complete rows"),
        (lambda p: failure_risk(p, LAWS), "Say where a part fails"),
        (lambda p: failure_risk(p, LAWS, above=1, below=2), "limits are reversed"),
        (lambda p: failure_risk(p, LAWS, above=np.nan), "above must be one number"),
        (lambda p: failure_risk(p, LAWS, above=1, level=90), "give 0.9"),
        (lambda p: failure_risk(p, LAWS, above=1, samples=10**9), "over the limit"),
        (lambda p: failure_risk(p.model, LAWS, above=1), "needs the posterior of a Field"),
        (lambda p: Uniform(2, 1), "reversed"),
        (lambda p: Normal(0, -1), "sd must be positive"),
        (lambda p: Lognormal(-1, 1), "mean must be positive"),
        (lambda p: TruncatedNormal(0, 1, 50, 60), "nothing between them"),
        (lambda p: simulate(p, 0, [0, 0]), "jax.random.key"),
        (lambda p: simulate(p, KEY, [0, 0], draws=0), "draws must be"),
        (lambda p: simulate(p, KEY, [0, 0], method="spectrum"), "Did you mean 'spectral'"),
    ],
)
def test_bad_input_is_named(posterior, call, message):
    with pytest.raises(tj.InputError, match=message):
        call(posterior)
