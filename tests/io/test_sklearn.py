import numpy as np
import pytest
from sklearn.base import clone
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import tfield_jax as tj
from tfield_jax.sklearn import StudentTProcessRegressor


class Fixed(tj.kernels.Kernel):
    def evaluate(self, a, b):
        return 1 / (1 + ((a - b) ** 2).sum() / 20)

    runs_on_host = property(lambda self: True)

    def matrix(self, rows, columns):
        return 1 / (1 + ((rows[:, None] - columns) ** 2).sum(axis=-1) / 20)

    def diagonal(self, points):
        return np.ones(len(points))


# The checks use over a dozen shapes of data. With this kernel, none compiles anything.
QUICK = {"kernel": Fixed(), "nugget": 0.05}


@parametrize_with_checks([StudentTProcessRegressor(**QUICK)])
@pytest.mark.filterwarnings("ignore:Exact copies")
@pytest.mark.slow
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.fixture(scope="module")
def data():
    random = np.random.default_rng(0)
    x = random.uniform(0, 10, (230, 2))
    y = np.sin(x[:, 0] / 2) + x[:, 1] / 5 + random.normal(0, 0.1, 230)
    return x[:30], y[:30], x[30:], y[30:]


@pytest.fixture(scope="module")
def pipeline(data):
    return make_pipeline(StandardScaler(), StudentTProcessRegressor("gaussian")).fit(*data[:2])


def test_it_predicts_as_well_as_the_regressor_that_it_replaces(data, pipeline):
    kernel = kernels.ConstantKernel() * kernels.RBF([1, 1]) + kernels.WhiteKernel()
    peer = make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))
    x, y = data[2:]
    theirs, (mean, sd) = peer.fit(*data[:2]).predict(x), pipeline.predict(x, return_std=True)
    assert np.std(mean - y) < 1.2 * np.std(theirs - y)
    assert 0.6 < np.std((mean - y) / sd) < 1.3


def test_the_deviations_the_covariance_and_the_draws_agree(data, pipeline):
    x = np.array([[11.0, 11], [11.5, 11], [5, 5]])
    (mean, sd), (_, cov) = (pipeline.predict(x, **{f"return_{k}": True}) for k in ("std", "cov"))
    np.testing.assert_allclose(np.diag(cov), sd**2, rtol=1e-6)
    draws = pipeline[-1].sample_y(pipeline[0].transform(x), 20_000)
    assert (abs(draws.mean(axis=1) - mean) < 0.04 * sd).all()
    assert (abs(np.cov(draws) - cov) < 0.06 * np.outer(sd, sd)).all()


@pytest.mark.parametrize("columns", [(), (1,), (2,)])
def test_shapes_are_those_of_the_regressor_that_it_replaces(data, columns):
    y = np.multiply.outer(data[1], 1 + np.arange(np.prod(columns)).reshape(columns))

    def shapes(estimator):
        fitted, x = estimator.fit(data[0], y), data[2][:3]
        answers = (*fitted.predict(x, True), *fitted.predict(x, False, True), fitted.sample_y(x, 4))
        return [answer.shape for answer in answers]

    peer = GaussianProcessRegressor(alpha=0.1, optimizer=None)
    assert shapes(StudentTProcessRegressor(**QUICK)) == shapes(peer)


def test_a_scikit_learn_kernel_is_refused_with_its_counterpart(data):
    with pytest.raises(tj.InputError, match='RBF is "gaussian"'):
        StudentTProcessRegressor(kernels.RBF()).fit(*data[:2])


def test_a_kernel_s_own_arguments_can_be_set():
    regressor = StudentTProcessRegressor("matern32+gaussian").set_params(
        kernel__left__length_scale=2.0, nugget=0.1
    )
    assert (
        regressor.kernel.left.length_scale
        == clone(regressor).get_params()["kernel__left__length_scale"]
        == 2
    )
    with pytest.raises(tj.InputError, match="kernel__weight"):
        regressor.set_params(kernel__wieght=0.5)
