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
    yield case("Swiss rainfall", swiss[["x", "y"]], swiss.rainfall)
    yield case("Meuse zinc (log)", meuse[["x", "y"]], np.log(meuse.zinc))
    yield case(
        "North American rainfall (log)",
        stations[["lon", "lat"]],
        np.log(stations.precip),
        lonlat=True,
    )
    yield case("Nuclear criticality simulator", runs[list("beprl")], runs.keff)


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
        kriging_peers.pykrige(x, y, case.x[test], case.lonlat) if x.shape[1] == 2 else None,
        kriging_peers.scikit_learn(x, y, case.x[test], restarts=2),
    ]
    return [
        (np.nan, np.nan) if each is None else judged(each, case.y[test]) for each in predictions
    ]


def coverage_table(draws: int) -> Table:
    rows = []
    for case in cases():
        for size in (15, 30):
            means = np.mean([one_draw(case, size, seed) for seed in range(draws)], axis=0)
            coverages = ["" if np.isnan(share) else f"{share:.1%}" for share in means[:, 0]]
            scores = ["" if np.isnan(score) else score for score in means[:, 1]]
            rows.append([case.name, size, *coverages, *scores])
    return Table(
        "Coverage and interval score with 15 or 30 points",
        "Each method is fitted to 15 or 30 random points of a real data set, and gives 95% "
        f"intervals at up to {HELD_OUT} other points. The figures are means over {draws} such "
        "samples. Coverage should be near 95%, and a lower interval score is better. `tj.krige` "
        "runs with no options. PyKrige does ordinary kriging with an exponential variogram model, "
        "and is not run on the simulator, which has five inputs. scikit-learn fits a Matérn 3/2 "
        "covariance model with a nugget and a range for each axis to standardised data, with 2 "
        "restarts.",
        [
            "data",
            "points",
            "coverage, tfield-jax",
            "coverage, PyKrige",
            "coverage, scikit-learn",
            "interval score, tfield-jax",
            "interval score, PyKrige",
            "interval score, scikit-learn",
        ],
        rows,
    )


def swiss_table() -> Table:
    train, test = read_data("sic97/train.csv"), read_data("sic97/test.csv")
    x, targets = (table[["x", "y"]].to_numpy(float) for table in (train, test))
    y, truth = (table.rainfall.to_numpy(float) for table in (train, test))
    predictions = {
        "tfield-jax": tj.krige(x, y).predict(targets),
        "tfield-jax, `average=False`": tj.krige(x, y, average=False).predict(targets),
        "scikit-learn, 10 restarts": kriging_peers.scikit_learn(x, y, targets, restarts=10),
        "PyKrige": kriging_peers.pykrige(x, y, targets, lonlat=False),
    }
    rows = []
    for name, prediction in predictions.items():
        coverage, score = judged(prediction, truth)
        error = np.sqrt(np.mean((prediction.mean - truth) ** 2))
        rows.append([name, error, f"{coverage:.1%}", score])
    return Table(
        "Swiss rainfall from 100 gauges",
        "This is the published split of the Spatial Interpolation Comparison of 1997: 100 gauges "
        "are fitted, and 367 others are predicted. Rainfall is in units of 0.1 mm. With "
        "`average=False`, tfield-jax uses only its best covariance model, as the peers do.",
        ["method", "RMSE", "coverage of 95% intervals", "interval score"],
        rows,
    )


def run(quick: bool) -> list[Table]:
    return [coverage_table(3 if quick else 50), swiss_table()]
