"""The Wishart model's accuracy: calibration, joint events, and held-out return levels."""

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

PERIODS = np.array([10, 100])
DEFAULT = "**tfield-jax, default**"
TRANSFORMS = {'tfield-jax, `transform="log"`': "log", DEFAULT: "auto"}
TITLES = {
    "swiss_rain": "Swiss rain",
    "colorado_rain": "Colorado rain",
    "ushcn_tmax": "US heat",
    "canada_idf": "Canadian rain",
}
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
    """Pinball losses and exceedance rates by method, averaged over splits."""

    def __init__(self, periods: np.ndarray = PERIODS) -> None:
        self.periods = periods
        self.header = [f"{T}-year level: {what}" for what in ("loss", "exceeded") for T in periods]
        self._found: dict[str, list[np.ndarray]] = defaultdict(list)

    def add(self, method: str, levels: np.ndarray, test: np.ndarray) -> None:
        years, sites = np.nonzero(~np.isnan(test))
        seen, levels = test[years, sites], levels[:, sites]
        score = pinball(levels, seen, 1 - 1 / self.periods[:, None])
        self._found[method].append(np.concatenate([score, seen > levels]).mean(axis=1))

    def add_gev(self, train: np.ndarray, test: np.ndarray) -> None:
        peers = {"at-site GEV": baselines.site_gev, "index-flood GEV": baselines.regional_gev}
        for name, fit in peers.items():
            self.add(name, fit(train).return_level(self.periods[:, None]), test)

    def add_fits(
        self,
        x: np.ndarray,
        train: np.ndarray,
        test: np.ndarray,
        transforms: dict[str, str],
        lonlat: bool = False,
    ) -> WishartPosterior:
        """Score a fit with each of the named transforms, and return the last."""
        for name, transform in transforms.items():
            posterior = fitted(x, train, transform=transform, lonlat=lonlat)
            self.add(name, tj.return_levels(posterior, self.periods).level, test)
        return posterior

    def rows(self, *labels: object) -> Iterator[list[object]]:
        """Each loss is followed by its excess over the default's, with the standard error."""
        default = np.array(self._found[DEFAULT])[:, :2]
        for method, found in self._found.items():
            means = np.mean(found, axis=0)
            excess = 100 * (np.array(found)[:, :2] - default) / default.mean(axis=0)
            errors = excess.std(axis=0, ddof=1) / len(excess) ** 0.5
            losses = [
                f"{loss:.3f}" + f" ({more:+.1f} ± {error:.1f}%)" * (method != DEFAULT)
                for loss, more, error in zip(means[:2], excess.mean(axis=0), errors, strict=True)
            ]
            yield [*labels, method, *losses, *(f"{rate:.2%}" for rate in means[2:])]


def fitted(x: np.ndarray, values: np.ndarray, **options: object) -> WishartPosterior:
    return tj.fit(tj.WishartField(**options), x, values, standard_errors=False).posterior


def swiss_years(splits: int) -> Table:
    network, scores, random = Network.read("swiss_rain"), Scores(), np.random.default_rng(0)
    for _ in range(splits):
        train, test = network.split(random, 24)
        scores.add_gev(train, test)
        transforms = {'tfield-jax, `transform="box-cox"`': "box-cox", **TRANSFORMS}
        scores.add_fits(network.x, train, test, transforms)
    return Table(
        "Swiss rain, in years that were not fitted",
        f"The 47 years at 79 gauges are split at random {splits} times, into 24 years to fit and "
        "23 to test. The peers are a GEV fitted to each gauge by L-moments, and the index-flood "
        "method. The loss is the pinball loss in mm. In brackets is how much greater it is than "
        "the default's, with the standard error over the splits. The levels should be exceeded "
        "in 10% and 1% of the years.",
        ["method", *scores.header],
        list(scores.rows()),
    )


def four_networks(quick: bool) -> list[Table]:
    gauged_rows, new_rows = [], []
    plans = {"colorado_rain": (15, 30, 2)} if quick else NETWORKS
    for name, (years, sites, splits) in plans.items():
        gauged, new = _held_out(Network.read(name), years, sites, splits)
        if name != "swiss_rain":  # which has its own table
            gauged_rows += gauged.rows(TITLES[name], splits)
        new_rows += new.rows(TITLES[name], splits)
    method = (
        "Each split fits 24 random years (15 in Colorado) and tests on the others. It draws up "
        "to 200 gauges that have at least 8 values in the fitted years, and hides a fifth of "
        "them for the next table. Years with values at under a quarter of the gauges are not "
        "used, and no method has covariates. Losses are in the units of each network's data."
    )
    neighbours = (
        "The hidden gauges stand for ungauged sites, and are tested in the years that were not "
        "fitted. The Swiss network is split in the same way as the other three. The GEV methods "
        "take their parameters, or their index flood, from the five nearest gauges."
    )
    header = ["network", "splits", "method", *gauged.header]
    return [
        Table("Three more networks, in years that were not fitted", method, header, gauged_rows),
        Table("Ungauged sites", neighbours, header, new_rows),
    ]


def _held_out(network: Network, years: int, sites: int, splits: int) -> tuple[Scores, Scores]:
    gauged, new, random = Scores(), Scores(), np.random.default_rng(1)
    points = Frame.around(network.x, lonlat=network.lonlat).embed(network.x)
    for _ in range(splits):
        train, test = network.split(random, years)
        usable = random.permutation(np.flatnonzero(np.sum(~np.isnan(train), axis=0) >= 8))[:sites]
        hidden, kept = np.split(usable, [len(usable) // 5])
        train, x = train[:, kept], network.x[kept]
        gauged.add_gev(train, test[:, kept])
        posterior = gauged.add_fits(x, train, test[:, kept], TRANSFORMS, network.lonlat)

        smoothed = baselines.smoothed_gev(train, points[kept], at=points[hidden])
        nearest = KDTree(points[kept]).query(points[hidden], 5)[1]
        regional = baselines.regional_gev(train).return_level(PERIODS[:, None])[:, nearest]
        ours = tj.return_levels(posterior, PERIODS, network.x[hidden]).level
        new.add("at-site GEV, averaged", smoothed.return_level(PERIODS[:, None]), test[:, hidden])
        new.add("index-flood GEV", regional.mean(axis=2), test[:, hidden])
        new.add(DEFAULT, ours, test[:, hidden])
    return gauged, new


def calibration(quick: bool) -> Table:
    plans = [(15, 0.0, 3)] if quick else [(15, 0.0, 60), (100, 0.0, 60), (15, 0.7, 60)]
    rows = []
    for df, missing, runs in plans:
        found = np.array([_coverage(df, missing, seed) for seed in range(runs)])
        means, errors = found.mean(axis=0), found.std(axis=0, ddof=1) / runs**0.5
        cells = [f"{mean:.3g} ± {error:.2g}" for mean, error in zip(means, errors, strict=True)]
        rows.append([df, f"{missing:.0%}", runs, *cells])
    asked = [
        f"{what}, {at}" for at in ("gauged", "ungauged") for what in ("a year", "100-year level")
    ]
    return Table(
        "How often 90% intervals hold the truth, in simulation",
        "Each network has 40 years at 50 gauges, drawn from the model itself with log-normal "
        "values and a length-scale of 30. A smaller `df` makes the gauges less alike. The "
        "default fit is checked at the gauges and at 20 ungauged sites: its interval for a "
        "year's maximum against 2,000 further years, and its interval for the 100-year level "
        "against the true level. Each cell is a mean over the networks, with its standard "
        "error, and the shares should be 0.9.",
        ["true `df`", "values missing", "networks", *asked, "fitted `df`", "fitted length-scale"],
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
        "The chance that many sites exceed in one year, beside R's mvtnorm",
        "Values at some of the Swiss gauges follow a standard multivariate t distribution. The "
        "table gives the chance that all of them, or any of them, exceed a threshold, computed "
        "with `tolerance=0.001`. Both programs use random numbers, so a difference of up to "
        "about two standard errors is expected.",
        [
            "sites",
            "df",
            "threshold",
            "sites that exceed",
            "tfield-jax",
            "mvtnorm",
            "difference in standard errors",
        ],
        rows,
    )
