import numpy as np
import optax
import pytest
from scipy import optimize

import tfield_jax as tj
from tfield_jax import kernels

pytestmark = pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")


@pytest.fixture(scope="module")
def result(sample, field):
    return tj.fit(field, *sample[:2])


def loss_at(logs, x, y):
    length_scale, nugget = np.exp(logs)
    return -tj.Field(kernels.Matern32(length_scale), nugget).log_marginal_likelihood(x, y)


def test_the_optimum_is_scipys(result, sample):
    best = optimize.minimize(
        loss_at, np.log([0.3, 0.1]), sample[:2], method="Nelder-Mead", tol=1e-9
    )
    assert result.converged
    assert result.log_marginal_likelihood == pytest.approx(-best.fun, abs=1e-7)
    np.testing.assert_allclose(list(result.parameters.values()), np.exp(best.x), rtol=1e-3)
    assert np.all(np.diff(result.history) >= 0)


def test_standard_errors_come_from_the_curvature(result, sample):
    values = np.array(list(result.parameters.values()))

    def slope(logs):
        return optimize.approx_fprime(logs, loss_at, 1e-4, *sample[:2])

    hessian = optimize.approx_fprime(np.log(values), slope, 1e-3)
    expected = values * np.sqrt(np.diag(np.linalg.inv(hessian)))
    np.testing.assert_allclose(list(result.standard_errors.values()), expected, rtol=0.02)
    assert all(
        low < result.parameters[name] < high for name, (low, high) in result.intervals().items()
    )


@pytest.mark.parametrize(
    ("x_unit", "y_unit", "y_shift"), [(1e3, 1, 0), (1, 1e-6, 0), (1e-3, 1e6, 0), (1, 1, 1e6)]
)
def test_units_do_not_matter(x_unit, y_unit, y_shift, result, sample, field):
    x, y, targets = sample
    other = tj.fit(field, x * x_unit, y * y_unit + y_shift)
    length_scale = other.parameters["length_scale"] / x_unit
    assert length_scale == pytest.approx(result.parameters["length_scale"], rel=1e-3)
    interval = (np.array(other.posterior.predict(targets * x_unit).interval()) - y_shift) / y_unit
    np.testing.assert_allclose(interval, result.posterior.predict(targets).interval(), atol=1e-3)


def test_bounds_hold_and_restarts_never_lose(result, sample, field):
    bounded = tj.fit(field, *sample[:2], bounds={"length_scale": (0.01, 0.05)})
    assert 0.049 < bounded.parameters["length_scale"] <= 0.05
    assert "length_scale ran to its upper limit" in bounded.message
    restarted = tj.fit(field, *sample[:2], restarts=3)
    assert restarted.log_marginal_likelihood >= result.log_marginal_likelihood - 1e-8


def test_a_prior_pulls_and_a_fixed_parameter_stays(sample, field):
    priors = {"length_scale": lambda value: -(((value - 2) / 0.01) ** 2)}
    result = tj.fit(field, *sample[:2], fixed="nugget", priors=priors)
    assert result.parameters == pytest.approx({"length_scale": 2, "nugget": 0.1}, rel=1e-3)
    assert result.log_marginal_likelihood == pytest.approx(
        -loss_at(np.log([2, 0.1]), *sample[:2]), 1e-3
    )


def test_a_fit_that_is_cut_short_says_so(sample, field):
    with pytest.warns(tj.TFieldWarning, match="Not converged after 5 steps") as caught:
        result = tj.fit(field, *sample[:2], optimizer=optax.sgd(1e-4), max_steps=5)
    assert not result.converged
    assert caught[0].filename == __file__


def test_smoothness_and_the_box_cox_power_are_fitted():
    rng = np.random.default_rng(1)
    x = np.sort(rng.random(120))
    covariance = kernels.Matern32(0.05).matrix(x, x) + 1e-9 * np.eye(120)
    y = 1e3 * np.exp(0.7 * np.linalg.cholesky(covariance) @ rng.standard_normal(120))
    field = tj.Field("matern", nugget=1e-9, transform="boxcox")
    result = tj.fit(field, x, y, fixed="nugget", starts=3)
    assert result.parameters["smoothness"] == pytest.approx(1.5, abs=0.35)
    assert result.parameters["power"] == pytest.approx(0, abs=3 * result.standard_errors["power"])
    assert result.standard_errors["power"] < 0.2


def test_white_noise_ends_and_is_named(sample, field):
    noise = np.random.default_rng(0).standard_normal(30)
    result = tj.fit(field, sample[0], noise)
    assert result.converged
    assert "look like noise" in result.message


def test_a_plane_ends_and_is_named(sample, field):
    x, _, targets = sample
    result = tj.fit(field, x, x @ [1.0, 2.0])
    assert "as smooth as a trend" in result.message
    np.testing.assert_allclose(result.posterior.predict(targets).loc, targets @ [1, 2], atol=1e-3)


def test_a_second_fit_of_the_same_shape_compiles_nothing(result, sample, compilations):
    x, y, _ = sample
    compilations.clear()
    tj.fit(tj.Field(kernels.Matern32(7), nugget=1), x[::-1] * 9, y**2)
    assert not compilations


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": "nuget"}, "Did you mean 'nugget'"),
        ({"bounds": {"nugget": (2, 1)}}, "leave no room"),
        ({"max_steps": 0}, "at least 1"),
        ({"method": "newton"}, "takes 'gradient'"),
        ({"covariate": 1}, "Did you mean 'covariates'"),
    ],
)
def test_bad_options_are_refused(options, message, sample, field):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(field, *sample[:2], **options)


@pytest.mark.slow
def test_an_optimiser_that_needs_the_loss_gets_it_and_lookahead_is_refused(sample):
    field, data = tj.Field("matern32"), sample[:2]
    with pytest.warns(tj.TFieldWarning, match="Not converged"):
        result = tj.fit(
            field,
            *data,
            optimizer=optax.contrib.sophia(0.1),
            max_steps=20,
            starts=1,
            standard_errors=False,
        )
    assert result.history[-1] > result.history[0]
    with pytest.raises(tj.InputError, match="lookahead"):
        tj.fit(field, *data, optimizer=optax.lookahead(optax.adam(0.1), 5, 0.5))
