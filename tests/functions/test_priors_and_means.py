"""Draws from a field's prior, and a mean function of the user's own."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import tfield_jax as tj
from tests.functions.conftest import NEW, X, Y
from tfield_jax import kernels
from tfield_jax.analysis import area_mean, block_mean

KEY, KERNEL = jax.random.key(0), kernels.Matern32(0.4)


def decay(x, height=3.0, rate=2.0):
    return height * jnp.exp(-rate * x[0])


def decayed(x):
    return 3 * np.exp(-2 * x[:, 0])


@pytest.mark.parametrize(
    ("options", "df", "scale"),
    [({}, np.inf, 1), ({"scale": 2.0}, np.inf, 2), ({"scale_prior": (4, 0.5)}, 4, 0.5)],
)
def test_prior_draws_are_the_stated_multivariate_t(options, df, scale):
    field = tj.Field(KERNEL, 0.1, mean=decay, transform="log", **options)
    draws = np.log(field.simulate(KEY, NEW, 4000)) - decayed(NEW)
    matrix = scale**2 * (KERNEL.matrix(NEW, NEW) + 0.1 * np.eye(5))
    radii = np.einsum("di,ij,dj->d", draws, np.linalg.inv(matrix), draws)
    assert stats.kstest(radii / 5, stats.f(5, min(df, 1e9)).cdf).pvalue > 1e-3


def test_a_large_prior_draw_has_the_kernel_s_variogram():
    steps = np.linspace(0, 8, 161)
    grid = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    fields = tj.Field(KERNEL, mean=decay).simulate(KEY, grid, 8, latent=True) - decayed(grid)
    fields = fields.reshape(8, 161, 161)
    for lag in (1, 8):
        found = np.mean((fields[:, lag:] - fields[:, :-lag]) ** 2) / 2
        assert found == pytest.approx(1 - KERNEL.profile(lag * 0.05 / 0.4), 0.1)


def test_prior_draws_are_differentiable_and_skip_a_missing_row(x64):
    x = np.vstack([[np.nan, 0], NEW])

    def draw(length, x):
        return tj.Field(kernels.Matern52(length), lonlat=True).simulate(KEY, x, 2)

    found, slope = jax.jit(lambda length, x: jax.jvp(lambda v: draw(v, x), [length], [1.0]))(
        50.0, x
    )
    assert np.isnan(found[:, 0]).all()
    assert_allclose(found, draw(50.0, x), 1e-8)
    assert_allclose(slope[:, 1:], (draw(50.001, x) - draw(49.999, x))[:, 1:] / 0.002, 1e-4, 1e-8)


def test_a_mean_moves_every_answer_as_subtracting_it_would():
    with_mean = tj.Field(KERNEL, mean=decay).condition(X[:-1], Y[:-1]).update(X[-1], Y[-1])
    plain, shift = tj.Field(KERNEL).condition(X, Y - decayed(X)), decayed(NEW)
    assert with_mean.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood)
    for answer, moved in [
        (lambda p: p.predict(NEW).interval(), shift),
        (lambda p: p.predict_joint(NEW).loc, shift),
        (lambda p: p.leave_one_out().interval(), decayed(X)),
        (lambda p: p.without([0]).predict(NEW).loc, shift),
        (lambda p: p.simulate(KEY, NEW, draws=2), shift),
        (lambda p: p.simulate(KEY, NEW, draws=2, method="spectral"), shift),
        (lambda p: p.sample_paths(KEY, 2)(NEW), shift),
        (lambda p: area_mean(p, NEW).median, shift.mean()),
        (lambda p: block_mean(p, NEW, size=0).median, shift),
    ]:
        assert_allclose(answer(with_mean), np.add(answer(plain), moved), atol=1e-8)
    assert "decay" in with_mean.describe().story[0]


class Decay(eqx.Module):
    height: float = 3.0
    rate: float = 2.0

    def __call__(self, x):
        return decay(x, self.height, self.rate)


@pytest.mark.parametrize("mean", [decay, pytest.param(Decay(), marks=pytest.mark.slow)])
def test_its_parameters_are_fitted_as_by_generalised_least_squares(mean, tmp_path):
    x = np.linspace(0, 1, 40)[:, None]
    field = tj.Field(kernels.Exponential(0.05), 0.1, trend="zero", scale=10.0)
    y = 900 * np.exp(-4 * x[:, 0]) + field.simulate(KEY, x)[0]
    covariance = field.kernel.matrix(x, x) + 0.1 * np.eye(40)
    expected, _ = optimize.curve_fit(
        lambda x, a, b: a * np.exp(-b * x), x[:, 0], y, [800, 3], covariance
    )
    model = tj.Field(field.kernel, 0.1, trend="zero", mean=mean)
    result = tj.fit(model, x, y, fixed=["kernel", "nugget"])
    assert_allclose([result.parameters["height"], result.parameters["rate"]], expected, 1e-4)
    assert result.intervals()["rate"][0] < 4 < result.intervals()["rate"][1]

    tj.save(result.posterior, tmp_path / "model")
    own = decay if mean is decay else Decay
    with pytest.raises(tj.InputError, match=rf"kernels=\[{own.__name__}\]"):
        tj.load(tmp_path / "model")
    loaded = tj.load(tmp_path / "model", kernels=[own])
    assert_allclose(
        loaded.predict([[2.0]]).interval(), result.posterior.predict([[2.0]]).interval()
    )


@pytest.mark.parametrize(
    ("mean", "message"),
    [
        (5.0, "function of one input"),
        (lambda x, slope: slope * x[0], "'slope' needs a default"),
        (lambda x: np.sin(x[0]), "jax.numpy"),
        (lambda x: x[:, 0], "gets one row"),
        (lambda x: x, "one number for one input"),
        (lambda x: jnp.log(x[0] - 0.5), "is nan in row 1"),
    ],
)
def test_a_bad_mean_is_refused(mean, message):
    with pytest.raises(tj.InputError, match=message):
        tj.Field(KERNEL, mean=mean).condition(X, Y)
