import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sklearn.gaussian_process import kernels as sk

import tfield_jax as tj
from tfield_jax import kernels

POINTS = np.random.default_rng(0).random((30, 2))
LENGTHS = np.array([0.3, 0.7])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (kernels.Exponential(LENGTHS), sk.Matern(LENGTHS, nu=0.5)),
        (kernels.Matern32(LENGTHS), sk.Matern(LENGTHS, nu=1.5)),
        (kernels.Matern52(LENGTHS), sk.Matern(LENGTHS, nu=2.5)),
        (kernels.Matern(LENGTHS, smoothness=0.8), sk.Matern(LENGTHS, nu=0.8)),
        (kernels.Matern(LENGTHS, smoothness=7.3), sk.Matern(LENGTHS, nu=7.3)),
        (kernels.Gaussian(LENGTHS), sk.RBF(LENGTHS)),
        (kernels.PowerExponential(LENGTHS, power=2), sk.RBF(LENGTHS / np.sqrt(2))),
        (kernels.RationalQuadratic(0.4, alpha=1.7), sk.RationalQuadratic(0.4, 1.7)),
        (kernels.Gaussian(0.2) * kernels.Gaussian(LENGTHS), sk.RBF(0.2) * sk.RBF(LENGTHS)),
        (kernels.Gaussian(0.2) + kernels.Gaussian(LENGTHS), (sk.RBF(0.2) + sk.RBF(LENGTHS)) * 0.5),
    ],
    ids=repr,
)
def test_kernels_match_scikit_learn(ours, theirs):
    np.testing.assert_allclose(ours.matrix(POINTS, POINTS), theirs(POINTS), atol=1e-11)


@given(
    name=st.sampled_from(sorted(set(kernels.BY_NAME) - {"matern", "periodic", "linear"})),
    lengths=st.tuples(st.floats(0.01, 10), st.floats(0.01, 10)),
    azimuth=st.floats(-360, 360),
)
def test_every_kernel_gives_a_correlation_matrix(name, lengths, azimuth):
    kernel = kernels.BY_NAME[name](lengths, azimuth=azimuth)
    matrix = kernel.matrix(POINTS, POINTS)
    np.testing.assert_allclose(np.diag(matrix), 1, atol=1e-14)
    np.testing.assert_allclose(matrix[3, 7], kernel.evaluate(POINTS[3], POINTS[7]), atol=1e-12)
    assert np.linalg.eigvalsh(matrix).min() > -1e-10


@pytest.mark.parametrize("rows", [129, 155])
def test_a_point_is_at_distance_zero_from_itself_however_xla_fuses(rows, x64):
    points = np.random.default_rng(rows).random((rows, 2)) - 0.5
    kernel = kernels.Matern32([0.3, 0.2], azimuth=150.9)
    matrix = jax.jit(lambda kernel, points: kernel.matrix(points, points))(kernel, points)
    np.testing.assert_array_equal(np.diag(matrix), 1)


def test_the_first_length_scale_lies_along_the_azimuth():
    kernel = kernels.Exponential([10, 1], azimuth=90)
    east, north = kernel.matrix(np.zeros((1, 2)), np.eye(2))[0]
    np.testing.assert_allclose([east, north], np.exp([-0.1, -1]))


def test_lonlat_distances_are_chords_in_km():
    x = np.array([[0.0, 0], [90, 0], [0, 90], [45, 45]])
    points = tj.Field("exponential", lonlat=True).prepare(x, np.arange(4.0))[1].points
    assert np.linalg.norm(points[0] - points[1]) == pytest.approx(6371 * np.sqrt(2))


@pytest.mark.parametrize("kernel", ["spherical", "wave", "gaussian+spherical"])
def test_a_kernel_is_refused_where_it_is_invalid(kernel):
    with pytest.raises(tj.InputError, match="not a valid correlation in 4 dimensions"):
        tj.Field(kernel).condition(np.eye(4), np.arange(4.0))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: kernels.Matern32(-1.0), "length_scale must be finite and positive"),
        (lambda: kernels.Matern32(1.0, azimuth=30), "two length-scales"),
        (lambda: kernels.PowerExponential(power=2.5), "at most 2"),
        (lambda: kernels.named("matren32"), "Did you mean 'matern32'"),
        (lambda: kernels.Matern32([1, 2, 3]).check(2), "3 length-scales"),
    ],
)
def test_bad_kernels_are_refused(build, message):
    with pytest.raises(tj.InputError, match=message):
        build()


class SameGroup(kernels.Kernel):
    shared: jax.Array = kernels.parameter(kernels.Domain(limits=(0, 1)), default=0.5)

    def evaluate(self, a, b):
        return jnp.where(a[0] == b[0], 1.0, self.shared * (a[0] // 10 == b[0] // 10))


def test_a_kernel_on_integer_labels_predicts_from_its_own_group():
    labels = np.arange(30)
    y = 3.0 * (labels // 10) + 0.1 * np.sin(labels)
    posterior = tj.Field(SameGroup(0.95), nugget=0).condition(labels[::2], y[::2])
    np.testing.assert_allclose(posterior.predict(labels[1::2]).loc, y[1::2], atol=0.2)
