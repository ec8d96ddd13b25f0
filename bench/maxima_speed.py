"""The Wishart model's cost: a rare joint event, a warm fit, a map, and the Canadian network."""

import tempfile
import time
import warnings
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import multigammaln
from scipy.spatial import distance

import tfield_jax as tj
from bench.harness import ROOT, SHARED, Table, data_path, in_fresh_process, timed
from bench.maxima import reference_cases
from tfield_jax.cli import main


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TFieldWarning)
        tables = [rare_event(), warm_fit(), level_map(200 if quick else 600)]
    return tables if quick else [*tables, national_map()]


def rare_event() -> Table:
    *_, (case, law) = reference_cases()
    ours, found = timed(lambda: tj.exceedance(law, threshold=case["threshold"], at_least="all"))
    root, random, draws = np.linalg.cholesky(law.scale_matrix), np.random.default_rng(0), 2**20

    def plain() -> float:
        lowest = (random.standard_normal((draws, len(root))) @ root.T).min(axis=1)
        return np.mean(
            lowest > case["threshold"] * np.sqrt(random.chisquare(law.df, draws) / law.df)
        )

    needed = (1 / case["all_exceed"] - 1) / 0.01**2
    scaled = timed(plain, 2)[0] * needed / draws
    return Table(
        "The chance of a rare joint event",
        "The event is that all of 20 sites exceed their levels in one year, which has a chance "
        "of about 1 in 10,000. The aim is a standard error of 1% of that chance. Counting "
        f"simulated years would need {needed:.2g} of them, and its time is scaled up from "
        f"{draws:,} years drawn in NumPy.",
        ["tfield-jax (s)", "its standard error", "counting years (s)", "times faster"],
        [[ours, f"{found.standard_error / found.probability:.2%}", scaled, scaled / ours]],
    )


def _naive_likelihood(logs: jax.Array, distances: jax.Array, values: jax.Array) -> jax.Array:
    """The paper's formula for log p(X), written straight down."""
    (n, p), (length, nugget, c, df, f) = values.shape, jnp.exp(logs[:5])
    psi, m = c * (jnp.exp(-distances / length) + nugget * jnp.eye(p)), df + p - 1
    centred, offset = values - values.mean(axis=0), values.mean(axis=0) - logs[5]
    updated = psi + centred.T @ centred + jnp.outer(offset, offset) / (1 / n + f)
    log_dets = [2 * jnp.log(jnp.diag(jnp.linalg.cholesky(each))).sum() for each in (psi, updated)]
    gammas = multigammaln((m + n) / 2, p) - multigammaln(m / 2, p)
    constant = -n * p / 2 * jnp.log(jnp.pi) - p / 2 * jnp.log1p(n * f)
    return constant + gammas + m / 2 * log_dets[0] - (m + n) / 2 * log_dets[1]


def warm_fit() -> Table:
    x = np.indices((26, 12)).reshape(2, -1).T * 1.0
    truth = tj.WishartField(
        tj.kernels.Exponential(5.0), df=44, scale=0.3, mean=3.5, transform="log"
    )
    values = truth.simulate(jax.random.key(0), x, 63)
    plain = tj.fit(tj.WishartField(transform=None), x, np.log(values))
    found = plain.parameters
    c, names = (
        found["df"] * found["scale"] ** 2,
        ("length_scale", "nugget", "c", "df", "mean_ratio"),
    )
    logs = np.append(np.log([found.get(name, c) for name in names]), found["coefficients"])
    with jax.enable_x64(True):
        naive = jax.jit(jax.value_and_grad(_naive_likelihood))
        arguments = [jnp.asarray(each) for each in (logs, distance.cdist(x, x), np.log(values))]
        unit, (value, _) = timed(lambda: naive(*arguments), 30)
        agreement = abs(float(value) / plain.log_marginal_likelihood - 1)
    rows = []
    for transform in ("log", "auto"):
        model = tj.WishartField(transform=transform)
        seconds, _ = timed(lambda model=model: tj.fit(model, x, values), 4)
        rows.append([transform, seconds, unit, seconds / unit, f"{agreement:.0e}"])
    return Table(
        "Fitting 63 years at 312 gauges",
        "The time is that of the whole of `fit`, with standard errors, once its code has been "
        "compiled. It is set beside one evaluation of the published likelihood and its "
        "gradient, written directly in JAX, of which an optimiser would need many. The last "
        "column is the relative difference between the two log likelihoods.",
        [
            "transform",
            "fit (s)",
            "one direct gradient (s)",
            "fit / gradient",
            "likelihoods differ by",
        ],
        rows,
    )


def level_map(side: int) -> Table:
    x = np.random.default_rng(0).uniform(0, 100, (1000, 2))
    model = tj.WishartField(tj.kernels.Exponential(20.0), scale=0.3, mean=3.5, transform="log")
    posterior = model.condition(x, model.simulate(jax.random.key(0), x, 40))
    grid = np.indices((side, side)).reshape(2, -1).T * 100 / side
    tiled, found = timed(lambda: tj.return_levels(posterior, 100, grid), 2)
    dense, exact = timed(lambda: tj.return_levels(posterior, 100, grid[::11], tolerance=0), 2)
    error = np.abs(found.level[::11] / exact.level - 1).max()
    return Table(
        "A map of 100-year levels",
        f"The levels and their intervals are mapped on a grid of {side} × {side} cells, from 40 "
        "years at 1,000 gauges, once the code has been compiled. The default computes the map "
        "in tiles, to a small tolerance. The exact calculation (`tolerance=0`) is timed on an "
        "eleventh of the cells, and its time is scaled up.",
        ["default (s)", "exact (s)", "times faster", "worst relative difference"],
        [[tiled, 11 * dense, 11 * dense / tiled, f"{error:.0e}"]],
    )


def run_canada_config() -> float:
    """The config's own steps, with their output sent to a temporary folder."""
    job = (ROOT / "configs/canada_idf.toml").read_text().replace("../../shared", str(SHARED))
    with tempfile.TemporaryDirectory() as folder, redirect_stdout(StringIO()):
        (Path(folder) / "job.toml").write_text(job)
        start = time.perf_counter()
        if main(["run", f"{folder}/job.toml", "--quiet"]) != 0:
            raise RuntimeError("configs/canada_idf.toml failed")
        return time.perf_counter() - start


def national_map() -> Table:
    data_path("canada_idf/maxima.csv")
    seconds, gigabytes = in_fresh_process(run_canada_config)
    return Table(
        "A national map of Canada",
        "The command `tfield run configs/canada_idf.toml` is timed from its start. It fits 596 "
        "rain gauges at which three quarters of the years are missing, saves the model, and "
        "maps the 100-year level.",
        ["time (s)", "peak memory (GB)"],
        [[seconds, gigabytes]],
    )
