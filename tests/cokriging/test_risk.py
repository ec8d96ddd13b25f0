"""Limits on several responses at once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tfield_jax as tj
from tfield_jax.analysis.laws import Uniform
from tfield_jax.numerics.unions import chance_of_any

LAWS, QUICK = [Uniform(0, 1)] * 2, {"samples": 4096, "joint_points": 128, "draws": 1000}


def responses(x):
    stress = np.sin(3 * x[:, 0]) + x[:, 1]
    return {"stress": stress, "sag": stress - np.cos(4 * x[:, 1]), "mass": x.sum(axis=1) ** 2}


@pytest.fixture(scope="module")
def runs():
    x = stats.qmc.LatinHypercube(2, seed=0).random(14)
    return tj.Field(tj.kernels.Matern52(0.8), 1e-6).condition(x, responses(x))


@pytest.mark.parametrize("size", [0.2, 1e-3])
@pytest.mark.parametrize("correlation", [-0.4, 0.5, 0.99])
def test_the_chance_of_any_tail_is_scipys(size, correlation):
    low, high = size * np.array([[0.5, 0, 1], [1, 2, 0]])
    matrix = correlation + (1 - correlation) * np.eye(3)
    law = type(stats.multivariate_normal)(seed=0)  # SciPy 1.15's frozen law takes no tolerance
    options = {"cov": matrix, "abseps": 1e-6, "releps": 0}
    inside = law.cdf(stats.norm.isf(high), lower_limit=stats.norm.ppf(low), **options)
    assert chance_of_any(low[None], high[None], matrix[None])[0] == pytest.approx(1 - inside, 0.01)


@pytest.mark.filterwarnings("ignore:.*mostly the Monte Carlo error:tfield_jax.TFieldWarning")
def test_a_part_fails_if_any_limit_is_passed(runs):
    parts = np.random.default_rng(0).random((300, 2))
    limits = {"above": {"stress": 1.6, "sag": 2.2}, "below": [None, -0.3, None]}
    risk = tj.failure_risk(runs, parts, **limits, runs=2)
    stress, sag, _ = runs.simulate(jax.random.key(1), parts, draws=4000, latent=True).T
    each = {"stress": stress > 1.6, "sag": (sag > 2.2) | (sag < -0.3)}
    for found, fails in [
        (risk, each["stress"] | each["sag"]),
        *zip(risk.responses.values(), each.values(), strict=True),
    ]:
        assert found.mean == pytest.approx(fails.mean(), 0.02)
        assert found.lower < np.quantile(fails.mean(axis=0), 0.05) + 0.005
        assert found.upper > np.quantile(fails.mean(axis=0), 0.95) - 0.005
    assert risk.runs.shape == (2, 2)
    assert "sag alone" in repr(risk)


def test_the_interval_holds_the_true_share_and_one_output_may_stand_alone(runs):
    truth = responses(np.random.default_rng(0).random((200_000, 2)))
    risk = tj.failure_risk(runs, LAWS, above={"stress": 1.6, "mass": 2.5}, **QUICK)
    assert risk.lower < np.mean((truth["stress"] > 1.6) | (truth["mass"] > 2.5)) < risk.upper
    alone = tj.failure_risk(runs["mass"], LAWS, above=2.5, **QUICK)
    assert alone.mean == risk.responses["mass"].mean
    assert not alone.responses


@pytest.mark.slow
def test_the_mean_risk_has_a_slope_in_each_limit(runs, x64):
    def risk(limits):
        return tj.analysis.mean_risk(runs, LAWS, above=[*limits, None], samples=256)

    limits, steps = np.array([1.6, 2.2]), 1e-5 * np.eye(2)
    differences = [(risk(limits + step) - risk(limits - step)) / 2e-5 for step in steps]
    assert_allclose(jax.jit(jax.grad(risk))(limits), differences, 1e-4)


@pytest.mark.parametrize(
    ("above", "words"),
    [(2.0, "needs to say which"), ({"stres": 2}, "Did you mean 'stress'"), ({}, "Say where")],
)
def test_a_limit_must_name_its_response(runs, above, words):
    with pytest.raises(tj.InputError, match=words):
        tj.failure_risk(runs, LAWS, above=above)
