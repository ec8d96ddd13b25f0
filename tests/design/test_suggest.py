"""What `suggest` proposes, against grids of the expected improvement and in whole loops."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist, pdist

import tfield_jax as tj
from bench.design_problems import PROBLEMS, minimise
from tfield_jax.analysis.design import refitting
from tfield_jax.analysis.design.ascent import highest

SQUARE = np.array([[0.0, 1], [0, 1]])
X = np.random.default_rng(0).random((14, 2))
GRID = np.stack(np.meshgrid(*[np.linspace(0, 1, 41)] * 2), axis=-1).reshape(-1, 2)
EXACT = tj.Field(tj.kernels.Matern52(0.4), nugget=0)


def bowl(x):
    return np.sin(5 * x[:, 0]) + 3 * (x[:, 1] - 0.4) ** 2


@pytest.fixture(scope="module")
def posterior():
    return EXACT.condition(X, bowl(X))


@pytest.fixture(scope="module")
def skewed():
    return tj.krige(X, np.exp(2 * bowl(X)))


@pytest.mark.parametrize("maximize", [False, True])
def test_no_point_of_a_grid_promises_more(posterior, maximize):
    run = tj.suggest(posterior, SQUARE, maximize=maximize)
    best = posterior.y.max() if maximize else posterior.y.min()
    gains = posterior.predict(np.vstack([run, GRID])).expected_improvement(best, maximize)
    assert run.shape == (1, 2)
    assert gains[0] >= 0.999 * gains.max()


def test_a_mean_function_counts():
    field = tj.Field(tj.kernels.Matern52(0.4), nugget=0, mean=lambda x: -40 * x[..., 0])
    posterior = field.condition(X / 2, bowl(X / 2) - 20 * X[:, 0])
    assert (tj.suggest(posterior, SQUARE, 2)[:, 0] > 0.95).all()


def test_under_a_warp_it_is_the_improvement_in_the_data_units(skewed):
    points = np.vstack([tj.suggest(skewed, SQUARE), GRID[::3]])
    gains = skewed.predict(points, latent=True).expected_improvement(skewed.y.min())
    assert gains[0] >= 0.9 * gains.max()


@pytest.mark.parametrize("axes", [1, 3, 8])
def test_the_ascent_finds_a_top_inside_or_on_a_face(axes):
    top = np.linspace(0.3, 1.2, axes)
    found = highest(
        lambda u: -((u - top) ** 2).sum(axis=1), np.zeros((1, axes)), np.random.default_rng(0)
    )
    np.testing.assert_allclose(found, top.clip(0, 1), atol=0.03)


def test_a_batch_spreads_out_and_pending_runs_count_as_part_of_it(posterior, skewed):
    for each in (posterior, skewed):
        batch = tj.suggest(each, SQUARE, 4)
        assert pdist(batch).min() > 0.024
        assert ((batch >= 0) & (batch <= 1)).all()
    batch = tj.suggest(posterior, SQUARE, 3)
    np.testing.assert_allclose(
        tj.suggest(posterior, SQUARE, pending=batch[:2]), batch[2:], atol=0.01
    )
    np.testing.assert_array_equal(tj.suggest(posterior, SQUARE, pending=[]), batch[:1])


def test_an_optimum_in_a_corner_is_run_once():
    posterior = EXACT.condition(X, X.sum(axis=1))
    for _ in range(4):
        run = tj.suggest(posterior, SQUARE)
        assert cdist(run, posterior.x).min() >= 1e-4
        posterior = posterior.update(run, run.sum(axis=1))
    assert posterior.y.min() == 0


def test_a_lucky_run_is_not_the_value_to_beat():
    x = np.linspace(0, 1, 60)
    y = 8 * (x - 0.7) ** 2 + 0.3 * np.random.default_rng(0).normal(size=60)
    y[12] = -1.2
    noisy = tj.Field(tj.kernels.Matern52(0.6), nugget=0.05).condition(x, y)
    assert abs(tj.suggest(noisy, [0, 1]).item() - 0.7) < 0.15


def test_the_units_of_inputs_and_values_do_not_matter(posterior):
    far = tj.Field(tj.kernels.Matern52(400.0), 0).condition(5e6 + 1e3 * X, 1e-6 * bowl(X))
    run = (tj.suggest(far, 5e6 + 1e3 * SQUARE) - 5e6) / 1e3
    np.testing.assert_allclose(run, tj.suggest(posterior, SQUARE), atol=1e-3)


def test_bounds_go_by_name_and_may_hold_inputs_dates_and_covariates():
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.round(30 * X[:, 1]), "D")
    x, alloy = pd.DataFrame({"heat": X[:, 0], "day": days}), {"alloy": list("ab" * 7)}
    posterior = tj.Field(tj.kernels.Matern52([0.4, 12])).condition(x, bowl(X), covariates=alloy)
    bounds = {"day": ("2024-01-05", "2024-01-09"), "heat": 0.25}
    runs = tj.suggest(posterior, bounds, 2, covariates={"alloy": "b"}, pending=x[:1])
    assert (runs[:, 0] == 0.25).all()
    assert ((runs[:, 1] >= 19727) & (runs[:, 1] <= 19731)).all()
    with pytest.raises(tj.InputError, match="has covariates"):
        tj.suggest(posterior, bounds)


def test_candidates_are_taken_best_first_and_once(posterior):
    candidates = np.vstack([X, GRID[::200], GRID[::200]])
    runs = tj.suggest(posterior, candidates=candidates, count=9)
    gains = posterior.predict(candidates).expected_improvement(posterior.y.min())
    np.testing.assert_array_equal(runs[0], candidates[gains.argmax()])
    np.testing.assert_array_equal(np.unique(runs, axis=0), np.unique(GRID[::200], axis=0))
    with pytest.raises(tj.InputError, match="Too few candidates"):
        tj.suggest(posterior, candidates=candidates, count=10)


@pytest.mark.parametrize("transform", ["log", "boxcox"])
@pytest.mark.parametrize("maximize", [False, True])
def test_three_runs_under_a_logarithm_are_enough(transform, maximize):
    field = tj.Field("matern32", transform=transform)
    runs = tj.suggest(field.condition(X[:3], [0.1, 2, 9]), SQUARE, 2, maximize=maximize)
    assert pdist(runs).min() > 0.02


def test_kernels_that_krige_chose_on_fewer_rows_are_chosen_again(skewed, tmp_path, monkeypatch):
    fitted = []
    monkeypatch.setattr(
        refitting, "krige", lambda x, y, **how: fitted.append(len(y)) or tj.krige(x, y, **how)
    )
    tj.save(tj.krige(X[:12], skewed.y[:12]), tmp_path / "model.tfield")
    updated = tj.load(tmp_path / "model.tfield").update(X[12:], skewed.y[12:])
    np.testing.assert_array_equal(tj.suggest(updated, SQUARE), tj.suggest(skewed, SQUARE))
    assert (tj.suggest(updated, SQUARE, refit=False) != tj.suggest(skewed, SQUARE)).any()
    later = [each.update([0.9, 0.4], 0.2) for each in (updated, skewed)]
    np.testing.assert_array_equal(*(tj.suggest(each, SQUARE) for each in later))
    assert fitted == [14]


@pytest.mark.slow
def test_a_refit_keeps_what_is_known_of_each_row():
    options = {"covariates": {"alloy": list("ab" * 5)}, "error_sd": 0.01, "floor": -5}
    start = tj.krige(X[:10], bowl(X[:10]), **options)
    more = {"covariates": {"alloy": list("abab")}, "censored": [True, False, False, False]}
    updated = start.update(X[10:], bowl(X[10:]), **more)
    fresh = refitting.refitted(updated)
    assert (fresh.adaptation.searched_rows, fresh.adaptation.limits.floor) == (14, -5)
    assert fresh.data.term_names == updated.data.term_names
    np.testing.assert_array_equal(fresh.data.readings.side, updated.data.readings.side)
    np.testing.assert_array_equal(fresh.data.readings.error_sd, 0.01)


def test_the_users_own_kernel_is_kept():
    updated = tj.krige(X[:8], bowl(X[:8]), kernel="exponential").update(X[8:], bowl(X[8:]))
    kept = tj.suggest(updated, SQUARE, refit=False)
    np.testing.assert_array_equal(tj.suggest(updated, SQUARE), kept)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "bounds or candidates"),
        ({"bounds": [[0, 1]]}, r"shape \(1, 2\)"),
        ({"bounds": [[0, 1], [0]]}, "a row of"),
        ({"bounds": [[0, 1], [1, 0]]}, "bounds of y run from 1 down to 0"),
        ({"bounds": [[0, 0], [1, 1]]}, "every input at one value"),
        ({"bounds": [[0, np.inf], [0, 1]]}, "finite"),
        ({"bounds": [[0, np.nan], [0, 1]]}, "finite"),
        ({"bounds": {"x": (0, 1)}}, "lack y"),
        ({"bounds": {"x": (0, 1), "Y": (0, 1)}}, "Did you mean 'y'"),
        ({"bounds": SQUARE, "count": 0}, "at least 1"),
        ({"candidates": [[0, 1], [np.nan, 0]]}, "row 1"),
    ],
)
def test_bad_requests_are_refused(posterior, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.suggest(posterior, **options)


def test_it_needs_the_host_and_a_field(posterior):
    with pytest.raises(tj.InputError, match="log_expected_improvement"):
        jax.jit(lambda: tj.suggest(posterior, SQUARE))()
    with pytest.raises(tj.InputError, match="was given a Field"):
        tj.suggest(EXACT, SQUARE)


@pytest.mark.slow
@pytest.mark.parametrize(("way", "steps"), [("krige", 28), ("update", 40)])
def test_a_long_loop_closes_in_with_no_warning_and_hardly_any_compiling(way, steps):
    problem, counts, compiled, posterior = PROBLEMS["Branin"], [], [], None

    def listen(event, *_, **__):
        compiled.extend([event] * event.endswith("jaxpr_to_mlir_module_duration"))

    def propose(x, y):
        nonlocal posterior
        afresh = way == "krige" or posterior is None
        posterior = tj.krige(x, y) if afresh else posterior.update(x[-1], y[-1])
        run = tj.suggest(posterior, problem.bounds)
        counts.append(len(compiled))
        return run

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        regret = minimise(problem, propose, 100, steps)["regret"][-1]
        jax.jit(lambda x: x + 1)(1.0)
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert len(compiled) > counts[-1], "the listener must see a compilation when there is one"
    assert counts[-1] - counts[0] <= 10
    assert regret < 0.02
