import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from tfield_jax.core.errors import InputError
from tfield_jax.distributions import StudentT, StudentTMixture, Transformed
from tfield_jax.distributions.transforms import BoxCox, Log

T = StudentT(4.5, [1.0, -2.0], [2.0, 0.5])
TWO_PEAKS = StudentTMixture([3, 1], [5, 9], [[0, 1], [12, 1.5]], [[1, 0.1], [0.7, 3]])
LOG_T = Transformed(StudentT(30, [0.0, 1.0], 0.4), Log())
every_kind = pytest.mark.parametrize("law", [T, TWO_PEAKS, LOG_T], ids=["t", "mixture", "log"])


def crps_by_quadrature(law, value):
    lower, upper = (0, law.quantile(1 - 1e-7)) if hasattr(law, "base") else (-np.inf, np.inf)
    below = integrate.quad(lambda x: law.cdf(x) ** 2, lower, value, epsabs=1e-7)[0]
    return below + integrate.quad(lambda x: law.sf(x) ** 2, value, upper, epsabs=1e-7)[0]


def test_student_t_matches_scipy():
    oracle = stats.t(4.5, T.loc, T.scale)
    assert_allclose(T.log_prob(0.3), oracle.logpdf(0.3))
    assert_allclose(T.sf(900), oracle.sf(900), rtol=1e-12)
    assert_allclose(T.interval(0.9), oracle.interval(0.9))
    assert_allclose([T.mean, T.sd, T.median], [oracle.mean(), oracle.std(), oracle.median()])


def test_infinite_df_is_the_normal():
    normal = StudentT(np.inf, 1, 2)
    assert_allclose(normal.quantile(1e-12), stats.norm(1, 2).ppf(1e-12), rtol=1e-12)
    assert_allclose(normal.log_prob(9), stats.norm(1, 2).logpdf(9), rtol=1e-12)
    assert_allclose([normal.sd, normal.crps(1)], [2, 2 * (2**0.5 - 1) / np.pi**0.5])


def test_moments_that_do_not_exist():
    assert np.isnan(StudentT(1).mean)
    assert StudentT(2).sd == StudentT(0.4).crps(0) == np.inf
    assert not hasattr(LOG_T, "mean")


@every_kind
def test_quantiles_invert_both_tails(law):
    tails = np.array([2.0**-40, 1e-3, 0.25, 0.5])[:, None]
    assert_allclose(law.cdf(law.quantile(tails)) / tails, 1, rtol=1e-10)
    assert_allclose(law.sf(law.quantile(1 - tails)) / tails, 1, rtol=1e-10)
    assert_array_equal(law.quantile(1), np.inf)


@every_kind
def test_density_is_the_slope_of_the_cdf(law):
    slope = (law.cdf(1.2 + 1e-5) - law.cdf(1.2 - 1e-5)) / 2e-5
    assert_allclose(np.exp(law.log_prob(1.2)), slope, rtol=1e-6)


@pytest.mark.parametrize("law", [T[0], StudentT(0.8), StudentT(1), TWO_PEAKS[0], LOG_T[1]])
def test_crps_is_its_integral(law):
    assert_allclose(law.crps(1.7), crps_by_quadrature(law, 1.7), rtol=1e-5)


@every_kind
def test_draws_follow_the_cdf(law):
    draws = law.sample(jax.random.key(0), 4000)
    assert draws.shape == (4000, 2)
    assert stats.kstest(law.cdf(draws).ravel(), "uniform").pvalue > 0.01


@every_kind
def test_jit_gives_the_same_answers(law, jit):
    def summarise(law):
        return law.cdf(1.2), law.log_prob(1.2), law.quantile(0.9), law.crps(1.2)

    assert_allclose(jit(summarise)(law), summarise(law), rtol=1e-10)


@pytest.mark.parametrize(
    "build",
    [
        lambda a: StudentT(a[0], a[1], a[2]),
        lambda a: StudentTMixture(a[1:3], a[0], a[1:3] * 2, a[2]),
    ],
    ids=["t", "mixture"],
)
def test_gradients_in_every_argument(build, jit):
    def summary(a):
        return build(a).quantile(a[3]) + build(a).crps(a[1])

    points = np.array([[4.0, 0.3, 1.5, 0.9], [40.0, 0.3, 1.5, 0.5]])
    steps = 1e-5 * np.eye(4)
    expected = [[(summary(a + h) - summary(a - h)) / 2e-5 for h in steps] for a in points]
    assert_allclose(jit(jax.vmap(jax.grad(summary)))(points), expected, rtol=1e-6, atol=1e-8)


def test_float32_under_jit_after_float64():
    assert_allclose(jax.jit(lambda t: t.quantile(jnp.array(0.99)))(T), T.quantile(0.99), rtol=1e-4)


@pytest.mark.parametrize("df", [0.7, 13.0, np.inf])
def test_large_mixtures_take_the_table_and_agree_with_scipy(df):
    random = np.random.default_rng(0)
    loc, scale = random.normal(size=(40, 1000)), np.exp(random.normal(size=(40, 1000)))
    loc[:, 7], loc[:, 8], scale[:, 8] = np.nan, 2.0, 0.0
    mixture = StudentTMixture(random.random(40), df, loc, scale)
    for probability in (1e-9, 0.5, 0.975):
        quantile = mixture.quantile(probability)
        assert np.flatnonzero(np.isnan(quantile)).tolist() == [7]
        assert quantile[8] == 2
        reached = mixture.weights @ stats.t.cdf(quantile[9:], df, loc[:, 9:], scale[:, 9:])
        assert_allclose(reached, probability, rtol=1e-9)
        assert_allclose(mixture.cdf(quantile)[8:], np.r_[1, reached], rtol=1e-9)


def test_mixture_moments():
    second = [0.75, 0.25] @ (TWO_PEAKS.loc**2 + TWO_PEAKS.scale**2 * [[5 / 3], [9 / 7]])
    assert_allclose(TWO_PEAKS.mean, [3, 1.125])
    assert_allclose(TWO_PEAKS.sd**2, second - TWO_PEAKS.mean**2)


def test_a_point_mass_inside_a_mixture():
    mixture = StudentTMixture([1, 1], 5, [0.0, 0.3], [1.0, 0.0])
    assert_allclose(
        mixture.quantile([0.1, 0.5, 0.9]), [stats.t.ppf(0.2, 5), 0.3, stats.t.ppf(0.8, 5)]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "law",
    [StudentT(3, [2, np.nan], 0), StudentTMixture([1, 2], 3, [[2, np.nan]] * 2, 0)],
    ids=["t", "mixture"],
)
def test_known_and_missing_targets(law):
    assert_array_equal(law.interval(), [[2, np.nan]] * 2)
    assert_array_equal(law.cdf([[1.9], [2]]), [[0, np.nan], [1, np.nan]])
    assert_array_equal(law.sf(2), [0, np.nan])
    assert_array_equal(law.sd, [0, np.nan])
    assert_allclose(law.crps(5), [3, np.nan])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("transform", [Log(), BoxCox(0.5)])
def test_values_outside_a_transforms_domain(transform):
    law = Transformed(StudentT(5, 0, 0.1), transform)
    assert (law.cdf(-1), law.sf(-1), law.log_prob(-1)) == (0, 1, -np.inf)
    assert_allclose(law.crps(-1) - law.crps(0), 1, rtol=1e-5)


@every_kind
def test_indexing_pickling_and_no_targets(law):
    assert_allclose(law[1].median, law.median[1])
    assert_allclose(pickle.loads(pickle.dumps(law))[::-1].cdf(1), law.cdf(1)[::-1])
    assert law[:0].quantile(0.3).shape == law[:0].crps(1).shape == (0,)


def test_repr_shows_values():
    assert repr(T) == "StudentT(df=4.5, loc=[1, -2], scale=[2, 0.5])"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: T.interval(95), "level must be between 0 and 1, not 95. For 95%, give 0.95"),
        (lambda: TWO_PEAKS.quantile(np.nan), "probability must be between"),
        (lambda: T.cdf([1, 2, 3]), r"value \(3,\), targets \(2,\)"),
        (lambda: StudentT(0), "df must be positive"),
        (lambda: StudentT(3, 0, -1), "scale must be zero or positive"),
        (lambda: StudentTMixture([1, -1], 3, 0, 1), "weights must be"),
        (lambda: StudentTMixture([1, 1], 3, [0, 1, 2], 1), "do not broadcast"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.parametrize("probability", [1e-9, 0.025, 0.5, 0.975])
@pytest.mark.parametrize("unlikeness", [0.5, 1.5])
def test_quantiles_of_many_components_are_exact_after_a_rough_start(probability, unlikeness):
    random = np.random.default_rng(0)
    loc, scale = random.normal(size=(12, 2000)), random.lognormal(0, unlikeness, (12, 2000))
    found = StudentTMixture(np.ones(12), 7.0, loc, scale).quantile(probability)
    np.testing.assert_allclose(stats.t.cdf(found, 7, loc, scale).mean(axis=0), probability, 1e-8)
