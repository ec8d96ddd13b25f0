"""Under jit, vmap and grad, the model gives the plain call's answer or one clear error."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import tfield_jax as tj
from tfield_jax.numerics.chi_square import mean_square_quantile, noncentral_t_quantile

pytestmark = pytest.mark.usefixtures("x64")

KEY = jax.random.key(0)
YEARS = np.arange(2000.0, 2020)


def assert_same(found, expected, rtol=1e-8):
    for one, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(one, other, rtol=rtol, atol=1e-10, equal_nan=False)


def assert_traces(function, *args):
    """The value and the gradient of a vector of answers, from one compilation."""
    random = np.random.default_rng(0)
    expected = function(*args)
    weights = random.normal(size=expected.shape)

    def total(*args):
        found = function(*args)
        return found @ weights, found

    gradient, found = jax.jit(jax.grad(total, range(len(args)), has_aux=True))(*args)
    assert_same(found, expected)
    for index, (arg, slope) in enumerate(zip(args, gradient, strict=True)):
        step = 1e-6 * np.nan_to_num(arg) * random.normal(size=np.shape(arg))
        ends = [total(*args[:index], arg + s, *args[index + 1 :])[0] for s in (step, -step)]
        np.testing.assert_allclose(np.sum(slope * step), (ends[0] - ends[1]) / 2, rtol=1e-4)


def joined(*parts):
    return jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(parts)])


@pytest.fixture(scope="module")
def stairs(net):
    """Nested records, with neither the years nor the sites in order."""
    lengths = np.array([20, 9, 20, 14, 20, 20, 5, 20, 14, 20, 20, 20])
    return np.where((7 * np.arange(20) % 20)[:, None] < lengths, net.rain, np.nan)


@pytest.fixture(scope="module")
def ragged(net):
    model, network = tj.WishartField("exponential").prepare(
        net.x, np.exp(net.gappy / 6), years=YEARS, time_covariates=YEARS
    )
    return model.posterior_after_fit(network, None)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*The trend is extrapolated")
def test_everything_at_once_in_parameters_sites_values_and_targets(net, stairs):
    """The default transform, lon/lat, minima, a trend, both covariates, responses and gaps."""
    storms = np.exp(np.sin(YEARS))[:, None]
    values = np.stack([stairs, np.where(np.isnan(stairs), np.nan, net.rain[::-1])], axis=-1)
    values = 40 * (values / 40) ** storms[..., None]

    def answers(p, x, values, new):
        kernel = tj.kernels.Exponential(p[0])
        model = tj.WishartField(kernel, df=p[1], trend="linear", lonlat=True, minima=True)
        given = {"covariates": net.x[:, 0] ** 2, "time_covariates": YEARS, "years": YEARS}
        model, network = model.prepare(x, values, draws=8, **given)
        posterior = model.posterior_after_fit(network, None)
        where = {"covariates": net.new[:, 0] ** 2, "year": 2030}
        return joined(
            model.checked_evidence(network),
            posterior.year_df,
            tj.return_levels(posterior, 50, new, response=1, **where),
        )

    assert_traces(answers, np.array([30.0, 90.0]), net.x / 100 + 50, values, net.new / 100 + 50)


@pytest.mark.slow
def test_draws_and_joint_laws_are_smooth_in_the_parameters(net, known):
    def answers(p, new):
        model = known(df=p[0], scale=p[1], mean=p[2], transform="log", year_df=9.0)
        posterior = model.condition(net.x, net.rain)
        joint = posterior.predict_joint(new)
        return joined(model.simulate(KEY, net.x, 20), posterior.simulate(KEY, new, draws=3), joint)

    assert_traces(answers, np.array([7.0, 0.3, 3.7]), net.new)


@pytest.mark.slow
def test_a_posterior_with_any_gaps_is_an_argument_and_the_year_may_be_traced(net, ragged):
    def answers(posterior, year):
        return (
            posterior.predict(net.new, year=year).median,
            posterior.predict(year=year).quantile(0.9),
            posterior.predict_joint(net.new, year=year),
            tj.analysis.return_period(posterior, 9.0, year=year, sites=["3"]),
        )

    compiled = jax.jit(answers)
    for year in (2003.0, 2050.0):
        assert_same(compiled(ragged, year), answers(ragged, year))


def test_a_posterior_exports_for_cuda_and_stays_on_the_device(net, ragged):
    interval = jax.jit(lambda posterior, x: posterior.predict(x).interval())
    batch = jax.ShapeDtypeStruct((*jax.export.symbolic_shape("m"), 2), float)
    exported = jax.export.export(jax.jit(lambda x: interval(ragged, x)), platforms=["cuda"])(batch)
    assert "callback" not in exported.mlir_module()
    placed = jax.device_put((ragged, net.new))
    with jax.transfer_guard("disallow"):
        found = interval(*placed)
    assert_same(found, ragged.predict(net.new).interval())


@pytest.mark.slow
def test_parameter_draws_are_pushed_through_vmap_to_a_map_in_float32(net, stairs):
    grid = np.random.default_rng(0).uniform(0, 100, (500, 2))

    def levels(p):
        model = tj.WishartField(tj.kernels.Exponential(p[0]), df=p[1], transform="log")
        return tj.return_levels(model.condition(net.x, stairs), [10, 100], grid)

    draws = np.random.default_rng(0).uniform(5, 50, (40, 2))
    with jax.enable_x64(False):
        found = jax.jit(jax.vmap(levels))(draws)
    assert_same(jax.tree.map(lambda leaf: leaf[7], found), levels(draws[7]), rtol=1e-4)


@pytest.mark.slow
def test_one_program_takes_the_default_model_and_any_staircase_and_refuses_the_rest(net, stairs):
    def likelihood(model, values):
        return model.log_marginal_likelihood(net.x, values)

    model, compiled = tj.WishartField(), jax.jit(jax.vmap(likelihood, (None, 0)))
    shorter = np.where(YEARS[:, None] < 2004, np.nan, net.rain)
    for batch in ([net.rain, net.rain + 1], [stairs, net.rain], [shorter, stairs[::-1]]):
        assert_same(
            compiled(model, np.array(batch)), np.array([likelihood(model, v) for v in batch])
        )
    for values, message in [
        (np.exp(net.gappy), "nested in each other"),
        (np.where(np.arange(12) == 3, np.nan, net.rain), "a value at every site"),
        (net.rain - 40, "log=False"),
    ]:
        with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match=message):
            compiled(model, np.array([net.rain, values])).block_until_ready()


def test_traced_gaps_need_room_for_their_draws(net, known, stairs):
    def means(values):
        return known().condition(net.x, values).predict().loc

    compiled = jax.jit(means)
    assert_same(compiled(net.rain), means(net.rain))
    with pytest.raises((ValueError, jax.errors.JaxRuntimeError), match="draws=64"):
        compiled(stairs).block_until_ready()


@pytest.mark.slow
def test_a_fit_through_gaps_has_the_plain_fits_value_and_slope(net, known, stairs):
    def scale(values):
        fixed = ["kernel", "nugget", "mean_ratio", "df"]
        model, options = known(mean=None), {"starts": 1, "standard_errors": False}
        return tj.fit(model, net.x, values, fixed=fixed, tolerance=1e-12, **options).model.scale

    found, slope = jax.jit(jax.value_and_grad(scale))(stairs)
    assert_same(found, scale(stairs), rtol=1e-5)
    assert_same(np.sum(slope * np.nan_to_num(stairs)), found, rtol=1e-4)  # by Euler


def test_float32_keeps_the_gaussian_limit_and_warns_of_a_singular_kernel(net, known):
    for values in (net.values, net.values[:5]):
        expected = known(df=np.inf).log_marginal_likelihood(net.x, values)
        with tj.precision("float32"):
            found = known(df=np.inf).log_marginal_likelihood(net.x, values)
        assert found == pytest.approx(expected, rel=1e-5)
    singular = dataclasses.replace(known(nugget=1e-7), kernel=tj.kernels.Exponential(1e8))
    with tj.precision("float32"), pytest.warns(tj.TFieldWarning, match="ill-conditioned"):
        singular.log_marginal_likelihood(net.x, net.values)


def test_a_kernel_on_integer_labels(net, paper):
    table = 0.5 + 0.5 * np.eye(13)

    class Lookup(tj.kernels.Kernel):
        def evaluate(self, a, b):
            return jnp.asarray(table)[a[0], b[0]]

    model = tj.WishartField(Lookup(), df=7.0, scale=1.0, mean=10.0, transform=None)
    posterior = model.condition(np.arange(12), net.values)
    expected = paper(7 * (table + 0.1 * np.eye(13))[:12, :12], 7.0, 10.0).next_year(net.values)
    assert_same(posterior.predict_joint().scale_matrix, expected.shape)
    assert np.isfinite(posterior.predict([12]).interval()).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda n, p, v: tj.WishartField(df=v).condition(n.x, n.gappy), "pass the posterior in"),
        (lambda n, p, v: tj.WishartField(trend="spline").condition(n.x, v * n.rain), "prepare"),
        (lambda n, p, v: tj.fit(tj.WishartField(), n.x, v * n.rain, method="em"), "default method"),
        (lambda n, p, v: tj.exceedance(p, threshold=v), "predict_joint"),
        (lambda n, p, v: tj.analysis.check_fitted_years(p), "on the host"),
        (lambda n, p, v: p.without([0]), "condition the model"),
        (lambda n, p, v: p.predict(sites=v), "index the result"),
    ],
)
def test_what_stays_on_the_host_says_what_to_use(net, ragged, call, message):
    with pytest.raises(tj.InputError, match=message):
        jax.jit(lambda value: call(net, ragged, value))(3.0)


def test_the_pure_quantiles_match_scipy():
    grid = [0.001, 0.3, 0.975], [2, 9, 300, 1e6], [-1, 0, 2.3, 6], [0.004, 0.2, 5]
    probability, df, mean, sd = np.meshgrid(*grid)
    expected = sd * special.nctdtrit(df, mean / sd, probability)
    assert_same(noncentral_t_quantile(probability, df, mean, sd), expected, rtol=1e-7)
    found = jax.jit(mean_square_quantile)(df, special.ndtri(probability))
    assert_same(found, stats.chi2.ppf(probability, df) / df)
