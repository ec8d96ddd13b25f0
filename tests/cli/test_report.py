import shutil

import numpy as np
import pandas as pd
import pytest

from tfield_jax.cli.places import table_of
from tfield_jax.cli.preview import Preview
from tfield_jax.core.description import number
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.ground import remoteness
from tfield_jax.drawing.maps import Layer, map_figure
from tfield_jax.drawing.style import render

MARKUP = "<img src=x onerror=document.title=1>$\\frac$[bold]"


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    names = ("chromium", "chromium-browser", "google-chrome")
    if (program := next(filter(None, map(shutil.which, names)), None)) is None:
        pytest.skip("needs Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def test_the_page_stands_alone_in_a_browser(browser, mapped):
    page, requests, complaints = browser.new_page(viewport={"width": 380, "height": 700}), [], []
    page.on("request", lambda request: requests.append(request.url))
    page.on("console", lambda message: complaints.append(message.text))
    page.goto(address := (mapped / "report.html").as_uri())
    assert (requests, complaints) == ([address], [])
    assert "zinc (mg/kg)" in page.title()
    assert page.locator("h2").all_inner_texts()[:3] == [
        "Predictions",
        "Validation",
        "What was fitted",
    ]
    assert page.locator("p").first.inner_text().startswith("The predictions of zinc (mg/kg)")
    assert "95% intervals covered" in page.inner_text("main")
    assert page.inner_text("#commands pre").startswith("tfield map ")
    assert page.evaluate("[...document.images].map(i => i.naturalWidth > 500)") == [True, True]
    assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_a_users_text_stays_text_and_warnings_reach_the_page(browser, tfield, survey, tmp_path):
    data = pd.read_csv(survey)[["x", "y", "zinc"]].rename(columns={"zinc": MARKUP})
    data.reindex(range(41)).fillna({"x": 1, "y": 2}).to_csv("odd.csv", index=False)
    assert MARKUP in tfield("fit odd.csv -o m.tfield").out
    assert tfield("report m.tfield -o page.html").status == 0
    page = browser.new_page()
    page.goto((tmp_path / "page.html").as_uri())
    assert MARKUP in page.inner_text("h1")
    assert page.locator("img").count() == 2
    assert "Left out 1 of the 41 rows" in page.inner_text("#warnings")
    commands = ["tfield fit odd.csv -o m.tfield", "tfield report m.tfield -o page.html"]
    assert page.inner_text("#commands pre").splitlines() == commands


def lattice(east, north):
    return np.stack(np.meshgrid(east, north), axis=-1).reshape(-1, 2)


def panel(points, **options):
    layer = Layer("", points[:, 0] % 360 + 1000 * points[:, 1])
    return map_figure(points, [layer], coords=["x", "y"], **options).axes[0]


def test_a_shuffled_grid_with_a_hole_is_an_upright_image():
    points = np.random.default_rng(0).permutation(lattice([0, 10, 20, 30], [5, 6, 7])[1:])
    [image] = panel(points).images
    assert (image.origin, image.get_extent()) == ("lower", [-5, 35, 4.5, 7.5])
    expected = [[np.nan, 5010, 5020, 5030], [6000, 6010, 6020, 6030], [7000, 7010, 7020, 7030]]
    np.testing.assert_array_equal(image.get_array().filled(np.nan), expected)


def test_scattered_points_are_dots_and_a_missing_one_is_skipped():
    points = np.random.default_rng(0).uniform(size=(30, 2))
    points[3, 0] = np.nan
    axes = panel(points)
    assert (len(axes.images), len(axes.collections[0].get_offsets())) == (0, 29)


@pytest.mark.parametrize("east", [[170, 175, -180, -175], [170, 175, 180, 185]])
def test_a_map_across_the_date_line_is_one_piece_with_true_proportions(east):
    axes = panel(lattice(east, [55, 60, 65]), lonlat=True, sites=np.array([[-176.0, 60]]))
    left, right = axes.get_xlim()
    assert right - left == 20
    assert left < axes.collections[0].get_offsets()[0, 0] < right
    assert axes.get_aspect() == pytest.approx(2)


def test_a_global_map_keeps_its_longitudes():
    assert panel(lattice(range(-180, 181, 30), [0, 30]), lonlat=True).get_xlim() == (-195, 195)


def test_cells_far_from_the_sites_are_faded_and_do_not_set_the_colours():
    points = lattice(range(40), range(20)).astype(float)
    assert not remoteness(points, points[::7], lonlat=False).any()
    remote = remoteness(points, points[points[:, 0] < 10], lonlat=False)
    assert (remote[points[:, 0] < 10].max(), remote[points[:, 0] > 15].min()) == (0, 1)
    figure = map_figure(points, [Layer("", points[:, 0])], coords="xy", remote=remote)
    image, veil = figure.axes[0].images
    assert image.norm.vmax < 15
    assert veil.get_array()[0, 0, 3] == 0 < veil.get_array()[0, -1, 3]


def test_a_log_colour_bar_has_plain_numbers():
    points = lattice(range(3), range(3))
    figure = map_figure(points, [Layer("", np.geomspace(90, 1100, 9), log=True)], coords="xy")
    render(lambda: figure)
    labels = {label.get_text() for label in figure.axes[1].get_yticklabels()}
    assert {"100", "200", "500", "1,000"} <= labels


def test_a_preview_of_a_huge_map_stays_small_and_true(monkeypatch):
    monkeypatch.setattr("tfield_jax.cli.preview._MOST_KEPT", 1000)
    monkeypatch.setattr("tfield_jax.cli.preview._PIXELS", 20)
    schema = Schema(("x", "y"))
    preview = Preview(schema, lambda chunk: {"median": chunk.numbers("y")})
    for band in np.split(lattice(np.arange(201.0), np.arange(200.0)), 20):
        preview(table_of(schema, band, {}))
    points, columns = preview.kept()
    assert len(points) == 21 * 21
    assert abs(columns["median"] - points[:, 1]).max() <= 5


def test_numbers_are_readable():
    values = [0.000012345, 0.25, 999.96, 123456.7, 2.5e12, np.inf]
    assert list(map(number, values)) == [
        "1.234e-05",
        "0.25",
        "1,000",
        "123,457",
        "2.5e+12",
        "infinite",
    ]
