"""The 2003 paper's tables, on simulations of its setting and on Swiss rainfall."""

from dataclasses import replace

import numpy as np
from scipy import stats

import tfield_jax as tj
from bench.harness import Table, read_data
from tfield_jax.analysis.replicates import published
from tfield_jax.analysis.replicates.fitted_years import ELLIPSOID_LEVELS, PERIODS, FittedYears
from tfield_jax.analysis.replicates.records import Discrepancy
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.ellipsoids import Anomalies
from tfield_jax.models.wishart.holdout import anomalies_of

REMOVED, RUNS = 30, 100


def run(quick: bool) -> list[Table]:
    return [*simulated(3 if quick else 100), *swiss(2 if quick else 10)]


def refitted(seed: int) -> WishartPosterior:
    maxima = published.simulate_maxima(seed)
    return tj.fit(tj.WishartField("wave"), published.cells(), maxima, method="em").posterior


def with_true_parameters(posterior: WishartPosterior) -> Anomalies:
    values = np.log(posterior.values) - published.mean_surface()
    (years, sites), psi = values.shape, published.WISHART_SCALE * published.shape_matrix()
    return Anomalies(
        values, psi, published.WISHART_DF - sites + 1, np.ones(years), np.arange(sites)
    )


def mean_and_error(samples: list[float]) -> str:
    error = stats.sem(samples)
    digits = max(0, -int(np.floor(np.log10(error)))) if error else 2
    return f"{np.mean(samples):.{digits}f} ± {error:.{digits}f}"


def simulated(count: int) -> list[Table]:
    coverage = {level: ([], [], []) for level in ELLIPSOID_LEVELS}
    fitted, fresh, wishart_df = [], [], []
    for seed in range(count):
        posterior = refitted(seed)
        estimated = anomalies_of(posterior, posterior.network)
        true = with_true_parameters(posterior)
        for index, anomalies in enumerate(
            [estimated, replace(estimated, values=true.values), true]
        ):
            removals = anomalies.removals(REMOVED, RUNS, seed)
            for level, shares in coverage.items():
                shares[index].append(100 * removals.coverage(level).mean())
        # The same seed gives the same Σ and the same first years, so the rest are unseen.
        years = published.simulate_maxima(seed, 2 * published.YEARS)
        levels = {period: posterior.predict().quantile(1 - 1 / period) for period in PERIODS}
        for results, values in zip((fitted, fresh), np.split(years, 2), strict=True):
            results.append({T: Discrepancy.of(values, levels[T], T) for T in PERIODS})
        wishart_df.append(posterior.parameters["wishart_df"])
    setting = (
        f"Simulated data: {count} networks of 26 × 12 cells and 63 years, drawn from the paper's "
        "wave model with m = 355 and c = 49, each refitted by its recipe."
    )
    first = Table(
        "The paper's Table 1 in simulation",
        f"{setting} The estimates of m average {mean_and_error(wishart_df)}. Ellipsoids are for "
        f"{REMOVED} sites, {RUNS} runs a network; ± is one standard error over networks. "
        "The published figures are for the paper's own data.",
        ["level (%)", "refitted", "refitted, but the true mean", "true parameters", "published"],
        [
            [f"{100 * level:g}", *map(mean_and_error, shares), published.COVERAGE[level][0]]
            for level, shares in coverage.items()
        ],
    )
    rows = []
    for period in PERIODS:
        ours, unseen = ([100 * each[period].observed for each in part] for part in (fitted, fresh))
        noise, smallest = 100 * fitted[0][period].noise, 100 * fitted[0][period].smallest
        paper = published.DISCREPANCY[period][0]
        ratio = np.mean(ours) / noise
        rows.append([period, mean_and_error(ours), noise, ratio, f"{smallest:.2f}", paper])
        rows[-1].append(mean_and_error(unseen))
    header = ["T", "100·MOD", "binomial noise", "ratio", "smallest", "published", "on 63 new years"]
    method = f"{setting} As in the paper, MOD is taken on the fitted years; the last column is not."
    return [first, Table("The paper's Table 2 in simulation", method, header, rows)]


def swiss(splits: int) -> list[Table]:
    sites = read_data("swiss_rain/sites.csv", index_col="site")[["x_km", "y_km"]]
    maxima = read_data("swiss_rain/maxima.csv").pivot(index="year", columns="site", values="value")
    methods = {"recipe": "em", "default": "gradient"}
    fitted: dict[str, FittedYears] = {}
    held_out = {name: [] for name in methods}
    for name, method in methods.items():
        posterior = tj.fit(tj.WishartField(), sites, maxima, method=method).posterior
        fitted[name] = tj.analysis.check_fitted_years(posterior, removed=REMOVED)
        for split in range(splits):
            order = np.random.default_rng(split).permutation(len(maxima))
            train, test = maxima.iloc[order[:24]], maxima.iloc[order[24:]]
            posterior = tj.fit(tj.WishartField(), sites, train, method=method).posterior
            checks = tj.analysis.check_held_out_years(posterior, sites, test, removed=REMOVED)
            held_out[name].append(checks)
    setting = (
        "79 gauges and 47 summers. Recipe: the paper's, with an exponential variogram. Default: "
        f"`tj.fit(WishartField(), ...)`. Held-out: {splits} random splits, refitted to 24 years."
    )
    coverage_rows, discrepancy_rows = [], []
    for name, checks in fitted.items():
        own = [100 * checks.removals.coverage(level).mean() for level in ELLIPSOID_LEVELS]
        others = np.mean([list(each.ellipsoids.values()) for each in held_out[name]], axis=0)
        coverage_rows += [[name, "fitted", *own], [name, "held-out", *(100 * others)]]
        for period, own in checks.discrepancy["exact t"].items():
            unseen = np.mean(
                [each.discrepancy["this model"][period].exceeded for each in held_out[name]]
            )
            shares = own.observed, own.noise, own.smallest, own.exceeded, unseen
            discrepancy_rows.append([name, f"{period:g}", *(100 * share for share in shares)])
    return [
        Table(
            "The paper's Table 1 on Swiss rainfall",
            f"{setting} Coverage in percent of ellipsoids for {REMOVED} removed sites.",
            ["fit", "years", *(f"{100 * level:g}%" for level in ELLIPSOID_LEVELS)],
            coverage_rows,
        ),
        Table(
            "The paper's Table 2 on Swiss rainfall",
            setting,
            ["fit", "T", "100·MOD", "binomial noise", "smallest", "exceeded (%)", "held-out (%)"],
            discrepancy_rows,
        ),
        swiss_pairs(fitted),
    ]


def swiss_pairs(fitted: dict[str, FittedYears]) -> Table:
    recipe, default = fitted["recipe"].pairs[-1], fitted["default"].pairs[-1]
    laws = {name: curve for name, curve in recipe.curves.items() if name not in ("data", "model")}
    curves = {"data": recipe.curves["data"], "recipe": recipe.curves["model"]}
    curves |= {"default": default.curves["model"], **laws}
    return Table(
        "Joint exceedance on Swiss rainfall",
        f"The chance that a gauge passes its {recipe.period:g}-year level in a summer when another "
        "does. Each classical law is matched to the data's rank correlation.",
        ["km", *curves],
        np.column_stack([recipe.distance, *curves.values()])[1::2].tolist(),
    )
