"""The speed of the 2003 paper's validation, beside a loop that solves each year afresh."""

import numpy as np
from scipy import stats

from bench.fu_le_zidek import REMOVED, RUNS, refitted
from bench.harness import Table, timed
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.holdout import anomalies_of


def numpy_loop(posterior: WishartPosterior, removed: np.ndarray) -> np.ndarray:
    """Theorem 3.1 as the paper's steps read, with one solve for each run and year."""
    psi, model = posterior.prior_scale_matrix, posterior.model
    anomalies = np.log(posterior.values) - posterior.prior_mean
    ratios, df = np.empty((len(removed), len(anomalies))), model.df + len(psi) - REMOVED
    for run, u in enumerate(removed):
        g = np.setdiff1d(np.arange(len(psi)), u)
        psi_gg, psi_gu, psi_uu = psi[np.ix_(g, g)], psi[np.ix_(g, u)], psi[np.ix_(u, u)]
        for year, values in enumerate(anomalies):
            solved = np.linalg.solve(psi_gg, np.column_stack([values[g], psi_gu]))
            error = values[u] - psi_gu.T @ solved[:, 0]
            distance = error @ np.linalg.solve(psi_uu - psi_gu.T @ solved[:, 1:], error)
            ratios[run, year] = distance / (1 + model.mean_ratio + values[g] @ solved[:, 0])
    return stats.f.cdf(ratios * df / REMOVED, REMOVED, df)


def run(quick: bool) -> list[Table]:
    posterior, loop_runs = refitted(0), 2 if quick else 20
    ours, removals = timed(
        lambda: anomalies_of(posterior, posterior.network).removals(REMOVED, RUNS, 0), repeats=3
    )
    loop, boundary = timed(lambda: numpy_loop(posterior, removals.sites[:loop_runs]))
    loop *= RUNS / loop_runs
    difference = np.abs(boundary - removals.boundary[:loop_runs]).max()
    table = Table(
        "The time to check the ellipsoids",
        f"The check removes {REMOVED} of 312 sites from a fitted model and predicts them in each "
        f"of 63 years, and it does so {RUNS} times. The NumPy loop follows the paper's steps, and "
        f"solves a new system for every year. It ran {loop_runs} of the repeats, and its time is "
        "scaled up. The last column compares the two in the level of the ellipsoid on which each "
        "year lies.",
        ["tfield-jax (s)", "NumPy loop (s)", "times as fast", "largest difference"],
        [[ours, loop, loop / ours, f"{difference:.0e}"]],
    )
    return [table]
