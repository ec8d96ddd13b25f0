"""A posterior's picture shows its own predictions, and says what it held fixed."""

import itertools
import pickle

import jax
import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.contract.conftest import COUNTS, PLACES, POSTERIORS, RAIN, SITES, TIME, X, Y, case_named
from tests.pictures.looking import assert_fits_its_page, band, curve, dots, pixels, words

FIELD = tj.Field(tj.kernels.Matern52(0.4), 0.05)
FRAME = pd.DataFrame(X, columns=["east", "north"])
SLOW = {"adaptive", "bounded", "many", "neighbours"}
DEPTH = np.linspace(10, 33, 24)
DAYS = pd.date_range("2024-03-01", periods=24)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in POSTERIORS]
)
def test_every_posterior_draws_itself_with_no_arguments(name):
    figure = case_named(name).posterior.plot()
    assert isinstance(figure, Figure)
    assert "Width of the 95% interval" in words(figure)


def test_one_input_gives_the_curve_its_band_and_the_data():
    posterior = FIELD.condition(FRAME[["east"]], Y).labelled(value="zinc", units="mg/kg")
    [axes] = posterior.plot(level=0.8, latent=True).axes
    positions, median = curve(axes)
    prediction = posterior.predict(positions, latent=True)
    assert_allclose(median, prediction.median)
    assert_allclose(band(axes), prediction.interval(0.8))
    assert_allclose(dots(axes), np.column_stack([X[:, 0], Y]))
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("east", "zinc (mg/kg)")


@pytest.mark.parametrize("name", ["field", "wishart"])
def test_two_inputs_give_maps_of_the_median_and_the_width(name):
    posterior = case_named(name).posterior
    figure = posterior.plot()
    (cells, median), (_, width) = map(pixels, figure.axes[:2])
    prediction = posterior.predict(cells)
    assert_allclose(median, prediction.median, atol=1e-6)
    assert_allclose(width, np.diff(prediction.interval(), axis=0)[0], atol=1e-6)
    assert_allclose(dots(figure.axes[0]), posterior.x)
    assert_fits_its_page(figure)


def test_more_inputs_give_a_slice_along_each():
    x = np.column_stack([X, DEPTH / 20])
    posterior = FIELD.condition(x, Y)
    figure = posterior.plot()
    for axis, axes in enumerate(figure.axes):
        points = np.tile(np.median(x, axis=0), (100, 1))
        points[:, axis], median = curve(axes)
        assert_allclose(median, posterior.predict(points).median)
    assert axis == 2
    assert "held at their medians" in words(figure)
    cells, median = pixels(posterior.plot(hold={"y": 0.25}).axes[0])
    assert_allclose(median, posterior.predict(np.insert(cells, 1, 0.25, axis=1)).median, atol=1e-6)


def test_a_constant_input_takes_no_axis():
    with pytest.warns(tj.TFieldWarning, match="constant"):
        posterior = FIELD.condition(FRAME.assign(north=3.0), Y)
    [axes] = posterior.plot().axes
    assert len(dots(axes)) == 24


def test_covariates_are_held_at_stated_values():
    covariates = pd.DataFrame({"depth": DEPTH, "soil": ["clay", "sand", "sand"] * 8})
    posterior = FIELD.condition(FRAME[["east"]], Y, covariates=covariates)
    for hold, depth, soil in [(None, 21, "sand"), ({"depth": 30, "soil": "clay"}, 30, "clay")]:
        figure = posterior.plot(hold=hold)
        east, median = curve(figure.axes[0])
        rows = pd.DataFrame({"east": east, "depth": depth, "soil": soil})
        assert_allclose(median, posterior.predict(rows).median)
        assert f"depth = {depth}, soil = {soil}" in words(figure)


def test_given_targets_bring_their_own_covariates():
    posterior = FIELD.condition(FRAME, Y, covariates=pd.DataFrame({"depth": DEPTH}))
    cells = np.stack(np.meshgrid(np.linspace(0, 1, 9), np.linspace(0, 1, 7)), -1).reshape(-1, 2)
    grid = pd.DataFrame(
        {"depth": np.linspace(10, 33, 63), "north": cells[:, 1], "east": cells[:, 0]}
    )
    figure = posterior.plot(grid)
    assert_allclose(pixels(figure.axes[0])[1], posterior.predict(grid).median)
    assert "Held" not in words(figure)


def test_targets_along_a_line_give_a_curve():
    posterior, line = FIELD.condition(FRAME, Y), np.c_[np.linspace(0, 1, 20), np.full(20, 0.5)]
    figure = posterior.plot(line)
    assert_allclose(curve(figure.axes[0])[1], posterior.predict(line).median)
    assert "At north = 0.5." in words(figure)


def test_dates_are_drawn_as_dates():
    posterior = tj.Field(tj.kernels.Matern52(5.0), 0.05).condition(pd.DataFrame({"day": DAYS}), Y)
    wanted = pd.DataFrame({"day": DAYS + pd.Timedelta(hours=6)})
    for figure in posterior.plot(), posterior.plot(wanted), posterior.predict(wanted).plot(wanted):
        [axes] = figure.axes
        assert isinstance(axes.xaxis.get_major_formatter(), ConciseDateFormatter)
        assert mpl.dates.num2date(curve(axes)[0][0]).date() == DAYS[0].date()


@pytest.mark.parametrize("lonlat", [True, False])
def test_a_map_with_time_lies_at_one_stated_time(lonlat):
    kernel = tj.kernels.Matern52([40.0, 40.0, 9.0] if lonlat else [0.4, 0.4, 9.0])
    posterior = tj.Field(kernel, 0.05, lonlat=lonlat).condition(FRAME.assign(day=DAYS), Y)
    assert "day = 2024-03-12." in words(posterior.plot())
    figure = posterior.plot(hold={"day": "2024-03-20"})
    cells, median = pixels(figure.axes[0])
    rows = pd.DataFrame(cells, columns=FRAME.columns).assign(day=DAYS[19])
    assert_allclose(median, posterior.predict(rows).median, atol=1e-6)
    assert_allclose(dots(figure.axes[0]), X[18:21])


def test_a_map_across_the_date_line_is_in_one_piece():
    lonlat = np.column_stack([(175 + 10 * X[:, 0] + 180) % 360 - 180, 10 * X[:, 1]])
    posterior = tj.Field(tj.kernels.Matern52(400.0), 0.05, lonlat=True).condition(lonlat, Y)
    cells, median = pixels(posterior.plot().axes[0])
    assert np.ptp(cells[:, 0]) < 11
    assert_allclose(median, posterior.predict(cells).median, atol=1e-6)


@pytest.mark.parametrize("west", [0, -180])
def test_a_map_of_the_globe_goes_round_once(west):
    lonlat = np.column_stack([west + np.linspace(1, 359, 24), 170 * X[:, 1] - 85])
    posterior = tj.Field(tj.kernels.Matern52(4e3), 0.05, lonlat=True).condition(lonlat, Y)
    cells, median = pixels(posterior.plot().axes[0])
    assert_allclose([cells[0, 0], cells[-1, 0]], [west, west + 360], atol=1e-6)
    assert_allclose(median, posterior.predict(cells).median, atol=1e-6)


def test_long_coordinates_get_ticks_that_do_not_overlap():
    figure = FIELD.condition(110 * np.c_[X, Y] + 5e6, Y).plot()
    assert_fits_its_page(figure)
    for axes in figure.axes:
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
        assert all(left.x1 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_survey_shows_its_last_slice_or_those_asked_for():
    posterior = case_named("knots").posterior
    for options, times in [({}, [3]), ({"time": [0, 2]}, [0, 2])]:
        figure = posterior.plot(**options)
        for axes, time in zip(figure.axes[::2], times, strict=False):
            cells, median = pixels(axes)
            assert axes.get_title("left") == f"time {time}: median"
            assert_allclose(median[::99], posterior.predict(cells[::99], time, latent=True).median)
            assert_allclose(dots(axes), PLACES[time == TIME])


def test_a_survey_states_its_effort_and_covariates():
    model = tj.KnotField(family="poisson", knots=4, formula="year + gear")
    covariates = {"year": TIME, "gear": np.array(["net", "hook", "net"] * 20)}
    time, offset = pd.Series(TIME, name="year"), np.full(60, 0.5)
    posterior = model.condition(PLACES[:, :1], COUNTS, time, covariates=covariates, offset=offset)
    figure = posterior.plot(time=1)
    east, median = curve(figure.axes[0])
    at = {"year": np.ones(len(east)), "gear": np.full(len(east), "net")}
    assert_allclose(
        median, posterior.predict(east, 1, covariates=at, offset=0.5, latent=True).median
    )
    assert all(said in words(figure) for said in ("gear = net", "offset is its median, 0.5"))


def test_gauges_show_each_response_or_each_chosen_gauge():
    both = tj.WishartField(transform="log").condition(
        SITES, np.dstack([RAIN, RAIN[::-1] ** 2]), responses=["hour", "day"]
    )
    figure = both.plot()
    assert [axes.get_title("left") for axes in figure.axes[:4:2]] == ["hour: median", "day: median"]
    [axes] = both.plot(sites=[4, 1], response="hour").axes
    assert_allclose(curve(axes)[1], both.predict(sites=[4, 1], response="hour").median)
    assert_allclose(dots(axes)[:, 1], RAIN[:, [4, 1]].ravel())


def test_a_mean_known_only_at_the_gauges_is_not_guessed_between_them():
    posterior = tj.WishartField(mean=RAIN.mean(axis=0), transform=None).condition(SITES, RAIN)
    assert_allclose(curve(posterior.plot().axes[0])[1], posterior.predict().median)


def test_a_fit_draws_its_posterior():
    fit = tj.fit(FIELD, X[:, 0], Y, fixed="nugget")
    assert_allclose(curve(fit.plot().axes[0]), curve(fit.posterior.plot().axes[0]))
    assert "Converged" in fit._repr_html_()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hold": {"est": 1}}, "Did you mean 'east'"),
        ({"hold": {"east": [1, 2]}}, "one number"),
        ({"hold": {"east": np.nan}}, "one number"),
        ({"hold": 3}, "by name"),
        ({"x": X, "hold": {"east": 1}}, "leave out hold"),
        ({"x": X[:0]}, "nothing to draw"),
        ({"level": 95}, "give 0.95"),
    ],
)
def test_slips_are_named(options, message):
    with pytest.raises(tj.InputError, match=message):
        FIELD.condition(FRAME, Y).plot(**options)


def test_a_traced_or_stacked_posterior_is_refused():
    posterior = FIELD.condition(X, Y)
    for draw in (lambda p: p.plot(), lambda p: p.predict(X).plot(), lambda _: posterior.plot()):
        with pytest.raises(tj.InputError, match="plot runs on the host"):
            jax.jit(draw)(posterior)
    stack = jax.vmap(lambda y: FIELD.condition(X, y))(np.stack([Y, -Y]))
    with pytest.raises(tj.InputError, match="one posterior"):
        stack.plot()
    second = jax.tree.map(lambda leaf: leaf[1], stack).plot(hold={"y": 0.5})
    expected = curve(posterior.plot(hold={"y": 0.5}).axes[0])[1]
    assert_allclose(curve(second.axes[0])[1], -expected, atol=1e-3)


def test_no_setting_changes_and_no_figure_is_kept(tmp_path):
    before = mpl.rcParams.copy()
    figure = FIELD.condition(X[:, 0], Y).labelled(value=r"$\cost in $").plot()
    for suffix in ("png", "pdf", "svg"):
        figure.savefig(tmp_path / f"figure.{suffix}")
    assert dict.__eq__(before, mpl.rcParams)
    assert figure.canvas.manager is None
    assert pickle.loads(pickle.dumps(figure))._repr_png_().startswith(b"\x89PNG")


def test_show_hands_the_figure_to_pyplot_and_takes_it_back(monkeypatch):
    from matplotlib import pyplot

    shown = []
    monkeypatch.setattr(pyplot, "show", lambda: shown.append(pyplot.gcf()))
    figure = FIELD.condition(X[:, 0], Y).plot()
    figure.show()
    assert shown == [figure]
    assert not pyplot.get_fignums()


def test_non_detects_are_marked_apart_from_values_and_from_zeros():
    limit = np.median(Y)
    y = np.where(limit > Y, 0.5, 1 + Y - limit)
    zero = np.isin(np.arange(len(y)), np.argsort(Y)[:2])
    below = (limit > Y) & ~zero
    posterior = tj.krige(X, y * ~zero, censored=below, kernel="exponential", transform=None)
    figure = posterior.plot()
    assert_allclose(figure.axes[0].collections[0].get_offsets(), X[below])
    assert_allclose(dots(figure.axes[0]), X[~below])
    assert "triangles mark non-detects" in words(figure)
    [transect] = posterior.plot(hold={"y": 0.5}).axes
    assert "non-detect" in transect.get_legend_handles_labels()[1]
