"""The Wishart model: calibration, rare joint events, held-out return levels, and cost."""

import json
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import multigammaln
from scipy.spatial import KDTree, distance

import tfield_jax as tj
from bench.harness import ROOT, SHARED, Table, data_path, in_fresh_process, read_data, timed
from tfield_jax.analysis import baselines
from tfield_jax.analysis.scores import pinball
from tfield_jax.cli import main
from tfield_jax.geometry import Frame

PERIODS = np.array([10, 100])
SCORES = ["score, T = 10", "score, T = 100", "exceeded, T = 10", "exceeded, T = 100"]


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TFieldWarning)
        tables = [joint_probabilities(), rare_event(), swiss_years(6 if quick else 60)]
        tables += [calibration(quick), *other_networks(quick), warm_fit()]
    return tables if quick else [*tables, national_map()]


def _reference_cases() -> Iterator[tuple[dict[str, float], tj.MultivariateT]]:
    sites = read_data("swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    for case in json.loads((SHARED / "reference/scalars.json").read_text())["multivariate_t"]:
        x = sites[: case["sites"]]
        yield case, tj.MultivariateT(case["df"], 0.0, np.exp(-distance.cdist(x, x) / 80))


def joint_probabilities() -> Table:
    rows = []
    for case, law in _reference_cases():
        for event, key in (("all", "all_exceed"), ("any", "any_exceeds")):
            found = tj.exceedance(law, threshold=case["threshold"], at_least=event, tolerance=1e-3)
            error = np.hypot(found.standard_error, case[f"{event}_error"])
            values = [f"{value:.5g}" for value in (found.probability, case[key])]
            gap = abs(found.probability - case[key]) / error
            rows.append([case["sites"], case["df"], case["threshold"], event, *values, gap])
    return Table(
        "Joint exceedance beside R's mvtnorm",
        "Standard t vectors at Swiss sites, with `tolerance=0.001`.",
        ["sites", "df", "threshold", "event", "ours", "mvtnorm", "difference / combined error"],
        rows,
    )


def rare_event() -> Table:
    *_, (case, law) = _reference_cases()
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
        "A chance of 1e-4, to 1%",
        f"All 20 sites exceed. Plain Monte Carlo needs {needed:.2g} draws; its time is scaled up "
        f"from {draws:,} in NumPy.",
        ["ours (s)", "our standard error", "plain Monte Carlo (s)", "ratio"],
        [[ours, f"{found.standard_error / found.probability:.2%}", scaled, scaled / ours]],
    )


def calibration(quick: bool) -> Table:
    x = np.random.default_rng(0).uniform(0, 100, (70, 2))
    truth = tj.WishartField(tj.kernels.Exponential(30.0), df=15, transform=None)
    rows = []
    for missing, runs in ((0.0, 40), (0.7, 10)):
        found = []
        for seed in range(2 if quick else runs):
            values = truth.simulate(jax.random.key(seed), x, 440)
            hidden = np.random.default_rng(seed).random((40, 50)) < missing
            records, later = np.where(hidden, np.nan, values[:40, :50]), values[40:]
            result = tj.fit(tj.WishartField(transform=None), x[:50], records)
            posterior, row = result.posterior, []
            for seen, new in ((later[:, :50], None), (later[:, 50:], x[50:])):
                lower, upper = posterior.predict(new).interval(0.9)
                levels = tj.return_levels(posterior, 100, new, level=0.9)
                true_level = seen.mean(axis=0) + 2.3263 * seen.std(axis=0)
                row.append(np.mean((lower < seen) & (seen < upper)))
                row.append(np.mean((levels.lower < true_level) & (true_level < levels.upper)))
            found.append([*row, result.parameters["df"], result.parameters["length_scale"]])
        means, errors = np.mean(found, axis=0), np.std(found, axis=0, ddof=1) / len(found) ** 0.5
        cells = [f"{mean:.3g} ± {error:.2g}" for mean, error in zip(means, errors, strict=True)]
        rows.append([f"{missing:.0%}", len(found), *cells])
    places = [
        f"{what}, {where}" for where in ("gauged", "new") for what in ("a year", "100-year level")
    ]
    return Table(
        "Wishart model: coverage of 90% intervals in simulation",
        "40 years at 50 sites from the hierarchy with δ = 15 and length-scale 30, all parameters "
        "refitted, and checked on 400 more years there and at 20 new sites. Mean ± standard error.",
        ["missing", "runs", *places, "δ", "length-scale"],
        rows,
    )


@dataclass(frozen=True)
class Network:
    x: np.ndarray
    values: np.ndarray
    lonlat: bool

    @classmethod
    def read(cls, name: str) -> "Network":
        sites = read_data(f"{name}/sites.csv", dtype={"site": str}).set_index("site")
        long = read_data(f"{name}/maxima.csv", dtype={"site": str})
        wide = long.pivot(index="year", columns="site", values="value")
        wide = wide.loc[:, sites.index][wide.count(axis=1) >= len(sites) / 4]
        lonlat = "lon" in sites
        return cls(
            sites[["lon", "lat"] if lonlat else ["x_km", "y_km"]].to_numpy(),
            wide.to_numpy(),
            lonlat,
        )

    def split(self, random: np.random.Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        order = random.permutation(len(self.values))
        return self.values[order[:years]], self.values[order[years:]]


class Scores:
    """Quantile scores and exceedance rates by method, averaged over splits."""

    def __init__(self) -> None:
        self._found: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, method: str, levels: np.ndarray, test: np.ndarray) -> None:
        years, sites = np.nonzero(~np.isnan(test))
        seen, levels = test[years, sites], levels[:, sites]
        score = pinball(levels, seen, 1 - 1 / PERIODS[:, None])
        self._found[method].append(np.concatenate([score, seen > levels]).mean(axis=1))

    def add_gev(self, train: np.ndarray, test: np.ndarray) -> None:
        self.add("site GEV", baselines.site_gev(train).return_level(PERIODS[:, None]), test)
        self.add("regional GEV", baselines.regional_gev(train).return_level(PERIODS[:, None]), test)

    def rows(self, *labels: object) -> Iterator[list[object]]:
        for method, found in self._found.items():
            means = np.mean(found, axis=0)
            scores, rates = [f"{s:.3f}" for s in means[:2]], [f"{r:.2%}" for r in means[2:]]
            yield [*labels, method, *scores, *rates]


def swiss_years(splits: int) -> Table:
    network, scores, random = Network.read("swiss_rain"), Scores(), np.random.default_rng(0)
    models = {
        "Wishart, log": tj.WishartField(transform="log"),
        "Wishart, Box-Cox": tj.WishartField(transform="box-cox"),
        "Wishart, sinh-arcsinh alone": tj.WishartField(year_df=np.inf),
        "**Wishart, default**": tj.WishartField(),
    }
    for _ in range(splits):
        train, test = network.split(random, 24)
        scores.add_gev(train, test)
        for name, model in models.items():
            posterior = tj.fit(model, network.x, train, standard_errors=False).posterior
            scores.add(name, tj.return_levels(posterior, PERIODS).level, test)
    return Table(
        "Return levels on held-out years: Swiss rain",
        f"{splits} random splits into 24 training and 23 test years, at 79 sites. The score is the "
        "quantile (pinball) score in mm, and lower is better. The right rates are 10% and 1%.",
        ["method", *SCORES],
        list(scores.rows()),
    )


def other_networks(quick: bool) -> list[Table]:
    plans = [("swiss_rain", 24, 79, 20), ("colorado_rain", 15, 64, 10)]
    plans += [("ushcn_tmax", 24, 200, 5), ("canada_idf", 24, 250, 3)]
    gauged_rows, new_rows = [], []
    for name, years, sites, splits in plans[:1] if quick else plans:
        gauged, new = _held_out(Network.read(name), years, sites, splits)
        gauged_rows += gauged.rows(name, splits)
        new_rows += new.rows(name, splits)
    method = (
        "Each split draws training years (15 for Colorado, else 24) and up to 250 sites with at "
        "least 8 values in them, and hides a fifth of those sites. Years with values at under a "
        "quarter of the sites are not used. The Wishart model has its defaults."
    )
    neighbours = (
        "The same fits, at the hidden sites in the test years. The GEV methods take their "
        "parameters, or their index, from the five nearest gauges."
    )
    header = ["data", "splits", "method", *SCORES]
    return [
        Table("Return levels on held-out years: four networks", method, header, gauged_rows),
        Table("Return levels at sites held out entirely", neighbours, header, new_rows),
    ]


def _held_out(network: Network, years: int, sites: int, splits: int) -> tuple[Scores, Scores]:
    gauged, new, random = Scores(), Scores(), np.random.default_rng(1)
    points = Frame.around(network.x, lonlat=network.lonlat).embed(network.x)
    for _ in range(splits):
        train, test = network.split(random, years)
        usable = random.permutation(np.flatnonzero(np.sum(~np.isnan(train), axis=0) >= 8))[:sites]
        hidden, kept = np.split(usable, [len(usable) // 5])
        train, model = train[:, kept], tj.WishartField(lonlat=network.lonlat)
        posterior = tj.fit(model, network.x[kept], train, standard_errors=False).posterior
        gauged.add_gev(train, test[:, kept])
        gauged.add("**Wishart**", tj.return_levels(posterior, PERIODS).level, test[:, kept])

        smoothed = baselines.smoothed_gev(train, points[kept], at=points[hidden])
        nearest = KDTree(points[kept]).query(points[hidden], 5)[1]
        regional = baselines.regional_gev(train).return_level(PERIODS[:, None])[:, nearest]
        ours = tj.return_levels(posterior, PERIODS, network.x[hidden]).level
        new.add("smoothed GEV", smoothed.return_level(PERIODS[:, None]), test[:, hidden])
        new.add("regional GEV", regional.mean(axis=2), test[:, hidden])
        new.add("**Wishart**", ours, test[:, hidden])
    return gauged, new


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
        "A warm Wishart fit of 312 sites × 63 years",
        "The whole of `fit`, with standard errors and the posterior, beside one compiled autodiff "
        "value and gradient of the likelihood with two 312 × 312 Cholesky factors.",
        ["transform", "fit (s)", "naive gradient (s)", "ratio", "likelihoods differ by"],
        rows,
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
        "The Canadian national map",
        "`tfield run configs/canada_idf.toml` in a new process: 596 sites with three quarters of "
        "their years missing, fitted, saved and mapped.",
        ["time (s)", "peak memory (GB)"],
        [[seconds, gigabytes]],
    )
