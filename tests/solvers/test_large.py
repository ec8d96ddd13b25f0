"""What `krige` does with many rows. The thresholds are lowered, so that few will do."""

import logging

import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.core.precision import precise
from tfield_jax.models.field import approximate_search, solver_choice
from tfield_jax.solvers.vecchia import Vecchia, VecchiaFactor

RANDOM = np.random.default_rng(0)
X = RANDOM.random((1400, 2))
TWO_SCALES = kernels.Sum(kernels.Matern52(0.035), kernels.Matern52(0.25), weight=0.1)
Y = np.linalg.cholesky(TWO_SCALES.matrix(X, X) + 1e-3 * np.eye(len(X))) @ RANDOM.normal(size=len(X))
TRAIN, TEST = slice(1200), slice(1200, None)


@pytest.mark.slow
def test_krige_takes_neighbours_says_so_and_rivals_the_true_model(monkeypatch, caplog, tmp_path):
    monkeypatch.setattr(solver_choice, "DENSE_UP_TO", 1000)
    for name, value in {"SEARCH_TERMS": 1000, "SEARCH_NEIGHBOURS": 12}.items():
        monkeypatch.setattr(approximate_search, name, value)
    with caplog.at_level(logging.INFO, "tfield_jax"):
        posterior = tj.krige(X[TRAIN], Y[TRAIN])
    assert "nearest-neighbour (Vecchia) approximation" in caplog.text
    assert "nests three structures" in caplog.text
    assert isinstance(posterior.factor, VecchiaFactor)
    assert posterior.factor.solver.sets.shape == (1200, 31)
    prediction = posterior.predict(X[TEST])
    ideal = tj.Field(TWO_SCALES, 1e-3).condition(X[TRAIN], Y[TRAIN]).predict(X[TEST])
    assert prediction.crps(Y[TEST]).mean() < 1.08 * ideal.crps(Y[TEST]).mean()
    tj.save(posterior, tmp_path / "model.tfield")
    np.testing.assert_allclose(
        tj.load(tmp_path / "model.tfield").predict(X[TEST]).loc, prediction.loc
    )


@pytest.mark.parametrize(
    ("kernel", "count"), [(kernels.Gaussian(0.3), 20), (kernels.Exponential(0.3), 10)]
)
def test_only_a_smooth_noisy_field_gets_more_neighbours(kernel, count):
    prepared = tj.Field(kernel, 0.01, neighbours=10).prepare(X, Y)
    field, data = precise(solver_choice.with_enough_neighbours)(*prepared)
    assert field.neighbours == data.solver.sets.shape[1] - 1 == count


def test_nested_scales_become_the_same_sum_of_ordinary_kernels():
    nested = approximate_search._Nested([0.05, 0.02], azimuth=30, ratios=[3, 5], odds=[0.5, 4])
    np.testing.assert_allclose(nested.as_sum().matrix(X[:9], X[:9]), nested.matrix(X[:9], X[:9]))


def test_a_sample_stands_for_all_rows_and_holds_a_rare_category():
    solver = Vecchia.of(TWO_SCALES, X, 3)
    last = solver.sets[-1, -1]
    assert last not in solver.sampled(40).sets
    sample = solver.sampled(40, including=[last])
    assert last in sample.sets[:, -1]
    assert len(sample.sets) == 40
    assert sample.weights.sum() == pytest.approx(len(X))


def test_averaging_over_very_many_rows_is_refused():
    x = RANDOM.random((7000, 2))
    with pytest.raises(tj.InputError, match="leave averaging off"):
        tj.krige(x, x[:, 0] ** 2, average=True)
