"""The time and memory that whole simulated maps take."""

from collections.abc import Iterator

import jax

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, timed
from bench.simulation import conditioned, grid


def seconds(rows: int, side: int) -> list[float]:
    posterior, x = conditioned(tj.kernels.Exponential(0.3), rows), grid(side)
    return [
        timed(lambda draws=draws: tj.simulate(posterior, jax.random.key(0), x, draws=draws))[0]
        for draws in (1, 16)
    ]


def run(quick: bool) -> Iterator[Table]:
    side, table = 100 if quick else 1000, []
    for rows in (200,) if quick else (200, 2000):
        times, gigabytes = in_fresh_process(seconds, rows, side)
        table.append([rows, *times, gigabytes])
    yield Table(
        f"Conditional simulation on a {side:,} × {side:,} grid",
        "An exponential kernel, in a new process, compilation included. No peer was timed.",
        ["data points", "1 draw (s)", "16 draws (s)", "peak memory (GB)"],
        table,
    )
