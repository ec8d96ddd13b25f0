"""A million-cell map by tiles, beside exact libraries; and a map that streams to a file."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import tfield_jax as tj
from bench.exact_peers import Problem, predictions_by_peers, worst_error
from bench.harness import Table, in_fresh_process, read_data, timed
from tfield_jax.cli import main

TOLERANCE = 1e-3
SAMPLE = 10_000  # targets on which peers are timed, and tiles are checked


def run(quick: bool) -> Iterator[Table]:
    yield beside_peers(200 if quick else 1000, quick)
    yield streaming("400x300" if quick else "5000x4000", quick)


def rainfall(quick: bool) -> Problem:
    stations = read_data("na_rainfall/stations.csv")[:: 4 if quick else 1]
    x, y = stations[["lon", "lat"]].to_numpy(), stations["precip"].to_numpy()
    # Near the isotropic exponential kernel's best fit.
    return Problem(x, y - y.mean(), 0.5, 2500.0, 0.02, lonlat=True)


def sample_of(count: int, quick: bool) -> np.ndarray:
    return np.random.default_rng(0).choice(count, SAMPLE // (5 if quick else 1), replace=False)


def map_by_tiles(side: int, quick: bool) -> list[float]:
    """Seconds from the data to the first map, seconds for another map, and the worst error."""
    jax.config.update("jax_enable_compilation_cache", False)
    problem = rainfall(quick)
    grid, field = problem.grid(side), problem.field()
    conditioning, posterior = timed(lambda: field.condition(problem.x, problem.y))
    first, _ = timed(lambda: posterior.predict(grid))
    warm, fast = timed(lambda: posterior.predict(grid), 2)
    rows = sample_of(len(grid), quick)
    exact = posterior.predict(grid[rows], tolerance=0)
    return [conditioning + first, warm, worst_error(fast.loc[rows], fast.scale[rows], exact)]


def beside_peers(side: int, quick: bool) -> Table:
    problem = rainfall(quick)
    (cold, warm, error), _ = in_fresh_process(map_by_tiles, side, quick)
    sample = problem.grid(side)[sample_of(side**2, quick)]
    rows: list[list[object]] = [
        ["tfield-jax, first call", cold, "", "", error],
        ["tfield-jax, a later call", warm, "", "", error],
    ]
    for peer, (seconds, error) in predictions_by_peers(problem, sample).items():
        seconds *= side**2 / len(sample)
        rows.append([peer, seconds, seconds / warm, seconds / cold, error])
    return Table(
        f"A {side:,} × {side:,} map of North American rainfall",
        f"Every library is given the same exponential covariance model and {len(problem.y):,} "
        "stations, and computes the kriging mean and variance. The first call of tfield-jax is in "
        "a new process with no cache, and includes compiling and factorising the covariance "
        "matrix. The peers are spared that work: each is timed on a later call for "
        f"{len(sample):,} of the cells, and its time is scaled up. The error is the largest "
        "difference in the mean or the standard deviation from tfield-jax with `tolerance=0`, in "
        "standard deviations of the prediction. The peers are exact, whereas tfield-jax by "
        f"default allows itself an error of {TOLERANCE:g}.",
        [
            "library",
            "time (s)",
            "time ÷ a later call of tfield-jax",
            "time ÷ its first call",
            "error",
        ],
        rows,
    )


def streaming(shape: str, quick: bool) -> Table:
    problem = Problem.simulated(400 if quick else 2000)
    with tempfile.TemporaryDirectory() as folder:
        model, output = Path(folder, "model.tfield"), Path(folder, "map.nc")
        tj.save(problem.field().condition(problem.x, problem.y), model)
        command = ["predict", str(model), "--grid", shape, "-o", str(output)]
        seconds, gigabytes = in_fresh_process(run_command, command)
        size = output.stat().st_size / 1e9
    return Table(
        "A map that is written to its file in parts",
        f"`tfield predict MODEL --grid {shape} -o map.nc` writes five layers, from a given "
        f"covariance model and {len(problem.y):,} simulated points. It runs in a new process, and "
        "never holds the whole map in memory.",
        ["time (s)", "size of the file (GB)", "memory (GB)"],
        [[seconds, size, gigabytes]],
    )


def run_command(command: list[str]) -> float:
    with contextlib.redirect_stdout(sys.stderr):
        seconds, status = timed(lambda: main(command))
    if status:
        raise RuntimeError(f"tfield {' '.join(command)} failed")
    return seconds
