import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

from bench.exactness import exact_cdf, exact_pdf
from tfield_jax.numerics import quadrature, student
from tfield_jax.numerics.bessel import matern_correlation
from tfield_jax.numerics.roots import find_root

DF = np.array([0.5, 1, 2.5, 7, 29.9, 30.1, 1e3, 1e6])[:, None]
PROBABILITIES = np.array([1e-12, 1e-6, 0.01, 0.3, 0.4989, 0.4995, 0.5 + 1e-9, 0.9, 1 - 1e-12])


@pytest.fixture(autouse=True)
def many_digits():
    with mpmath.workdps(50):
        yield


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["host", "traced"])
def test_cdf_density_and_quantile_match_mpmath(wrap, x64):
    z = np.asarray(wrap(student.quantile)(DF, PROBABILITIES))
    cdf, log_pdf = (np.asarray(wrap(f)(DF, z)) for f in (student.cdf, student.log_pdf))
    for (row, column), value in np.ndenumerate(z):
        probability, density = exact_cdf(DF[row, 0], value), exact_pdf(DF[row, 0], value)
        assert abs(cdf[row, column] / probability - 1) < 1e-11
        assert abs(log_pdf[row, column] - mpmath.log(density)) < 1e-11
        assert abs((probability - PROBABILITIES[column]) / density / value) < 1e-10


def test_log_cdf_outlasts_underflow():
    assert_allclose(student.log_cdf(np.inf, np.array([-60.0, 3])), special.log_ndtr([-60, 3]))


@given(st.floats(2, 1e7))
def test_the_table_matches_scipy(df):
    z = student.quantile(df, np.r_[np.geomspace(1e-12, 0.5, 200), 0.7, 0.999])
    cdf, pdf = student.tabulated(df)(z)
    assert_allclose(cdf, student.cdf(df, z), rtol=1e-10)
    assert_allclose(pdf, np.exp(student.log_pdf(df, z)), rtol=1e-6)


def test_derivatives_of_the_cdf_match_mpmath_even_at_zero(jit):
    derivatives = jit(lambda at: jax.hessian(lambda a: student.cdf(*a))(at))
    for at in [(4.0, 0.0), (0.7, -3.0), (80.0, 2.0)]:
        orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
        exact = [[float(mpmath.diff(exact_cdf, at, n, h=1e-8)) for n in row] for row in orders]
        assert_allclose(derivatives(jnp.array(at)), exact, rtol=1e-6, atol=1e-8)


def exact_matern(v, z):
    return 2 ** (1 - mpmath.mpf(v)) / mpmath.gamma(v) * mpmath.mpf(z) ** v * mpmath.besselk(v, z)


@pytest.mark.parametrize("smoothness", [0.05, 0.5, 0.99, 1.0, 1.3, 7.3, 50.0])
def test_matern_matches_mpmath(smoothness, x64):
    z = np.geomspace(1e-12, 600, 40)
    exact = [1.0] + [float(exact_matern(smoothness, value)) for value in z]
    assert_allclose(matern_correlation(smoothness, np.r_[0, z]), exact, rtol=0, atol=1e-12)


def test_matern_has_two_derivatives_in_both_arguments(jit):
    hessian = jit(jax.hessian(lambda at: matern_correlation(*at)))
    for at in [(1.3, 0.7), (0.3, 0.01), (12.5, 9.0)]:
        orders = [[(2, 0), (1, 1)], [(1, 1), (0, 2)]]
        exact = [[float(mpmath.diff(exact_matern, at, n, h=1e-8)) for n in row] for row in orders]
        assert_allclose(hessian(jnp.array(at)), exact, rtol=1e-7)
    assert np.isfinite(hessian(jnp.array([1.3, 0.0]))).all()


def test_matern_in_float32_after_float64():
    z = np.r_[0, np.geomspace(1e-12, 600, 40)]
    exact = matern_correlation(1.3, z)
    single = jax.jit(matern_correlation)(1.3, z)
    assert single.dtype == np.float32
    assert_allclose(single, exact, atol=1e-5)
    assert np.isfinite(jax.grad(lambda v: matern_correlation(v, z).sum())(1.3))


def test_roots_are_found_where_newton_alone_diverges():
    def arctan(x, root):
        return np.arctan(x - root), 1 / (1 + (x - root) ** 2)

    roots = np.linspace(-90, 90, 50)
    assert_allclose(find_root(arctan, -100 + 0 * roots, 100.0, args=(roots,)), roots)


def test_roots_have_implicit_derivatives(x64):
    def cube_root(a):
        return find_root(lambda x: (x**3 - a, 3 * x**2), 0.0, 10.0)

    assert_allclose(jax.grad(jax.grad(cube_root))(8.0), -2 / 9 * 8 ** (-5 / 3))


def test_quadrature_rules():
    assert_allclose(quadrature.integrate(np.exp, *quadrature.gauss_legendre(6, 3)), np.e - 1)
    assert_allclose(quadrature.integrate(lambda z: z**4, *quadrature.gauss_hermite(4)), 3)
    assert_allclose(quadrature.integrate(lambda x: np.exp(-x), *quadrature.half_line()), 1)
