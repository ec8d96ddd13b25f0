"""Expected improvement against mpmath, and against integrals of the tail probability."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate

import tfield_jax as tj
from tfield_jax.distributions import StudentTMixture
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.masked import Masked
from tfield_jax.distributions.tabulated import Tabulated
from tfield_jax.distributions.transforms import BoxCox, Log, SinhArcsinh
from tfield_jax.distributions.warp import Warp
from tfield_jax.distributions.warped import transformed
from tfield_jax.models.knots import families
from tfield_jax.models.knots.compound import Compound

WARP = Warp(3.0, 1.2, anchors=[0.1, 0.2, 1.0, 7.0, 9.0], reach=0.3, firmness=2.0)
TRANSFORMS = {
    "warp": WARP,
    "floor": Clipped(WARP, np.asarray(0.0), np.asarray(np.inf)),
    "limits": Clipped(None, np.asarray(0.2), np.asarray(2.5)),
    "boxcox": BoxCox(0.4),
    "negative power": BoxCox(-0.5, largest=4.0),
    "sinh": SinhArcsinh(0.3, 0.8, log=False),
    "table": Tabulated(np.linspace(-2, 3, 7), np.exp(np.linspace(-2, 3, 7))),
}


def exact_log_improvement(df, z):
    with mpmath.workdps(120):
        z = mpmath.mpf(z)
        if np.isinf(df):
            return float(mpmath.log(z * mpmath.ncdf(z) + mpmath.npdf(z)))
        df = mpmath.mpf(df)
        tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + z**2), regularized=True) / 2
        density = (1 + z**2 / df) ** (-(df + 1) / 2) / mpmath.sqrt(df) / mpmath.beta(df / 2, 0.5)
        below = tail if z < 0 else 1 - tail
        return float(mpmath.log(z * below + density * (df + z**2) / (df - 1)))


@pytest.mark.parametrize("df", [1.01, 2, 3.5, 12, 80, 2000, np.inf])
def test_the_t_keeps_its_digits_far_from_the_best(df, x64):
    z = np.array([-2e3, -300, -38, -10.01, -9.99, -6, -1, 0, 1e-9, 0.5, 9, 11, 1e4])
    exact = np.array([exact_log_improvement(df, each) for each in z])
    t = tj.StudentT(df, loc=3.0, scale=2.0)
    for logs in t.log_expected_improvement, jax.jit(t.log_expected_improvement):
        np.testing.assert_allclose(
            logs(3 + 2 * z), exact + np.log(2), rtol=1e-11 if np.isinf(df) else 1e-14, atol=2e-11
        )
    above = t.expected_improvement(3 - 2 * z, maximize=True)
    np.testing.assert_allclose(above, 2 * np.exp(exact), rtol=1e-10, atol=1e-300)


def test_a_mixture_weighs_its_components():
    weights, dfs, locs, scales = [0.2, 0.8, 0], [3, 30, 5], [0.0, 1.0, 2.0], [1.0, 0.1, 3.0]
    for best in (-50.0, 0.9):
        parts = zip(weights, dfs, locs, scales, strict=True)
        exact = sum(
            w * s * np.exp(exact_log_improvement(df, (best - m) / s)) for w, df, m, s in parts
        )
        mixture = StudentTMixture(weights, dfs, locs, scales)
        assert mixture.expected_improvement(best) == pytest.approx(exact, rel=1e-11, abs=0)


def test_a_known_value_improves_by_its_gain_and_a_missing_one_has_none():
    t = tj.StudentT(4, [1.0, 3.0, np.nan], [0.0, 0.0, 1.0])
    np.testing.assert_allclose(t.expected_improvement(2.5), [1.5, 0, np.nan])
    np.testing.assert_allclose(transformed(t, Log()).expected_improvement(3), [3 - np.e, 0, np.nan])
    masked = Masked(tj.StudentT(4, [1.0, 3.0], 0.0), np.array([False, True]))
    np.testing.assert_allclose(masked.expected_improvement(4), [np.nan, 1])


@pytest.mark.parametrize("maximize", [False, True])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_a_transformed_mixture_improves_in_the_data_units(name, maximize):
    law = transformed(StudentTMixture([0.3, 0.7], 9.0, [0.8, 1.3], [0.6, 0.2]), TRANSFORMS[name])
    best = np.array([-1.0, 0.3, 2.0, 12.0])
    side, tail = (1, law.sf) if maximize else (-1, law.cdf)
    gains = np.geomspace(1e-9, 1e7, 40_001)[:, None]
    exact = integrate.simpson(gains * tail(best + side * gains), np.log(gains[:, 0]), axis=0)
    # The sum above steps over a limit's jump, and over the table's corners.
    tolerance = {"floor": 5e-4, "limits": 5e-4, "boxcox": 5e-4, "table": 5e-5}.get(name, 1e-6)
    np.testing.assert_allclose(law.expected_improvement(best, maximize), exact, rtol=tolerance)


@pytest.mark.parametrize("df", [1.5, 3, 40, np.inf])
def test_limits_leave_the_difference_of_two_closed_forms(df):
    t = tj.StudentT(df, np.array([-30, 0.5, 1.2, 4, 30]), np.array([[1e-3], [1.0], [50.0]]))
    for floor in (0.0, -np.inf):
        clipped = transformed(t, Clipped(None, np.asarray(floor), np.asarray(np.inf)))
        logs = t.log_expected_improvement(1.0)
        if floor == 0:
            logs = logs + np.log1p(-np.exp(t.log_expected_improvement(0.0) - logs))
        np.testing.assert_allclose(clipped.log_expected_improvement(1.0), logs, 1e-9, 1e-6)


def test_the_lognormal_has_the_price_of_an_option():
    law, normal = transformed(tj.StudentT(np.inf, 0.2, 1.5), Log()), tj.StudentT(np.inf)
    d = (0.2 - np.log(2)) / 1.5
    call = np.exp(0.2 + 1.5**2 / 2) * normal.cdf(d + 1.5) - 2 * normal.cdf(d)
    assert law.expected_improvement(2, maximize=True) == pytest.approx(call, rel=1e-9)


@pytest.mark.parametrize(
    ("law", "maximize"),
    [
        (tj.StudentT(1.0), False),
        (StudentTMixture([0.5, 0.5], [0.8, 5], 0, 1), True),
        (transformed(tj.StudentT(200.0), Log()), True),
        (transformed(tj.StudentT(3.0), BoxCox(0.25)), True),
    ],
)
def test_an_infinite_improvement_is_refused(law, maximize):
    with pytest.raises(tj.InputError, match="infinite"):
        law.expected_improvement(1.0, maximize)


@pytest.mark.parametrize("name", [None, pytest.param("floor", marks=pytest.mark.slow)])
def test_the_log_keeps_its_slope_everywhere(name, x64):
    def log_gain(loc, scale, best):
        law = StudentTMixture([0.5, 0.5], 25.0, jnp.stack([loc, loc + 0.1]), scale)
        return transformed(law, TRANSFORMS.get(name)).log_expected_improvement(best)

    cases = np.array([[1, 0.3, 1], [0.2, 0.01, 0.9], [3, 1e-3, 0.5], [1e4, 0.1, 0.5]])
    slopes = jax.jit(jax.vmap(jax.grad(log_gain, (0, 1, 2))))
    for axis, slope in enumerate(slopes(*cases.T)):
        steps = 1e-5 * cases * (np.arange(3) == axis)
        rise = [log_gain(*(c + s)) - log_gain(*(c - s)) for c, s in zip(cases, steps, strict=True)]
        np.testing.assert_allclose(slope, rise / (2 * steps[:, axis]), rtol=1e-4, atol=1e-7)
    edges = np.array([[1, 0, 2], [1, 0, 0.5], [1, 1, 0], [1, 1, -1.0]])
    assert np.isfinite(slopes(*edges.T)).all()


@pytest.mark.parametrize("name", [None, pytest.param("floor", marks=pytest.mark.slow)])
def test_single_precision_agrees(name):
    def log_gain(loc):
        return transformed(
            tj.StudentT(30, loc, 0.1), TRANSFORMS.get(name)
        ).log_expected_improvement(1)

    loc = np.array([0.5, 1.0, 1.9, 2.1, 50.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(log_gain)))(loc)
    np.testing.assert_allclose(values, log_gain(loc), atol=2e-3)
    assert (slopes < 0).all()


@pytest.mark.parametrize("transform", [None, "log"])
def test_a_bounded_prediction_improves_as_its_tail_says(transform):
    x = np.linspace(0, 1, 6)
    field = tj.Field(tj.kernels.Matern32(0.3), transform=transform).condition(x, 2 + np.sin(6 * x))
    law = tj.bounded(field, scale=(0, 2)).predict([0.7])[0]
    values = np.linspace(-4, 1.2, 201) if transform is None else np.linspace(0, 1.2, 201)
    exact = integrate.simpson(law.cdf(values), values)
    assert law.expected_improvement(1.2) == pytest.approx(exact, rel=1e-4)


def compound(family, has_moments=True):
    link = StudentTMixture([0.4, 0.6], np.inf, [[1.0], [1.5]], [[0.3], [0.2]])
    return Compound(family, link, np.ones(1), has_moments)


@pytest.mark.slow
@pytest.mark.parametrize("best", [0.0, 3.0, 4.5])
def test_counts_improve_by_a_sum_over_their_chances(best):
    law, counts = compound(families.Poisson()), np.arange(80.0)
    chances = np.exp(law.log_prob(counts))
    for side in (-1, 1):
        exact = chances @ np.maximum(side * (counts - best), 0)
        assert law.expected_improvement(best, side > 0) == pytest.approx([exact], rel=1e-4)


@pytest.mark.slow
def test_any_law_improves_upwards_and_downwards_by_amounts_that_differ_by_its_mean():
    law = compound(families.Gamma())
    difference = law.expected_improvement(3.0, maximize=True) - law.expected_improvement(3.0)
    assert difference == pytest.approx(law.mean - 3, rel=2e-3)
    with pytest.raises(tj.InputError, match="infinite"):
        compound(families.Gamma(), has_moments=False).expected_improvement(3.0, maximize=True)
