import jax
import numpy as np
import pytest
from scipy import special

import tfield_jax as tj
from tfield_jax.core import threads
from tfield_jax.models.wishart import gibbs as sampler
from tfield_jax.models.wishart import imputation, network


@pytest.fixture
def gibbs(monkeypatch):
    """The general methods, on staircases, where the truth is known."""
    monkeypatch.setattr(network, "is_staircase", lambda seen: False)


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(sampler, "_MANY_COLUMNS", 2)


@pytest.fixture(
    params=["exact", "gibbs", pytest.param("gibbs as_if_large", marks=pytest.mark.slow)]
)
def each_sampler(request):
    for name in set(request.param.split()) - {"exact"}:
        request.getfixturevalue(name)


def assert_draws_follow(draws, df, loc, matrix):
    covariance = matrix * df / (df - 2)
    sd = np.sqrt(np.diagonal(covariance))
    np.testing.assert_allclose((draws.mean(axis=0) - loc) / sd, 0, atol=0.15)
    np.testing.assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.22)


@pytest.mark.usefixtures("each_sampler")
@pytest.mark.parametrize(
    ("sites", "seen"), [(12, 3), (12, 9), (7, 3)], ids=["many", "few", "swapped"]
)
def test_one_years_gaps_follow_their_conditional_t(net, known, paper, sites, seen):
    x, values, there = net.x[:sites], net.values[:, :sites].copy(), np.arange(sites) < seen
    values[-1, ~there] = np.nan
    posterior = known().condition(x, values, draws=4096)
    year = paper.exponential(x).next_year(values[:-1])
    assert_draws_follow(posterior.to_record()["gaps"], *paper.given(year, there, values[-1, there]))
    assert posterior.diagnostics.converged


def test_gaps_in_some_responses_follow_their_conditional_t(net, known, paper):
    model = known(scale=[1.0, 3.0], response_correlation=[[1, 0.7], [0.7, 1]])
    values = model.simulate(jax.random.key(1), net.x, 20)
    values[-1, :3], values[-1, 4, 0], values[-1, 6:8, 1] = np.nan, np.nan, np.nan
    posterior = model.condition(net.x, values, draws=800)
    flat = values.transpose(0, 2, 1).reshape(20, -1)
    year, seen = (
        paper(posterior.prior_scale_matrix, 7.0, 10.0).next_year(flat[:-1]),
        ~np.isnan(flat[-1]),
    )
    assert_draws_follow(posterior.to_record()["gaps"], *paper.given(year, seen, flat[-1, seen]))


@pytest.mark.usefixtures("each_sampler")
def test_a_short_record_is_as_uncertain_as_its_closed_form(net, known, paper):
    """Far from the rest and under a Gaussian prior, a site learns from its own 3 years alone."""
    x, values = np.vstack([net.x[:11], [1e4, 0]]), net.values.copy()
    values[3:, 11] = np.nan
    posterior = known(df=1e6, mean_ratio=5.0).condition(x, values, draws=800)
    expected = paper.exponential(x[11:], df=1e6, ratios=[5.0]).next_year(values[:3, 11:])
    assert posterior.predict().loc[11] == pytest.approx(expected.loc[0], abs=0.1)
    assert posterior.predict().sd[11] == pytest.approx(expected.shape[0, 0] ** 0.5, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("missing", [0.0, 0.7])
def test_intervals_cover_at_gauged_and_new_sites(net, known, missing):
    x, covered = np.vstack([net.x, net.new]), []
    for seed in range(24 if missing else 60):
        values = known().simulate(jax.random.key(seed), x, 520)
        hidden = np.random.default_rng(seed).random((20, 12)) < missing
        hidden[np.arange(20), np.arange(20) % 12] = False  # so that the shape stays the same
        posterior = known().condition(net.x, np.where(hidden, np.nan, values[:20, :12]), draws=32)
        row = []
        for later, new in ((values[20:, :12], None), (values[20:, 12:], net.new)):
            lower, upper = posterior.predict(new).interval(0.9)
            levels = tj.return_levels(posterior, 50, new, level=0.9)
            truth = later.mean(axis=0) + special.ndtri(0.98) * later.std(axis=0)
            row += [np.mean((lower < later) & (later < upper))]
            row += [np.mean((levels.lower < truth) & (truth < levels.upper))]
        covered.append(row)
    errors = np.std(covered, axis=0) / len(covered) ** 0.5
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.9) < 3 * errors)


@pytest.mark.slow
def test_the_monte_carlo_fit_finds_a_staircases_exact_optimum_and_curvature(net, known, request):
    values = net.values.copy()
    values[5:, 7:] = np.nan
    fixed = ["kernel", "nugget", "mean_ratio"]
    exact = tj.fit(known(), net.x, values, fixed=fixed)
    assert exact.log_marginal_likelihood == pytest.approx(
        exact.model.log_marginal_likelihood(net.x, values)
    )
    request.getfixturevalue("gibbs")
    result = tj.fit(known(), net.x, values, fixed=fixed)
    assert result.converged
    assert result.log_marginal_likelihood is None
    for name in ("df", "scale"):
        found, expected = result.parameters[name], exact.parameters[name]
        error = exact.standard_errors[name] / expected
        assert abs(np.log(found / expected)) < 0.3 * error
        assert result.standard_errors[name] / found == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("years", [8, 20], ids=["more columns", "more years"])
def test_both_samplers_agree_on_several_steps_and_responses(net, known, years):
    model = known(scale=[1.0, 3.0], response_correlation=[[1, 0.7], [0.7, 1]], df=12)
    values = model.simulate(jax.random.key(1), net.x, 20)[:years, :6]
    values[[1, 4], 2], values[[1, 4, 6], 0], values[4, 5] = np.nan, np.nan, np.nan
    records = model.condition(net.x[:6], values, draws=4096).moments.records
    record, random = values.mT, np.random.default_rng(0)
    sampled = imputation.run_gibbs(records.prior, record, 1600, random)[0][:, np.isnan(record)]
    exact = records.completions[:, np.isnan(record)]
    assert_draws_follow(sampled, 1e9, exact.mean(axis=0), np.cov(exact.T))


def test_the_seed_decides_the_draws(net, known):
    first, again, other = (
        known().condition(net.x, net.gappy, seed=s).predict().loc for s in (0, 0, 1)
    )
    assert np.array_equal(first, again)
    assert 0 < np.abs(first - other).max() < 0.5


@pytest.mark.usefixtures("as_if_large")
def test_a_large_networks_draws_do_not_depend_on_the_cores(net, known, monkeypatch):
    draws = []
    for cores in (1, 3):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        draws.append(known().condition(net.x, net.gappy).to_record()["gaps"])
    np.testing.assert_array_equal(*draws)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(
    ("length", "ratio", "dtype"),
    [(1.0, 1.0, np.float32), (1e6, 1.0, np.float64), (1.0, 1e5, np.float64)],
)
def test_only_a_well_conditioned_network_is_sampled_in_single_precision(net, length, ratio, dtype):
    model = tj.WishartField(
        tj.kernels.Exponential(length), nugget=0, scale=1.0, mean_ratio=ratio, transform=None
    )
    posterior = model.condition(net.x, net.values)
    prior = posterior.model.prior(posterior.network)
    missing = np.isnan(net.gappy)[:, None]
    assert sampler.GapSampler.of(prior, missing).column_root.dtype == dtype


@pytest.mark.parametrize(("change", "kept"), [({"df": 30.0}, True), ({"nugget": 0.4}, False)])
def test_a_sampler_made_like_another_draws_as_a_fresh_one(net, known, change, kept):
    first, second = (known(**each).condition(net.x, net.values) for each in ({}, change))
    before, prior = (each.model.prior(each.network) for each in (first, second))
    missing, chains = np.isnan(net.gappy)[:, None], net.values[None, :, None]
    like = sampler.GapSampler.of(before, missing)
    reused, fresh = (sampler.GapSampler.of(prior, missing, each) for each in (like, None))
    draws = [each.run(chains, np.random.default_rng(0), 1, 2) for each in (reused, fresh)]
    np.testing.assert_array_equal(*draws)
    assert (reused.blocks is like.blocks) == kept


def test_chains_that_never_meet_are_reported(net, known, monkeypatch):
    def stuck(self, chains, random, kept, thin):
        return (chains + 1e-3 * random.standard_normal(chains.shape))[None]

    monkeypatch.setattr(imputation.GapSampler, "run", stuck)
    with pytest.warns(tj.TFieldWarning, match="has not converged"):
        assert not known().condition(net.x, net.gappy).diagnostics.converged
