"""Do the suggested sites cut real errors more than random or evenly spread ones do?"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, read_data, timed

RANDOM_CHOICES = 5
METHODS = ("suggested", "random", "farthest", "covering")
Trial = tuple[Any, Callable[[np.ndarray, np.ndarray], float]]


def farthest(present: np.ndarray, candidates: np.ndarray, count: int) -> list[int]:
    """Each new site as far as it can be from all the others."""
    gaps, chosen = cdist(candidates, present).min(axis=1), []
    for _ in range(count):
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, cdist(candidates, candidates[chosen[-1:]])[:, 0])
    return chosen


def covering(
    present: np.ndarray, candidates: np.ndarray, targets: np.ndarray, count: int
) -> list[int]:
    """Sites that cut the targets' mean squared distance to a site most: greedy, then exchanges."""
    gaps, to_targets = cdist(targets, present).min(axis=1) ** 2, cdist(candidates, targets) ** 2
    chosen: list[int] = []
    for _ in range(4 * count):
        chosen = chosen[len(chosen) == count :]
        sums = np.minimum(np.vstack([gaps, to_targets[chosen]]).min(axis=0), to_targets).sum(axis=1)
        sums[chosen] = np.inf
        chosen.append(int(sums.argmin()))
    return chosen


def field_trial(x: np.ndarray, y: np.ndarray, start: np.ndarray) -> Trial:
    """The posterior from the first sites, and the error at some targets once others are added."""
    posterior = tj.krige(x[start], y[start])

    def error(new: np.ndarray, targets: np.ndarray) -> float:
        grown = posterior.update(x[new], y[new]) if len(new) else posterior
        return float(np.mean((grown.predict(x[targets]).median - y[targets]) ** 2) ** 0.5)

    return posterior, error


def gauge_trial(x: np.ndarray, years: np.ndarray, start: np.ndarray) -> Trial:
    """Each year's maximum at the targets is predicted from that year's at the gauges."""
    fit = tj.fit(tj.WishartField(transform="log"), x[start], years[:, start])

    def error(new: np.ndarray, targets: np.ndarray) -> float:
        gauges = np.r_[start, new].astype(int)
        grown = fit.model.condition(x[gauges], years[:, gauges])
        medians = [grown.predict(x[targets], year=year).median for year in grown.years]
        return float(np.mean(np.log(medians / years[:, targets]) ** 2) ** 0.5)

    return fit.posterior, error


def errors(
    trial: Callable[..., Trial], x: np.ndarray, y: np.ndarray, first: int, count: int, seed: int
) -> dict[str, float]:
    """The sites that are not in the first network are half candidates and half targets."""
    random = np.random.default_rng(seed)
    start, rest = np.split(random.permutation(len(x)), [first])
    offered, targets = np.array_split(rest, 2)
    posterior, error = trial(x, y, start)
    choices = {
        "suggested": [tj.suggest_sites(posterior, x[offered], count, targets=x[targets]).rows],
        "random": [random.permutation(len(offered))[:count] for _ in range(RANDOM_CHOICES)],
        "farthest": [farthest(x[start], x[offered], count)],
        "covering": [covering(x[start], x[offered], x[targets], count)],
    }
    before = error(start[:0], targets)
    return {
        method: np.mean([error(offered[rows], targets) for rows in each]) / before
        for method, each in choices.items()
    }


def accuracy(splits: int) -> Table:
    rain = pd.concat([read_data(f"sic97/{part}.csv") for part in ("train", "test")])
    meuse, sites = read_data("meuse/meuse.csv"), read_data("swiss_rain/sites.csv", index_col="site")
    maxima = read_data("swiss_rain/maxima.csv").pivot(index="year", columns="site", values="value")
    gauges = sites.loc[maxima.columns, ["x_km", "y_km"]]
    problems = {
        "Swiss rainfall": (field_trial, rain[["x", "y"]], rain.rainfall, 50, 20),
        "Meuse zinc": (field_trial, meuse[["x", "y"]], meuse.zinc, 35, 15),
        "Swiss annual maxima": (gauge_trial, gauges, maxima, 15, 8),
    }
    rows = []
    for name, (trial, x, y, first, count) in problems.items():
        data = x.to_numpy(float), y.to_numpy(float)
        found = pd.DataFrame(errors(trial, *data, first, count, seed) for seed in range(splits))
        gaps = found.sub(found.suggested, axis=0)
        others = [f"{found[m].mean():.3f} (± {gaps[m].sem():.3f})" for m in METHODS[1:]]
        rows.append([name, f"{first} + {count}", f"{found.suggested.mean():.3f}", *others])
    return Table(
        "The error that remains after adding sites",
        "A random first network is taken from a real data set and fitted with the defaults; the "
        "annual maxima are fitted by a `WishartField` of their logs. The other stations are split "
        "into candidates and targets, and each method chooses new sites among the candidates. A "
        "figure is the RMSE at the targets with the new sites divided by that without them, so "
        f"lower is better. It is the mean of {splits} splits, and in brackets is the standard "
        "error of its difference from `tj.suggest_sites`. The farthest-point design puts each new "
        "site as far as it can from the others. The coverage design minimises the mean squared "
        "distance from a target to its nearest site.",
        [
            "data",
            "first + new sites",
            "`tj.suggest_sites`",
            "random sites",
            "farthest-point design",
            "coverage design",
        ],
        rows,
    )


def seconds_on_a_grid(side: int, count: int) -> float:
    meuse = read_data("meuse/meuse.csv")
    posterior = tj.krige(meuse[["x", "y"]], meuse.zinc)
    axes = np.linspace(posterior.x.min(axis=0), posterior.x.max(axis=0), side).T
    cells = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 2)
    return timed(lambda: tj.suggest_sites(posterior, cells, count).rows)[0]


def speed(side: int) -> Table:
    rows = [[count, *in_fresh_process(seconds_on_a_grid, side, count)] for count in (1, 10, 50)]
    return Table(
        "The time to choose the sites",
        f"`tj.suggest_sites` is given the default fit to Meuse zinc, and the cells of a {side} × "
        f"{side} grid as both candidates and targets. Each row is measured in a new process, and "
        "the time leaves out the fit.",
        ["new sites", "time (s)", "memory (GB)"],
        rows,
    )


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        return [accuracy(2 if quick else 20), speed(20 if quick else 100)]
