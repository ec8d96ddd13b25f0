"""What a user gets with no options, first call included, beside scikit-learn."""

import math
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import xarray  # noqa: F401 (imports are timed with the whole command, and not here)
from sklearn.pipeline import Pipeline

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, read_data, timed
from bench.kriging_peers import fit_scikit_learn
from bench.small_problems import simulated_fields
from tfield_jax.datasets.terrain import elevation_model

CHUNKS = (250, 500, 1000, 2000, 5000, 20_000)  # scikit-learn gets the fastest of these
CHECKED = 20_000  # targets compared with `tolerance=0`
RESTARTS = 5


def run(quick: bool) -> Iterator[Table]:
    side, scattered = (200, 5000) if quick else (1000, 100_000)
    sizes = [30] if quick else [30, 155, 300]
    yield beside_one_kernel(
        f"A {side:,} × {side:,} map from a few hundred points or fewer",
        "`tj.krige` fits the data, and `tj.predict_grid` makes a map of five layers. The data are "
        "Meuse zinc, or an elevation model for 300 points. Each library runs in a new process "
        "with no cache. tfield-jax has no options, so it averages over several covariance models "
        f"and adapts to the data. scikit-learn fits one Matérn 3/2 model with {RESTARTS} restarts, "
        "and gives a mean and a standard deviation, in the size of batch that is fastest for it. "
        "The ratio compares the times to predict. The shortcut error is the largest change in an "
        f"interval's bound, at {CHECKED:,} targets, when they are computed in full "
        "(`tolerance=0`). It is in standard deviations of the prediction.",
        sizes,
        side,
        0,
    )
    yield fit_and_map(400 if quick else 2000, side)
    yield beside_one_kernel(
        f"Predictions at {scattered:,} scattered targets",
        "The data, models and columns are those of the first map above, but the targets form no "
        "grid. `predict` gives a 95% interval at each.",
        sizes,
        0,
        scattered,
    )
    yield many_sizes(3 if quick else 20)


def measurements(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Meuse zinc while it lasts, and then pixels of an elevation model."""
    if rows <= 155:
        meuse = read_data("meuse/meuse.csv").sample(rows, random_state=0)
        return meuse[["x", "y"]].to_numpy(float), meuse["zinc"].to_numpy(float)
    cells = elevation_model().sample(rows, random_state=0)
    return cells[["lon", "lat"]].to_numpy() * (89.4, 111.2), cells["height"].to_numpy()  # in km


def targets_among(x: np.ndarray, side: int, scattered: int) -> np.ndarray:
    if scattered:
        return np.random.default_rng(1).uniform(x.min(axis=0), x.max(axis=0), (scattered, 2))
    east, north = np.linspace(x.min(axis=0), x.max(axis=0), side).T
    return np.stack(np.meshgrid(east, north[::-1]), axis=-1).reshape(-1, 2)


def ours(rows: int, side: int, scattered: int) -> list[float]:
    """Seconds to fit and to predict, and the worst error of a bound as a share of the scale."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y = measurements(rows)
    targets = targets_among(x, side, scattered)
    fitting, posterior = timed(lambda: tj.krige(x, y))

    def bounds() -> Any:
        if scattered:
            return posterior.predict(targets).interval()
        grid = tj.predict_grid(posterior, (side, side))
        return grid["lower"].values.ravel(), grid["upper"].values.ravel()

    predicting, found = timed(bounds)
    checked = np.random.default_rng(2).choice(len(targets), CHECKED)
    exact = np.array(posterior.predict(targets[checked], tolerance=0).interval())
    errors = np.abs(np.array(found)[:, checked] - exact) / ((exact[1] - exact[0]) / 3.92)
    return [fitting, predicting, float(errors.max())]


def scikit_learn(rows: int, side: int, scattered: int, restarts: int) -> list[float]:
    x, y = measurements(rows)
    targets = targets_among(x, side, scattered)
    fitting, model = timed(lambda: fit_scikit_learn(x, y, restarts))
    trial = targets[: 20_000 if rows < 1000 else 5000]
    chunk = min(CHUNKS, key=lambda size: timed(lambda: predicted(model, trial, size), 2)[0])
    return [fitting, timed(lambda: predicted(model, targets, chunk))[0]]


def predicted(model: Pipeline, targets: np.ndarray, chunk: int) -> list[Any]:
    parts = np.array_split(model[0].transform(targets), math.ceil(len(targets) / chunk))
    return [model[-1].predict(part, return_std=True) for part in parts]


def beside_one_kernel(title: str, method: str, sizes: list[int], *targets: int) -> Table:
    rows = []
    for size in sizes:
        (fitting, seconds, error), gigabytes = in_fresh_process(ours, size, *targets)
        (peer_fitting, peer), _ = in_fresh_process(scikit_learn, size, *targets, RESTARTS)
        rows.append([size, fitting, peer_fitting, seconds, peer, seconds / peer, error, gigabytes])
    return Table(
        title,
        method,
        [
            "points",
            "fit, tfield-jax (s)",
            "fit, scikit-learn (s)",
            "predict, tfield-jax (s)",
            "predict, scikit-learn (s)",
            "tfield-jax ÷ scikit-learn",
            "shortcut error",
            "memory, tfield-jax (GB)",
        ],
        rows,
    )


def small_sets(library: str, count: int) -> list[float]:
    """Seconds, and the held-out RMSE and coverage."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y = simulated_fields(count, rows=160)

    def fit_and_predict(index: int) -> Any:
        data, targets = (x[index, : 40 + index], y[index, : 40 + index]), x[index, 60:]
        if library == "tfield-jax":
            prediction = tj.krige(*data).predict(targets)
            return prediction.median, *prediction.interval()
        mean, sd = fit_scikit_learn(*data, RESTARTS).predict(targets, return_std=True)
        return mean, mean - 1.96 * sd, mean + 1.96 * sd

    seconds, answers = timed(lambda: [fit_and_predict(index) for index in range(count)])
    (middle, lower, upper), truth = np.moveaxis(answers, 1, 0), y[:, 60:]
    covered = (lower <= truth) & (truth <= upper)
    return [seconds, float(np.sqrt(np.mean((middle - truth) ** 2))), float(covered.mean())]


def many_sizes(count: int) -> Table:
    names = "tfield-jax", "scikit-learn"
    results = [in_fresh_process(small_sets, library, count)[0] for library in names]
    return Table(
        f"{count} small data sets, one after another",
        f"Each set has 40 to {39 + count} points of a simulated Matérn 3/2 field. It is fitted, "
        "and 100 other points are predicted. Each library does all the sets in one new process "
        "with no cache. scikit-learn is told the true family of the covariance model, and has "
        f"{RESTARTS} restarts.",
        ["library", "time (s)", "time ÷ scikit-learn's", "RMSE", "95% coverage"],
        [
            [name, seconds, seconds / results[1][0], error, f"{covered:.1%}"]
            for name, (seconds, error, covered) in zip(names, results, strict=True)
        ],
    )


def fit_and_map(rows: int, side: int) -> Table:
    (*seconds, error), gigabytes = in_fresh_process(ours, rows, side, 0)
    peer, peer_gigabytes = in_fresh_process(scikit_learn, rows, side, 0, 0)
    return Table(
        f"A {side:,} × {side:,} map from {rows:,} points",
        "The points are pixels of an elevation model, and each library runs in a new process with "
        "no cache. scikit-learn has no restarts here, and computes every cell in full. The "
        f"shortcut error of tfield-jax is at most {error:.1g} standard deviations of the "
        "prediction.",
        ["library", "fit (s)", "map (s)", "total time ÷ tfield-jax's", "memory (GB)"],
        [
            ["tfield-jax", *seconds, 1.0, gigabytes],
            ["scikit-learn", *peer, sum(peer) / sum(seconds), peer_gigabytes],
        ],
    )
