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
    first = Table(
        "Coverage of the ellipsoids in simulation (the paper's Table 1)",
        f"Each of {count} simulated networks has 26 × 12 cells and 63 years. It is drawn from the "
        "paper's wave covariance model, with its Wishart degrees of freedom m = 355 and scale c = "
        "49, and is fitted by the paper's recipe. The estimates of m average "
        f"{mean_and_error(wishart_df)}. In each network, {REMOVED} random sites are removed and "
        f"predicted from the rest, {RUNS} times. The table gives the percentage of years that "
        "fall inside the ellipsoid, and ± is the standard error over the networks. The published "
        "figures are for the paper's own data.",
        [
            "nominal level (%)",
            "fitted parameters",
            "fitted, but with the true mean",
            "true parameters",
            "published",
        ],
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
    second = Table(
        "Discrepancy of the return levels in simulation (the paper's Table 2)",
        "The networks and fits are those of the table above. Every MOD is multiplied by 100. As "
        "in the paper, it is taken on the years that were fitted, except in the last column. Even "
        "the true return levels would have some MOD by chance, and whole numbers of years set a "
        "least possible value.",
        [
            "return period (years)",
            "MOD",
            "MOD by chance alone",
            "MOD ÷ chance",
            "least possible MOD",
            "published MOD",
            "MOD on 63 new years",
        ],
        rows,
    )
    return [first, second]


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
            "Coverage of the ellipsoids on Swiss rainfall",
            "The data are the highest daily rainfall of 47 summers at 79 gauges. The recipe is "
            "the paper's, with an exponential variogram model, and the default is "
            "`tj.fit(tj.WishartField(), ...)`. For the held-out years, the model is fitted to 24 "
            f"random years and checked on the others, {splits} times. The table gives the "
            f"percentage of years that fall inside the ellipsoid for {REMOVED} removed gauges.",
            [
                "fit",
                "years checked",
                *(f"inside the {100 * level:g}% ellipsoid" for level in ELLIPSOID_LEVELS),
            ],
            coverage_rows,
        ),
        Table(
            "Discrepancy of the return levels on Swiss rainfall",
            "The data and fits are those of the table above. Every MOD is multiplied by 100, and "
            "is taken on the years that were fitted. The last two columns give the percentage of "
            "values above the return level, which should be 100 divided by the return period.",
            [
                "fit",
                "return period (years)",
                "MOD",
                "MOD by chance alone",
                "least possible MOD",
                "exceeded in fitted years (%)",
                "exceeded in held-out years (%)",
            ],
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
        "How often two Swiss gauges exceed together",
        f"The table gives the probability that a gauge passes its {recipe.period:g}-year level in "
        "a summer when another gauge does, by the distance between them. The closer a column is "
        "to the data, the better. The last three are classical distributions for the extremes at "
        "two sites, each matched to the rank correlation of the data.",
        ["distance (km)", *curves],
        np.column_stack([recipe.distance, *curves.values()])[1::2].tolist(),
    )
