"""Do simulated fields have the closed form's marginals and joint tails, up to a million cells?"""

from collections.abc import Iterator

import jax
import numpy as np
from scipy import stats

import tfield_jax as tj
from bench.harness import Table
from tfield_jax.models.field import FieldPosterior

KERNELS = [tj.kernels.Exponential(0.3), tj.kernels.Matern32(0.3), tj.kernels.Gaussian(0.3)]
TAIL = 0.05


def conditioned(kernel: tj.kernels.Kernel, rows: int) -> FieldPosterior:
    x = np.random.default_rng(0).random((rows, 2))
    return tj.Field(kernel, nugget=1e-4).condition(x, np.sin(4 * x[:, 0]) + x[:, 1] ** 2)


def grid(side: int) -> np.ndarray:
    return np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * 2), axis=-1).reshape(-1, 2)


def tail_scores(posterior: FieldPosterior, method: str, draws: int) -> list[float]:
    """Root mean square z-scores of tail frequencies, and the mean ratio of joint ones."""
    random = np.random.default_rng(1)
    first = random.random((32, 2))
    x = np.vstack([first, first + np.geomspace(0.01, 1, 32)[:, None] * random.normal(size=(32, 2))])
    fields = tj.simulate(posterior, jax.random.key(0), x, draws=draws, latent=True, method=method)
    joint = posterior.predict_joint(x, latent=True)
    high = joint.quantile(1 - TAIL)
    exact = np.array([joint[[i, i + 32]].sf(high[[i, i + 32]]) for i in range(32)])
    above = fields > high
    together = (above[:, :32] & above[:, 32:]).mean(axis=0)

    def score(shares: np.ndarray, chances: np.ndarray | float) -> float:
        return float(np.sqrt(np.mean(draws * (shares - chances) ** 2 / (chances * (1 - chances)))))

    return [score(above.mean(axis=0), TAIL), score(together, exact), together.sum() / exact.sum()]


def map_scores(posterior: FieldPosterior, side: int) -> list[str]:
    """Coverage of all cells, and of the steps between neighbours, with standard errors."""
    x = grid(side)
    fields = tj.simulate(posterior, jax.random.key(0), x, draws=16, latent=True)
    lower, upper = posterior.predict(x, latent=True).interval(0.9)
    cells = np.random.default_rng(1).choice(np.flatnonzero(x[:, 0] < 1), 512, replace=False)
    differences = np.hstack([np.eye(512), -np.eye(512)])
    steps = tj.analysis.linear_functional(posterior, x[np.r_[cells, cells + 1]], differences)
    inside = [
        (lower < fields) & (fields < upper),
        abs(steps.cdf(fields[:, cells] - fields[:, cells + 1]) - 0.5) < 0.45,
    ]
    return [f"{each.mean():.1%} ± {stats.sem(each.mean(axis=1)):.1%}" for each in inside]


def run(quick: bool) -> Iterator[Table]:
    draws, side, kernels = (500, 100, KERNELS[:1]) if quick else (20_000, 1000, KERNELS)
    yield Table(
        "How often realisations pass a high threshold",
        f"{draws:,} realisations are conditioned on 12 points, which leaves heavy tails (10 "
        "degrees of freedom). The threshold at each target is its exact 95% quantile. Exceedances "
        "are counted at 64 single targets, and at 32 pairs of targets, from near to far, where "
        "both must exceed. An error is the root mean square difference from the exact "
        "probability, in binomial standard errors, so chance alone gives about 1. The last column "
        "should also be near 1.",
        [
            "covariance model",
            "method",
            "error at single targets",
            "error at pairs",
            "joint exceedances ÷ expected",
        ],
        [
            [type(kernel).__name__, method, *tail_scores(conditioned(kernel, 12), method, draws)]
            for kernel in kernels
            for method in ("exact", "spectral")
        ],
    )
    yield Table(
        f"Realisations on a {side:,} × {side:,} grid",
        "The spectral method makes 16 realisations conditioned on 200 points. The table gives the "
        "share of cells that lie inside their exact 90% interval. It gives the same for 512 "
        "differences between adjacent cells, which tests whether the realisations are as rough as "
        "they should be. Both shares should be 90%, and ± is the standard error over the "
        "realisations.",
        ["covariance model", "cells inside", "differences inside"],
        [
            [type(kernel).__name__, *map_scores(conditioned(kernel, 200), side)]
            for kernel in kernels
        ],
    )
