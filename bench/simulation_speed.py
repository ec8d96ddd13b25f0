"""The time and memory that whole simulated maps take, beside GSTools."""

from collections.abc import Iterator

import jax
import numpy as np

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, timed
from bench.simulation import conditioned, grid

LENGTH, DRAWS = 0.3, 16
PEER_SIDE = 150  # GSTools is timed on a grid of this side, and scaled up


def ours(rows: int, side: int, draws: int) -> float:
    jax.config.update("jax_enable_compilation_cache", False)
    posterior, x = conditioned(tj.kernels.Exponential(LENGTH), rows), grid(side)
    return timed(lambda: tj.simulate(posterior, jax.random.key(0), x, draws=draws))[0]


def gstools(rows: int, side: int) -> float:
    """It kriges once and reuses that, so the first draw and a later one are timed apart."""
    import gstools as gs

    posterior = conditioned(tj.kernels.Exponential(LENGTH), rows)
    model = gs.Exponential(dim=2, len_scale=LENGTH, nugget=float(posterior.model.nugget))
    field = gs.CondSRF(gs.krige.Ordinary(model, posterior.x.T, posterior.y))

    def seconds(side: int) -> float:
        field.set_pos([np.linspace(0, 1, side)] * 2, "structured")
        first, later = (timed(lambda seed=seed: field(seed=seed))[0] for seed in (0, 1))
        return first + (DRAWS - 1) * later

    timed_side = min(side, PEER_SIDE if rows < 1000 else PEER_SIDE // 5)
    fixed = seconds(2)
    return fixed + (seconds(timed_side) - fixed) * (side / timed_side) ** 2


def run(quick: bool) -> Iterator[Table]:
    side, table = 100 if quick else 1000, []
    for rows in (200,) if quick else (200, 2000):
        one, _ = in_fresh_process(ours, rows, side, 1)
        many, gigabytes = in_fresh_process(ours, rows, side, DRAWS)
        peer, _ = in_fresh_process(gstools, rows, side)
        table.append([rows, one, many, gigabytes, peer, peer / many])
    yield Table(
        f"Conditional simulation on a {side:,} × {side:,} grid",
        "Both libraries are given an exponential covariance model, and build a realisation as a "
        "sum of random waves: 1,024 in tfield-jax and 1,000 in GSTools. Each time of tfield-jax "
        "is from a new process with no cache. The times of GSTools are only rough estimates, "
        "scaled up from two realisations on a much smaller grid. Its optional Rust backend, which "
        "is meant to speed it up, was not installed.",
        [
            "points",
            "1 realisation (s)",
            "16 realisations (s)",
            "memory (GB)",
            "16 by GSTools, estimated (s)",
            "GSTools ÷ tfield-jax",
        ],
        table,
    )
