"""Predicted and observed gradients, against dense algebra with derivatives worked out by hand."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import tfield_jax as tj
from tests.functions.conftest import NEW, SLOPES, X, Y, slopes_of, surface
from tfield_jax import kernels

LENGTHS, NUGGET, KEY = np.array([0.4, 0.7]), 0.003, jax.random.key(0)
FIELD = tj.Field(kernels.Matern52(LENGTHS), NUGGET, trend="linear")
GAPPY = np.where(np.arange(28).reshape(14, 2) % 5 < 2, np.nan, SLOPES)


def covariances(a, b):
    """Matérn 5/2 among each point's value and two slopes, in that order."""
    step = (a[:, None] - b) / LENGTHS**2
    z = np.sqrt(5 * (((a[:, None] - b) / LENGTHS) ** 2).sum(axis=-1))
    first, second = 5 / 3 * (1 + z) * np.exp(-z), 25 / 3 * np.exp(-z)
    blocks = np.zeros((len(a), len(b), 3, 3))
    blocks[..., 0, 0] = (1 + z + z**2 / 3) * np.exp(-z)
    blocks[..., 0, 1:] = first[..., None] * step
    blocks[..., 1:, 0] = -blocks[..., 0, 1:]
    blocks[..., 1:, 1:] = first[..., None, None] * np.diag(LENGTHS**-2.0)
    blocks[..., 1:, 1:] -= second[..., None, None] * step[..., None] * step[..., None, :]
    return blocks.swapaxes(1, 2).reshape(3 * len(a), 3 * len(b))


def basis(x):
    return np.vstack([[[1, *point], [0, 1, 0], [0, 0, 1]] for point in x])


def oracle(y, slopes, new=NEW, slope_nugget=NUGGET):
    """The evidence, df, and each new point's value and slopes as (location, scale)."""
    values = np.column_stack([y, slopes]).ravel()
    seen, own = ~np.isnan(values), covariances(X, X)
    own += np.diag(np.diag(own) * np.tile([NUGGET, slope_nugget, slope_nugget], len(X)))
    values, h, k = values[seen], basis(X)[seen], covariances(X, new)[seen]
    inverse = np.linalg.inv(own[seen][:, seen])
    g, df = h.T @ inverse @ h, seen.sum() - 4
    beta = np.linalg.solve(g, h.T @ inverse @ values)
    residuals, u = values - h @ beta, basis(new).T - h.T @ inverse @ k
    squares = residuals @ inverse @ residuals
    loc = basis(new) @ beta + k.T @ inverse @ residuals
    share = np.diag(covariances(new, new) - k.T @ inverse @ k + u.T @ np.linalg.solve(g, u))
    evidence = (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(g)[1]) / 2 - np.log(2)
    evidence += special.gammaln(df / 2) - df / 2 * np.log(squares / 2)
    evidence -= (df + 1) / 2 * np.log(2 * np.pi)
    return evidence, df, loc.reshape(-1, 3), np.sqrt(squares / df * share).reshape(-1, 3)


def assert_matches(posterior, expected, new=NEW):
    evidence, df, loc, scale = expected
    value, slope = posterior.predict(new, latent=True), posterior.predict_gradient(new)
    assert posterior.log_marginal_likelihood == pytest.approx(evidence, abs=1e-8)
    assert value.df == slope.df == df
    assert_allclose(np.column_stack([value.loc, slope.loc]), loc, atol=1e-8, rtol=0)
    assert_allclose(np.column_stack([value.scale, slope.scale]), scale, atol=1e-8, rtol=0)


def test_predicted_gradients_match_the_oracle_also_at_the_data():
    new = np.vstack([NEW, X[:2]])
    assert_matches(FIELD.condition(X, Y), oracle(Y, np.nan * SLOPES, new), new)


def test_observed_gradients_match_the_oracle_with_gaps_in_values_and_slopes():
    y = np.where(np.isin(np.arange(14), [1, 3, 4]), np.nan, Y)
    field = tj.Field(FIELD.kernel, NUGGET, trend="linear", gradient_nugget=0.02)
    expected = oracle(y, GAPPY, slope_nugget=0.02)
    assert_matches(field.condition(X, y, gradients=GAPPY), expected)
    assert field.log_marginal_likelihood(X, y, gradients=GAPPY) == pytest.approx(expected[0], 1e-9)


def test_traced_gradients_and_gaps_give_the_plain_answers(x64):
    y = np.where(np.arange(14) == 1, np.nan, Y)

    @jax.jit
    def answers(x, y, slopes):
        posterior = FIELD.condition(x, y, gradients=slopes)
        slope = posterior.predict_gradient(NEW)
        return posterior.log_marginal_likelihood, slope.loc, slope.scale

    evidence, _, loc, scale = oracle(y, GAPPY)
    for found, expected in zip(
        answers(X, y, GAPPY), [evidence, loc[:, 1:], scale[:, 1:]], strict=True
    ):
        assert_allclose(found, expected, atol=1e-8)


def test_the_likelihood_has_the_right_slope_in_the_length_scale(x64):
    def evidence(length):
        return tj.Field(kernels.Matern32(length)).log_marginal_likelihood(X, Y, gradients=GAPPY)

    difference = (evidence(0.5 + 1e-5) - evidence(0.5 - 1e-5)) / 2e-5
    assert jax.jit(jax.grad(evidence))(0.5) == pytest.approx(difference, 1e-6)


@pytest.mark.slow
def test_rows_come_and_go_with_their_gradients(tmp_path):
    y = np.where(np.arange(14) == 12, np.nan, Y)
    whole = FIELD.condition(X, y, gradients=GAPPY)
    grown = FIELD.condition(X[:11], y[:11], gradients=GAPPY[:11])
    grown = grown.update(X[11], y[11], gradients=GAPPY[11]).update(
        X[12:], y[12:], gradients=GAPPY[12:]
    )
    tj.save(grown, tmp_path / "model")
    assert_matches(tj.load(tmp_path / "model"), oracle(y, GAPPY))
    left_out = whole.leave_one_out()
    for row in (0, 1):
        gone = np.arange(14) == row
        _, df, loc, _ = oracle(np.where(gone, np.nan, y), np.where(gone[:, None], np.nan, GAPPY), X)
        rest = whole.without([row]).predict(X[row])
        assert (left_out.df[row], rest.df) == (df, df)
        assert_allclose([left_out.loc[row], rest.loc[0]], loc[row, 0], atol=1e-8)
        assert left_out.scale[row] == pytest.approx(rest.scale[0], 1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*lower limit")
def test_gradients_sharpen_a_fit_in_any_units():
    test = np.random.default_rng(1).random((200, 2))
    field = tj.Field(kernels.Matern52([1.0, 1.0]), 1e-8)

    def error(stretch, **slopes):
        frame = pd.DataFrame(stretch * X + 5e5, columns=["a", "b"])
        fitted = tj.fit(field, frame, Y, fixed="nugget", **slopes).posterior
        return np.std(fitted.predict(stretch * test + 5e5).loc - surface(test))

    named = pd.DataFrame(SLOPES, columns=["a", "b"])[["b", "a"]]
    with_slopes = error(1, gradients=named)
    assert with_slopes < error(1) / 2
    assert error(1e4, gradients=named / 1e4) == pytest.approx(with_slopes, 0.02)


def test_a_transform_converts_the_slopes_and_counts_in_the_likelihood():
    logged = tj.Field(FIELD.kernel, NUGGET, trend="linear", transform="log")
    posterior = logged.condition(X, np.exp(Y), gradients=np.exp(Y)[:, None] * SLOPES)
    evidence, _, loc, _ = oracle(Y, SLOPES)
    assert posterior.log_marginal_likelihood == pytest.approx(evidence - 3 * Y.sum(), abs=1e-8)
    assert_allclose(posterior.predict(NEW).median, np.exp(loc[:, 0]), 1e-8)


def assert_follows_differences_of_draws(posterior, points, step=2e-3):
    law, count = posterior.predict_gradient(points), 20_000
    ends = np.vstack([points + step * sign * axis for axis in np.eye(2) for sign in (1, -1)])
    draws = posterior.simulate(KEY, ends, draws=count, latent=True).reshape(count, 2, 2, -1)
    slopes = ((draws[:, :, 0] - draws[:, :, 1]) / (2 * step)).swapaxes(1, 2)
    for probability in (0.03, 0.3, 0.7, 0.97):
        level = law.quantile(probability) + 1e-9
        assert_allclose((slopes <= level).mean(axis=0), law.cdf(level), atol=0.015)
    return law, slopes


def test_under_a_logarithm_the_gradient_is_in_the_data_s_units_and_has_no_mean():
    posterior = tj.Field("matern52", transform="log").condition(X, np.exp(2 * Y))
    law, _ = assert_follows_differences_of_draws(posterior, NEW)
    assert not hasattr(law, "mean")


@pytest.mark.slow
def test_an_average_with_a_warp_and_a_floor_is_flat_on_the_floor():
    x = np.random.default_rng(2).random((40, 2))
    rain = np.maximum(np.exp(2 * surface(x)) - 1, 0)
    posterior = tj.krige(x, rain, kernel="matern52")
    law, slopes = assert_follows_differences_of_draws(
        posterior, np.array([[0.83, 0.3], [0.4, 0.5]])
    )
    flat = law.cdf(1e-12) - law.cdf(-1e-12)
    assert flat[0, 0] > 0.1
    assert_allclose(flat, (slopes == 0).mean(axis=0), atol=0.05)


@pytest.mark.slow
def test_the_default_uses_its_smooth_kernels_and_covers_the_true_slopes(caplog):
    x = np.random.default_rng(3).random((40, 2))
    posterior = tj.krige(x, surface(x) + np.random.default_rng(3).normal(0, 0.05, 40))
    lower, upper = posterior.predict_gradient(X).interval()
    assert np.mean((lower < SLOPES) & (upper > SLOPES)) > 0.85
    assert np.median(upper - lower) < np.ptp(SLOPES) / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "field",
    [
        tj.Field(kernels.Matern(0.5, smoothness=2.2), trend="quadratic"),
        tj.Field(kernels.Matern52([60.0, 30.0], azimuth=30), lonlat=True, trend="linear"),
        tj.Field(kernels.Periodic(2.0) + kernels.Linear(), mean=lambda x, a=2.0: a * jnp.sin(x[0])),
    ],
    ids=["bessel", "lonlat", "mean"],
)
def test_any_field_honours_exact_slopes_and_predicts_the_slope_of_its_mean(field):
    exact = tj.Field(**{**vars(field), "nugget": 1e-12})
    posterior = exact.condition(X[:7], Y[:7], gradients=SLOPES[:7])
    assert_allclose(posterior.predict_gradient(X[:7]).loc, slopes_of(X[:7]), atol=1e-4)
    rises = [
        posterior.predict(NEW + h).loc - posterior.predict(NEW - h).loc for h in 1e-4 * np.eye(2)
    ]
    assert_allclose(posterior.predict_gradient(NEW).loc, np.transpose(rises) / 2e-4, atol=1e-4)


@pytest.mark.slow
def test_neighbours_give_the_exact_gradient_when_they_are_all_the_rows():
    field = tj.Field(FIELD.kernel, NUGGET, trend="linear", neighbours=14)
    assert_matches(field.condition(X, Y), oracle(Y, np.nan * SLOPES))


@pytest.mark.slow
def test_draws_follow_the_observed_gradients():
    posterior = FIELD.condition(X[:6], Y[:6], gradients=SLOPES[:6])
    law = posterior.predict(NEW, latent=True)
    for draws in (
        posterior.simulate(KEY, NEW, draws=2000, latent=True),
        posterior.sample_paths(KEY, 2000)(NEW),
    ):
        assert min(stats.kstest(law.cdf(draws), "uniform").pvalue) > 1e-3


def test_a_missing_target_stays_empty():
    slope = FIELD.condition(X, Y).predict_gradient([[np.nan, 0.5], [0.5, 0.5]])
    assert np.isnan(slope.median).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tj.Field("exponential").condition(X, Y).predict_gradient(X), "too rough"),
        (lambda: tj.Field("spherical+gaussian").condition(X, Y, gradients=SLOPES), "too rough"),
        (lambda: FIELD.condition(X, Y, gradients=SLOPES[:, 0]), r"each row and column of x"),
        (lambda: tj.Field("gaussian", neighbours=3).condition(X, Y, gradients=SLOPES), "exact"),
        (
            lambda: tj.Field("gaussian", transform="log").condition(
                X, np.where(np.arange(14) == 2, np.nan, np.exp(Y)), gradients=SLOPES
            ),
            "gradient but no value in row 2",
        ),
        (lambda: tj.krige(X, Y).update(NEW[0], 1.0, gradients=[1, 1]), "Give them to a Field"),
        (lambda: tj.bounded(tj.Field("matern52").condition(X, Y, gradients=SLOPES)), "gradients"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(tj.InputError, match=message):
        call()
