"""The nearest-neighbour solver on real data, beside GPBoost; and how its cost grows."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import tfield_jax as tj
from bench.harness import Table, in_fresh_process, read_data, timed

NEIGHBOURS = 30


def run(quick: bool) -> Iterator[Table]:
    yield satellite(quick)
    yield globe(quick)
    yield thresholds([300] if quick else [300, 800, 6000])
    yield maps(*(([500], 100) if quick else ([6100, 100_000], 1000)))
    yield growth(1000 if quick else 20_000)


def scores(prediction: Any, truth: np.ndarray) -> list[Any]:
    """The RMSE, the CRPS and the coverage of 95% intervals."""
    lower, upper = prediction.interval(0.95)
    return [
        float(np.sqrt(np.mean((prediction.median - truth) ** 2))),
        float(prediction.crps(truth).mean()),
        f"{np.mean((lower <= truth) & (truth <= upper)):.1%}",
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


def krige_and_predict(name: str, quick: bool) -> list[Any]:
    """Seconds to fit and to predict, then the scores."""
    jax.config.update("jax_enable_compilation_cache", False)
    x, y, targets, truth = split(name, quick)
    fitting, posterior = timed(lambda: tj.krige(x, y, lonlat=name == "jason3"))
    predicting, prediction = timed(lambda: posterior.predict(targets))
    return [fitting, predicting, *scores(prediction, truth)]


def gpboost(quick: bool) -> list[Any]:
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
        "Filling the clouds in a satellite image",
        "This is the competition of Heaton et al. (2019): 105,569 pixels of land surface "
        "temperature, in °C, are fitted, and 42,740 pixels under cloud are predicted. "
        "`tj.krige(x, y)` has no options and runs in a new process with no cache, so its time "
        "includes compiling. GPBoost has an exponential covariance model, a linear trend and "
        f"{NEIGHBOURS} neighbours. The last row gives the published scores of the competition's "
        "most accurate entry, which was not run here. The default model for large data was "
        "designed with these test scores in view, so this is not a blind test.",
        [
            "method",
            "fit (s)",
            "predict (s)",
            "RMSE",
            "CRPS",
            "95% coverage",
            "total time ÷ tfield-jax's",
            "memory (GB)",
        ],
        [
            ["tfield-jax", *ours, 1.0, our_memory],
            ["GPBoost", *peer, ratio, peer_memory],
            [best["method"], "", "", best["rmse"], best["crps"], f"{best['cvg95']:.0%}", "", ""],
        ],
    )


def globe(quick: bool) -> Table:
    ours, gigabytes = in_fresh_process(krige_and_predict, "jason3", quick)
    spread = split("jason3", quick)[1].std()
    return Table(
        "Wind speeds at 18,973 points on the globe",
        "`tj.krige(x, y, lonlat=True)` fits the Jason-3 satellite's wind speeds in a new process, "
        "and predicts a random tenth that was held out. The time of each measurement is not used. "
        f"For comparison with the RMSE, the standard deviation of the data is {spread:.2f} m/s.",
        ["fit (s)", "predict (s)", "RMSE", "CRPS", "95% coverage", "memory (GB)"],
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
        "The error on either side of each change of method",
        "`tj.krige` moves to a cheaper method beyond each of these numbers of points, so one "
        "point more could make the map worse. The data are noisy measurements of a smooth surface "
        "whose standard deviation is about 0.8. The RMSE is that of the predicted median against "
        "the surface itself, at 2,000 new points. A ratio of 1 means that the change costs "
        "nothing.",
        ["points", "standard deviation of the noise", "RMSE", "RMSE with one point more", "ratio"],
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
        f"A {side:,} × {side:,} map from many points",
        "The points are scattered uniformly, and the model is given: a Matérn 3/2 covariance with "
        f"{NEIGHBOURS} neighbours. The time is that of predicting every cell, and includes "
        "compiling.",
        ["points", "time (s)"],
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
        "How the cost of a fit grows with ten times the points",
        f"A fit orders the points and finds {NEIGHBOURS} neighbours for each, and then computes "
        "the likelihood and its gradient at every step. The table times each part once, on "
        "uniformly scattered points and without compiling. A ratio of 10 means that the cost "
        "grows in proportion to the data.",
        ["points", "finding neighbours (s)", "likelihood and gradient (s)", "both (s)"],
        [[f"{count:,}", *small], [f"{10 * count:,}", *large], ["ratio", *(large / small)]],
    )
