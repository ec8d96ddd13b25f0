"""The time to fit a thousand small data sets at once."""

import numpy as np

import tfield_jax as tj
from bench.harness import Table, timed
from bench.kriging_peers import fit_scikit_learn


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
        "scikit-learn, no restarts": timed(loop),
        "`tj.fit_many`, first call": timed(ours),
        "`tj.fit_many`, a later call": timed(ours, repeats=2),
    }
    peer = next(iter(runs.values()))[0]
    return Table(
        f"{count:,} fits of 30 points each, all at once",
        "Each simulated field has its own sites and ranges. Both libraries fit a Matérn 3/2 "
        "covariance model with a nugget and a range for each axis, and predict 20 other points. "
        "scikit-learn fits the fields one by one, and `tj.fit_many` fits them together.",
        ["method", "time (s)", "times as fast as scikit-learn", "RMSE"],
        [
            [name, seconds, peer / seconds, np.sqrt(np.mean((mean - truth) ** 2))]
            for name, (seconds, mean) in runs.items()
        ],
    )


def run(quick: bool) -> list[Table]:
    return [many_table(64 if quick else 1000)]
