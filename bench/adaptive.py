"""Does the default follow skew, zeros, detection limits and roughness, and at what cost?"""

import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import cbook
from scipy.ndimage import uniform_filter

import tfield_jax as tj
from bench.harness import Table, read_data
from tfield_jax.core.scores import interval_score, pinball

LEVELS = np.arange(1, 20)[:, None] / 20
SIZES, SPLITS, HELD_OUT = (30, 150), 3, 500
PLAIN: dict[str, Any] = {"transform": None, "local_scale": False, "floor": None}
SCORES = ["pinball", "interval_score"]


def scored(prediction: Any, truth: np.ndarray) -> dict[str, float]:
    quantiles, (lower, upper) = prediction.quantile(LEVELS), prediction.interval(0.95)
    covered = (lower <= truth) & (truth <= upper)
    thirds = np.array_split(np.argsort(prediction.median, kind="stable"), 3)
    # A value at zero may lie anywhere within the step that the cdf takes there.
    step = prediction.mass(truth) * np.random.default_rng(0).uniform(size=len(truth))
    return {
        "pinball": pinball(quantiles, truth, LEVELS).mean(),
        "interval_score": interval_score(lower, upper, truth, 0.95).mean(),
        "cover95": covered.mean(),
        "cover50": np.mean(np.abs(prediction.cdf(truth) - step - 0.5) <= 0.25),
        **{
            name: covered[rows].mean()
            for name, rows in zip(("low", "middle", "high"), thirds, strict=True)
        },
        "upper": upper.max(),
    }


def split_scores(
    name: str, x: np.ndarray, y: np.ndarray, **options: Any
) -> Iterator[dict[str, Any]]:
    """The splits on which the peers were scored."""
    for size in SIZES:
        for split in range(SPLITS):
            order = np.random.default_rng([zlib.crc32(name.encode()), split]).permutation(len(y))
            train, rest = np.split(order, [min(size, int(0.7 * len(y)))])
            test = rest[-HELD_OUT:]
            scores = scored(tj.krige(x[train], y[train], **options).predict(x[test]), y[test])
            yield {"set": name, "size": size, **scores, "upper": scores["upper"] / y.max()}


def points_table(quick: bool) -> Table:
    index, peers = read_data("points/index.csv"), read_data("../reference/points_peers.csv")
    ours: list[dict[str, Any]] = []
    for name, lonlat in index[["name", "lonlat"]][: 1 if quick else None].to_numpy():
        table = read_data(f"points/{name}.csv").to_numpy(float)
        ours += split_scores(name, table[:, :-1], table[:, -1], lonlat=lonlat)
    scores = pd.DataFrame(ours).set_index(["set", "size"])
    logs = np.log(peers.set_index(["set", "size", "method"])[SCORES])
    best = logs.groupby(level=[0, 1, 2]).mean().groupby(level=[0, 1]).min()
    ratios = (np.log(scores[SCORES]).groupby(level=[0, 1]).mean() - best).dropna()

    def row(title: str, ratios: Any, scores: Any) -> list[object]:
        shares = [f"{scores[name].mean():.1%}" for name in ("cover95", "low", "middle", "high")]
        worst, half = np.exp(ratios.max().max()), f"{scores.cover50.mean():.1%}"
        return [title, *np.exp(ratios.mean()), worst, *shares, half, scores.upper.max()]

    rows = [row(name, ratios.loc[name], scores.loc[name]) for name in scores.index.unique("set")]
    return Table(
        "Fourteen real data sets, beside the best peer for each",
        "Each set is fitted with 30 and with 150 points, three times each, and up to 500 other "
        "points are predicted. The peers are scikit-learn on the values and on their logs, "
        "PyKrige and a quantile regression forest. A ratio is the score of tfield-jax divided by "
        "that of the best peer for that set and size, so a ratio below 1 favours tfield-jax. The "
        "worst ratio is the highest of either score at either size. The 95% coverage is also "
        "given for the lowest, middle and highest third of the predictions. The last column "
        "divides the highest upper bound by the highest value in the set, to reveal any absurdly "
        "wide interval. The defaults were tuned on these sets, so expect a smaller gain on others.",
        [
            "data",
            "pinball loss ratio",
            "interval score ratio",
            "worst ratio",
            "95% coverage",
            "in the low third",
            "in the middle third",
            "in the high third",
            "50% coverage",
            "highest bound ÷ highest value",
        ],
        [*rows, row("**all**", ratios, scores)],
    )


def stationary_table(draws: int) -> Table:
    rows = []
    for size in (15, 30, 150):
        scores = []
        for seed in range(draws):
            random = np.random.default_rng([size, seed])
            x = random.random((size + HELD_OUT, 2))
            family = (tj.kernels.Exponential, tj.kernels.Matern32, tj.kernels.Matern52)[seed % 3]
            noise = random.choice([1e-3, 0.05, 0.3]) * np.eye(len(x))
            root = np.linalg.cholesky(family(random.uniform(0.1, 0.5)).matrix(x, x) + noise)
            y = 10 * (seed % 2) + root @ random.normal(size=len(x))
            fits = (tj.krige(x[:size], y[:size], **options) for options in ({}, PLAIN))
            scores.append(pd.DataFrame(scored(fit.predict(x[size:]), y[size:]) for fit in fits))
        ratios = np.exp(np.mean([np.log(s[SCORES]).diff(-1).iloc[0] for s in scores], axis=0))
        covered = np.mean([each.cover95 for each in scores], axis=0)
        rows.append([size, *(f"{r:.3f}" for r in ratios), *(f"{share:.1%}" for share in covered)])
    return Table(
        "What adapting costs when the data do not need it",
        f"For each number of points, {draws} stationary Gaussian fields are simulated. They run "
        "from rough to smooth and from exact to noisy, and half of them are positive. A ratio is "
        "the default's score divided by that of the plain model, which adapts to nothing "
        "(`transform=None, local_scale=False, floor=None`) and is the right one here. A ratio of "
        "1 means that nothing is lost.",
        [
            "points",
            "pinball loss ratio",
            "interval score ratio",
            "95% coverage, default",
            "95% coverage, plain model",
        ],
        rows,
    )


def terrain_table() -> Table:
    height = cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"].astype(float)
    roughness = uniform_filter((height - uniform_filter(height, 15)) ** 2, 41).ravel()
    x, y = np.indices(height.shape).reshape(2, -1).T, height.ravel()
    seen, unseen = np.split(np.random.default_rng(0).permutation(len(y))[:6000], [1000])
    classes, rows = np.array_split(np.argsort(roughness[unseen]), 5), []
    for name, options in ("default", {}), ("plain", PLAIN):
        lower, upper = tj.krige(x[seen], y[seen], **options).predict(x[unseen]).interval(0.95)
        covered = (lower <= y[unseen]) & (y[unseen] <= upper)
        score = interval_score(lower, upper, y[unseen], 0.95).mean()
        rows.append([name, *(f"{covered[each].mean():.1%}" for each in classes), score])
    return Table(
        "Coverage on plains and in mountains",
        "The model is fitted to 1,000 heights of the terrain that `tfield demo` maps, and "
        "predicts 5,000 others. These are sorted into five equal classes by the roughness of the "
        "ground around them, and the table gives the coverage of 95% intervals in each class. The "
        "plain model has the same variance everywhere, as ordinary kriging does.",
        ["model", "flattest", "flat", "middle", "rough", "roughest", "interval score"],
        rows,
    )


def dioxin_table(folds: int) -> Table:
    table = read_data("several_variables/missouri_tcdd_censored.csv")
    x, y = table[["x", "y"]].to_numpy(float), table.value.to_numpy()
    below, fold = (
        table.below_limit.to_numpy(bool),
        np.random.default_rng(0).permutation(len(y)) % folds,
    )
    ways = {
        "censored values (`censored=`)": (y, below),
        "the limit itself": (y, None),
        "half the limit": (np.where(below, y / 2, y), None),
    }

    def score(values: np.ndarray, censored: np.ndarray | None, transform: str) -> float:
        total = 0.0
        for test in (fold == each for each in range(folds)):
            limits = None if censored is None else censored[~test]
            fit = tj.krige(x[~test], values[~test], censored=limits, transform=transform)
            law = fit.predict(x[test])
            total -= np.where(below[test], np.log(law.cdf(y[test])), law.log_prob(y[test])).sum()
        return total / len(y)

    return Table(
        "Three ways to treat non-detects",
        "Of 127 soil samples of dioxin from Missouri, 55 are below their detection limit. Each "
        f"way of treating them is judged by {folds}-fold cross-validation, with a new fit for "
        "each fold. The log score is minus the log of the predicted density at a measured value, "
        "or minus the log of the predicted probability of a non-detect. A lower score is better.",
        ["non-detects are given as", "log score, default", 'log score with `transform="log"`'],
        [[name, *(f"{score(*way, t):.3f}" for t in ("auto", "log"))] for name, way in ways.items()],
    )


def run(quick: bool) -> Iterator[Table]:
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        yield points_table(quick)
        yield stationary_table(2 if quick else 90)
        yield terrain_table()
        yield dioxin_table(2 if quick else 10)
