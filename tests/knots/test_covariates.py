import dataclasses

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tfield_jax as tj
from tfield_jax.core.formulas import Design, columns_of
from tfield_jax.models.knots import KnotPosterior


def prepared(rows, covariates, **options):
    model = tj.KnotField(knots=5, **options)
    return model.prepare(rows[["x", "y"]], rows.x**2, rows.year, covariates=covariates)[1]


@pytest.mark.parametrize("kind", [pd.DataFrame, pl.DataFrame, dict])
def test_text_becomes_indicators(rows, kind):
    data = prepared(rows, kind({"depth": rows.depth.to_list(), "gear": rows.gear.to_list()}))
    assert data.design.terms == ("intercept", "depth", "gear[pot]")
    np.testing.assert_array_equal(data.samples.design[:, 1:].T, [rows.depth, rows.gear == "pot"])


def test_a_pandas_categorical_chooses_its_baseline(rows):
    gear = rows.gear.astype(pd.CategoricalDtype(["unused", "pot", "net"]))
    assert prepared(rows, gear).design.terms == ("intercept", "gear[net]")


def test_formulas_give_functions_interactions_and_categories(rows):
    table = rows.rename(columns={"depth": "depth (m)"})
    data = prepared(rows, table, formula="log(`depth (m)`) * gear + I(y**2) + sqrt(x)")
    columns = dict(zip(data.design.terms, data.samples.design.T, strict=True))
    product = columns["log(`depth (m)`):gear[pot]"]
    np.testing.assert_allclose(product, np.log(rows.depth) * (rows.gear == "pot"))
    np.testing.assert_allclose([columns["I(y ** 2)"], columns["sqrt(x)"]], [rows.y**2, rows.x**0.5])
    yearly = prepared(rows, rows, formula="0 + C(year)")
    assert yearly.design.terms[:2] == ("C(year)[2001]", "C(year)[2002]")
    target = yearly.targets(tj.families.Normal(), [[1, 1]], 2002, {"year": [2002.0]}, None, None)
    np.testing.assert_array_equal(target.design, np.eye(12)[1:2])


@pytest.mark.parametrize("call", ["open({!r}, 'w')", "{{open({!r}, 'w')}}", "C(open({!r}, 'w'))"])
def test_a_formula_is_never_run(rows, tmp_path, call):
    formula = call.format(str(tmp_path / "ran"))
    with pytest.raises(tj.InputError, match="never run as code"):
        prepared(rows, rows, formula=formula)

    posterior = tj.KnotField(knots=5).condition(rows[["x", "y"]], rows.x, covariates=rows.depth)
    record = posterior.to_record()
    record["design"]["formula"] = formula
    with pytest.raises(tj.InputError, match="never run as code"):
        KnotPosterior.from_record(record).predict(rows)

    named_so = prepared(rows, {formula: rows.depth})
    assert named_so.design.terms == ("intercept", formula)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("catch ~ depth", "only the covariates' side"),
        ("depth +", "cannot be read"),
        ("dpeth", "Did you mean 'depth'"),
        ("log(gear)", "where a number is needed"),
    ],
)
def test_bad_formulas_are_explained(rows, formula, message):
    with pytest.raises(tj.InputError, match=message):
        prepared(rows, rows, formula=formula)


@given(st.text("ab+-*:/()`~|01. ^IC{},'", max_size=12))
def test_any_text_is_a_formula_or_a_clear_error(text):
    try:
        table = {name: np.array([1.0, 2.0]) for name in columns_of(text)}
        design = Design.of(text, table, np.arange(2))
    except tj.InputError:
        return
    assert design.matrix(table, 2).shape == (2, len(design.terms))


def test_coefficients_start_at_the_plain_regression(rows):
    model, data = tj.KnotField(knots=5).prepare(rows[["x", "y"]], rows.x, covariates=rows.depth)
    np.testing.assert_allclose(model.coefficients, np.polyfit(rows.depth, rows.x, 1)[::-1])
    with pytest.raises(tj.InputError, match="one for each of: intercept"):
        dataclasses.replace(model).prepare(rows[["x", "y"]], data.y)


def test_an_extreme_slice_does_not_set_where_a_gamma_fit_starts(rows):
    y = np.exp(np.where(rows.year == 2003, 36, rows.x / 10))
    model, _ = tj.KnotField(family="gamma").prepare(rows[["x", "y"]], y, rows.year)
    assert model.coefficients == pytest.approx([np.log(y).mean()])


def test_a_posterior_keeps_its_columns_and_finds_the_time_by_name(rows, tmp_path):
    covariates = rows[["depth", "gear"]]
    whole = tj.KnotField(knots=5).condition(
        rows[["x", "y"]], rows.x, rows.year, covariates=covariates
    )
    kept = rows[rows.year > 2001]
    tj.save(part := whole.without(np.flatnonzero(rows.year == 2001)), tmp_path / "model.tfield")
    loaded = tj.load(tmp_path / "model.tfield")
    assert loaded.schema.roles == (("time", "year"),)
    pd.testing.assert_frame_equal(
        pd.DataFrame(loaded.columns, index=kept.index), kept[["year", "depth", "gear"]], False
    )
    np.testing.assert_allclose(loaded.predict(rows).median, part.predict(rows, rows.year).median)


def test_a_row_without_its_covariate_gets_no_prior_draw(rows):
    depth = rows.depth.where(rows.index != 3)
    with pytest.warns(tj.TFieldWarning, match="Left out 1 of"):
        [y] = tj.KnotField(knots=5).simulate(jax.random.key(0), rows[["x", "y"]], covariates=depth)
    assert np.flatnonzero(np.isnan(y)).tolist() == [3]


def test_a_model_may_have_no_terms(rows):
    model = tj.KnotField(family="poisson", knots=5, formula="0")
    posterior = model.condition(rows[["x", "y"]], rows.year % 3, rows.year)
    assert np.isfinite(posterior.simulate(jax.random.key(0), rows)).all()
