"""The nearest-neighbour solver on real data, beside GPBoost; and how its cost grows."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, read_data, timed

NEIGHBOURS = 30
SCORES = ["RMSE", "CRPS", "95% coverage"]


def run(quick: bool) -> Iterator[Table]:
    yield satellite(quick)
    yield globe(quick)
    yield thresholds([300] if quick else [300, 800, 6000])
    yield maps(*(([500], 100) if quick else ([6100, 100_000], 1000)))
    yield growth(1000 if quick else 20_000)


def scores(prediction: Any, truth: np.ndarray) -> list[float]:
    lower, upper = prediction.interval(0.95)
    return [
        float(np.sqrt(np.mean((prediction.median - truth) ** 2))),
        float(prediction.crps(truth).mean()),
        float(np.mean((lower <= truth) & (truth <= upper))),
    ]


def split(name: str, quick: bool) -> list[np.ndarray]:
    """Training inputs and values, then test inputs and values."""
    if name == "jason3":
        rows = read_data("jason3/jason3.csv")[["lon", "lat", "windspeed"]].to_numpy()
        held = np.random.default_rng(0).random(len(rows)) < 0.1
        parts = [rows[~held], rows[held]]
    else:
        parts = [read_data(f"{name}/{part}.csv").to_numpy() for part in ("train", "test")]
    train, test = (part[:: len(part) // 1000] if quick else part for part in parts)
    return [train[:, :2], train[:, 2], test[:, :2], test[:, 2]]


def krige_and_predict(name: str, quick: bool) -> list[float]:
    """Seconds to fit and to predict, then the scores."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y, targets, truth = split(name, quick)
    fitting, posterior = timed(lambda: tj.krige(x, y, lonlat=name == "jason3"))
    predicting, prediction = timed(lambda: posterior.predict(targets))
    return [fitting, predicting, *scores(prediction, truth)]


def gpboost(quick: bool) -> list[float]:
    """As `krige_and_predict`."""
    from gpboost import GPModel

    def model(x: np.ndarray) -> Any:
        options = {"gp_approx": "vecchia", "num_neighbors": NEIGHBOURS}
        return GPModel(gp_coords=x, cov_function="exponential", **options)

    def linear(x: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(x)), x - centre])

    x, y, targets, truth = split("heaton_satellite", quick)
    centre = x.mean(axis=0)
    fitting, fitted = timed(lambda: model(x).fit(y, linear(x)))
    predicting, prediction = timed(
        lambda: fitted.predict(gp_coords_pred=targets, X_pred=linear(targets), predict_var=True)
    )
    normal = tj.StudentT(np.inf, prediction["mu"], np.sqrt(prediction["var"]))
    return [fitting, predicting, *scores(normal, truth)]


def satellite(quick: bool) -> Table:
    ours, our_memory = in_fresh_process(krige_and_predict, "heaton_satellite", quick)
    peer, peer_memory = in_fresh_process(gpboost, quick)
    best = read_data("heaton_satellite/published_scores.csv").sort_values("rmse").iloc[0]
    ratio = sum(peer[:2]) / sum(ours[:2])
    return Table(
        "heaton_satellite: 105,569 pixels, and 42,740 to predict under cloud",
        "`tj.krige(x, y)` with no options, in a new process with no cache, so compiling is "
        f"included. GPBoost has an exponential kernel, a linear trend and {NEIGHBOURS} neighbours. "
        "The last row is the best in Heaton et al. (2019).",
        ["method", "fit s", "predict s", *SCORES, "times ours", "peak GB"],
        [
            ["tfield-jax", *ours, 1.0, our_memory],
            ["GPBoost", *peer, ratio, peer_memory],
            [best["method"], "", "", best["rmse"], best["crps"], best["cvg95"], "", ""],
        ],
    )


def globe(quick: bool) -> Table:
    ours, gigabytes = in_fresh_process(krige_and_predict, "jason3", quick)
    return Table(
        "jason3: wind speed at 18,973 points on the globe",
        "`tj.krige(x, y, lonlat=True)` in a new process, with a random tenth held out. Time is "
        f"not modelled. The values' standard deviation is {split('jason3', quick)[1].std():.2f}.",
        ["fit s", "predict s", *SCORES, "peak GB"],
        [[*ours, gigabytes]],
    )


def thresholds(sizes: list[int]) -> Table:
    def error(rows: int, noise: float) -> float:
        random = np.random.default_rng(0)
        x, errors = random.random((2000 + max(sizes) + 1, 2)), random.normal(size=max(sizes) + 1)
        truth = np.sin(6 * x[:, 0]) * np.cos(4 * x[:, 1]) + np.sin(9 * x.prod(axis=1))
        posterior = tj.krige(x[2000:][:rows], truth[2000:][:rows] + noise * errors[:rows])
        return float(np.sqrt(np.mean((posterior.predict(x[:2000]).median - truth[:2000]) ** 2)))

    pairs = [(size, noise) for noise in (0.1, 0.01) for size in sizes]
    errors = [(error(size, noise), error(size + 1, noise)) for size, noise in pairs]
    return Table(
        "One row more, at each size where `krige` changes its method",
        "A smooth surface with an sd of about 0.8, measured with noise. The error is the RMSE of "
        "the median against the surface itself, at 2,000 new points.",
        ["rows", "noise sd", "error", "with one row more", "ratio"],
        [[f"{n:,}", noise, a, b, b / a] for (n, noise), (a, b) in zip(pairs, errors, strict=True)],
    )


def maps(sizes: list[int], side: int) -> Table:
    grid, rows = np.indices((side, side)).reshape(2, -1).T / side, []
    field = tj.Field(tj.kernels.Matern32(0.2), 0.01, neighbours=NEIGHBOURS)
    for size in sizes:
        x = np.random.default_rng(0).random((size, 2))
        posterior = field.condition(x, np.sin(6 * x[:, 0]))
        rows.append([f"{size:,}", timed(functools.partial(posterior.predict, grid))[0]])
    return Table(
        f"A {side:,} × {side:,} map by nearest neighbours",
        f"Uniform points, a Matérn 3/2 kernel and {NEIGHBOURS} neighbours, with compiling.",
        ["observations", "seconds"],
        rows,
    )


def growth(count: int) -> Table:
    field = tj.Field(tj.kernels.Exponential(0.1), neighbours=NEIGHBOURS)
    gradient = jax.jit(jax.value_and_grad(lambda field, data: field.log_evidence(data)))

    def seconds(count: int) -> np.ndarray:
        random = np.random.default_rng(0)
        x, y = random.random((count, 2)), random.normal(size=count)
        searching, (model, data) = timed(lambda: field.prepare(x, y), 2)
        with jax.enable_x64(True):
            compiled = gradient.lower(model, data).compile()
            likelihood, _ = timed(lambda: compiled(model, data), 2)
        return np.array([searching, likelihood, searching + likelihood])

    small, large = seconds(count), seconds(10 * count)
    return Table(
        "Ten times the observations",
        f"Seconds, warm, for uniform points and {NEIGHBOURS} neighbours.",
        ["observations", "order and neighbours", "likelihood with gradient", "both"],
        [[f"{count:,}", *small], [f"{10 * count:,}", *large], ["ratio", *(large / small)]],
    )
