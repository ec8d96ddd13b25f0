"""The Wishart model's accuracy: calibration, joint events, and held-out return levels."""

import dataclasses
import json
import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import numpy as np
from scipy import special
from scipy.spatial import KDTree, distance

import tfield_jax as tj
from bench.harness import SHARED, Table, read_data
from tfield_jax.analysis import baselines
from tfield_jax.core.geometry import Frame
from tfield_jax.core.scores import pinball
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty

PERIODS = np.array([10, 100])
# name: training years, sites, splits
NETWORKS = {
    "swiss_rain": (24, 79, 40),
    "colorado_rain": (15, 58, 16),
    "ushcn_tmax": (24, 150, 16),
    "canada_idf": (24, 200, 6),
}


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TFieldWarning)
        tables = [swiss_years(6 if quick else 60), *four_networks(quick)]
        return [*tables, calibration(quick), joint_probabilities()]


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
        axes = ["lon", "lat"] if lonlat else ["x_km", "y_km"] if "x_km" in sites else ["x", "y"]
        return cls(sites[axes].to_numpy(), wide.to_numpy(), lonlat)

    def split(self, random: np.random.Generator, years: int) -> tuple[np.ndarray, np.ndarray]:
        order = random.permutation(len(self.values))
        return self.values[order[:years]], self.values[order[years:]]


class Scores:
    """Quantile scores and exceedance rates by method, averaged over splits."""

    def __init__(self, periods: np.ndarray = PERIODS) -> None:
        self.periods = periods
        self.header = [f"{what}, T = {T}" for what in ("score", "exceeded") for T in periods]
        self._found: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, method: str, levels: np.ndarray, test: np.ndarray) -> None:
        years, sites = np.nonzero(~np.isnan(test))
        seen, levels = test[years, sites], levels[:, sites]
        score = pinball(levels, seen, 1 - 1 / self.periods[:, None])
        self._found[method].append(np.concatenate([score, seen > levels]).mean(axis=1))

    def add_gev(self, train: np.ndarray, test: np.ndarray) -> None:
        for name, fit in (("site", baselines.site_gev), ("regional", baselines.regional_gev)):
            self.add(f"{name} GEV", fit(train).return_level(self.periods[:, None]), test)

    def rows(self, *labels: object) -> Iterator[list[object]]:
        for method, found in self._found.items():
            means = np.mean(found, axis=0)
            scores, rates = [f"{s:.3f}" for s in means[:2]], [f"{r:.2%}" for r in means[2:]]
            yield [*labels, method, *scores, *rates]


def fitted(x: np.ndarray, values: np.ndarray, **options: object) -> WishartPosterior:
    return tj.fit(tj.WishartField(**options), x, values, standard_errors=False).posterior


def add_wishart(
    scores: Scores,
    fits: dict[str, WishartPosterior],
    test: np.ndarray,
    x: np.ndarray | None = None,
) -> None:
    """The last fit is the default, which is also scored without its additions to the paper."""
    *others, default = fits.values()
    regional = dataclasses.replace(default, curves=None)
    plug_in = dataclasses.replace(regional, parameter_uncertainty=ParameterUncertainty.none(1))
    variants = {
        **dict(zip(fits, others, strict=False)),
        "sinh-arcsinh": dataclasses.replace(plug_in, year_df=np.inf),
        "sinh-arcsinh, stormy years": plug_in,
        "regional tail": regional,
        "**default**": default,
    }
    for name, posterior in variants.items():
        scores.add(f"Wishart, {name}", tj.return_levels(posterior, PERIODS, x).level, test)


def swiss_years(splits: int) -> Table:
    network, scores, random = Network.read("swiss_rain"), Scores(), np.random.default_rng(0)
    for _ in range(splits):
        train, test = network.split(random, 24)
        scores.add_gev(train, test)
        names = ("log", "box-cox", "auto")
        add_wishart(scores, {n: fitted(network.x, train, transform=n) for n in names}, test)
    return Table(
        "Return levels on held-out years: Swiss rain",
        f"{splits} random splits into 24 training and 23 test years, at 79 sites. The score is the "
        "quantile (pinball) score in the data's units, and lower is better. The right rates are "
        "10% and 1%. The regional tail is a sinh-arcsinh with stormy years and the parameters' "
        "own error; the two rows above it leave those out. The default adds the gauges' curves.",
        ["method", *scores.header],
        list(scores.rows()),
    )


def four_networks(quick: bool) -> list[Table]:
    gauged_rows, new_rows = [], []
    for name, (years, sites, splits) in (
        {"swiss_rain": (24, 79, 3)} if quick else NETWORKS
    ).items():
        gauged, new = _held_out(Network.read(name), years, sites, splits)
        gauged_rows += gauged.rows(name, splits)
        new_rows += new.rows(name, splits)
    method = (
        "Each split draws 24 training years (Colorado: 15) and up to 200 sites with at least 8 "
        "values in them, and hides a fifth of those sites. Years with values at under a quarter "
        "of the sites are not used. No method has covariates."
    )
    neighbours = (
        "The same fits, at the hidden sites in the test years. The GEV methods take their "
        "parameters, or their index, from the five nearest gauges."
    )
    header = ["data", "splits", "method", *gauged.header]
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
        train, x = train[:, kept], network.x[kept]
        fits = {n: fitted(x, train, lonlat=network.lonlat, transform=n) for n in ("log", "auto")}
        gauged.add_gev(train, test[:, kept])
        add_wishart(gauged, fits, test[:, kept])

        smoothed = baselines.smoothed_gev(train, points[kept], at=points[hidden])
        nearest = KDTree(points[kept]).query(points[hidden], 5)[1]
        regional = baselines.regional_gev(train).return_level(PERIODS[:, None])[:, nearest]
        ours = tj.return_levels(fits["auto"], PERIODS, network.x[hidden]).level
        new.add("smoothed GEV", smoothed.return_level(PERIODS[:, None]), test[:, hidden])
        new.add("regional GEV", regional.mean(axis=2), test[:, hidden])
        new.add("Wishart, **default**", ours, test[:, hidden])
    return gauged, new


def calibration(quick: bool) -> Table:
    plans = [(15, 0.0, 3)] if quick else [(15, 0.0, 60), (100, 0.0, 60), (15, 0.7, 16)]
    rows = []
    for df, missing, runs in plans:
        found = np.array([_coverage(df, missing, seed) for seed in range(runs)])
        means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / runs**0.5
        cells = [f"{mean:.3g} ± {error:.2g}" for mean, error in zip(means, errors, strict=True)]
        rows.append([df, f"{missing:.0%}", runs, *cells])
    asked = [f"{what}, {at}" for at in ("gauged", "new") for what in ("a year", "100-year level")]
    return Table(
        "Coverage of 90% intervals in simulation",
        "40 years at 50 sites, log-normal under the hierarchy with length-scale 30. The default "
        "model fits every parameter, and is checked on 2,000 more years there and at 20 new sites. "
        "Mean ± standard error.",
        ["true δ", "missing", "runs", *asked, "fitted δ", "fitted length-scale"],
        rows,
    )


def _coverage(df: float, missing: float, seed: int) -> list[float]:
    random = np.random.default_rng(seed)
    x, kernel = random.uniform(0, 100, (70, 2)), tj.kernels.Exponential(30.0)
    truth = tj.WishartField(kernel, df=df, scale=0.3, mean=3.5, transform="log")
    values = truth.simulate(jax.random.key(seed), x, 2040)
    records = np.where(random.random((40, 50)) < missing, np.nan, values[:40, :50])
    posterior, found = fitted(x[:50], records), []
    for later, new in ((values[40:, :50], None), (values[40:, 50:], x[50:])):
        lower, upper = posterior.predict(new).interval(0.9)
        levels, logs = tj.return_levels(posterior, 100, new, level=0.9), np.log(later)
        true_level = np.exp(logs.mean(axis=0) + special.ndtri(0.99) * logs.std(axis=0))
        found.append(np.mean((lower < later) & (later < upper)))
        found.append(np.mean((levels.lower < true_level) & (true_level < levels.upper)))
    return [*found, posterior.parameters["df"], posterior.parameters["length_scale"]]


def reference_cases() -> Iterator[tuple[dict[str, float], tj.MultivariateT]]:
    sites = read_data("swiss_rain/sites.csv")[["x_km", "y_km"]].to_numpy()
    for case in json.loads((SHARED / "reference/scalars.json").read_text())["multivariate_t"]:
        x = sites[: case["sites"]]
        yield case, tj.MultivariateT(case["df"], 0.0, np.exp(-distance.cdist(x, x) / 80))


def joint_probabilities() -> Table:
    rows = []
    for case, law in reference_cases():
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
