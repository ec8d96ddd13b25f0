"""The search from the defaults, and the index that comes of it."""

import numpy as np
import pandas as pd
import pytest
from scipy.spatial import distance

import tfield_jax as tj

pytestmark = pytest.mark.filterwarnings("ignore:.*(upper|lower) limit")

CELLS = pd.DataFrame(np.mgrid[5:100:10, 5:100:10].reshape(2, -1).T, columns=["x", "y"])
LEVELS = np.linspace(3, 0, 10)


@pytest.fixture(scope="module")
def tows():
    """A weak field in much noise, on coordinates where the kernel's own length is far too short."""
    generator = np.random.default_rng(0)
    x, y = generator.uniform(0, 100, (2, 300))
    year = np.repeat(np.arange(2001, 2011), 30)
    link = LEVELS[year - 2001] + np.sin(x / 20 + year) * np.cos(y / 25)
    return pd.DataFrame({"x": x, "y": y, "year": year, "kg": generator.lognormal(link, 0.8)})


def fit(tows, kernel="gaussian", **options):
    model = tj.KnotField(kernel, family="lognormal", formula="0 + C(year)")
    return tj.fit(model, tows[["x", "y"]], tows.kg, tows.year, covariates=tows, **options)


@pytest.fixture(scope="module")
def result(tows):
    return fit(tows)


def test_the_default_finds_the_best_of_many_searches(result, tows):
    best = fit(tows, starts=8, restarts=7, standard_errors=False).log_marginal_likelihood
    assert result.log_marginal_likelihood == pytest.approx(best, abs=0.01)
    assert 15 < result.parameters["length_scale"] < 50


@pytest.mark.parametrize("length", [1e-3, 1e5])
def test_the_kernels_own_length_does_not_matter(result, tows, length):
    other = fit(tows, tj.kernels.Gaussian(length), standard_errors=False)
    assert other.log_marginal_likelihood == pytest.approx(result.log_marginal_likelihood, abs=0.01)


def test_no_search_goes_far_below_the_knots_spacing(result, tows):
    data = tows[["x", "y"]], tows.kg, tows.year
    free, rebuild = tj.unconstrain(result.model, *data, covariates=tows)
    shortest = rebuild(free | {"length_scale": -50.0}).kernel.length_scale
    spacing = np.median(np.sort(distance.squareform(distance.pdist(result.model.knots)))[:, 1])
    assert shortest == pytest.approx(spacing / 3, rel=0.01)


@pytest.mark.parametrize(("rows", "sites", "knots"), [(60, 60, 10), (900, 900, 30), (900, 12, 12)])
def test_the_number_of_knots_follows_the_data(rows, sites, knots):
    x = np.resize(np.random.default_rng(0).random((sites, 2)), (rows, 2))
    posterior = tj.KnotField(tj.kernels.Exponential(0.3)).condition(x, np.arange(rows) % 7)
    assert len(posterior.knots) == knots
    assert f"Placed {knots} knots" in posterior.notes[0]


def test_a_term_for_the_year_follows_the_year_asked_for(result):
    posterior = result.posterior
    index = tj.analysis.area_totals(posterior, CELLS, draws=300)
    assert np.corrcoef(np.log(index.median), LEVELS)[0, 1] > 0.97
    stale = tj.analysis.area_totals(posterior, CELLS.assign(year=2001), draws=300)
    np.testing.assert_array_equal(stale.median, index.median)
    one = tj.analysis.area_totals(posterior, CELLS, 2008, covariates=np.full(100, 2001), draws=300)
    assert one.median == pytest.approx(index.median[7])
    mapped = tj.predict_grid(posterior, (10, 10), bounds=(5, 5, 95, 95), time=2008, latent=True)
    assert float(mapped["median"].sum()) == pytest.approx(index.median[7], rel=0.15)
    assert posterior.survey.average_terms(2008)[0] == pytest.approx(np.eye(10)[7])
    with pytest.raises(tj.InputError, match=r"none for the time 2011.*time_effect='walk'"):
        posterior.predict(CELLS, 2011)
    assert np.isfinite(posterior.predict(CELLS.assign(year=2010), 2011).median).all()


@pytest.mark.parametrize("formula", ["period", "since", "(1|period)", "s(since)"])
def test_other_spellings_of_the_year_follow_it_too(tows, formula):
    def spelt(table):
        return table.assign(period="Y" + table.year.astype(str), since=(table.year - 2005) / 3)

    model = tj.KnotField(tj.kernels.Gaussian(25.0), family="lognormal", formula=formula)
    posterior = model.condition(tows[["x", "y"]], tows.kg, tows.year, covariates=spelt(tows))
    expected = posterior.predict_at(posterior.survey.samples).median
    np.testing.assert_allclose(posterior.predict(tows[["x", "y"]], tows.year).median, expected)


def test_the_cv_is_that_of_the_draws(result):
    index = tj.analysis.area_totals(result.posterior, CELLS, times=[2003], draws=4000)
    width = np.log(index.upper / index.lower) / 3.92
    assert index.cv == pytest.approx(np.sqrt(np.expm1(width**2)), rel=0.06)


def test_intervals_do_not_depend_on_standard_errors(result, tows):
    with_them, without = (
        tj.analysis.area_totals(each.posterior, CELLS, draws=200)
        for each in (result, fit(tows, standard_errors=False))
    )
    np.testing.assert_allclose(without.upper, with_them.upper)
    assert np.all(without.cv > 0.1)


def test_the_coefficients_errors_are_those_of_the_likelihoods_curvature(result):
    found = np.sqrt(np.diag(result.posterior.effects[0].coefficient_covariance))
    np.testing.assert_allclose(found, result.standard_errors["coefficients"], rtol=0.1)


def test_the_command_gives_the_same_index(result, tmp_path, tfield):
    tj.save(result.posterior, tmp_path / "model.tfield")
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    tfield("totals model.tfield --at cells.csv --area 4 -o index.csv")
    expected = pd.DataFrame(vars(tj.analysis.area_totals(result.posterior, CELLS, areas=4)))
    found = pd.read_csv(tmp_path / "index.csv")
    assert list(found) == ["year", "median", "lower", "upper", "cv"]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_every_answer_of_a_fit_that_stopped_short_says_so(tows, tmp_path, tfield):
    with pytest.warns(tj.TFieldWarning, match="Not converged"):
        posterior = fit(tows, max_steps=2, standard_errors=False).posterior
    with pytest.warns(tj.TFieldWarning, match="did not converge.*raise max_steps"):
        tj.analysis.area_totals(posterior, CELLS, draws=10)
    with pytest.warns(tj.TFieldWarning, match="did not converge"):
        figure = posterior.plot()
    assert "did not converge" in " ".join(figure.texts[-1].get_text().split())
    tj.save(posterior, tmp_path / "model.tfield")
    CELLS.to_csv(tmp_path / "cells.csv", index=False)
    said = tfield("totals model.tfield --at cells.csv -o index.svg")
    assert "did not converge" in said.err
    assert "did not converge" in (tmp_path / "index.svg").read_text()
