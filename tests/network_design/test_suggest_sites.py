"""New sites against brute force, and against conditioning afresh on the enlarged network."""

import itertools

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import tfield_jax as tj
from tests.contract.conftest import RAIN, SITES, X, Y, case_named
from tests.pictures.looking import assert_fits_its_page, curve, pixels, words
from tfield_jax.analysis import network_design
from tfield_jax.analysis.site_search import Comparison, exchange_gains, greedy, removed_by
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.local_scale import Smoothing

RANDOM = np.random.default_rng(1)
CANDIDATES, TARGETS = RANDOM.random((12, 2)), RANDOM.random((40, 2))
KERNEL = tj.kernels.Matern32(0.3)
FIELD = tj.Field(KERNEL, 0.1)


def grid(side):
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), -1).reshape(-1, 2)


def depth(x):
    return np.cos(3 * x[:, :1]) + x[:, 1:] ** 2


def variances(model, x, targets, covariate=None):
    """At unit scale, from conditioning afresh. They do not depend on the values."""
    at = [{"covariates": covariate(each)} if covariate else {} for each in (x, targets)]
    posterior = model.condition(x, np.sin(np.arange(len(x))), **at[0])
    return (posterior.predict(targets, latent=True, **at[1]).scale / posterior.scale) ** 2


def removed(model, new, targets=TARGETS, covariate=None, weights=1):
    before, after = (variances(model, x, targets, covariate) for x in (X, np.vstack([X, new])))
    return 1 - np.sum(weights * after) / np.sum(weights * before)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_it_finds_the_best_set_of_all(count):
    design = tj.suggest_sites(FIELD.condition(X, Y), CANDIDATES, count, targets=TARGETS)
    sets = itertools.combinations(range(12), count)
    left = {s: variances(FIELD, np.vstack([X, CANDIDATES[[*s]]]), TARGETS).sum() for s in sets}
    assert tuple(sorted(design.rows)) == min(left, key=left.get)
    assert_array_equal(design, CANDIDATES[design.rows])


@pytest.mark.parametrize(
    ("model", "covariate"),
    [
        (tj.Field(KERNEL, 0.0), None),
        (tj.Field(KERNEL, 2.0, trend="linear"), None),
        (tj.Field(KERNEL, 0.1, trend="zero"), None),
        (tj.Field(tj.kernels.Matern32(40.0), 0.1, lonlat=True), None),
        (FIELD, depth),
    ],
    ids=["exact", "noisy with a trend", "no mean", "lon/lat", "covariate"],
)
def test_each_share_is_what_conditioning_afresh_removes(model, covariate):
    weights, given = RANDOM.random(40), covariate or (lambda _: None)
    posterior = model.condition(X, Y, covariates=given(X))
    more = {"covariates": given(CANDIDATES), "target_covariates": given(TARGETS)}
    design = tj.suggest_sites(posterior, CANDIDATES, 3, targets=TARGETS, weights=weights, **more)
    expected = [removed(model, design[:k], TARGETS, covariate, weights) for k in (1, 2, 3)]
    assert_allclose(np.cumsum(design.shares), expected, rtol=1e-7)
    after = variances(model, np.vstack([X, design]), TARGETS, covariate)
    assert_allclose(design.after, after / variances(model, X, TARGETS, covariate).mean(), rtol=1e-6)


def test_an_average_weighs_each_kernel_and_a_transform_each_target():
    posterior = case_named("averaged").posterior
    design = tj.suggest_sites(posterior, CANDIDATES, 2, targets=TARGETS)
    log = max(posterior.members(), key=lambda pair: pair[0])[1].predict(TARGETS).base
    slopes, sums = np.exp(log.loc) * np.sinh(log.scale) / log.scale, np.zeros(2)
    for weight, member in posterior.members():
        model = tj.Field(member.model.kernel, member.model.nugget)
        each = [variances(model, x, TARGETS) for x in (X, np.vstack([X, design]))]
        sums += weight * member.scale**2 * (each @ slopes**2)
    assert_allclose(design.share, 1 - sums[1] / sums[0], rtol=1e-6)


def test_a_local_scale_counts_as_it_does_in_predictions():
    plain = FIELD.condition(X, Y * np.where(X[:, 0] > 0.5, 10, 1))
    posterior = plain.adapted(Choices(smoothing=Smoothing(4, 1, 6, 0.9)))
    design = tj.suggest_sites(posterior, TARGETS, 4)
    squares = posterior.predict(TARGETS, latent=True).scale ** 2
    assert_allclose(design.before, squares / squares.mean(), rtol=1e-6)
    assert design[:, 0].mean() > tj.suggest_sites(plain, TARGETS, 4)[:, 0].mean()


@pytest.mark.slow
def test_a_floor_and_a_wild_value_leave_a_sound_design():
    design = tj.suggest_sites(case_named("adaptive").posterior, grid(15), 3)
    assert_allclose(design.share, 1 - design.after.mean(), rtol=1e-6)
    assert 0.05 < design.share < 1


@pytest.mark.slow
@pytest.mark.parametrize(("neighbours", "tolerance"), [(23, 1e-5), (8, 0.05)])
def test_nearest_neighbours_come_close_to_the_exact_solver(neighbours, tolerance):
    posterior = tj.Field(KERNEL, 0.1, neighbours=neighbours).condition(X, Y)
    design = tj.suggest_sites(posterior, grid(9), 3, targets=TARGETS)
    exact = tj.suggest_sites(FIELD.condition(X, Y), grid(9), 3, targets=TARGETS)
    assert_allclose([design.share, removed(FIELD, design)], exact.share, rtol=tolerance)


def test_new_gauges_cut_the_variance_of_a_year_between_the_gauges():
    model = tj.WishartField(KERNEL, nugget=0.2, df=8.0, transform=None)
    posterior = model.condition(SITES, RAIN)

    def left(new):
        sites = np.vstack([SITES, new])
        cross = KERNEL.matrix(TARGETS, sites)
        inverse = np.linalg.inv(KERNEL.matrix(sites, sites) + 0.2 * np.eye(len(sites)))
        return 1 - np.sum(cross @ inverse * cross, axis=1)

    design, now = tj.suggest_sites(posterior, CANDIDATES, 2, targets=TARGETS), left(SITES[:0])
    least = min(left(CANDIDATES[[*pair]]).sum() for pair in itertools.combinations(range(12), 2))
    assert_allclose(design.share, 1 - least / now.sum(), rtol=1e-6)
    enlarged = model.condition(np.vstack([SITES, design]), np.hstack([RAIN, RAIN[::-1, :2]]))
    ratios = enlarged.predict(TARGETS, year=3).scale ** 2 / (design.after * now.mean() + 0.2)
    assert_allclose(ratios, ratios[0], rtol=1e-6)


def test_rank_one_changes_agree_with_solving_afresh():
    roots = RANDOM.normal(size=(2, 3, 9, 20))
    comparison = Comparison(*(roots @ roots.mT), np.full((3, 1), 1e-9))
    chosen, gains = greedy(comparison, 4)
    assert_allclose(np.cumsum(gains), [removed_by(comparison, chosen[:k]) for k in (1, 2, 3, 4)])
    moves = exchange_gains(comparison, chosen)
    for mover, place in itertools.product(range(4), set(range(9)) - set(chosen)):
        moved = np.where(np.arange(4) == mover, place, chosen)
        assert_allclose(moves[mover, place], removed_by(comparison, moved) - gains.sum())


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:.*singular")
@pytest.mark.parametrize(
    "model", [tj.Field(tj.kernels.Exponential(1.0), 0.05), tj.Field(tj.kernels.Gaussian(0.3), 0.0)]
)
def test_many_sites_keep_their_accuracy(model):
    design = tj.suggest_sites(model.condition(X, Y), grid(20), 120)
    assert len(set(design.rows)) == 120
    assert_allclose(design.share, removed(model, design, grid(20)), rtol=1e-4)
    assert design.share > removed(model, grid(10), grid(20)) - 1e-4


def test_a_search_from_coarse_to_fine_does_nearly_as_well(monkeypatch):
    posterior, cells = FIELD.condition(X, Y), grid(30)
    whole = tj.suggest_sites(posterior, cells, 5)
    monkeypatch.setattr(network_design, "_COVARIANCES", 10**5)
    design = tj.suggest_sites(posterior, cells, 5)
    assert design.share > 0.99 * whole.share
    assert_allclose(design.share, removed(FIELD, design, cells), rtol=1e-7)


@pytest.mark.filterwarnings("ignore:.*singular")
def test_known_and_repeated_places_come_last_and_remove_nothing():
    posterior = tj.Field(tj.kernels.Gaussian(0.3), 0.0).condition(X, Y)
    design = tj.suggest_sites(posterior, np.vstack([X[:2], TARGETS[[0, 0]]]), 4, targets=TARGETS)
    assert design.rows[0] in (2, 3)
    assert_allclose(design.shares[1:], 0, atol=1e-4)
    assert len(set(design.rows)) == 4


def test_units_and_origin_do_not_matter():
    far = tj.Field(tj.kernels.Matern32(300.0), 0.1).condition(1e3 * X + 5e6, 1e-6 * Y)
    design = tj.suggest_sites(FIELD.condition(X, Y), TARGETS, 4)
    moved = tj.suggest_sites(far, 1e3 * TARGETS + 5e6, 4)
    assert_array_equal(moved.rows, design.rows)
    assert_allclose(moved.shares, design.shares, rtol=1e-6)


def test_tables_go_by_name_and_rows_keep_their_numbers():
    names = ["east", "north"]
    posterior = FIELD.condition(pd.DataFrame(X, columns=names), Y, covariates={"z": depth(X)[:, 0]})
    table = pd.DataFrame(TARGETS, columns=names).assign(z=depth(TARGETS))[["z", "north", "east"]]
    whole = tj.suggest_sites(posterior, table[1:], 3)
    table.loc[0, "z"] = np.nan
    with pytest.warns(tj.TFieldWarning, match="Left out 1 "):
        design = tj.suggest_sites(posterior, table, 3)
    assert_array_equal(design.rows, whole.rows + 1)
    assert_array_equal(design, TARGETS[design.rows])
    headline, header, first, *_ = repr(design).splitlines()
    assert headline.startswith("3 new sites remove")
    assert headline.endswith("over 39 targets.")
    assert header.split() == ["row", *names, "removes"]
    assert_allclose([*map(float, first.split()[:3])], [design.rows[0], *design[0]], rtol=1e-7)


def test_the_picture_suits_the_number_of_inputs():
    design = tj.suggest_sites(FIELD.condition(X, Y), grid(9), 3)
    figure = design.plot()
    assert_allclose(pixels(figure.axes[1])[1] ** 2, design.after)
    assert_array_equal(figure.axes[1].collections[-1].get_offsets(), design)
    assert design.headline in words(figure)
    assert_fits_its_page(figure)
    line = tj.suggest_sites(FIELD.condition(X[:, 0], Y), np.linspace(0, 2, 30), 2)
    assert_allclose(curve(line.plot().axes[0])[1] ** 2, line.before)
    solid = tj.suggest_sites(FIELD.condition(np.c_[X, Y], Y), RANDOM.random((20, 3)), 2)
    assert_allclose(curve(solid.plot().axes[0])[1][-1], solid.share)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"count": 0}, "at least 1"),
        ({"count": 13}, "only 12 candidates"),
        ({"count": 201}, "limit of 200 new sites"),
        ({"targets": np.zeros((3 * 10**6, 2))}, "coarser grid"),
        ({"targets": np.zeros((0, 2))}, "at least one row"),
        ({"targets": np.zeros((4, 3))}, "same columns"),
        ({"weights": np.r_[1, -1, np.ones(10)]}, "-1 in row 1"),
        ({"weights": np.zeros(12)}, "Every weight"),
        ({"weights": np.ones(5)}, "each of 12"),
        ({"target_covariates": np.ones(5)}, "give those too"),
    ],
)
def test_slips_are_named(options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.suggest_sites(FIELD.condition(X, Y), CANDIDATES, **options)


def test_what_has_no_design_is_refused():
    with pytest.raises(tj.InputError, match="this is a KnotPosterior"):
        tj.suggest_sites(case_named("knots").posterior, CANDIDATES)
    with pytest.raises(tj.InputError, match="no variance to remove"):
        tj.suggest_sites(tj.Field(KERNEL, 0.0).condition(X, Y), X)
    with pytest.raises(tj.InputError, match="runs on the host"):
        jax.jit(lambda posterior: tj.suggest_sites(posterior, CANDIDATES))(FIELD.condition(X, Y))


@pytest.mark.slow
def test_observed_gradients_count_as_data():
    posterior = tj.Field(tj.kernels.Matern52(0.3), 0.1).condition(X, Y, gradients=X[::-1])
    design = tj.suggest_sites(posterior, CANDIDATES, targets=TARGETS)
    joint = posterior.predict_joint(np.vstack([design, TARGETS]), latent=True).scale_matrix
    gain = np.sum(joint[0, 1:] ** 2) / (joint[0, 0] + 0.1 * posterior.scale**2)
    assert_allclose(design.share, gain / np.trace(joint[1:, 1:]), rtol=1e-6)
