"""Million-point maps by tiles, beside exact libraries; and a map that streams to a file."""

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
    side = 200 if quick else 1000
    for name in ("simulated", "na_rainfall"):
        yield beside_peers(name, side, quick)
    yield growth(side, quick)
    yield streaming("400x300" if quick else "5000x4000", quick)


def problem_named(name: str, quick: bool) -> Problem:
    if name == "simulated":
        return Problem.simulated(400 if quick else 2000)
    stations = read_data("na_rainfall/stations.csv")[:: 4 if quick else 1]
    x, y = stations[["lon", "lat"]].to_numpy(), stations["precip"].to_numpy()
    # Near the isotropic exponential kernel's best fit.
    return Problem(x, y - y.mean(), 0.5, 2500.0, 0.02, lonlat=True)


def sample_of(count: int, quick: bool) -> np.ndarray:
    return np.random.default_rng(0).choice(count, SAMPLE // (5 if quick else 1), replace=False)


def map_by_tiles(name: str, side: int, quick: bool) -> list[float]:
    """Seconds from the data to the first map, seconds for another map, and the worst error."""
    jax.config.update("jax_enable_compilation_cache", False)
    problem = problem_named(name, quick)
    grid, field = problem.grid(side), problem.field()
    conditioning, posterior = timed(lambda: field.condition(problem.x, problem.y))
    first, _ = timed(lambda: posterior.predict(grid))
    warm, fast = timed(lambda: posterior.predict(grid), 2)
    rows = sample_of(len(grid), quick)
    exact = posterior.predict(grid[rows], tolerance=0)
    return [conditioning + first, warm, worst_error(fast.loc[rows], fast.scale[rows], exact)]


def beside_peers(name: str, side: int, quick: bool) -> Table:
    problem = problem_named(name, quick)
    (cold, warm, error), _ = in_fresh_process(map_by_tiles, name, side, quick)
    sample = problem.grid(side)[sample_of(side**2, quick)]
    rows: list[list[object]] = [
        ["tfield-jax, warm", warm, "", "", error],
        ["tfield-jax, first call", cold, "", "", error],
    ]
    for peer, (seconds, error) in predictions_by_peers(problem, sample).items():
        seconds *= side**2 / len(sample)
        rows.append([peer, seconds, seconds / warm, seconds / cold, error])
    return Table(
        f"A {side:,} × {side:,} map from {len(problem.y):,} observations: {name}",
        f"Mean and variance, {type(problem.field().kernel).__name__} kernel. Our first call is in "
        "a new process with no cache, and includes compiling and factorising. Peers are timed "
        f"warm on {len(sample):,} of the cells and scaled up. The error is the worst in location "
        f"or scale against our dense path, as a share of the scale; {TOLERANCE:g} is allowed.",
        ["library", "seconds", "times ours, warm", "times ours, first call", "error"],
        rows,
    )


def growth(side: int, quick: bool) -> Table:
    problem = problem_named("simulated", quick)
    posterior = problem.field().condition(problem.x, problem.y)
    small, large = problem.grid(round(side * 0.7)), problem.grid(round(side * 0.7 * 10**0.5))
    first, _ = timed(lambda: posterior.predict(small), 2)
    second, _ = timed(lambda: posterior.predict(large))
    return Table(
        "Ten times the targets",
        "The simulated data, warm. A denser map pays for smaller tiles, which cost less a target.",
        ["targets", "seconds", "ratio"],
        [[f"{len(small):,}", first, 1.0], [f"{len(large):,}", second, second / first]],
    )


def streaming(shape: str, quick: bool) -> Table:
    problem = problem_named("simulated", quick)
    with tempfile.TemporaryDirectory() as folder:
        model, output = Path(folder, "model.tfield"), Path(folder, "map.nc")
        tj.save(problem.field().condition(problem.x, problem.y), model)
        command = ["predict", str(model), "--grid", shape, "-o", str(output)]
        seconds, gigabytes = in_fresh_process(run_command, command)
        size = output.stat().st_size / 1e9
    return Table(
        "A map that streams",
        f"`tfield predict MODEL --grid {shape} -o map.nc` on the simulated data: five layers.",
        ["seconds", "file GB", "peak memory GB"],
        [[seconds, size, gigabytes]],
    )


def run_command(command: list[str]) -> float:
    with contextlib.redirect_stdout(sys.stderr):
        seconds, status = timed(lambda: main(command))
    if status:
        raise RuntimeError(f"tfield {' '.join(command)} failed")
    return seconds
