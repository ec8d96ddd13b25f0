"""Gauges' own frequency curves: rivers, one gauge alone, censored values and unlike sites."""

import dataclasses
import warnings

import numpy as np
from scipy import special, stats
from scipy.spatial import distance

import tfield_jax as tj
from bench.harness import Table
from bench.maxima import Network, Scores, fitted

RIVER_PERIODS = np.array([10, 50])
SHAPES = (-0.1, 0.1, 0.3)


def run(quick: bool) -> list[Table]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tj.TFieldWarning)
        return [
            rivers(2 if quick else 20),
            one_zero(),
            one_gauge(10 if quick else 300),
            censored_records(10 if quick else 150),
            unlike_sites(2 if quick else 20),
            misfits(4 if quick else 60),
        ]


def rivers(splits: int) -> Table:
    network, rows = Network.read("feh_floods"), []
    for years in (18, 24):
        scores, random = Scores(RIVER_PERIODS), np.random.default_rng(0)
        for _ in range(splits):
            train, test = network.split(random, years)
            kept = np.sum(~np.isnan(train), axis=0) >= 5
            scores.add_gev(train[:, kept], test[:, kept])
            posterior = fitted(network.x[kept], train[:, kept])
            for name, curves in (("regional tail", None), ("**default**", posterior.curves)):
                levels = tj.return_levels(
                    dataclasses.replace(posterior, curves=curves), scores.periods
                )
                scores.add(f"Wishart, {name}", levels.level, test[:, kept])
        rows += scores.rows(years)
    return Table(
        "Return levels on held-out years: English rivers",
        f"{splits} random splits of the 35 years of `feh_floods`, with its zero, at those of the "
        "46 gauges with 5 training years. The score is the quantile (pinball) score in m³/s, and "
        "lower is better. The right rates are 10% and 2%. Regional GEV is the index-flood method.",
        ["training years", "method", *scores.header],
        rows,
    )


def one_zero() -> Table:
    network = Network.read("feh_floods")
    records = network.values, np.where(network.values == 0, np.nan, network.values)
    kept, left_out = (tj.return_levels(fitted(network.x, v), 100).level for v in records)
    change, dry = np.abs(kept / left_out - 1), (network.values == 0).any(axis=0)
    return Table(
        "One zero among the English rivers",
        "How far the 100-year levels move when the zero is marked as a gap.",
        ["its own gauge", "the others, at most", "the others, median"],
        [[f"{each:.2%}" for each in (change[dry][0], change[~dry].max(), np.median(change[~dry]))]],
    )


def _alone(values: np.ndarray, truth: float, **marks: np.ndarray) -> list[float]:
    """Whether the 90% interval holds the true 100-year level, its ends' ratio, and the level."""
    posterior = tj.fit(tj.WishartField(), None, values, standard_errors=False, **marks).posterior
    found = tj.return_levels(posterior, 100, level=0.9)
    lower, upper = found.lower[0], found.upper[0]
    return [lower < truth < upper, upper / lower, found.level[0]]


def one_gauge(runs: int) -> Table:
    random, rows = np.random.default_rng(0), []
    for ratio in (2.5, 6, 50):
        cells = []
        for shape in SHAPES:
            law = stats.genextreme(-shape, ratio)
            found = np.array([_alone(law.rvs(30, random), law.isf(0.01)) for _ in range(runs)])
            cells.append(f"{found[:, 0].mean():.1%} ({law.sf(found[:, 2]).mean():.2%})")
        rows.append([ratio, *cells])
    return Table(
        "One gauge alone",
        f"{runs} records of 30 years from each GEV. Each cell gives how often the 90% interval "
        "holds the true 100-year level, and in brackets the chance that a year passes `level`.",
        ["location / scale", *(f"shape {shape}" for shape in SHAPES)],
        rows,
    )


def censored_records(runs: int) -> Table:
    law, random, found = stats.genextreme(-0.1, 3.3), np.random.default_rng(0), []
    truth, threshold, old = law.isf(0.01), law.isf(0.04), np.arange(130) < 100
    for _ in range(runs):
        years = law.rvs(130, random)
        gauged, below = years[~old], old & (years < threshold)
        found.append(
            [
                _alone(gauged, truth),
                _alone(np.where(gauged < law.ppf(0.2), 0, gauged), truth),
                _alone(np.where(below, threshold, years), truth, censored=below),
                _alone(
                    np.where(old, threshold, years), truth, censored=below, exceeded=old & ~below
                ),
            ]
        )
    names = [
        "30 gauged years",
        "the same, with a fifth of the years dry",
        "with 100 historical years, whose floods above the 25-year level are known",
        "with 100 historical years, whose floods are known only to have passed it",
    ]
    return Table(
        "Censored values at one gauge",
        f"{runs} records from a GEV of shape 0.1, and 90% intervals of the 100-year level.",
        ["record", "coverage", "median of upper / lower"],
        [
            [name, f"{each[:, 0].mean():.1%}", float(np.median(each[:, 1]))]
            for name, each in zip(names, np.swapaxes(found, 0, 1), strict=True)
        ],
    )


def _chances(random: np.random.Generator, x: np.ndarray, years: int) -> np.ndarray:
    """Uniform numbers that vary together between sites, as one year's storms make them."""
    correlation = 0.7 * np.exp(-distance.cdist(x, x) / 40) + 0.3 * np.eye(len(x))
    return special.ndtr(random.normal(size=(years, len(x))) @ np.linalg.cholesky(correlation).T)


def unlike_sites(runs: int) -> Table:
    plans = {
        "gusts, alike": (8.0, 0.0, -0.15, 0.0),
        "gusts, unlike": (8.0, 0.3, -0.15, 0.08),
        "floods, unlike": (3.3, 0.3, 0.1, 0.12),
    }
    rows = []
    for name, (ratio, spreads, shape, shapes) in plans.items():
        random, scores, held = np.random.default_rng(0), Scores(), []
        for _ in range(runs):
            x, (size, spread, tail) = random.uniform(0, 100, (50, 2)), random.normal(size=(3, 50))
            loc = 25 * np.exp(0.15 * size)
            law = stats.genextreme(
                -shape - shapes * tail, loc, loc / ratio * np.exp(spreads * spread)
            )
            train, test = np.split(law.ppf(_chances(random, x, 1025)).clip(0)[:, :40], [25])
            posterior = fitted(x[:40], train)
            scores.add_gev(train, test)
            regional = dataclasses.replace(posterior, curves=None)
            found = [tj.return_levels(p, scores.periods, level=0.9) for p in (regional, posterior)]
            for method, levels in zip(("regional tail", "**default**"), found, strict=True):
                scores.add(f"Wishart, {method}", levels.level, test)
            found.append(tj.return_levels(posterior, scores.periods, x[40:], level=0.9))
            truths = np.split(law.isf(0.01), [40])
            pairs = zip(found, (truths[0], *truths), strict=True)
            held.append([np.mean((f.lower[1] < t) & (t < f.upper[1])) for f, t in pairs])
        regional_held, own, ungauged = np.mean(held, axis=0)
        coverage = ["", "", f"{regional_held:.1%}", f"{own:.1%} ({ungauged:.1%} ungauged)"]
        rows += [[*row, cell] for row, cell in zip(scores.rows(name), coverage, strict=True)]
    return Table(
        "Simulated networks of unlike sites",
        f"{runs} networks of 40 gauges with 25 years, scored on 1,000 more. Gusts are GEVs of "
        "shape −0.15, with bounded tails, and floods of shape 0.1. Where sites are unlike, "
        "scales vary by 30% and their shapes by 0.08 (floods: 0.12), with no pattern in space. The "
        "last column is the coverage of 90% intervals of the 100-year level.",
        ["network", "method", *scores.header, "coverage"],
        rows,
    )


def misfits(runs: int) -> Table:
    random, rows = np.random.default_rng(0), []
    for regional, odd in ((0.0, 0.0), (0.3, 0.3), (0.0, 0.5), (0.2, -0.4)):
        named = []
        for _ in range(runs):
            x, shapes = random.uniform(0, 100, (20, 2)), np.append(odd, np.full(19, regional))
            notes = fitted(x, stats.genextreme(-shapes, 5.0).ppf(_chances(random, x, 50))).notes
            lists = [
                note.split("site ")[1].split(", where")[0] for note in notes if "not fit" in note
            ]
            sites = {site for each in lists for site in each.split(", ")}
            named.append(["0" in sites, bool(sites - {"0"})])
        rows.append([regional, odd, *(f"{share:.0%}" for share in np.mean(named, axis=0))])
    return Table(
        "Naming a gauge that misfits the regional tail",
        f"{runs} networks of 20 gauges with 50 years of GEVs, of which one may have its own shape.",
        ["regional shape", "that gauge's", "it is named", "any other is named"],
        rows,
    )
