"""Traced calls against plain ones. Each compilation is costly, so each test asks much of one."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tfield_jax as tj
from tfield_jax.core import registry
from tfield_jax.numerics import log_f
from tfield_jax.numerics.fixed_point import result_at_fixed_point

KEY, RANDOM = jax.random.key(0), np.random.default_rng(0)
X, TIME = RANDOM.random((60, 2)), np.repeat([0.0, 1, 2, 4, 5], 12)
DEPTH, GEAR = RANDOM.uniform(1, 2, 60), np.resize(["net", "pot"], 60)
KNOTS = np.array([[0.2, 0.2], [0.8, 0.2], [0.2, 0.8], [0.8, 0.8]])
TARGETS, TIMES = RANDOM.random((4, 2)), np.array([4, 7, 2, 7.0])
COUPLED = {"autocorrelation": 0.6, "walk_scale": 0.2, "variance_correction": True}


def model_of(family, length=0.4, **options):
    settings = {"knots": KNOTS, "df": 5.0, "scale": 0.6} | options
    return tj.KnotField(tj.kernels.Gaussian(length), family=family, **settings)


@functools.cache
def posterior_of(family):
    model, trials = model_of(family, coefficients=[1.0], **COUPLED), trials_for(family)
    return model.condition(X, model.simulate(KEY, X, TIME, **trials)[0], TIME, **trials)


def trials_for(family):
    return {"trials": 9} if family == "binomial" else {}


def assert_close(found, expected, tolerance):
    for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance)


@pytest.mark.filterwarnings("ignore:Left out .* rows with a missing value")
@pytest.mark.slow
def test_conditioning_on_traced_rows_with_gaps_has_the_plain_values_and_slopes(x64):
    """The gaps empty the first slice, and the one that a target then asks for."""
    y = np.where(np.isin(TIME, [0, 2]), np.nan, posterior_of("gamma").survey.y)
    offset = np.where(np.arange(60) == 13, np.nan, 0.1 * DEPTH)
    point = np.array([0.4, 0.5, 5, 0.6, 0.6, 0.2]), X, y, DEPTH, offset, TARGETS

    def answer(parameters, x, y, depth, offset, targets):
        length, cv, *rest = parameters
        options = dict(zip(["df", "scale", "autocorrelation", "walk_scale"], rest, strict=True))
        options |= {"variance_correction": True, "formula": "log(depth) * gear"}
        model, columns = model_of(tj.families.Gamma(cv), length, **options), {"gear": GEAR}
        posterior = model.condition(
            x, y, TIME, covariates=columns | {"depth": depth}, offset=offset
        )
        new = {"gear": GEAR[:4], "depth": depth[:4]}
        return posterior.predict(targets, TIMES, covariates=new, offset=0).log_prob(3.0).sum()

    value, gradient = jax.jit(jax.value_and_grad(lambda point: answer(*point)))(point)
    assert value == pytest.approx(answer(*point), rel=1e-5)
    for place, slopes in enumerate(gradient):
        step = 1e-4 * RANDOM.normal(size=slopes.shape)
        above, below = (
            answer(*point[:place], point[place] + move, *point[place + 1 :])
            for move in (step, -step)
        )
        assert np.vdot(slopes, step) == pytest.approx((above - below) / 2, rel=5e-3, abs=1e-8)


def test_a_default_model_passes_into_jit_and_warns_of_what_it_cannot_refuse():
    model, y = (
        tj.KnotField(tj.kernels.Gaussian(0.4), knots=4, family="poisson"),
        np.arange(60.0) % 5,
    )
    evidence = jax.jit(lambda model, y: model.log_marginal_likelihood(X, y, TIME))
    assert evidence(model, y) == pytest.approx(model.log_marginal_likelihood(X, y, TIME), rel=1e-4)
    with pytest.warns(tj.TFieldWarning, match="poisson family cannot give"):
        float(evidence(model, y + 0.5))
    with pytest.warns(tj.TFieldWarning, match="knots were placed on the host"):
        float(evidence(model, np.where(TIME == 1, np.nan, y)))
    with pytest.warns(tj.TFieldWarning, match="ill-conditioned for float32"):
        float(evidence(dataclasses.replace(model, kernel=tj.kernels.Gaussian(100.0)), y))


@pytest.mark.slow
def test_a_posterior_passes_into_jit_with_traced_times_and_gives_the_same_draws(x64):
    def answers(posterior, targets, time):
        law = posterior.predict(targets, time)
        draws = posterior.simulate(KEY, targets, time, draws=20)
        return law.crps(3.0), law.sf(3.0), law.sample(KEY, 5), draws

    targets = np.vstack([TARGETS[:3], [np.nan, 0]])
    arguments = posterior_of("negative-binomial"), targets, TIMES
    assert_close(jax.jit(answers)(*arguments), answers(*arguments), 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["delta-lognormal", "tweedie"])
def test_zeros_and_shared_effects_give_the_plain_answers_when_traced(family, x64):
    table = {"depth": DEPTH, "gear": GEAR, "year": TIME}
    options = {"formula": "(1|year) + s(depth, k=4) + (1|gear)", "persistent_scale": 0.5}
    [y] = model_of(family, **options).simulate(KEY, X, TIME, covariates=table)
    posterior = model_of(family, **options).condition(X, y, TIME, covariates=table)

    def answers(posterior, depth, time):
        where = {"x": TARGETS, "time": time, "covariates": {"depth": depth}}
        law = posterior.predict(**where)
        return law.cdf(1.5), law.log_prob(0.0), posterior.simulate(KEY, **where, draws=5)

    arguments = posterior, DEPTH[:4], TIMES
    assert_close(jax.jit(answers)(*arguments), answers(*arguments), 1e-5)

    def evidence(factor):
        model = dataclasses.replace(posterior.model, persistent_scale=0.5 * factor)
        return model.log_marginal_likelihood(X, factor * y, TIME, covariates=table)

    expected = evidence(1.0), (evidence(1.001) - evidence(0.999)) / 0.002
    assert_close(jax.jit(jax.value_and_grad(evidence))(1.0), expected, 1e-4)


def test_prior_draws_are_the_same_when_traced_and_have_slopes(x64):
    def draws(scale):
        return model_of("normal", scale=scale, **COUPLED).simulate(KEY, X, TIME, draws=3)

    found = jax.jit(lambda scale: jax.jvp(draws, [scale], [1.0]))(0.6)
    assert_close(found, (draws(0.6), (draws(0.601) - draws(0.599)) / 0.002), 1e-6)


def test_counts_stay_on_the_device_in_float32():
    posterior = posterior_of("binomial")

    def answers(posterior, targets):
        law = posterior.predict(targets, 2, trials=9)
        return law.interval(), law.mean, law.sd

    arguments = jax.device_put((posterior, TARGETS))
    with jax.transfer_guard("disallow"):
        found = jax.jit(answers)(*arguments)
    assert_close(found, answers(posterior, TARGETS), 1e-4)


@pytest.mark.parametrize("family", registry.FAMILIES)
def test_an_interval_exports_for_cuda_with_a_symbolic_batch(family):
    interval = jax.jit(lambda posterior, x: posterior.predict(x, 2).interval())
    batch = jax.ShapeDtypeStruct(jax.export.symbolic_shape("n, 2"), jnp.float32)
    exported = jax.export.export(interval, platforms=["cuda"])(posterior_of(family), batch)
    assert "callback" not in exported.mlir_module()


def test_what_the_host_must_do_is_refused_by_name():
    posterior, model = posterior_of("normal"), model_of("normal", formula="C(gear)")
    y = posterior.survey.y
    for call, argument, remedy in [
        (lambda time: model_of("normal").condition(X, y, time), TIME, "`time` cannot be traced"),
        (lambda x: model_of("normal", knots=4).condition(x, y), X, "Give knots=coordinates"),
        (lambda gear: model.condition(X, y, covariates={"gear": gear}), TIME, "Categories"),
        (lambda z: model_of("normal", formula="s(z)").condition(X, y, covariates=z), y, "knots of"),
        (lambda x: tj.analysis.area_totals(posterior, x), X, "area_totals runs on the host"),
        (tj.analysis.quantile_residuals, posterior, "quantile_residuals runs on the host"),
        (lambda posterior: posterior.without([0]), posterior, "values that are NaN"),
    ]:
        with pytest.raises(tj.InputError, match=remedy):
            jax.jit(call)(argument)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 2e-4)])
def test_log_f_matches_scipy_and_has_slopes_in_its_shapes(x64, tolerance):
    a, b = np.array([[0.5, 1], [3, 40], [2e4, 0.7], [500, 900], [0.1, np.inf], [np.inf, 1e4]]).T
    scores = np.linspace(-4, 4, 9)

    def traced(a, b):
        values = log_f.quantiles(a, b, scores)
        return values, jax.grad(lambda a: log_f.cdf(a[1], b[1], 0.3))(a)[1]

    with jax.enable_x64(x64):
        values, slope = (np.asarray(part, float) for part in jax.jit(traced)(a, b))
    found = [log_f.cdf(*row) for row in zip(a, b, values, strict=True)]
    np.testing.assert_allclose(found, np.tile(special.ndtr(scores), (6, 1)), rtol=tolerance)
    above, below = stats.f.cdf(np.exp(0.3), [6.0002, 5.9998], 80)
    assert slope == pytest.approx((above - below) / 2e-4, rel=10 * tolerance)


def test_a_result_at_a_fixed_point_has_derivatives_however_small(x64):
    def root(square):
        def step(state):
            return state + np.array([0.1, 0.3]) * (square - state**2), 1e-12 * state

        return result_at_fixed_point(step, np.ones(2))[0].mean()

    assert jax.grad(root)(4.0) == pytest.approx(1e-12 / 4, rel=1e-4, abs=0)
