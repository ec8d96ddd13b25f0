"""The t distribution, finite bounds and block means, against values computed elsewhere."""

from collections.abc import Iterator

import jax
import mpmath
import numpy as np
import pandas as pd

import tfield_jax as tj
from bench.harness import SHARED, Table, read_data

# (m, ε, density): the mean is within ±m, and the scale between ε and 1/ε.
BOUNDED_DENSITIES = [(1, 0.5, 0.40592778), (10, 0.1, 0.38254087), (np.inf, 1e-300, 0.38234959)]


def exact_cdf(df: float, z: float) -> mpmath.mpf:
    df, z = mpmath.mpf(df), mpmath.mpf(z)
    tail = mpmath.betainc(df / 2, 0.5, 0, df / (df + z**2), regularized=True) / 2
    return tail if z < 0 else 1 - tail


def exact_pdf(df: float, z: float) -> mpmath.mpf:
    df = mpmath.mpf(df)
    return (1 + mpmath.mpf(z) ** 2 / df) ** (-(df + 1) / 2) / mpmath.beta(df / 2, 0.5) / df**0.5


def student_errors(df: np.ndarray, probability: np.ndarray, traced: bool) -> np.ndarray:
    """The worst relative errors of the cdf and of the quantile."""

    def both(t: tj.StudentT, probability: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return t.quantile(probability), t.cdf(t.quantile(probability))

    with jax.enable_x64(True):
        results = np.array((jax.jit(both) if traced else both)(tj.StudentT(df), probability))
    errors = []
    with mpmath.workdps(50):
        for own_df, wanted, z, cdf in zip(df, probability, *results, strict=True):
            exact = exact_cdf(own_df, z)
            errors.append([cdf / exact - 1, (exact - wanted) / exact_pdf(own_df, z) / z])
    return np.abs(np.array(errors, float)).max(axis=0)


def bounded_error() -> float:
    field = tj.Field(tj.kernels.Exponential(0.5), nugget=0)
    free = field.condition([0, 0.2, 0.45, 0.7, 1], [1, 1.4, 0.7, 0.2, 0.9])
    errors = []
    for mean, scale, density in BOUNDED_DENSITIES:
        posterior = tj.bounded(free, mean=(-mean, mean), scale=(scale, 1 / scale))
        errors.append(abs(np.exp(posterior.predict([0.6]).log_prob(0.9)[0]) - density))
    return max(errors)


def block_errors() -> tuple[float, float]:
    meuse = read_data("meuse/meuse.csv")
    gstat = pd.read_csv(SHARED / "reference/meuse_kriging.csv")
    field = tj.Field(tj.kernels.Exponential(300.0), nugget=0.1)
    posterior = field.condition(meuse[["x", "y"]], np.log(meuse.zinc))
    blocks = tj.analysis.block_mean(posterior, gstat, 200)
    variances = (blocks.scale / posterior.scale) ** 2
    return abs(blocks.loc - gstat.block_mean).max(), abs(variances - gstat.block_var).max()


def run(quick: bool) -> Iterator[Table]:
    count = 4 if quick else 24
    tails = np.geomspace(1e-12, 0.4999, count)
    grid = np.meshgrid(np.geomspace(0.5, 1e6, count), np.r_[tails, 1 - tails])
    df, probability = (axis.ravel() for axis in grid)
    yield Table(
        "The Student-t distribution beside mpmath",
        "mpmath computes the reference values to 50 digits. The table gives the largest relative "
        f"error in {len(df):,} cases. The degrees of freedom run from 0.5 to a million, and the "
        "probabilities run from 1e-12 in either tail to the median.",
        ["how it is called", "error of the distribution function", "error of the quantile"],
        [
            ["directly", *student_errors(df, probability, traced=False)],
            [
                "inside `jax.jit`, in double precision",
                *student_errors(df, probability, traced=True),
            ],
        ],
    )
    means, variances = block_errors()
    yield Table(
        "Block kriging and bounded priors",
        "Block kriging is compared with R's gstat, for the same covariance model. `tj.bounded`, "
        "which puts bounds on the field's mean and standard deviation, is compared with numerical "
        "integration. Those reference densities are rounded to 8 decimals, so no smaller error "
        "could show.",
        ["quantity", "reference", "largest absolute error"],
        [
            ["mean of 200 m blocks of Meuse log zinc", "gstat", means],
            ["kriging variance of those blocks", "gstat", variances],
            ["predictive density under three sets of bounds", "integration", bounded_error()],
        ],
    )
