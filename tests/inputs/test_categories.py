import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import tfield_jax as tj

KERNEL = tj.kernels.Matern32(1.0)
FORMS = {
    "text": lambda soil: soil.to_frame(),
    "category": lambda soil: soil.astype("category"),
    "polars": lambda soil: pl.DataFrame({"soil": soil.tolist()}),
    "polars category": lambda soil: pl.Series("soil", soil.tolist(), pl.Categorical),
    "enum": lambda soil: pl.Series("soil", soil.tolist(), pl.Enum(["clay", "peat", "sand", "x"])),
    "dict": lambda soil: {"soil": soil.to_numpy(str)},
    "list": lambda soil: soil.tolist(),
}


def condition(rows, covariates, **options):
    return tj.Field(KERNEL, **options).condition(
        rows[["lon", "lat"]], rows.v, covariates=covariates
    )


def by_hand(rows):
    return np.column_stack([np.sqrt(rows.dist), rows.soil == "peat", rows.soil == "sand"])


@pytest.fixture(scope="module")
def posterior(samples):
    return condition(samples, samples, formula="~ sqrt(dist) + C(soil)")


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_categories_in_any_form_are_indicators(samples, form):
    plain, new = condition(samples, by_hand(samples)[:, 1:]), samples[samples.soil == "sand"]
    found = condition(samples, form(samples.soil))
    np.testing.assert_allclose(found.coefficients.loc, plain.coefficients.loc)
    expected = plain.predict(new, covariates=by_hand(new)[:, 1:])
    np.testing.assert_allclose(found.predict(new, covariates=form(new.soil)).loc, expected.loc)


def test_a_formula_gives_the_terms_made_by_hand(samples, posterior):
    plain = condition(samples, by_hand(samples))
    assert posterior.data.term_names[1:] == ("sqrt(dist)", "C(soil)[peat]", "C(soil)[sand]")
    assert posterior.log_marginal_likelihood == pytest.approx(plain.log_marginal_likelihood)
    expected = plain.predict(samples, covariates=by_hand(samples))
    np.testing.assert_allclose(posterior.predict(samples).scale, expected.scale)
    assert posterior.predict(samples.iloc[0].to_dict()).loc == pytest.approx(expected.loc[:1])
    assert posterior.columns["soil"].tolist() == samples.soil.tolist()


@pytest.mark.parametrize(
    "formula", ["dist * soil", "0 + soil", "dist:soil + lon", "C(zone):soil", "I(dist**2) + wet"]
)
def test_terms_are_those_of_formulaic(samples, formula):
    import formulaic

    rows = samples.assign(zone=1 + samples.index % 2, wet=samples.dist > 2)
    posterior = condition(rows, rows, formula=formula)
    matrix = formulaic.model_matrix(formula, rows).to_numpy(float)
    plain = condition(rows, matrix, trend="zero")
    np.testing.assert_allclose(posterior.coefficients.loc, plain.coefficients.loc, atol=1e-8)


def test_with_no_trend_every_category_has_a_mean(samples):
    terms = condition(samples, samples.soil, trend="zero").data.term_names
    assert terms == ("soil[clay]", "soil[peat]", "soil[sand]")


def test_an_unseen_category_is_refused_by_name(samples, posterior):
    with pytest.raises(tj.InputError, match=r"'soil' holds 'Sand' in row 0.*Did you mean 'sand'"):
        posterior.predict(samples.assign(soil="Sand"))
    zones = condition(samples, {"zone": 1 + samples.index % 2}, formula="C(zone)")
    with pytest.raises(tj.InputError, match="'zone' holds '0' in row 1"):
        zones.predict(samples[:2], covariates=np.array([2, 0]))
    unmeasured = samples.assign(v=samples.v.mask(samples.soil == "peat"))
    with pytest.warns(tj.TFieldWarning, match="Left out"):
        fitted = condition(unmeasured, samples.soil)
    with pytest.raises(tj.InputError, match="holds 'peat'"):
        fitted.predict(samples)


def test_a_missing_category_is_a_missing_value(samples, posterior):
    gappy = samples.assign(soil=samples.soil.mask(samples.index == 3))
    assert np.flatnonzero(np.isnan(posterior.predict(gappy).loc)).tolist() == [3]
    with pytest.warns(tj.TFieldWarning, match="row 3"):
        assert len(condition(gappy, gappy.soil).y) == 59


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("v ~ dist", "only the covariates' side"),
        ("exp(dist)", "never run as code"),
        ("dsit", "Did you mean 'dist'"),
        ("log(soil)", "where a number is needed"),
        ("log(v)", r"'v' is -.* in row \d+, where log\(v\) has no value"),
        ("C(dist)", "60 categories"),
    ],
)
def test_bad_formulas_are_explained(samples, formula, message):
    with pytest.raises(tj.InputError, match=message):
        condition(samples, samples, formula=formula)


def test_levels_outlast_files_folds_and_grids(samples, posterior, tmp_path):
    rest = posterior.without(np.flatnonzero(samples.soil == "clay"))
    tj.save(rest, tmp_path / "model")
    np.testing.assert_allclose(
        tj.load(tmp_path / "model").predict(samples).loc, rest.predict(samples).loc
    )
    plain = condition(samples, by_hand(samples))
    folds = [tj.validate(each, scheme="k-fold", folds=3).rmse for each in (posterior, plain)]
    assert folds[0] == pytest.approx(folds[1])
    grid = tj.predict_grid(posterior, (3, 2), hold={"soil": "peat", "dist": 1})
    cells = grid.to_dataframe().reset_index()
    np.testing.assert_allclose(cells["median"], posterior.predict(cells).median)
    layers = grid.drop_vars("soil").assign(soil=grid["median"].astype(str).where(False, "peat"))
    again = tj.predict_grid(posterior, layers[["soil"]].drop_vars("dist"), hold={"dist": 1})
    np.testing.assert_allclose(again["median"], grid["median"])


def test_numbers_may_be_traced_beside_categories(samples, posterior, x64):
    x, dist = samples[["lon", "lat"]], samples.dist.to_numpy()

    def total(dist, posterior):
        return posterior.predict(x, covariates={"dist": dist, "soil": samples.soil}).loc.sum()

    def evidence(dist):
        covariates = {"dist": dist, "soil": samples.soil}
        return posterior.model.log_marginal_likelihood(x, samples.v, covariates=covariates)

    slopes = jax.jit(jax.grad(total))(dist, posterior)
    np.testing.assert_allclose(slopes, posterior.coefficients.loc[1] / 2 / np.sqrt(dist))
    assert jax.jit(evidence)(dist) == pytest.approx(posterior.log_marginal_likelihood)


def test_krige_takes_columns_by_name_and_a_category_of_one_row(samples):
    rows = samples.assign(soil=samples.soil.mask(samples.index == 0, "loam"))
    frame = rows[["lon", "lat", "time", "soil", "dist", "v"]]
    posterior = tj.krige(frame, "v", formula="sqrt(dist) + soil", lonlat=True)
    assert posterior.schema.coordinates == ("lon", "lat", "time")
    assert (posterior.schema.covariates, posterior.schema.value) == (("dist", "soil"), "v")
    np.testing.assert_allclose(posterior.coefficients.loc[[1, 3, 4]], [2, 3, -2], atol=0.25)
    assert np.isfinite(posterior.predict(rows).interval()).all()
    assert tj.validate(posterior).rmse < 0.5
    with pytest.raises(tj.InputError, match="cannot explain itself"):
        tj.krige(frame, "v", covariates=["v"])


def test_numbers_load_no_formula_library():
    script = (
        "import sys, tfield_jax as tj\n"
        "tj.Field('matern32').condition([0, 1, 2, 3, 4], [1, 3, 2, 5, 3],"
        " covariates={'a': [True, False, True, True, False]}).predict([1], covariates=[1])\n"
        "assert not {'pandas', 'formulaic', 'geopandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_declared_order_chooses_the_baseline(samples):
    soil = samples.soil.astype(pd.CategoricalDtype(["sand", "clay", "peat"]))
    assert condition(samples, soil).data.term_names[1:] == ("soil[clay]", "soil[peat]")


@pytest.mark.parametrize("slip", ["Clay", "clay.", " clay", "\uff43lay"])
def test_a_second_spelling_is_pointed_out(samples, slip):
    with pytest.warns(tj.TFieldWarning, match="spell them alike"):
        condition(samples, samples.soil.mask(samples.index == 0, slip))
