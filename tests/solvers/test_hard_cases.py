import warnings

import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.solvers import devices

RANDOM = np.random.default_rng(0)
X, TARGETS = RANDOM.random((300, 2)), RANDOM.random((30_000, 2))
Y = np.sin(6 * X[:, 0]) + np.cos(5 * X[:, 1]) + 0.1 * RANDOM.normal(size=300)


@pytest.mark.parametrize("neighbours", [0, -3, 2.5, "30"])
def test_neighbours_must_be_a_count(neighbours):
    with pytest.raises(tj.InputError, match="neighbours is a count"):
        tj.Field(kernels.Exponential(), neighbours=neighbours)


def test_too_many_rows_for_either_solver_are_refused_before_allocating():
    x = RANDOM.random((100_000, 2))
    with pytest.raises(tj.InputError, match="Vecchia"):
        tj.Field(kernels.Exponential()).condition(x, x[:, 0] ** 2)
    with pytest.raises(tj.InputError, match="fewer neighbours"):
        tj.Field(kernels.Exponential(), neighbours=50_000).condition(x, x[:, 0] ** 2)


def test_a_singular_matrix_gets_a_reported_jitter():
    with pytest.warns(tj.TFieldWarning, match="jitter"):
        posterior = tj.Field(kernels.Gaussian(2.0), 0, neighbours=10).condition(X, X[:, 0] ** 2)
    prediction = posterior.predict(np.vstack([X[:5], TARGETS[:5]]))
    np.testing.assert_allclose(prediction.loc[5:], TARGETS[:5, 0] ** 2, atol=1e-3)
    assert np.all(prediction.scale >= 0)


def test_more_repeats_of_one_place_than_there_are_neighbours():
    x = np.vstack([np.full((200, 2), 0.5), X[200:]])
    posterior = tj.Field(kernels.Exponential(0.3), 0.05, neighbours=10).condition(x, Y)
    prediction = posterior.predict(x[195:205], latent=True)
    assert np.isfinite(prediction.loc).all()
    assert np.all(prediction.scale > 0)


def test_longitude_conventions_agree_under_vecchia():
    field = tj.Field(kernels.Exponential(500.0), 0.05, lonlat=True, neighbours=10)
    east = [175, 0] + 10 * X
    west = np.where(east > 180, east - 360, east)
    first, second = (field.condition(x, Y).predict(x[:10] + 0.01).loc for x in (east, west))
    np.testing.assert_allclose(first, second, rtol=1e-8)


@pytest.mark.parametrize(("neighbours", "count"), [(None, 30_000), (10, 200)])
def test_float32_far_from_the_origin_matches_float64(neighbours, count):
    field, origin = tj.Field(kernels.Matern32(20.0), 0.05, neighbours=neighbours), [5e5, 5e6]
    exact = field.condition(100 * X, Y).predict(100 * TARGETS[:count])
    with tj.precision("float32"), warnings.catch_warnings():
        warnings.simplefilter("error")
        posterior = field.condition(100 * X + origin, Y)
        single = posterior.predict(100 * TARGETS[:count] + origin)
    assert posterior.factor.gram.dtype == np.float32
    assert np.max(np.abs(single.loc - exact.loc) / exact.scale) < 5e-3
    np.testing.assert_allclose(single.scale, exact.scale, rtol=2e-3)


@pytest.mark.parametrize("neighbours", [None, 10])
def test_float32_warns_when_it_is_unsafe(neighbours):
    field = tj.Field(kernels.Matern32(1.0), 1e-5, neighbours=neighbours)
    with tj.precision("float32"), pytest.warns(tj.TFieldWarning, match="float32"):
        field.condition(X, Y)


@pytest.mark.parametrize(
    ("address", "rank", "message"),
    [
        ("127.0.0.1", 0, "HOST:PORT"),
        ("127.0.0.1:99999", 0, "HOST:PORT"),
        ("127.0.0.1:1", 2, "ranks"),
    ],
)
def test_a_bad_address_or_rank_is_refused(address, rank, message, monkeypatch):
    monkeypatch.setattr("jax.distributed.initialize", lambda *_, **__: pytest.fail("it started"))
    with pytest.raises(tj.InputError, match=message):
        devices.join_processes(address, 2, rank)
