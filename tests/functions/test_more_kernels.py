"""The periodic and linear kernels, and kernels on chosen columns."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.gaussian_process import kernels as reference

import tfield_jax as tj
from tests.functions.conftest import NEW, X, Y
from tfield_jax import kernels
from tfield_jax.cli import main
from tfield_jax.kernels import OnColumns


def in_both_ways(kernel, a, b):
    with jax.enable_x64(True):
        return kernel.matrix(a, b), jax.jit(kernel.matrix)(a, b)


def test_they_are_scikit_learn_s():
    cycles = [
        reference.ExpSineSquared(0.8, p)(X[:, [i]], NEW[:, [i]]) for i, p in enumerate([0.3, 2])
    ]
    for kernel, expected in [
        (kernels.Periodic([0.3, 2], length_scale=0.8), np.prod(cycles, axis=0)),
        (OnColumns(kernels.Periodic(2, length_scale=0.8), 1), cycles[1]),
        (kernels.Linear(2.0, origin=0.5), reference.DotProduct(2.0)(X - 0.5, NEW - 0.5) / 4),
    ]:
        assert_allclose(in_both_ways(kernel, X, NEW), [expected] * 2, 1e-12)
        assert_allclose(kernel.diagonal(X), np.diag(kernel.matrix(X, X)))


@pytest.fixture(scope="module")
def seasons():
    random = np.random.default_rng(0)
    table = pd.DataFrame({"lon": random.uniform(10, 12, 90), "lat": random.uniform(50, 52, 90)})
    days = np.sort(random.uniform(0, 1500, 90).round())
    table["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D")
    cycle = np.exp(np.sin(2 * np.pi * days / 365.25))
    return table.assign(level=cycle * (2 + np.sin(table.lon)) + random.normal(0, 0.1, 90))


def test_columns_go_by_name_and_lon_lat_stays_on_the_globe(seasons):
    space, cycle = kernels.Matern32([150.0, 80.0], azimuth=20), kernels.Periodic(365.25)
    x, days = seasons[["lon", "lat", "date"]], (seasons.date - seasons.date[0]).dt.days
    field = tj.Field(OnColumns(space, ["lon", "lat"]) * OnColumns(cycle, "date"), lonlat=True)
    alone = tj.Field(space, lonlat=True).condition(x[["lon", "lat"]], seasons.level).factor.points
    expected = space.matrix(alone, alone) * cycle.matrix(days, days) + 0.01 * np.eye(90)
    upper = field.condition(x, seasons.level).factor.upper
    assert_allclose(upper.T @ upper, expected, atol=1e-10)


@pytest.mark.parametrize("average", [pytest.param(True, marks=pytest.mark.slow), False])
def test_a_cycle_is_refined_and_carried_into_the_next_year(seasons, average, request):
    if average:
        request.getfixturevalue("optimised")
    past, future = seasons[:70], seasons[70:]
    kernel = "matern52[lon,lat] * periodic(period=360)[date]"
    x = past[["lon", "lat", "date"]]
    posterior = tj.krige(x, past.level, kernel=kernel, lonlat=True, average=average)
    assert posterior.parameters["period"] == pytest.approx(365.25, abs=2)
    check = tj.validate(posterior, future, future.level)
    assert check.rmse < 0.3
    assert check.coverage > 0.8


@pytest.mark.slow
def test_the_command_line_takes_them(seasons, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seasons.to_csv("wells.csv", index=False)
    kernel = ["--kernel", "matern52[lon,lat]*periodic(period=365)[date]", "--no-average"]
    assert (
        main(
            [
                "fit",
                "wells.csv",
                "--value",
                "level",
                "--coords",
                "lon,lat,date",
                "--lonlat",
                *kernel,
                "-o",
                "m",
            ]
        )
        == 0
    )
    assert tj.validate(tj.load("m")).rmse < 0.3


def test_a_fit_takes_each_length_from_its_own_columns():
    field = tj.Field(kernels.named("matern32[0] + matern32[1]"))
    free, rebuild = tj.unconstrain(field, X * [1, 1e4], Y)
    middle = rebuild({name: 0 * value for name, value in free.items()}).kernel
    ratio = middle.right.kernel.length_scale / middle.left.kernel.length_scale
    assert ratio == pytest.approx(1e4 * np.ptp(X[:, 1]) / np.ptp(X[:, 0]))


def test_the_other_models_take_them():
    sites, random = pd.DataFrame(X, columns=["a", "b"]), np.random.default_rng(0)
    chosen, stretched = kernels.named("matern32(0.4)[b]"), kernels.Matern32([1e9, 0.4])
    for model, data in [
        (tj.WishartField, [random.normal(size=(9, 14))]),
        (lambda kernel: tj.KnotField(kernel, knots=X[:3]), [Y]),
    ]:
        found = [model(k).log_marginal_likelihood(sites, *data) for k in (chosen, stretched)]
        assert found[0] == pytest.approx(found[1], 1e-7)


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("matern32[c]", {}, "'c', which is no column"),
        ("matern32[2]", {}, "column 2, but x has 2"),
        ("matern32[a,a]", {}, "each column once"),
        ("matern32[a]", {"lonlat": True}, "both, first and in that order"),
        ("periodic", {"lonlat": True}, "time column alone"),
        ("periodic([1, 2, 3])", {}, "one for each of its 2"),
        ("periodic(perod=3)", {}, "no 'perod'"),
        ("periodic(period=open('x'))", {}, "cannot be read"),
        ("periodic(period=-1)", {}, "positive"),
        ("matern32[a", {}, "cannot be read"),
    ],
)
def test_bad_kernels_are_refused(name, options, message):
    with pytest.raises(tj.InputError, match=message):
        tj.Field(name, **options).condition(pd.DataFrame(X, columns=["a", "b"]), Y)


def test_names_need_a_data_frame():
    with pytest.raises(tj.InputError, match="no names"):
        tj.Field("matern32[a]").condition(X, Y)
