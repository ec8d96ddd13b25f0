"""The warp, floors and ceilings, against SciPy's quadrature and Box-Cox transform."""

import dataclasses

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats

import tfield_jax as tj
from tfield_jax.distributions import StudentT, StudentTMixture
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.warp import Warp
from tfield_jax.distributions.warped import Warped

VALUES = np.array([0.5, 0.9, 2.0, 3.0, 7.0, 20.0, 45.0])


def warp(skew, curve=0.85, **tails):
    return dataclasses.replace(Warp.spanning(VALUES, 3.0), skew=skew, curve=curve, **tails)


@pytest.mark.parametrize("power", [-1.0, 0.0, 0.5])
def test_within_the_data_it_is_box_cox_in_the_units_of_the_median(power):
    ours = warp((1 - power) * np.log(45 / 0.5), 1 - power).forward(VALUES)
    np.testing.assert_allclose(ours, 3 + 3 * special.boxcox(VALUES / 3, power), rtol=1e-12)


@given(
    st.floats(-9, 9), st.floats(0.5, 3), st.floats(0, 0.7), st.floats(0, 3), st.floats(-200, 200)
)
def test_it_inverts_and_has_the_slope_that_it_claims(skew, curve, reach, firmness, y):
    each = warp(skew, curve, reach=reach, firmness=firmness)
    y = np.array(y)
    assert each.inverse(each.forward(y)) == pytest.approx(y, abs=1e-5)
    slopes = np.exp(each.log_derivative(y + np.linspace(0, 0.1, 50)))
    secant = (each.forward(y + 0.1) - each.forward(y)) / 0.1
    assert 0.9 * slopes.min() <= secant <= 1.1 * slopes.max()


def test_no_skew_is_no_warp_and_has_a_gradient():
    y = np.linspace(-50, 100, 7)
    np.testing.assert_allclose(warp(0.0, firmness=3.0).forward(y), y)
    with jax.enable_x64():
        slope = jax.grad(lambda skew: warp(skew).forward(VALUES).sum())(0.0)
    step = (warp(1e-3).forward(VALUES) - warp(-1e-3).forward(VALUES)).sum() / 2e-3
    assert slope == pytest.approx(step, rel=1e-5)


BASES = {
    "t": StudentT(5, [1.0], [2.0]),
    "mixture": StudentTMixture([0.3, 0.7], 28, [[-1.0], [6.0]], [[3.0], [0.5]]),
}


@pytest.mark.parametrize("base", BASES)
@pytest.mark.parametrize("limits", [(-np.inf, np.inf), (0.0, np.inf), (0.0, 9.0)])
def test_moments_and_probabilities_add_up(base, limits):
    law = Warped(BASES[base], Clipped(warp(2.0, firmness=3.0), *map(np.asarray, limits)))

    y = np.linspace(*np.arcsinh(np.clip([-1e6, 1e6], *limits)), 200_001)
    y = np.sinh((y[1:] + y[:-1]) / 2)
    heaps = np.array([limit for limit in limits if np.isfinite(limit)])

    def expected(function):
        inside = integrate.simpson(function(y) * np.exp(law.log_prob(y)), x=y)
        return inside + np.sum(function(heaps) * np.exp(law.log_prob(heaps)))

    assert expected(lambda y: 1) == pytest.approx(1, abs=2e-5)
    mean = expected(lambda y: y)
    assert law.mean[0] == pytest.approx(mean, rel=2e-3)
    assert law.sd[0] == pytest.approx(expected(lambda y: (y - mean) ** 2) ** 0.5, rel=5e-3)


def test_a_floor_holds_what_would_lie_below_it():
    law = Warped(StudentT(6, [0.5, -1.0]), Clipped(None, np.asarray(0.0), np.asarray(2.0)))
    np.testing.assert_allclose(law.mass(0), stats.t.cdf([-0.5, 1], 6))
    np.testing.assert_allclose(law.mass(2), stats.t.sf([1.5, 3], 6))
    np.testing.assert_array_equal([law.cdf(-1e-9), law.sf(2), law.mass(1)], 0)
    np.testing.assert_array_equal(law.quantile([[0], [1]]), [[0, 0], [2, 2]])
    assert np.all(law.log_prob(-1) == -np.inf)


def test_moments_that_do_not_exist_are_not_made_up():
    floored = Clipped(None, np.asarray(0.0), np.asarray(np.inf))
    assert np.isnan(Warped(StudentT(1, [1.0]), floored).mean)
    assert np.isinf(Warped(StudentT(2, [1.0]), floored).sd)


def test_a_negative_box_cox_power_has_finite_bounds(sample_of_sources):
    x, y = sample_of_sources
    field = tj.Field(tj.kernels.Matern32(0.1), transform=tj.transforms.BoxCox(-0.8))
    prediction = field.condition(x, y).predict([[1.5, 1.5]])
    upper = prediction.quantile(0.9999)
    assert y.max() < upper < np.inf
    assert prediction.sf(upper) == pytest.approx(1e-4)
    assert integrate.quad(lambda value: np.exp(prediction.log_prob(value)[0]), y.max(), upper[0])[
        0
    ] == pytest.approx(prediction.sf(y.max())[0] - 1e-4, rel=1e-5)


@pytest.fixture
def sample_of_sources():
    x = np.random.default_rng(0).random((30, 2))
    return x, 1 + 1 / (0.05 + np.linalg.norm(x - 0.5, axis=1)) ** 2
