import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import tfield_jax as tj
from bench.survey_oracles import brute_force_evidence
from tfield_jax.models.knots.scales import Innovations, integrate_scales
from tfield_jax.numerics.fixed_point import at_fixed_point, fixed_point

NORMAL = tj.families.Normal(0.3)
LAWS = {
    "gamma": (tj.families.Gamma(0.4), lambda link: stats.gamma(6.25, scale=np.exp(link) / 6.25)),
    "poisson": (tj.families.Poisson(), lambda link: stats.poisson(np.exp(link))),
    "negative-binomial": (
        tj.families.NegativeBinomial(3.0),
        lambda link: stats.nbinom(3, 3 / (3 + np.exp(link))),
    ),
    "binomial": (tj.families.Binomial(), lambda link: stats.binom(8, special.expit(link))),
}


def evidence(model, rows, y, **options):
    return model.log_marginal_likelihood(rows[["x", "y"]], y, rows.year, **options)


@pytest.mark.parametrize(("df", "scale"), [(2.0, 0.6), (2.5, 0.02), (30.0, 0.6), (1000.0, 3.0)])
def test_independent_normal_slices_match_brute_force(rows, make, draw, df, scale):
    y, few = draw(make(NORMAL)), rows.year <= 2005
    rows, y = rows[few], y[few]
    x = rows[["x", "y"]].to_numpy()
    model = make(NORMAL, kernel=tj.kernels.Gaussian(3.0), knots=x[:5], df=df, scale=scale)
    expected = brute_force_evidence(
        x,
        y - 0.5,
        rows.year,
        x[:5],
        lambda d: np.exp(-(d**2) / 18),
        scale=scale,
        noise_sd=0.3,
        df=df,
    )
    assert evidence(model, rows, y) == pytest.approx(expected, abs=1e-8, rel=0)


@pytest.mark.parametrize("phi", [None, 0.8, -0.6])
@pytest.mark.parametrize("correct", [False, True])
def test_gaussian_field_matches_the_dense_density(rows, make, draw, dense, phi, correct):
    model = make(
        NORMAL, df=np.inf, autocorrelation=phi, walk_scale=0.2, variance_correction=correct
    )
    x, time, y = rows[["x", "y"]].to_numpy(), rows.year.to_numpy(), draw(model)
    covariance = dense(model, model.prepare(x, y, time)[0].knots, x, time, np.unique(time))
    expected = stats.multivariate_normal.logpdf(y - 0.5, cov=covariance + 0.09 * np.eye(len(y)))
    assert evidence(model, rows, y) == pytest.approx(expected, abs=1e-7, rel=0)


def test_lognormal_is_normal_on_logs_with_its_mean_at_the_link(rows, make, draw):
    model = make(tj.families.Lognormal(0.3))
    y = draw(model)
    on_logs = evidence(make(NORMAL), rows, np.log(y) + 0.045)
    assert evidence(model, rows, y) == pytest.approx(on_logs - np.log(y).sum())


@pytest.mark.parametrize("scale", [0.5, 0.01])
def test_coupled_slices_match_a_grid_over_all_their_scales(rows, make, draw, dense, scale):
    """At the small scale, any slice could claim the lasting field: it must count only once."""
    y, few = draw(make(NORMAL, autocorrelation=0.95)), rows.year >= 2013
    rows, y = rows[few], y[few]
    x, time = rows[["x", "y"]].to_numpy(), rows.year.to_numpy()
    model = make(NORMAL, autocorrelation=0.95, knots=x[:5], scale=scale)
    parts = np.array([dense(model, x[:5], x, time, np.unique(time), w) for w in np.eye(3)])
    log_w = np.stack(np.meshgrid(*[np.arange(-2.5, 14, 0.8)] * 3), axis=-1).reshape(-1, 3)
    prior = stats.invgamma.logpdf(np.exp(log_w), 1.5, scale=1.5) + log_w + np.log(0.8)
    factors = np.linalg.cholesky(np.tensordot(np.exp(log_w), parts, 1) + 0.09 * np.eye(len(y)))
    misfit = np.sum(np.linalg.solve(factors, y - 0.5) ** 2, axis=1)
    volume = np.log(2 * np.pi * np.diagonal(factors, axis1=1, axis2=2) ** 2).sum(axis=1)
    expected = special.logsumexp(prior.sum(axis=1) - (misfit + volume) / 2)
    assert evidence(model, rows, y) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("name", LAWS)
def test_other_families_match_importance_sampling(rows, make, draw, name):
    (family, law), trials = LAWS[name], {"trials": 8} if name == "binomial" else {}
    y, one = draw(make(family, coefficients=[1.0]), **trials), rows.year == 2007
    x, y = rows[one][["x", "y"]].to_numpy(), y[one]
    model = make(family, coefficients=[1.0], knots=x[:5])
    at_knots = model.kernel.matrix(x[:5], x[:5])
    basis = np.linalg.solve(at_knots, model.kernel.matrix(x[:5], x))
    prior = stats.multivariate_t(shape=0.36 * at_knots, df=3)

    def log_joint(z):
        given = law(1 + z @ basis)
        return prior.logpdf(z) + (given.logpdf if name == "gamma" else given.logpmf)(y).sum(axis=-1)

    mode = optimize.minimize(lambda z: -log_joint(z), np.zeros(5))
    proposal = stats.multivariate_t(mode.x, 1.3 * mode.hess_inv, df=5, seed=0)
    z = proposal.rvs(20_000)
    expected = special.logsumexp(log_joint(z) - proposal.logpdf(z)) - np.log(len(z))
    assert model.log_marginal_likelihood(x, y, **trials) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(("name", "seed"), [("gamma", 0), ("negative-binomial", 36)])
def test_rows_in_a_flat_tail_give_the_slices_scale_no_false_peak(make, name, seed):
    """Given w the field is Gaussian, so the evidence is an integral over Gaussian fields' own."""
    generator = np.random.default_rng(seed)
    x = generator.uniform(0, 10, (30, 2))
    mean = np.exp(generator.normal(2 + 3 * np.sin(x[:, 0] / 2) * np.cos(x[:, 1] / 2), 0.5))
    family, y = {
        "gamma": (tj.families.Gamma(1.3), generator.gamma(0.6, mean / 0.6)),
        "negative-binomial": (
            tj.families.NegativeBinomial(0.3),
            generator.negative_binomial(0.3, 0.3 / (0.3 + mean)),
        ),
    }[name]

    def model(df, w):
        given = {"kernel": tj.kernels.Gaussian(2.0), "knots": x[:15], "coefficients": [2.5]}
        return make(family, df=df, scale=0.1 * w**0.5, **given)

    w = np.exp(np.arange(-2, 10, 0.8))
    given_w = [model(np.inf, each).log_marginal_likelihood(x, y) for each in w]
    expected = special.logsumexp(given_w, b=0.8 * w * stats.invgamma.pdf(w, 1.5, scale=1.5))
    assert model(3.0, 1).log_marginal_likelihood(x, y) == pytest.approx(expected, abs=0.2)
    model(3.0, 1).condition(x, y)  # which warns if the search for w does not settle


def test_implicit_gradient_matches_differences(rows, make, draw, x64):
    options = {"autocorrelation": 0.7, "walk_scale": 0.2, "variance_correction": True}
    model = make(tj.families.NegativeBinomial(3.0), **options)
    y = draw(model)
    gradient = eqx.filter_grad(lambda model: evidence(model, rows, y))(model)
    for where in [
        lambda m: m.kernel.length_scale,
        lambda m: m.family.size,
        lambda m: m.df,
        lambda m: m.scale,
        lambda m: m.autocorrelation,
        lambda m: m.walk_scale,
        lambda m: m.coefficients,
    ]:
        above, below = (
            evidence(eqx.tree_at(where, model, np.asarray(where(model) + step)), rows, y)
            for step in (1e-4, -1e-4)
        )
        assert where(gradient) == pytest.approx((above - below) / 2e-4, rel=1e-4, abs=1e-3)


def test_scale_integral_has_second_derivatives_at_repeated_eigenvalues(x64):
    tilt = np.array([[0, 1, 0.5], [1, -1, 0.3], [0.5, 0.3, 0]])

    def log_integral(step):
        covariance = np.diag([0.2, 0.7, 0.7]) + step * tilt
        field = Innovations(np.zeros(1), np.array([[1.0, -2, 0.5]]) + step, covariance[None])
        return (integrate_scales(np.array(3.0), field).log_mass[0, 30:45]).sum()

    curvature = (log_integral(1e-4) - 2 * log_integral(0.0) + log_integral(-1e-4)) / 1e-8
    assert jax.jit(jax.hessian(log_integral))(0.0) == pytest.approx(curvature, rel=1e-5)


def test_fixed_point_has_first_and_second_derivatives(x64):
    def root(square):
        def step(square, state):
            return state + np.array([0.1, 0.2, 0.3]) * (square - state**2), state.mean()

        return at_fixed_point(step, False, square, jnp.ones(3))

    slope = jax.grad(root)
    found = jax.jit(lambda a: (root(a), slope(a), jax.hessian(root)(a), jax.grad(slope)(a)))(4.0)
    np.testing.assert_allclose(found, [2, 1 / 4, -1 / 32, -1 / 32], rtol=1e-4)


def test_fixed_point_ends_an_oscillation():
    search = fixed_point(lambda state: (5 - 1.5 * state, None), np.zeros(1))
    assert search.settled
    assert search.state == pytest.approx(2)


def test_fixed_point_ends_a_spiral():
    """The second entry follows the first a step late, as the links follow a slice's w."""
    lagged = np.array([[0.9, -1.5], [1, 0]])
    search = fixed_point(lambda state: (lagged @ state + [3.2, 0], None), np.zeros(2))
    assert search.steps < 30
    assert search.state == pytest.approx([2, 2], rel=1e-5)


def test_joint_density_matches_scipy(rows, make, draw):
    model = make("poisson", autocorrelation=0.7, walk_scale=0.2, variance_correction=True)
    x, y, generator = rows[["x", "y"]].to_numpy(), draw(model), np.random.default_rng(0)
    model, data = model.prepare(x, y, rows.year)
    z, level, noise = (generator.normal(0, 0.5, shape) for shape in [(12, 5), 11, len(y)])
    at_knots, across = (model.kernel.matrix(model.knots, each) for each in (model.knots, x))
    gaps, index = np.diff(data.times, prepend=2000), np.searchsorted(data.times, rows.year)

    expected = stats.norm.logpdf(np.diff(level, prepend=0), scale=0.2 * np.sqrt(gaps[1:])).sum()
    for now, before, gap in zip(z, [np.zeros(5), *z], gaps, strict=False):
        shape = 0.36 * (1 - 0.49**gap) / 0.51 * at_knots
        expected += stats.multivariate_t.logpdf(now, 0.7**gap * before, shape, df=3)
    basis = np.linalg.solve(at_knots, across).T
    lost = (1 - np.sum(basis * across.T, axis=1)).clip(0) * 0.36 * (1 - 0.49 ** (rows.year - 2000))
    link = 0.5 + np.sum(basis * z[index], axis=1) + np.append(0, level)[index]
    expected += stats.poisson.logpmf(y, np.exp(link + np.sqrt(lost / 0.51) * noise)).sum()
    expected += stats.norm.logpdf(noise).sum()
    assert model.log_joint(data, z, level, noise) == pytest.approx(expected)
    with pytest.raises(tj.InputError, match=r"time_effects of shape \(11,\)"):
        model.log_joint(data, z)


@pytest.mark.parametrize("counts", [[1] * 500, [5000] + [1] * 499, [40] * 25])
def test_padding_stays_linear_however_unequal_the_slices(make, counts):
    time = np.repeat(np.arange(len(counts)), counts)
    x = np.random.default_rng(0).uniform(size=(len(time), 2))
    blocks = dataclasses.replace(make(), knots=x[:5]).prepare(x, x[:, 0], time)[1].blocks
    assert blocks.rows.size <= 1.25 * len(time) + 4 * len(counts)
    used = blocks.included == 1
    np.testing.assert_array_equal(np.sort(blocks.rows[used]), np.arange(len(time)))
    np.testing.assert_array_equal(
        time[blocks.rows], np.broadcast_to(blocks.slice[:, None], used.shape)
    )


def test_a_search_is_not_lured_by_a_state_that_never_settles(x64):
    def value(drift):
        def step(drift, state):
            return state + drift * (2 + jnp.sin(state)), state.sum()

        return at_fixed_point(step, True, drift, jnp.ones(1))

    assert jax.value_and_grad(value)(jnp.zeros(()))[0] == 1
    assert jax.value_and_grad(value)(jnp.ones(()))[0] < -1000
