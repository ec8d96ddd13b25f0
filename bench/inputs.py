"""Dipping layers in boreholes, and time beside longitude and latitude."""

import warnings

import numpy as np
from scipy.spatial.distance import cdist

import tfield_jax as tj
from bench.harness import Table, read_data

NEW_HOLES, SAMPLES, NUGGET = 20, 30, 0.02
LAYOUTS = [(12, 0, 90), (12, 10, 90), (12, 3, 20), (12, 25, 310), (6, 10, 200), (30, 15, 135)]


def boreholes(holes: int, dip: float, azimuth: float, seed: int) -> tuple:
    """The sites and values of some holes and of new ones, and the true kernel's error in those."""
    random, rows = np.random.default_rng(seed), holes * SAMPLES
    collars = random.uniform(0, 200, (holes + NEW_HOLES, 2))
    x = np.array([[*collar, -depth] for collar in collars for depth in range(SAMPLES)])
    downhill = x[:, :2] @ [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]
    level = np.column_stack([x[:, :2] / 300, (x[:, 2] + np.tan(np.radians(dip)) * downhill) / 3])
    z = 3**0.5 * cdist(level, level)
    matrix = (1 + z) * np.exp(-z) + NUGGET * np.eye(len(x))
    y = np.linalg.cholesky(matrix) @ random.normal(size=len(x))
    best = matrix[rows:, :rows] @ np.linalg.solve(matrix[:rows, :rows], y[:rows])
    return x[:rows], y[:rows], x[rows:], y[rows:], np.sqrt(np.mean((best - y[rows:]) ** 2))


def dipping_layers(quick: bool) -> Table:
    rows, seeds = [], range(1 if quick else 3)
    for holes, dip, azimuth in LAYOUTS[1:2] if quick else LAYOUTS:
        scores = []
        for seed in seeds:
            x, y, new, truth, least = boreholes(holes, dip, azimuth, seed)
            posterior = tj.krige(x, y)
            check = tj.validate(posterior, new, truth)
            scores.append([check.rmse / least, check.coverage, posterior.parameters.get("dip", 0)])
        ratio, coverage, found = np.transpose(scores)
        layout = holes, f"{dip}° towards {azimuth}°", f"{np.median(found):.1f}°"
        rows.append([*layout, ratio.mean(), ratio.max(), f"{coverage.mean():.0%}"])
    return Table(
        "Dipping layers in boreholes",
        f"Simulated holes lie in a square of 200 m, and each has {SAMPLES} samples, 1 m apart. "
        "The layers have a Matérn 3/2 covariance with a range of 3 m across them and 300 m along "
        f"them. `tj.krige`, with no options, must find the dip and predict {NEW_HOLES} new holes. "
        "Its RMSE is divided by that of kriging with the true covariance model, so about 1 is the "
        f"best that can be expected. Each row sums up {len(seeds)} simulations.",
        [
            "holes",
            "true dip",
            "estimated dip",
            "mean RMSE ratio",
            "worst RMSE ratio",
            "95% coverage",
        ],
        rows,
    )


def winds(quick: bool) -> Table:
    data = read_data("jason3/jason3.csv")
    random, rows = np.random.default_rng(0), []
    stretch = (data.time // 300).astype(int)
    held_out = {
        "random points": random.random(len(data)) < 0.2,
        "five-minute stretches": (random.random(stretch.max() + 1) < 0.2)[stretch],
    }
    for name, hidden in held_out.items():
        test, rest = data[hidden], data[~hidden]
        for count in (1000,) if quick else (300, 2000):
            train, scores = rest.sample(count, random_state=0), []
            for columns in (["lon", "lat"], ["lon", "lat", "time"]):
                posterior = tj.krige(train[columns], train.windspeed, lonlat=True)
                scores.append(tj.validate(posterior, test, test.windspeed))
            rmse, coverage = [s.rmse for s in scores], [f"{s.coverage:.0%}" for s in scores]
            rows.append([name, f"{count:,}", *rmse, *coverage])
    return Table(
        "Wind speeds, with and without time as a coordinate",
        "The Jason-3 satellite measured wind speeds over the oceans, in m/s, for six days. A "
        "fifth of the data are held out, either as random points or as whole stretches of the "
        "track, which are harder to predict. `tj.krige` has `lonlat=True` and no other option. It "
        "is given longitude and latitude, first without the time and then with it.",
        [
            "held out",
            "points fitted",
            "RMSE without time",
            "RMSE with time",
            "95% coverage without time",
            "95% coverage with time",
        ],
        rows,
    )


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        return [dipping_layers(quick), winds(quick)]
