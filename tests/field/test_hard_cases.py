"""Inputs that have broken other kriging tools."""

import copy
import dataclasses
import pickle

import jax
import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tfield_jax import kernels

EXACT = tj.Field(kernels.Matern32(0.3), nugget=0)


def interval(posterior, targets, **options):
    return np.array(posterior.predict(targets, **options).interval(0.95))


def test_the_nugget_explains_two_values_at_one_place(sample):
    x, y, _ = sample
    x = np.vstack([x[:-2], x[:2]])
    y = np.concatenate([y[:-2], [y[0] + 0.1, y[1] + 2]])
    lower, upper = interval(tj.krige(x, y), x[1])
    assert lower < y[1] < y[-1] < upper


def test_without_a_nugget_equal_values_count_once_and_different_ones_are_refused(sample):
    x, y, targets = sample
    twice = np.vstack([x, x[2]])
    with pytest.warns(tj.TFieldWarning, match="count once"):
        posterior = EXACT.condition(twice, np.append(y, y[2]))
    np.testing.assert_allclose(
        interval(posterior, targets), interval(EXACT.condition(x, y), targets)
    )
    with pytest.raises(tj.InputError, match=r"in row 2 and .* in row 30"):
        EXACT.condition(twice, np.append(y, 0))


@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-7), ("float32", 1e-3)])
def test_close_sites_far_from_the_origin(dtype, tolerance, sample):
    x, y, targets = sample
    field, origin = tj.Field(kernels.Matern32(2.0), 0.1, trend="linear"), np.array([5e5, 5e6])
    expected = interval(field.condition(6 * x, y), 6 * targets)
    with tj.precision(dtype):
        found = interval(field.condition(6 * x + origin, y), 6 * targets + origin)
    np.testing.assert_allclose(found, expected, atol=tolerance)


def test_krige_does_not_depend_on_units(sample, averaged):
    x, y, targets = sample
    found = interval(tj.krige(1e3 * x, 1e-6 * y + 1), 1e3 * targets)
    np.testing.assert_allclose((found - 1) * 1e6, interval(averaged, targets), atol=1e-4)


@pytest.mark.filterwarnings("ignore:Coordinate x1")
def test_redundant_columns_are_left_out_and_named(sample, field):
    x, y, targets = sample
    flat, new = x * [1, 0], targets * [1, 0]
    with pytest.warns(tj.TFieldWarning, match="Left out of the trend.*: x1, covariate1"):
        posterior = dataclasses.replace(field, trend="linear").condition(
            flat, y, covariates=x[:, [1, 1]]
        )
    expected = dataclasses.replace(field, trend="linear").condition(x[:, 0], y, covariates=x[:, 1])
    np.testing.assert_allclose(
        interval(posterior, new, covariates=targets[:, [1, 1]]),
        interval(expected, targets[:, 0], covariates=targets[:, 1]),
    )


def test_krige_says_that_a_coordinate_is_constant(sample):
    x, y, targets = sample
    with pytest.warns(tj.TFieldWarning, match="x1 is constant"):
        posterior = tj.krige(x * [1, 0], y)
    assert np.isfinite(interval(posterior, targets * [1, 0])).all()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x, y: (x[:2], y[:2], {}), "At least 3 complete rows"),
        (lambda x, y: (x[:7], y[:7], {"trend": "quadratic"}), "At least 8 complete rows"),
        (lambda x, y: (0 * x, y, {}), "All 30 rows lie at one place"),
        (lambda x, y: (x, 0 * y + 7, {}), r"is constant \(7\)"),
        (lambda x, y: (x, x[:, 0], {"trend": "linear"}), "exactly on the trend"),
        (lambda x, y: (x, np.append(y[1:], np.inf), {}), "infinite in row 29"),
        (lambda x, y: (x, y[1:], {}), r"shape \(29,\)"),
        (lambda x, y: (x, ["high"] * 30, {}), "'high' in row 0"),
        (lambda x, y: (x, np.append(y[1:], 0), {"transform": "log"}), "0 in row 29.*transform"),
        (lambda x, y: (x, y, {"error_variances": -y}), "row 0, but cannot be negative"),
        (lambda x, y: (1e5 * x, y, {"lonlat": True}), "Column 0.*metres"),
        (lambda x, y: (x + np.array([0, 100]), y, {"lonlat": True}), "Column 1.*swapped"),
    ],
)
@pytest.mark.filterwarnings("ignore:Coordinate x. is constant")
def test_bad_data_are_refused_by_name(change, message, sample):
    x, y, options = change(*sample[:2])
    with pytest.raises(tj.InputError, match=message):
        tj.krige(x, y, **options)


def test_everything_is_finite_and_continuous_at_a_training_point(sample, field, x64):
    x, y, _ = sample
    noisy, exact = field.condition(x, y), EXACT.condition(x, y)
    np.testing.assert_allclose(interval(exact, x), [y, y], atol=1e-6)
    assert np.all(noisy.predict(x, latent=True).scale < noisy.predict(x).scale)
    np.testing.assert_allclose(interval(noisy, x), interval(noisy, x + 1e-9), atol=1e-6)

    @jax.jit
    @jax.grad
    def slope(point, posterior):
        t = posterior.predict(point)
        return (t.quantile(0.9) + t.sf(10.0)).sum()

    assert np.isfinite([slope(x[0], noisy), slope(x[0], exact)]).all()


@pytest.mark.filterwarnings("ignore:Not converged after 10 steps")
def test_a_gaussian_kernel_on_close_points_gets_the_least_jitter():
    x = np.linspace(0, 1, 1000)
    with pytest.warns(tj.TFieldWarning, match=r"Added a jitter of \d.\de-1\d"):
        result = tj.fit(tj.Field("gaussian", nugget=0), x, np.sin(6 * x), starts=2, max_steps=10)
    new = np.linspace(0.1, 0.9, 40)
    draws = result.posterior.predict_joint(new).sample(jax.random.key(0), 3)
    np.testing.assert_allclose(draws, np.tile(np.sin(6 * new), (3, 1)), atol=1e-4)


@pytest.mark.parametrize("latitude", [0, 89])
def test_longitude_conventions_the_date_line_and_a_pole(latitude, sample):
    x, y, targets = sample
    field = tj.Field(kernels.Matern32(40.0), 0.1, trend="linear", lonlat=True)

    def answer(west, wrap):
        sites, new = (points + np.array([west, latitude]) for points in (x, targets))
        sites[0, 1] = latitude + 1
        sites[:, 0] = (sites[:, 0] - wrap) % 360 + wrap
        return interval(field.condition(sites, y), new)

    for west, wrap in [(179.5, -180), (179.5, 0), (-0.5, 0)]:
        np.testing.assert_allclose(answer(west, wrap), answer(10, -180), atol=1e-7)


def test_a_smooth_kernel_is_positive_definite_on_the_globe():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.uniform(-180, 180, 200), rng.uniform(-90, 90, 200)])
    field = tj.Field(kernels.Gaussian(10_000.0), lonlat=True)
    points = field.prepare(x, x[:, 1])[1].points
    assert np.linalg.eigvalsh(field.kernel.matrix(points, points)).min() > -1e-11


def test_missing_rows_are_counted_and_missing_targets_keep_their_row(sample, field):
    x, y, targets = sample
    with pytest.warns(tj.TFieldWarning, match="Left out 3 of 30 rows.*row 27"):
        posterior = field.condition(x, np.append(y[:-3], [np.nan] * 3))
    expected = interval(field.condition(x[:-3], y[:-3]), targets)
    expected[:, 1] = np.nan
    holed = np.where(np.arange(5)[:, None] == 1, np.nan, targets)
    np.testing.assert_allclose(interval(posterior, holed), expected)


@pytest.mark.parametrize("code", [-999, -9999, 1e31])
def test_a_suspect_code_is_named(code, sample, field):
    x, y, _ = sample
    with pytest.warns(tj.TFieldWarning, match="looks like a code") as caught:
        field.condition(x, np.append(y[1:], code))
    assert f"{code:g}" in str(caught[0].message)


def test_results_follow_the_rows_given_and_columns_go_by_name(sample, averaged):
    x, y, targets = sample
    index = np.arange(30)[::-1]
    posterior = tj.krige(pd.DataFrame(x, index, ["east", "north"]), pd.Series(y, index))
    new = pd.DataFrame({"north": targets[:, 1], "id": list("abcde"), "east": targets[:, 0]})
    order = [3, 0, 4, 1, 2]
    np.testing.assert_allclose(
        interval(posterior, new.iloc[order]), interval(averaged, targets)[:, order]
    )


def test_one_point_predictions_compile_nothing_new(sample, averaged, compilations):
    points = np.random.default_rng(0).random((11, 2))
    interval(averaged, points[0])
    compilations.clear()
    singly = np.hstack([interval(averaged, point) for point in points[1:]])
    assert not compilations
    np.testing.assert_allclose(singly, interval(averaged, points[1:]))


def test_the_dense_solver_refuses_too_many_rows(field):
    x = np.random.default_rng(0).random((100_000, 2))
    with pytest.raises(tj.InputError, match="neighbours=30"):
        field.condition(x, x[:, 0] ** 2)


def test_no_targets_one_target_and_integers(sample, field):
    x, y = np.round(sample[0] * 100), np.round(sample[1] * 10)
    expected = interval(field.condition(x, y), x[:1] + 1)
    posterior = field.condition(x.astype(int), y.astype(int))
    np.testing.assert_allclose(interval(posterior, (x[0] + 1).astype(int)), expected)
    assert interval(posterior, np.zeros((0, 2))).shape == (2, 0)


@pytest.mark.parametrize("kind", ["closed form", "averaged"])
def test_copies_predict_the_same(kind, sample, field, averaged, tmp_path):
    x, y, targets = sample
    posterior = averaged if kind == "averaged" else field.condition(x, y)
    tj.save(posterior, tmp_path / "model")
    copies = (
        pickle.loads(pickle.dumps(posterior)),
        copy.deepcopy(posterior),
        tj.load(tmp_path / "model"),
    )
    for other in copies:
        np.testing.assert_allclose(interval(other, targets), interval(posterior, targets), 1e-12)
        assert repr(other) == repr(posterior)
