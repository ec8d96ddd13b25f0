"""The exact solver at n = 2,000, beside other exact libraries."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import tfield_jax as tj
from bench.exact_peers import PEERS, Problem, predictions_by_peers, worst_error
from bench.harness import Table, in_fresh_process, timed


def run(quick: bool) -> Iterator[Table]:
    rows, scattered, many = (300, 4000, 20_000) if quick else (2000, 40_000, 1_000_000)
    problem = Problem.simulated(rows)
    yield likelihoods(problem)
    yield predictions(problem, np.random.default_rng(1).random((scattered, 2)))
    _, gigabytes = in_fresh_process(predict_many, rows, many)
    yield Table(
        "Memory",
        "The peak of a whole process that conditions, then predicts at scattered targets.",
        ["observations", "targets", "peak GB"],
        [[f"{rows:,}", f"{many:,}", gigabytes]],
    )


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
        f"Likelihood with gradient, n = {len(problem.y):,}",
        f"Matérn 3/2 in two dimensions, float64, best of seven. Our first call, which compiles, "
        f"took {first:.1f} s.",
        ["library", "seconds", "times ours", "relative difference of the gradient"],
        rows,
    )


def predictions(problem: Problem, targets: np.ndarray) -> Table:
    posterior = problem.field().condition(problem.x, problem.y)
    posterior.predict(targets[:2000], tolerance=0)
    dense, exact = timed(lambda: posterior.predict(targets, tolerance=0))
    ours, fast = timed(lambda: posterior.predict(targets), 2)
    results = {
        "tfield-jax": (ours, worst_error(fast.loc, fast.scale, exact)),
        "tfield-jax, tolerance=0": (dense, 0.0),
        **predictions_by_peers(problem, targets),
    }
    return Table(
        f"Mean and variance at {len(targets):,} scattered points, n = {len(problem.y):,}",
        "Warm, with the matrix already factorised. Peers predict in chunks, with exact solves. The "
        "error is the worst in location or scale against our dense path, as a share of the scale.",
        ["library", "seconds", "times ours", "error"],
        [[name, seconds, seconds / ours, error] for name, (seconds, error) in results.items()],
    )


def predict_many(rows: int, targets: int) -> None:
    problem = Problem.simulated(rows)
    posterior = problem.field().condition(problem.x, problem.y)
    posterior.predict(np.random.default_rng(1).random((targets, 2))).interval(0.95)
