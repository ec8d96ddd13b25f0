import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.infer import MCMC, NUTS
from scipy import optimize, stats

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.fitting.importance import importance_sample
from tfield_jax.models.field import selection


@pytest.mark.slow
def test_quantiles_agree_with_mcmc(sample, x64):
    """The posterior is written out here from the documented priors, and NUTS samples it."""
    x, y, targets = sample[0][:15], sample[1][:15], sample[2]
    centre = np.log([*(np.sqrt(0.02) * np.ptp(x, axis=0)), np.sqrt(5e-4)])
    scales = 0.4 * np.log([50, 50, 500])

    def field(logs):
        return tj.Field(kernels.Matern32(jnp.exp(logs[:2])), jnp.exp(logs[2]))

    def log_t(logs):
        return -(5 + 3) / 2 * jnp.log1p((((logs - centre) / scales) ** 2).sum() / 5)

    def potential(logs):
        log_prior = jnp.logaddexp(log_t(logs), log_t(logs + np.array([0, 0, 15])) - np.log(4))
        inside = (logs[:2].max() < np.log(1e3)) & (logs[2] > np.log(1e-10))
        evidence = field(logs).log_marginal_likelihood(x, y)
        return jnp.where(inside, -log_prior - evidence / 2, jnp.inf)

    chain = MCMC(NUTS(potential_fn=potential), num_warmup=500, num_samples=8000, progress_bar=False)
    chain.run(jax.random.key(0), init_params=centre)
    t = jax.lax.map(lambda logs: field(logs).condition(x, y).predict(targets), chain.get_samples())

    def quantile(target, probability):
        members = stats.t(13, t.loc[:, target], t.scale[:, target])
        return optimize.brentq(lambda value: members.cdf(value).mean() - probability, -100, 100)

    levels = np.array([[0.025], [0.5], [0.975]])
    expected = np.vectorize(quantile)(np.arange(5), levels)
    found = tj.krige(x, y, kernel=kernels.Matern32([1.0, 1.0])).predict(targets).quantile(levels)
    assert np.max(np.abs(found - expected) / (expected[2] - expected[0])) < 0.05


def test_the_sampler_finds_two_peaks_and_weighs_the_choices():
    def log_target(choice, positions):
        peaks = stats.norm([[-1.5], [2.0]], [[0.2], [0.5]]).pdf(positions[:, 0]).mean(axis=0)
        skewed = stats.gumbel_r.logpdf(positions[:, 1])
        return np.log(peaks + 1e-300) + skewed + choice * np.log(3)

    sample = importance_sample(
        log_target, np.full(2, 2.0), 2, wanted=1000, most_draws=30_000, seed=0
    )
    assert sample.effective_size >= 1000
    pool = sample.pooled(512)
    few = pool.thinned(np.column_stack([pool.choices, pool.positions > 0, pool.positions]), 8)
    assert len(few.weights) <= 8
    assert few.weights.min() > 0
    for draws in (sample, few):
        assert draws.weights @ draws.choices == pytest.approx(0.75, abs=0.04)
        assert draws.weights @ (draws.positions[:, 0] > 0) == pytest.approx(0.5, abs=0.05)
        assert draws.mean[1] == pytest.approx(np.euler_gamma, abs=0.12)


@pytest.mark.slow
def test_intervals_hold_with_fifteen_points():
    rng, covered = np.random.default_rng(0), []
    for _ in range(20):
        x = rng.random((115, 2))
        kernel = kernels.Matern32(rng.uniform(0.1, 0.6, 2))
        y = np.linalg.cholesky(kernel.matrix(x, x) + 0.02 * np.eye(115)) @ rng.standard_normal(115)
        lower, upper = tj.krige(x[:15], y[:15]).predict(x[15:]).interval(0.95)
        covered.append(np.mean((lower < y[15:]) & (y[15:] < upper)))
    assert 0.91 < np.mean(covered) < 0.985


def test_the_seed_decides_the_result(sample, averaged):
    x, y, targets = sample
    expected = np.array(averaged.predict(targets).interval())
    np.testing.assert_array_equal(tj.krige(x, y).predict(targets).interval(), expected)
    other = tj.krige(x, y, seed=1).predict(targets).interval()
    assert 0 < np.max(np.abs(other - expected) / (expected[1] - expected[0])) < 0.06


def test_it_says_what_it_did(averaged):
    assert averaged.effective_sample_size >= selection.WANTED_SAMPLE_SIZE
    assert f"average over {len(averaged.members())} plausible" in repr(averaged)
    assert "effective sample size" not in repr(averaged)
    assert "probability of each type of covariance model" in repr(averaged)


def test_a_poor_sample_is_warned_of(sample, monkeypatch):
    monkeypatch.setattr(selection, "MOST_DRAWS", 1)
    monkeypatch.setattr("tfield_jax.fitting.importance.LOCATED", 0)
    with pytest.warns(tj.TFieldWarning, match="Too few plausible covariance models"):
        tj.krige(sample[0], np.sin(4 * sample[0]).sum(axis=1))


def test_leaving_one_out_reweights_the_members(sample, averaged):
    expected = averaged.without([4]).predict(sample[0][4]).interval(0.9)
    np.testing.assert_allclose(averaged.leave_one_out()[4:5].interval(0.9), expected, rtol=1e-6)


def test_the_mode_keeps_anisotropy_only_on_evidence():
    rng = np.random.default_rng(0)
    x, noise = rng.random((150, 2)), rng.standard_normal(150)

    def chosen(kernel):
        y = np.linalg.cholesky(kernel.matrix(x, x) + 1e-3 * np.eye(150)) @ noise
        return tj.krige(x, y, average=False).model.kernel

    rough = chosen(kernels.Exponential(0.2))
    assert isinstance(rough, kernels.Exponential)
    assert rough.azimuth is None
    striped = chosen(kernels.Gaussian([0.5, 0.1], azimuth=40))
    assert isinstance(striped, kernels.Gaussian)
    assert striped.azimuth == pytest.approx(40, abs=3)
    np.testing.assert_allclose(striped.length_scale, [0.5, 0.1], rtol=0.2)
