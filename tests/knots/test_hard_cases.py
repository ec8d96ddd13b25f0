import dataclasses
import logging
import tracemalloc

import jax
import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.models.knots import batches, compound

NORMAL, KEY = tj.families.Normal(0.3), jax.random.key(0)
TARGETS = np.array([[1.0, 2], [5, 5], [9, 3]])


@pytest.fixture(scope="module")
def y(make, draw):
    return draw(make(NORMAL))


@pytest.fixture(scope="module")
def geared(rows, make, y):
    model = make("poisson", autocorrelation=0.6, coefficients=[0.5, 0.01, -0.3])
    covariates = rows[["depth", "gear"]]
    return model.condition(rows[["x", "y"]], np.round(abs(y)), rows.year, covariates=covariates)


def changed(values, row, value):
    return np.where(np.arange(len(values)) == row, value, values)


@pytest.mark.parametrize(
    ("family", "value", "remedy"),
    [
        ("lognormal", 0, "positive values"),
        ("gamma", -1, "positive values"),
        ("poisson", 1.5, "whole numbers"),
        ("negative-binomial", -2, "whole numbers"),
        ("binomial", 2, "from 0 to `trials`"),
    ],
)
def test_a_response_outside_the_support_is_named(survey, make, family, value, remedy):
    with pytest.raises(tj.InputError, match=f"is {value} in row 7.*{family}.*{remedy}"):
        make(family).condition(survey[0], changed(np.ones(240), 7, value), survey[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"kernel": "gausian"}, "Did you mean 'gaussian'"),
        ({"knots": 0}, "a count from 1"),
        ({"knots": 241}, r"more knots \(241\) than distinct sites \(240\)"),
        ({"knots": [[1.0, 2, 3]]}, "needs 2 coordinates"),
        ({"knot_method": "grid"}, "medoids, kmeans"),
        ({"df": -1}, "df must be positive"),
        ({"autocorrelation": 1.0}, "between -1 and 1"),
        ({"time_effect": "trend"}, "only time effect is 'walk'"),
    ],
)
def test_bad_options_are_explained(survey, make, y, options, message):
    with pytest.raises(tj.InputError, match=message):
        make(**options).condition(survey[0], y, survey[1])


def test_effort_given_the_wrong_way_is_refused(survey, make):
    counts = np.arange(240) % 3
    with pytest.raises(tj.InputError, match=r"450 in row 0.*give its log"):
        make("poisson").condition(survey[0], counts, offset=450)
    with pytest.raises(tj.InputError, match="Only the binomial family has trials"):
        make("poisson").condition(survey[0], counts, trials=5)


@pytest.mark.parametrize("family", ["binomial", "poisson", "tweedie", "delta-gamma"])
def test_perfect_separation_names_the_covariate(rows, family):
    covariates = rows[["depth"]].assign(closed=1.0 * (rows.gear == "pot"))
    y = np.where(
        covariates.closed, 0, np.arange(240) % 2 * (1 + (family != "binomial") * rows.x // 2)
    )
    with pytest.raises(tj.InputError, match="Perfect separation by 'closed'"):
        tj.fit(tj.KnotField(family=family), rows[["x", "y"]], y, covariates=covariates)


@pytest.mark.parametrize(
    ("family", "value", "message"),
    [("normal", 3, "constant"), ("gamma", 3, "constant"), ("binomial", 0, "Every value is 0")],
)
def test_constant_values_are_refused(survey, family, value, message):
    with pytest.raises(tj.InputError, match=message):
        tj.fit(tj.KnotField(family=family), survey[0], np.full(240, value))


def test_values_on_the_trend_and_too_few_rows_are_refused(rows):
    with pytest.raises(tj.InputError, match="give them exactly"):
        tj.fit(tj.KnotField(), rows[["x", "y"]], 2 * rows.depth, covariates=rows.depth)
    with pytest.raises(tj.InputError, match="needs 4 complete rows, but there are 3"):
        tj.fit(tj.KnotField(knots=2), TARGETS, [1, 2, 4])


@pytest.mark.parametrize(
    ("slices", "message"), [(4, r"too few time steps \(4\)"), (240, "240 distinct times")]
)
def test_too_few_or_too_many_slices_are_warned_of(survey, make, y, slices, message):
    model, data = make(NORMAL).prepare(survey[0], y, np.arange(240) % slices)
    model, data = model.for_search(data, SearchSpace.of(model, model.units(data)), {}, False)
    with pytest.warns(tj.TFieldWarning, match=message):
        model.posterior_after_fit(data, None)


def test_redundant_columns_change_nothing_and_are_mentioned(rows, make, y, caplog):
    model, line = make(NORMAL, coefficients=None), rows[["x"]]
    plain = model.log_marginal_likelihood(line, y, rows.year, covariates=rows.depth)
    twins = {"depth": rows.depth, "again": rows.depth}
    with caplog.at_level(logging.INFO), pytest.warns(tj.TFieldWarning, match="again"):
        found = model.log_marginal_likelihood(line.assign(y=7.0), y, rows.year, covariates=twins)
    assert found == pytest.approx(plain)
    assert "Coordinate y is the same in every row" in caplog.text


def test_incomplete_rows_are_left_out_and_infinity_is_refused(survey, make, y):
    (x, time), model = survey, make(NORMAL, knots=TARGETS)
    with pytest.warns(tj.TFieldWarning, match="2 "):
        found = model.log_marginal_likelihood(x, changed(y, 0, np.nan), changed(time, 1, np.nan))
    assert found == pytest.approx(model.log_marginal_likelihood(x[2:], y[2:], time[2:]))
    with pytest.raises(tj.InputError, match="row 3"):
        model.condition(x, changed(y, 3, np.inf), time)
    with pytest.warns(tj.TFieldWarning, match="-9999"):
        model.prepare(x, changed(y, 3, -9999), time)


def test_targets_go_by_name_and_keep_their_rows(rows, geared):
    expected = geared.predict(rows, rows.year).cdf(1)
    shuffled = rows[["gear", "y", "depth", "x", "year"]].sample(frac=1, random_state=0)
    shuffled.iloc[0, 1] = np.nan
    found = geared.predict(shuffled, shuffled.year).cdf(1)
    np.testing.assert_allclose(found, [np.nan, *expected[shuffled.index[1:]]], rtol=1e-9)
    assert geared.predict(rows[:0], 2002).median.shape == (0,)
    assert geared.predict(rows[:1], rows.year[0]).cdf(1) == pytest.approx(expected[:1])


def test_targets_need_a_time_and_a_known_category(rows, geared):
    with pytest.raises(tj.InputError, match="Give `time`"):
        geared.predict(rows.drop(columns="year"))
    with pytest.raises(tj.InputError, match="'gear' holds 'trawl' in row 0"):
        geared.predict(rows.assign(gear="trawl"), 2002)


def test_blocks_of_any_size_give_the_same_answers(rows, geared, monkeypatch):
    expected = geared.predict(rows, 2002).cdf(2)
    monkeypatch.setattr(batches, "_ROWS_AT_ONCE", 100)
    monkeypatch.setattr(compound, "_BATCH", 7)
    np.testing.assert_allclose(geared.predict(rows, 2002).cdf(2), expected, rtol=1e-12)


def test_one_year_predicts_itself_and_the_next(survey, make, y):
    with pytest.warns(tj.TFieldWarning, match="one time step"):
        fitted = make(NORMAL, ar1=True).condition(survey[0], y, 2020)
    seen, unseen = (fitted.predict(TARGETS, time, latent=True) for time in (None, 2021))
    np.testing.assert_allclose(unseen.median, 0.5)
    assert np.all(seen.sd < unseen.sd / 3)


def test_yearly_slices_may_be_given_in_days(survey, make, y):
    (x, time), model = survey, make(NORMAL, autocorrelation=0.7, walk_scale=0.2)
    in_years, in_days = (model.log_marginal_likelihood(x, y, unit * time) for unit in (1, 365))
    assert in_days == pytest.approx(in_years)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_sites_a_metre_apart_far_from_the_origin(survey, make, y, dtype):
    (x, time), origin = survey, np.array([5e5, 5e6])
    expected = make(NORMAL).condition(x, y, time).predict(TARGETS, 2002).median
    with tj.precision(dtype):
        found = make(NORMAL).condition(x + origin, y, time).predict(TARGETS + origin, 2002).median
    np.testing.assert_allclose(found, expected, atol=1e-4)


@pytest.mark.parametrize("method", ["medoids", "kmeans"])
def test_every_convention_of_longitude_gives_one_answer(survey, make, y, method):
    model = make(NORMAL, kernel=tj.kernels.Matern32(300.0), lonlat=True, knot_method=method)

    def median(west, lowest):
        x, targets = (
            np.column_stack([(p[:, 0] + west - lowest) % 360 + lowest, p[:, 1] + 80])
            for p in (survey[0], TARGETS)
        )
        return model.condition(x, y, survey[1]).predict(targets, 2002).median

    for across_the_date_line in (median(175, -180), median(175, 0)):
        np.testing.assert_allclose(across_the_date_line, median(20, -180), atol=1e-6)
    with pytest.raises(tj.InputError, match="projected coordinates"):
        model.condition(survey[0] * 1000, y)


def test_nearly_singular_knots_on_the_globe_give_finite_answers(make):
    generator = np.random.default_rng(0)
    x = np.vstack([generator.uniform([-180, -90], [180, 90], (199, 2)), [0, 90]])
    model = make(NORMAL, kernel=tj.kernels.Gaussian(1e4), knots=x, lonlat=True)
    [y] = model.simulate(KEY, x)
    fitted = model.condition(x, y)
    assert np.all(fitted.predict(x, latent=True).sd < 0.3)
    assert np.std(fitted.predict(x).median - y) == pytest.approx(0.3, rel=0.2)


def test_knots_go_to_the_middles_of_clusters(make):
    middles = np.array([[0.0, 0], [0, 10], [10, 0]])
    x = (middles[:, None] + [[0, 0], [1, 0], [-1, 0], [0, 1], [0, -0.5]]).reshape(-1, 2)
    for method, shift in [("medoids", 0), ("kmeans", [0, 0.1])]:
        knots = make(knots=3, knot_method=method).prepare(x, np.arange(15))[0].knots
        np.testing.assert_allclose(knots, middles + shift, atol=1e-6)


def test_a_large_grid_takes_memory_in_proportion(survey, make, y):
    fitted = make(NORMAL).condition(survey[0], y, survey[1])
    grid = np.mgrid[0:10:500j, 0:10:400j].reshape(2, -1).T
    tracemalloc.start()
    law = fitted.predict(grid, 2002)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert law.shape == (200_000,)
    assert peak < 1000 * len(grid)


def test_a_slice_of_few_rows_with_a_tiny_catch_settles(rows, make):
    """The parabola of a gamma's flat tail promises a gain that sent that slice's w to and fro."""
    y = np.where(rows.year == 2003, [1e-4, 3.0] * 120, np.random.default_rng(0).gamma(1, 2, 240))
    posterior = make("gamma").condition(rows[["x", "y"]], y, rows.year)
    assert posterior.slice_scales().median[2] < 20


def test_zeros_may_have_links_far_below_their_first_guess(survey, make):
    (x, time), near = survey, survey[0][:, 0] < 5
    y, model = np.arange(240) % 4 * near, make("poisson", knots=TARGETS, coefficients=[0.0])
    steep = dataclasses.replace(model, formula="0 + far", coefficients=[-300.0])
    found = steep.condition(x, y, time, covariates={"far": ~near})
    expected = model.condition(x[near], y[near], time[near]).predict(TARGETS, 2007).cdf(1)
    assert found.predict(TARGETS, 2007, covariates=np.zeros(3)).cdf(1) == pytest.approx(expected)
