import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import spatial, stats

from tfield_jax.core.errors import InputError
from tfield_jax.distributions import MultivariateT

MATRIX = np.array([[2.0, 0.9, -0.3], [0.9, 1.0, 0.2], [-0.3, 0.2, 0.5]])
T = MultivariateT(4.0, [0.0, 1.0, 2.0], MATRIX)
VALUE = np.array([0.5, 1.5, 2.2])


def test_density_and_cdf_match_scipy():
    oracle = stats.multivariate_t(T.loc, MATRIX, 4, seed=0)
    assert_allclose(T.log_prob(VALUE), oracle.logpdf(VALUE))
    assert_allclose(T.cdf(VALUE), oracle.cdf(VALUE, maxpts=50_000), atol=1e-4)
    assert_allclose(T.cdf([np.inf, 1.5, np.inf]), T[1].cdf(1.5), atol=1e-4)
    normal = stats.multivariate_normal(T.loc, MATRIX)
    assert_allclose(MultivariateT(np.inf, T.loc, MATRIX).log_prob(VALUE), normal.logpdf(VALUE))


def test_joint_tails_match_mvtnorm(shared):
    sites = pd.read_csv(shared / "data/swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    for case in json.loads((shared / "reference/scalars.json").read_text())["multivariate_t"]:
        distances = spatial.distance.cdist(*[sites[: case["sites"]]] * 2)
        t = MultivariateT(case["df"], 0, np.exp(-distances / 80))
        assert_allclose(t.sf(case["threshold"]), case["all_exceed"], rtol=0.02)
        assert_allclose(1 - t.cdf(case["threshold"]), case["any_exceeds"], atol=5e-4)


def test_the_joint_density_is_marginal_times_conditional():
    parts = T[1].log_prob(VALUE[1]) + T.conditional([1], VALUE[1]).log_prob(VALUE[[0, 2]])
    assert_allclose(parts, T.log_prob(VALUE))


def test_draws_share_one_scale():
    draws = T.sample(jax.random.key(0), 5000)
    residuals = draws - T.loc
    distances = np.sum(residuals * np.linalg.solve(MATRIX, residuals.T).T, axis=1)
    assert stats.kstest(distances / 3, stats.f(3, 4).cdf).pvalue > 0.01
    assert stats.kstest(draws @ VALUE, T.linear(VALUE).cdf).pvalue > 0.01


def test_singular_matrices_keep_known_and_repeated_entries():
    t = MultivariateT(4.0, T.loc, [[1, 0, 1], [0, 0, 0], [1, 0, 1]])
    draws = t.sample(jax.random.key(0), 5000)
    assert (draws[:, 1] == 1).all()
    assert_allclose(draws[:, 2] - draws[:, 0], 2, atol=1e-5)


def test_gradient_in_df_loc_and_scale(jit):
    def summary(a):
        t = MultivariateT(a[0], a[1] * T.loc, a[2] * MATRIX)
        return t.log_prob(VALUE) + 10 * t.cdf(VALUE)

    at = np.array([4.0, 1.0, 1.0])
    expected = [(summary(at + h) - summary(at - h)) / 2e-5 for h in 1e-5 * np.eye(3)]
    assert_allclose(jit(jax.grad(summary))(at), expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: MultivariateT(3, [0, 0], MATRIX), "not shapes"),
        (lambda: T.log_prob([1, 2]), "must have 3 entries"),
        (lambda: T.conditional([0, 1], [1]), "one value for each"),
        (lambda: MultivariateT(4, 0, 2 - np.eye(3)).log_prob(VALUE), "not positive semidefinite"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()
