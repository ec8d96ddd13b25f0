"""Pictures of predictions, validations, variograms, risks and return levels."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import tfield_jax as tj
from tests.contract.conftest import RAIN, X, Y, case_named
from tests.pictures.looking import assert_fits_its_page, band, curve, dots, pixels, words

GRID = np.stack(np.meshgrid(np.linspace(0, 1, 6), np.linspace(0, 1, 5)), -1).reshape(-1, 2)


def test_a_prediction_alone_shows_an_interval_for_each_target():
    prediction = tj.StudentT(4, [1.0, np.nan, 5.0], [1, 1, 2])
    [axes] = prediction.plot(level=0.5, label="stress").axes
    assert_allclose(curve(axes), [[0, 1, 2], prediction.median])
    assert_allclose(axes.collections[0].get_segments()[2][:, 1], prediction[2].interval(0.5))
    assert axes.get_ylabel() == "stress"
    assert_allclose(curve(tj.StudentT(4, 3.0).plot().axes[0]), [[0], [3]])


def test_with_its_coordinates_it_is_a_curve_a_map_or_a_panel_for_each_input():
    prediction = tj.StudentT(4, np.arange(30.0))
    line = np.linspace(3, 0, 30)
    assert_allclose(band(prediction.plot(line).axes[0]), prediction[::-1].interval())
    assert_allclose(pixels(prediction.plot(GRID).axes[0])[1], prediction.median, atol=1e-12)
    figure = prediction.plot(np.column_stack([GRID, line]))
    assert [axes.get_xlabel() for axes in figure.axes] == ["x", "y", "z"]


@pytest.mark.parametrize("x", [None, np.arange(30.0), GRID], ids=["alone", "curve", "map"])
def test_each_column_has_its_panel(x):
    loc = np.arange(60.0).reshape(30, 2)
    figure = tj.StudentT(4, loc).plot(x, label=["copper", "nickel"])
    shown = pixels(figure.axes[2])[1] if x is GRID else curve(figure.axes[1])[1]
    assert_allclose(shown, loc[:, 1])
    assert "nickel" in words(figure)
    assert_fits_its_page(figure)


def test_many_fields_have_their_targets_last_and_only_the_first_are_shown():
    loc = np.arange(270.0).reshape(9, 30)
    figure = tj.StudentT(4, loc).plot(np.arange(30))
    assert_allclose(curve(figure.axes[5])[1], loc[5])
    assert "first 6 of 9" in words(figure)


@pytest.mark.parametrize("name", ["averaged", "bounded", "knots"])
def test_every_kind_of_distribution_draws_itself(name):
    case = case_named(name)
    predictions = [case.posterior.predict(X[:4], *case.when)]
    if not case.when:
        predictions.append(case.posterior.predict_joint(X[:4]))
    for prediction in predictions:
        assert_allclose(curve(prediction.plot().axes[0])[1], prediction.median)


def test_slips_are_named():
    prediction = tj.StudentT(4, np.zeros(5))
    with pytest.raises(tj.InputError, match="a row for each target"):
        prediction.plot(GRID)
    with pytest.raises(tj.InputError, match="one for each column"):
        prediction.plot(label=["a", "b"])
    with pytest.raises(tj.InputError, match="no targets"):
        prediction[:0].plot()


def test_a_validation_names_its_values_and_gives_its_verdict():
    check = tj.validate(case_named("field").posterior.labelled(value="zinc", units="mg/kg"))
    figure = check.plot()
    assert [bar.get_height() for bar in figure.axes[1].containers[0]] == [*check.pit_histogram(5)]
    assert all(said in words(figure) for said in ("observed zinc (mg/kg)", check.verdict))


def test_a_variogram_has_a_panel_for_each_direction_and_a_fit_its_own_curve():
    values = pd.Series(np.exp(Y), name="zinc")
    sample = tj.variogram(X, values, transform="log", azimuths=[0, 90], cutoff=0.8, width=0.1)
    figure = sample.plot()
    assert figure.axes[1].get_title("left") == "log zinc, azimuth 90°"
    assert_allclose(dots(figure.axes[1])[:, 1], sample.along(90).semivariance)
    fit = sample.along(90).fit("linear")
    distance, drawn = curve(fit.plot().axes[0])
    assert_allclose(drawn, fit(distance))
    assert "distance (km)" in words(tj.variogram(X, Y, lonlat=True, width=1e3, cutoff=1e3).plot())


@pytest.mark.filterwarnings("ignore:.*Monte Carlo error")
def test_a_risk_shows_its_distribution_or_the_inputs_that_fail():
    risk = tj.failure_risk(case_named("field").posterior, GRID, above=1.0)
    values, levels = curve(risk.plot().axes[1])
    assert_allclose(values, risk.quantile(levels))
    assert [axes.get_xlabel() for axes in risk.plot("inputs").axes] == list(risk.names)
    with pytest.raises(tj.InputError, match="Too few"):
        dataclasses.replace(risk, resolved=False).plot("inputs")


def test_return_levels_are_maps_or_curves_over_the_record():
    gauges = case_named("wishart with gaps").posterior.labelled(value="rain", units="mm")
    levels = tj.return_levels(gauges, [10, 100], GRID)
    figure = levels.plot()
    assert_allclose(pixels(figure.axes[3])[1], levels.level[1])
    assert_allclose(pixels(figure.axes[4])[1], levels.median[1])
    assert all(said in words(figure) for said in ("100-year level", "rain (mm)"))
    levels = tj.return_levels(gauges, [2, 10, 100], sites=[1], level=0.8)
    [axes] = levels.plot().axes
    assert_allclose(band(axes), [levels.lower[:, 0], levels.upper[:, 0]])
    assert set(dots(axes)[:, 1]) < set(RAIN[:, 1])
    assert np.all(np.diff(dots(axes), axis=0) < 0)


def test_levels_that_crossed_a_transform_are_shown_in_order():
    levels = tj.return_levels(case_named("wishart").posterior, 50)
    bare = jax.tree.map(lambda leaf: leaf, levels)
    assert jax.tree.structure(bare) == jax.tree.structure(levels)
    assert_allclose(curve(bare.plot().axes[0])[1], levels.level)
