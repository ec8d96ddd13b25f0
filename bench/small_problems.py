"""The time to fit small data sets: one with `krige`, and a thousand at once."""

import numpy as np

import tfield_jax as tj
from bench.harness import Table, read_data, timed
from bench.kriging_peers import fit_scikit_learn


def krige_table() -> Table:
    train = read_data("sic97/train.csv")
    x, y = train[["x", "y"]].to_numpy(float), train.rainfall.to_numpy(float)
    first, _ = timed(lambda: tj.krige(x, y))
    warm, _ = timed(lambda: tj.krige(x, y), repeats=3)
    peer, _ = timed(lambda: fit_scikit_learn(x, y, restarts=10), repeats=3)
    return Table(
        "`tj.krige` on 100 points",
        "The Swiss training gauges. `krige` averages over four kernel families and their "
        "parameters; scikit-learn fits one. The `few_data` topic compares their accuracy.",
        ["method", "seconds", "speed beside scikit-learn"],
        [
            ["scikit-learn, 10 restarts", peer, 1.0],
            ["tfield, warm", warm, peer / warm],
            ["tfield, first call", first, peer / first],
        ],
    )


def simulated_fields(count: int, rows: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(0)
    x = rng.random((count, rows, 2))
    scaled = x / rng.uniform(0.15, 0.5, (count, 1, 2))
    distances = np.linalg.norm(scaled[:, :, None] - scaled[:, None], axis=-1)
    roots = np.linalg.cholesky(tj.kernels.Matern32().profile(distances) + 0.05 * np.eye(rows))
    return x, (roots @ rng.standard_normal((count, rows, 1)))[..., 0]


def many_table(count: int) -> Table:
    x, y = simulated_fields(count, rows=50)
    (x, targets), (y, truth) = np.split(x, [30], axis=1), np.split(y, [30], axis=1)
    field = tj.Field(tj.kernels.Matern32([1.0, 1.0]), scale_prior="reference")

    def ours() -> np.ndarray:
        return tj.fit_many(field, x, y).posterior.predict(targets).loc

    def loop() -> np.ndarray:
        fits = (fit_scikit_learn(*data, restarts=0) for data in zip(x, y, strict=True))
        return np.array([fit.predict(new) for fit, new in zip(fits, targets, strict=True)])

    runs = {
        "scikit-learn loop, no restarts": timed(loop),
        "`tj.fit_many`, first call": timed(ours),
        "`tj.fit_many`, warm": timed(ours, repeats=2),
    }
    peer = next(iter(runs.values()))[0]
    return Table(
        f"{count:,} fits of 30 points",
        "Simulated fields, each with its own sites and length-scales. Both sides fit Matérn 3/2 "
        "per axis with a nugget, and predict 20 held-out points.",
        ["method", "seconds", "speed beside scikit-learn", "held-out RMSE"],
        [
            [name, seconds, peer / seconds, np.sqrt(np.mean((mean - truth) ** 2))]
            for name, (seconds, mean) in runs.items()
        ],
    )


def run(quick: bool) -> list[Table]:
    return [krige_table(), many_table(64 if quick else 1000)]
