import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tfield_jax as tj
from tfield_jax.analysis import failure_risk, mean_risk, simulate
from tfield_jax.analysis.laws import Lognormal, Normal, TruncatedNormal, Uniform

LAWS = {"b": Uniform(0, 1), "a": Normal(0.5, 0.15)}
SMALL = {"samples": 4096, "joint_points": 256}


@pytest.fixture(scope="module")
def sample():
    uniform = stats.qmc.Sobol(2, rng=0).random(2048)
    return np.column_stack([stats.norm(0.5, 0.15).ppf(uniform[:, 0]), uniform[:, 1]])


@pytest.mark.parametrize(
    ("law", "oracle"),
    [
        (Uniform(2, 5), stats.uniform(2, 3)),
        (Normal(2, 5), stats.norm(2, 5)),
        (Lognormal(np.exp(0.125), np.sqrt(np.exp(0.5) - np.exp(0.25))), stats.lognorm(0.5)),
        (TruncatedNormal(2, 5, 0, 3), stats.truncnorm(-0.4, 0.2, 2, 5)),
        (TruncatedNormal(0, 1, lower=7), stats.truncnorm(7, np.inf)),
    ],
)
def test_laws_match_scipy(law, oracle):
    z = np.linspace(-4, 4, 9)
    assert_allclose(law.from_normal(z), oracle.ppf(stats.norm.cdf(z)), atol=1e-9)


@pytest.mark.parametrize("limit", [{"above": 4.5}, {"below": 1.5}, {"below": 1.5, "above": 4.5}])
def test_the_distribution_matches_brute_force(posterior, sample, limit):
    fields = simulate(posterior, jax.random.key(0), sample, draws=2000, latent=True)
    shares = np.mean(
        (fields > limit.get("above", np.inf)) | (fields < limit.get("below", -np.inf)), 1
    )
    expected = [shares.mean(), *np.quantile(shares, [0.05, 0.95])]
    risk = failure_risk(posterior, LAWS, **limit, **SMALL)
    assert_allclose([risk.mean, risk.lower, risk.upper], expected, atol=0.4 * shares.std())
    assert abs(risk.draws.mean() - risk.mean) < 0.15 * shares.std()
    given = failure_risk(posterior, sample, **limit, **SMALL)
    assert_allclose(given.draws.var(), shares.var() + given.errors["mean"] ** 2, rtol=0.25)


def test_the_interval_holds_when_only_the_sample_of_inputs_is_in_doubt(data):
    x = data[0]
    plane = tj.Field(tj.kernels.Gaussian(30.0), 1e-12).condition(x, x.sum(axis=1))
    truth, held = stats.norm(1, 0.1 * 2**0.5).sf(1.25), []
    effort = {"samples": 4096, "joint_points": 256, "draws": 500}
    for seed in range(40):
        with pytest.warns(tj.TFieldWarning, match="mostly the Monte Carlo error of 4,096"):
            risk = failure_risk(plane, [Normal(0.5, 0.1)] * 2, above=1.25, seed=seed, **effort)
        held.append(risk.lower < truth < risk.upper)
    assert np.mean(held) > 0.75


def test_screening_keeps_the_precision_of_the_whole_sample(posterior, averaged):
    for own, tolerance in ((posterior, 0.002), (averaged, 0.03)):
        risk = failure_risk(own, LAWS, above=4.5, samples=2**15, joint_points=256, draws=100)
        assert len(risk.inputs) <= risk.samples / 16 == 2**11
        assert_allclose(risk.mean, mean_risk(own, LAWS, above=4.5, samples=2**15), rtol=tolerance)


def test_the_pointwise_bound_has_the_same_mean_and_is_wider(averaged):
    risk = failure_risk(averaged, LAWS, above=4.5, **SMALL)
    bound = risk.quantile((np.arange(4000) + 0.5) / 4000, pointwise=True)
    assert_allclose(bound.mean(), risk.mean, rtol=0.01)
    assert risk.pointwise_lower < risk.lower < risk.upper < risk.pointwise_upper
    assert f"between {risk.lower:.3g} and {risk.upper:.3g}" in repr(risk)


def test_measurements_are_judged_with_their_noise(averaged, sample):
    risk = failure_risk(averaged, sample, above=4.5, latent=False, **SMALL)
    assert_allclose(risk.mean, averaged.predict(sample).sf(4.5).mean())
    assert_allclose(risk.draws.mean(), risk.mean, rtol=0.03)


def test_the_monte_carlo_error_is_the_scatter_between_seeds(posterior):
    risks = [
        failure_risk(posterior, LAWS, above=4.5, draws=500, seed=s, **SMALL) for s in range(20)
    ]
    for name in ("mean", "upper"):
        scatter = np.std([getattr(risk, name) for risk in risks], ddof=1)
        assert 0.4 < scatter / np.mean([risk.errors[name] for risk in risks]) < 1.6


def test_proposed_runs_narrow_the_interval_more_than_random_ones(posterior, data):
    def width(new):
        x = np.vstack([data[0], new])
        refitted = posterior.model.condition(x, np.exp(np.sin(4 * x[:, 0]) + x[:, 1] ** 2))
        risk = failure_risk(
            refitted, [LAWS["a"], LAWS["b"]], above=4.5, samples=2**15, joint_points=256
        )
        return risk.upper - risk.lower

    runs = failure_risk(posterior, LAWS, above=4.5, runs=4, **SMALL).runs
    random = [width(np.random.default_rng(seed).random((4, 2))) for seed in range(3)]
    assert width(runs) < 0.7 * np.median(random)


def test_optax_centres_a_design(posterior, x64):
    def risk(centre):
        laws = {"a": TruncatedNormal(centre, 0.05, lower=0), "b": 0.5}
        return mean_risk(posterior, laws, below=2.8, samples=256)

    value_and_slope = jax.jit(jax.value_and_grad(risk))
    assert_allclose(value_and_slope(0.25)[1], (risk(0.25001) - risk(0.24999)) / 2e-5, rtol=1e-5)
    centre, optimizer = np.array(0.25), optax.adam(0.02)
    state = optimizer.init(centre)
    for _ in range(40):
        step, state = optimizer.update(value_and_slope(centre)[1], state)
        centre = centre + step
    assert abs(centre - np.pi / 8) < 0.06


def test_covariates_are_inputs_too(data):
    x, y = data
    field = tj.Field(tj.kernels.Matern32(0.4), 0.1)
    posterior = field.condition({"a": x[:, 0]}, y, covariates={"b": x[:, 1]})
    expected = posterior.predict({"a": [0.3], "b": [0.8]}, latent=True).sf(4)[0]
    assert_allclose(mean_risk(posterior, {"b": 0.8, "a": 0.3}, above=4, samples=16), expected)
