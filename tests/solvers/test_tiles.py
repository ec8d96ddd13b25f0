import logging

import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

import tfield_jax as tj
from tfield_jax import kernels
from tfield_jax.solvers import batching
from tfield_jax.solvers import dense as dense_solver
from tfield_jax.solvers.tiles import checked, evaluation, tiles_pay

SITES, TARGETS = 300, 30_000


@pytest.fixture(autouse=True)
def one_batch_size(monkeypatch):
    """So that the dense path compiles once for each kernel."""
    monkeypatch.setattr(batching, "BATCH_SIZES", (256,))


@pytest.fixture
def dense_rows(monkeypatch):
    """The number of targets in each call of the dense path."""
    counts, original = [], dense_solver.map_on_devices

    def counting(function, factor, targets, **options):
        counts.append(len(targets))
        return original(function, factor, targets, **options)

    monkeypatch.setattr(dense_solver, "map_on_devices", counting)
    return counts


def scattered(count, dimension=2, seed=0):
    return np.random.default_rng(seed).random((count, dimension))


def clustered():
    return scattered(6)[np.arange(SITES) % 6] + 0.03 * (scattered(SITES, seed=2) - 0.5)


def values_at(x):
    return np.sin(6 * x[:, 0]) + np.cos(5 * x[:, -1])


def worst_error(posterior, targets, tolerance=1e-3, **options):
    fast = posterior.predict(targets, tolerance=tolerance, **options)
    exact = posterior.predict(targets, tolerance=0, **options)
    errors = np.abs([fast.loc - exact.loc, fast.scale - exact.scale])
    return np.max(errors / np.maximum(exact.scale, 1e-4))  # at a site, the scale is rounding error


class WrittenInJax(kernels.Radial):
    def profile(self, r):
        return 1 / (1 + jnp.square(r))


CASES = {
    "clustered": (kernels.Exponential(0.2), 0.01, clustered()),
    "rotated": (kernels.Matern32([0.5, 0.05], azimuth=30), 0.01, scattered(SITES)),
    "no nugget": (kernels.Matern52(0.2), 0, scattered(SITES)),
    "sum": (kernels.Exponential(0.05) + kernels.Gaussian([1, 0.3]), 0.01, scattered(SITES)),
    "user's profile": (WrittenInJax(0.2), 0.01, scattered(SITES)),
    "any smoothness": (kernels.Matern(0.2, smoothness=0.8), 0.01, scattered(SITES)),
    "line": (kernels.Matern32(0.05), 0.01, scattered(SITES, 1)),
}


@pytest.mark.parametrize("case", CASES)
def test_tiles_are_within_tolerance_and_do_the_work(case, dense_rows, request):
    if case == "any smoothness":
        request.getfixturevalue("optimised")
    kernel, nugget, x = CASES[case]
    posterior = tj.Field(kernel, nugget).condition(x, values_at(x))
    assert worst_error(posterior, scattered(TARGETS, x.shape[1], seed=1), latent=True) < 1e-3
    assert sum(dense_rows) < 1.1 * TARGETS


def test_a_volume_and_a_slice_through_it(dense_rows):
    x = scattered(1200, 3) * [1, 1, 0.1]
    posterior = tj.Field(kernels.Exponential(0.3), 0.05).condition(x, values_at(x))
    volume = scattered(20_000, 3, seed=1) * [0.4, 0.4, 0.1]
    for targets in (volume, volume[:8000] * [1, 1, 0] + [0, 0, 0.03]):
        dense_rows.clear()
        assert worst_error(posterior, targets) < 1e-3
        assert sum(dense_rows) < 1.2 * len(targets)


@pytest.mark.parametrize(
    ("corner", "size"), [((170, 40), (20, 15)), ((0, 70), (360, 20)), ((-180, -90), (360, 180))]
)
def test_the_date_line_a_pole_and_the_whole_globe(corner, size, dense_rows):
    unit = scattered(SITES)
    field = tj.Field(kernels.Exponential(2000.0), 0.05, lonlat=True)
    posterior = field.condition(corner + unit * size, values_at(unit))
    assert worst_error(posterior, corner + scattered(2 * TARGETS, seed=1) * size) < 1e-3
    assert sum(dense_rows) < 1.5 * 2 * TARGETS


def test_a_grid_agrees_with_scikit_learn():
    x = scattered(SITES)
    grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 180)] * 2), axis=-1).reshape(-1, 2)
    posterior = tj.Field(kernels.Matern32(0.2), 0.01, trend="zero").condition(x, values_at(x))
    assert tiles_pay(posterior.factor, grid)
    ours = posterior.predict(grid, latent=True)
    peer = GaussianProcessRegressor(Matern(0.2), alpha=0.01, optimizer=None).fit(x, values_at(x))
    mean, sd = peer.predict(grid[::7], return_std=True)
    assert np.max(np.abs(ours.loc[::7] - mean) / ours.scale[::7]) < 1e-3
    np.testing.assert_allclose(ours.scale[::7], posterior.scale * sd, rtol=1e-3)


def test_a_trend_with_covariates_and_offset_values():
    x, targets = scattered(SITES), scattered(TARGETS, seed=1)
    covariate = scattered(SITES, 1, seed=3)
    field = tj.Field(kernels.Exponential(0.2), trend="quadratic")
    posterior = field.condition(x, 1e6 + values_at(x) + 50 * covariate[:, 0], covariates=covariate)
    assert worst_error(posterior, targets, covariates=scattered(TARGETS, 1, seed=4)) < 1e-3


@pytest.fixture(scope="module")
def exact_posterior():
    x = scattered(SITES)
    return tj.Field(kernels.Exponential(0.2), 0).condition(x, values_at(x))


@pytest.mark.parametrize("tolerance", [1e-1, 1e-6])
def test_the_tolerance_is_a_bound(exact_posterior, tolerance):
    assert worst_error(exact_posterior, scattered(TARGETS, seed=1), tolerance) < tolerance


ODD_TARGETS = {
    "the sites among them": np.vstack([scattered(SITES), scattered(TARGETS, seed=1)]),
    "one far away": np.vstack([[1e7, -1e7], scattered(TARGETS, seed=1)]),
    "all at one place": np.full((TARGETS, 2), 0.5),
    "at two places": np.tile([[0.2, 0.2], [0.7, 0.6]], (TARGETS // 2, 1)),
    "on a slanted line": np.linspace([0, 0.1], [1, 0.8], TARGETS),
    "in a tiny patch": 0.5 + 1e-9 * scattered(TARGETS, seed=1),
}


@pytest.mark.parametrize("case", ODD_TARGETS)
@pytest.mark.filterwarnings("ignore:The target .* lies far outside")
def test_odd_sets_of_targets(exact_posterior, case):
    assert worst_error(exact_posterior, ODD_TARGETS[case]) < 1e-3


def test_the_self_check_catches_wrong_tiles(exact_posterior, monkeypatch, caplog):
    honest = checked.evaluate
    monkeypatch.setattr(
        checked, "evaluate", lambda *args: ((a, b + 0.1, c) for a, b, c in honest(*args))
    )
    with caplog.at_level(logging.INFO, "tfield_jax"):
        assert worst_error(exact_posterior, scattered(TARGETS, seed=1)) == 0
    assert "computed exactly" in caplog.text


def test_a_kernel_with_a_kink_and_few_targets_stay_dense(exact_posterior):
    x, targets = scattered(SITES), scattered(TARGETS)
    spherical = tj.Field(kernels.Spherical(0.3)).condition(x, values_at(x))
    assert not tiles_pay(spherical.factor, targets)
    assert not tiles_pay(exact_posterior.factor, targets[:1000])


@pytest.mark.filterwarnings("ignore:.*in its other years:tfield_jax.TFieldWarning")
def test_a_wishart_map_takes_tiles(dense_rows):
    sites, targets = scattered(SITES), scattered(TARGETS, seed=1)
    root = np.linalg.cholesky(kernels.Exponential(0.3).matrix(sites, sites))
    years = np.exp(np.random.default_rng(0).normal(size=(8, SITES)) @ root.T)
    posterior = tj.WishartField(kernels.Exponential(0.3)).condition(sites, years)
    fast = posterior.predict(targets)
    assert sum(dense_rows) < 0.1 * TARGETS
    exact = posterior.predict(targets[:256], tolerance=0)
    for probability in (0.1, 0.5, 0.9):
        quantiles = fast.quantile(probability)[:256]
        np.testing.assert_allclose(exact.cdf(quantiles), probability, atol=5e-4)


@pytest.mark.parametrize(("tolerance", "rounded"), [(1e-3, True), (1e-6, False)])
def test_tiles_are_rounded_only_where_the_tolerance_allows(tolerance, rounded, monkeypatch):
    x, targets = scattered(SITES), scattered(TARGETS, seed=1)
    posterior = tj.Field(kernels.Matern32(0.2), 0.01).condition(x, values_at(x))
    found = posterior.predict(targets, tolerance=tolerance)
    monkeypatch.setattr(evaluation, "CHECKED", TARGETS)
    double = posterior.predict(targets, tolerance=tolerance)
    assert (np.mean(found.loc != double.loc) > 0.5) == rounded
    assert np.max(np.abs(found.loc - double.loc) / double.scale) < tolerance / 3
