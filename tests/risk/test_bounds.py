import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import tfield_jax as tj

X, Y = np.array([0, 0.2, 0.45, 0.7, 1]), np.array([1, 1.4, 0.7, 0.2, 0.9])
FIELD = tj.Field(tj.kernels.Exponential(0.5), nugget=0)
NEW, VALUES = np.array([0.6, 0.65, 1.4]), np.array([0.9, 0.5, 0.8])


@pytest.fixture(scope="module")
def free():
    return FIELD.condition(X, Y)


@pytest.fixture(scope="module")
def tight(free):
    return tj.bounded(free, mean=(-1, 1), scale=(0.5, 2))


@pytest.mark.parametrize(
    ("mean", "scale", "density"),
    [((-1, 1), (0.5, 2), 0.40592778), ((-10, 10), (0.1, 10), 0.38254087), (None, None, 0.38234959)],
)
def test_the_three_reference_densities(free, mean, scale, density):
    posterior = tj.bounded(free, mean=mean, scale=scale)
    assert abs(np.exp(posterior.predict([0.6]).log_prob(0.9)[0]) - density) < 1e-8
    assert abs(np.exp(posterior.predict_joint([0.6]).log_prob([0.9])) - density) < 1e-8


def test_without_bounds_it_is_the_t(free):
    wide, tails = tj.bounded(free), np.array([[1e-4], [0.3], [0.975]])
    assert_allclose(wide.predict(NEW).quantile(tails), free.predict(NEW).quantile(tails), rtol=1e-7)
    assert_allclose(wide.predict(NEW).crps(VALUES), free.predict(NEW).crps(VALUES), rtol=1e-5)
    joint, t = wide.predict_joint(NEW), free.predict_joint(NEW)
    assert_allclose(joint.log_prob(VALUES), t.log_prob(VALUES))
    assert_allclose(joint.cdf(VALUES), t.cdf(VALUES), atol=5e-4)


def test_the_joint_density_against_a_double_integral(tight):
    def density(x, values):
        normal = stats.multivariate_normal(cov=np.exp(-np.abs(x[:, None] - x) / 0.5))
        return integrate.dblquad(
            lambda mean, scale: normal.pdf((values - mean) / scale) / scale ** len(x), 0.5, 2, -1, 1
        )[0]

    expected = density(np.r_[X, NEW], np.r_[Y, VALUES]) / density(X, Y)
    assert_allclose(np.exp(tight.predict_joint(NEW).log_prob(VALUES)), expected, rtol=1e-7)


def test_draws_follow_the_marginal_and_joint_cdf(tight):
    joint, each = tight.predict_joint(NEW), tight.predict(NEW)
    draws = joint.sample(jax.random.key(0), 20_000)
    assert_allclose(np.mean((draws > VALUES).all(axis=1)), joint.sf(VALUES), atol=0.008)
    for sample in (draws, each.sample(jax.random.key(1), 20_000)):
        assert_allclose(np.mean(sample <= each.quantile(0.8), axis=0), 0.8, atol=0.01)
        assert_allclose([sample.mean(axis=0), sample.std(axis=0)], [each.mean, each.sd], atol=0.02)


def test_data_points_missing_targets_and_transforms(tight):
    assert_allclose(tight.predict([0.2, np.nan]).interval(), [[1.4, np.nan]] * 2, atol=1e-6)
    logs = tj.Field(FIELD.kernel, 0, transform="log").condition(X, np.exp(Y))
    median = tj.bounded(logs, mean=(-1, 1), scale=(0.5, 2)).predict(NEW).median
    assert_allclose(np.log(median), tight.predict(NEW).median)


def test_it_saves_and_pickles(tight, tmp_path):
    tj.save(tight, tmp_path / "model.tfield")
    for copy in (tj.load(tmp_path / "model.tfield"), pickle.loads(pickle.dumps(tight))):
        assert_allclose(copy.predict(NEW).cdf(1), tight.predict(NEW).cdf(1))
    assert "uniform from -1 to 1" in repr(tight)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ({"mean": (2, 1)}, "bounds on the mean are reversed"),
        ({"scale": (-1, 1)}, "scale cannot be negative"),
        ({"scale": 3}, "scale takes two numbers"),
        ({"mean": (100, 200), "scale": (0.1, 10)}, "contradict the bounds on the mean"),
        ({"mean": (0, 2), "scale": (0.001, 0.01)}, "contradict the bounds on the scale"),
    ],
)
def test_bad_bounds_are_named(free, bounds, message):
    with pytest.raises(tj.InputError, match=message):
        tj.bounded(free, **bounds)


def test_unlikely_bounds_get_a_warning(free):
    with pytest.warns(tj.TFieldWarning, match="speak against the bounds on the mean"):
        tj.bounded(free, mean=(6, 9))


def test_an_averaged_posterior_is_refused_with_the_remedy(averaged):
    with pytest.raises(tj.InputError, match="average=False"):
        tj.bounded(averaged, mean=(0, 1))
