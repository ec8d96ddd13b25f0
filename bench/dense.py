"""The exact solver at n = 2,000, beside other exact libraries."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tfield_jax as tj
from bench.exact_peers import PEERS, Problem, predictions_by_peers, worst_error
from bench.harness import Table, timed


def run(quick: bool) -> Iterator[Table]:
    rows, scattered = (300, 4000) if quick else (2000, 40_000)
    problem = Problem.simulated(rows)
    yield likelihoods(problem)
    yield predictions(problem, np.random.default_rng(1).random((scattered, 2)))


def likelihoods(problem: Problem) -> Table:
    # Peers have a variance where we integrate it out. At this scale, its best, the gradients agree.
    field = problem.field("zero")
    unit = problem.y / field.condition(problem.x, problem.y).scale
    unit *= np.sqrt(len(unit) / (len(unit) - 1))
    problem = Problem(**{**vars(problem), "y": unit})

    def likelihood(logs: Any, x: Any, y: Any) -> Any:
        length, nugget = jnp.exp(logs)
        field = tj.Field(tj.kernels.Matern32(length), nugget, trend="zero", scale_prior="reference")
        return field.log_marginal_likelihood(x, y)

    both, logs = jax.jit(jax.value_and_grad(likelihood)), np.log([problem.length, problem.nugget])
    with jax.enable_x64(True):
        first, _ = timed(lambda: both(logs, problem.x, problem.y))
        ours, (_, exact) = timed(lambda: both(logs, problem.x, problem.y), 7)
        rows: list[list[object]] = [["tfield-jax", ours, 1.0, ""]]
        for name, build in PEERS.items():
            if name != "PyKrige":
                seconds, gradient = timed(build(problem)[1], 7)
                error = np.abs(np.asarray(gradient)[1:] / np.asarray(exact) - 1).max()
                rows.append([name, seconds, seconds / ours, float(error)])
    return Table(
        f"The likelihood and its gradient for {len(problem.y):,} points",
        "A fit repeats this step many times. Every library has the same Matérn 3/2 covariance "
        "model in two dimensions and works in double precision. Each time is the best of seven. "
        f"The first call of tfield-jax, which compiles, took {first:.1f} s. The last column shows "
        "that the libraries compute the same gradient.",
        ["library", "time (s)", "time ÷ tfield-jax's", "relative difference in the gradient"],
        rows,
    )


def predictions(problem: Problem, targets: np.ndarray) -> Table:
    posterior = problem.field().condition(problem.x, problem.y)
    posterior.predict(targets[:2000], tolerance=0)
    dense, exact = timed(lambda: posterior.predict(targets, tolerance=0))
    ours, fast = timed(lambda: posterior.predict(targets), 2)
    results = {
        "tfield-jax": (ours, worst_error(fast.loc, fast.scale, exact)),
        "tfield-jax, `tolerance=0`": (dense, 0.0),
        **predictions_by_peers(problem, targets),
    }
    return Table(
        f"Kriging at {len(targets):,} scattered targets from {len(problem.y):,} points",
        "Every library has the same covariance model, with its matrix already factorised, and "
        "computes the kriging mean and variance. No first call is timed. The peers are exact, and "
        "predict in batches. The error is the largest difference in the mean or the standard "
        "deviation from tfield-jax with `tolerance=0`, in standard deviations of the prediction.",
        ["library", "time (s)", "time ÷ tfield-jax's", "error"],
        [[name, seconds, seconds / ours, error] for name, (seconds, error) in results.items()],
    )
