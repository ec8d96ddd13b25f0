import jax
import numpy as np
import pytest
from scipy import stats

import tfield_jax as tj
from tfield_jax.distributions.transforms import SinhArcsinh


def year_by_year(oracle, values, design=None):
    design = np.ones((len(values), 1)) if design is None else design
    total = 0.0
    for year, row in enumerate(values):
        seen = ~np.isnan(row)
        part = type(oracle)(oracle.psi[np.ix_(seen, seen)], oracle.df, oracle.mean, oracle.ratios)
        total += part.next_year(values[:year, seen], design[:year], design[year]).logpdf(row[seen])
    return total


@pytest.mark.parametrize("years", [5, 20], ids=["more sites", "more years"])
def test_likelihood_is_the_product_of_one_year_predictives(net, known, paper, years):
    values = net.values[:years]
    expected = year_by_year(paper.exponential(net.x), values)
    assert known().log_marginal_likelihood(net.x, values) == pytest.approx(expected, abs=1e-9)


def test_likelihood_with_covariates_over_time_and_sites(net, known, paper):
    index, height = np.sin(np.arange(20.0)), np.linspace(100, 900, 12)
    standard, terms = (index - index.mean()) / index.std(), (height - 500) / height.std()
    model = known(mean=None, coefficients=[10.0, 0.7], slopes=0.4, slope_ratio=0.2)
    found = model.log_marginal_likelihood(
        net.x, net.values, covariates=height, time_covariates=index
    )
    residuals = net.values - 0.7 * terms - 0.4 * standard[:, None]
    design = np.column_stack([np.ones(20), standard])
    expected = year_by_year(paper.exponential(net.x, ratios=[0.5, 0.2]), residuals, design)
    assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("years", [5, 20])
def test_several_responses_have_a_kronecker_scale_matrix(net, known, paper, years):
    correlation, scales = np.array([[1, 0.6], [0.6, 1]]), np.array([1.0, 3.0])
    model = known(scale=scales, response_correlation=correlation)
    values = model.simulate(jax.random.key(1), net.x, years)
    psi = np.kron(correlation * np.outer(scales, scales), paper.exponential(net.x, scale=1).psi)
    expected = year_by_year(paper(psi, 7.0, 10.0), values.transpose(0, 2, 1).reshape(years, -1))
    assert model.log_marginal_likelihood(net.x, values) == pytest.approx(expected, abs=1e-9)
    np.testing.assert_allclose(model.condition(net.x, values).prior_scale_matrix, psi)
    values[3:, 4], values[4:, 9] = np.nan, np.nan
    expected = year_by_year(paper(psi, 7.0, 10.0), values.mT.reshape(years, -1))
    assert model.log_marginal_likelihood(net.x, values) == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("years", [8, 20], ids=["more sites", "more years"])
def test_a_staircase_has_a_closed_form_and_other_gaps_are_refused(net, known, paper, years):
    values = net.values[:years].copy()
    values[5:, 7:], values[2:, 9], values[7:, 1] = np.nan, np.nan, np.nan
    expected = year_by_year(paper.exponential(net.x), values)
    found = known().log_marginal_likelihood(net.x, values[::-1])
    assert found == pytest.approx(expected, abs=1e-9)
    with pytest.raises(tj.InputError, match="no closed form"):
        known().log_marginal_likelihood(net.x, net.gappy)


def test_the_log_transform_adds_its_jacobian(net, known):
    found = known(transform="log").log_marginal_likelihood(net.x, np.exp(net.values))
    expected = known().log_marginal_likelihood(net.x, net.values) - net.values.sum()
    assert found == pytest.approx(expected, abs=1e-9)


def test_infinite_df_is_gaussian(net, known, paper):
    covariance = np.kron(np.eye(20) + 0.5, paper.exponential(net.x, df=1.0).psi)
    expected = stats.multivariate_normal(np.full(240, 10.0), covariance).logpdf(net.values.ravel())
    found = known(df=np.inf).log_marginal_likelihood(net.x, net.values)
    assert found == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize("log", [True, False])
def test_sinh_arcsinh_inverts_and_has_the_right_slope(log):
    y = np.geomspace(0.5, 900, 40)
    transform = SinhArcsinh(0.4, 0.7, log=log).anchored(y)
    np.testing.assert_allclose(transform.inverse(transform.forward(y)), y, rtol=1e-10)
    slope = (transform.forward(y * (1 + 1e-6)) - transform.forward(y * (1 - 1e-6))) / (2e-6 * y)
    np.testing.assert_allclose(np.exp(transform.log_derivative(y)), slope, rtol=1e-5)
    neutral = SinhArcsinh(log=log).anchored(y).forward(y)
    np.testing.assert_allclose(neutral, np.log(y) if log else y, atol=1e-10)
