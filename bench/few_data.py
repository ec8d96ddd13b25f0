"""Do intervals hold when there are few measurements?"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import tfield_jax as tj
from bench import kriging_peers
from bench.harness import Table, read_data
from tfield_jax.core.scores import interval_score

HELD_OUT = 250


class Case(NamedTuple):
    name: str
    x: np.ndarray
    y: np.ndarray
    lonlat: bool = False


def cases() -> Iterator[Case]:
    def pooled(name: str) -> pd.DataFrame:
        return pd.concat([read_data(f"{name}/train.csv"), read_data(f"{name}/test.csv")])

    def case(name: str, x: pd.DataFrame, y: pd.Series, lonlat: bool = False) -> Case:
        return Case(name, x.to_numpy(float), y.to_numpy(float), lonlat)

    swiss, meuse = pooled("sic97"), read_data("meuse/meuse.csv")
    stations, runs = read_data("na_rainfall/stations.csv"), pooled("irsn5d")
    yield case("sic97", swiss[["x", "y"]], swiss.rainfall)
    yield case("meuse, log zinc", meuse[["x", "y"]], np.log(meuse.zinc))
    yield case("na_rainfall, log", stations[["lon", "lat"]], np.log(stations.precip), lonlat=True)
    yield case("irsn5d", runs[list("beprl")], runs.keff)


def judged(prediction: Any, truth: np.ndarray) -> tuple[float, float]:
    """The coverage and the interval score of 95% intervals."""
    lower, upper = prediction.interval(0.95)
    covered = (lower <= truth) & (truth <= upper)
    return covered.mean(), interval_score(lower, upper, truth, 0.95).mean()


def one_draw(case: Case, size: int, seed: int) -> list[tuple[float, float]]:
    order = np.random.default_rng(seed).permutation(len(case.y))
    x, y, test = case.x[order[:size]], case.y[order[:size]], order[size : size + HELD_OUT]
    predictions = [
        tj.krige(x, y, lonlat=case.lonlat).predict(case.x[test]),
        kriging_peers.scikit_learn(x, y, case.x[test], restarts=2),
    ]
    if x.shape[1] == 2:
        predictions.append(kriging_peers.pykrige(x, y, case.x[test], case.lonlat))
    return [judged(prediction, case.y[test]) for prediction in predictions]


def coverage_table(draws: int) -> Table:
    rows = []
    for case in cases():
        for size in (15, 30):
            means = np.mean([one_draw(case, size, seed) for seed in range(draws)], axis=0)
            cells = [f"{coverage:.1%}, {score:.3g}" for coverage, score in means]
            rows.append([case.name, size, *cells, *["2-D only"] * (3 - len(cells))])
    return Table(
        "Coverage and interval score of 95% intervals",
        f"Means over {draws} random training sets, each judged on up to {HELD_OUT} other rows. A "
        "lower score is better. `tj.krige` runs with its defaults, so with the same priors "
        "throughout. scikit-learn: Matérn 3/2 per axis with a nugget, standardised data, 2 "
        "restarts. PyKrige: ordinary kriging, exponential variogram.",
        ["data", "points", "tfield", "scikit-learn", "PyKrige"],
        rows,
    )


def swiss_table() -> Table:
    train, test = read_data("sic97/train.csv"), read_data("sic97/test.csv")
    x, targets = (table[["x", "y"]].to_numpy(float) for table in (train, test))
    y, truth = (table.rainfall.to_numpy(float) for table in (train, test))
    predictions = {
        "tfield": tj.krige(x, y).predict(targets),
        "tfield, `average=False`": tj.krige(x, y, average=False).predict(targets),
        "scikit-learn, 10 restarts": kriging_peers.scikit_learn(x, y, targets, restarts=10),
        "PyKrige": kriging_peers.pykrige(x, y, targets, lonlat=False),
    }
    rows = []
    for name, prediction in predictions.items():
        coverage, score = judged(prediction, truth)
        error = np.sqrt(np.mean((prediction.mean - truth) ** 2))
        rows.append([name, error, f"{coverage:.1%}", score])
    return Table(
        "Swiss rainfall (sic97)",
        "The published split: 100 gauges to fit, 367 to predict. Rainfall is in 0.1 mm.",
        ["method", "RMSE", "coverage of 95% intervals", "interval score"],
        rows,
    )


def run(quick: bool) -> list[Table]:
    return [coverage_table(3 if quick else 50), swiss_table()]
