"""Gauges' own frequency curves: rivers, one gauge alone, censored values and unlike sites."""

import itertools
import warnings

import numpy as np
from scipy import special, stats
from scipy.spatial import distance

import tfield_jax as tj
from bench.harness import Table
from bench.maxima import DEFAULT, Network, Scores, fitted
from tfield_jax.core.errors import collecting_notes
from tfield_jax.core.screening import warn_of_wild_values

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
            wild_values(5 if quick else 300),
        ]


def rivers(splits: int) -> Table:
    network, rows = Network.read("feh_floods"), []
    for years in (18, 24):
        scores, random = Scores(RIVER_PERIODS), np.random.default_rng(0)
        for _ in range(splits):
            train, test = network.split(random, years)
            kept = np.sum(~np.isnan(train), axis=0) >= 5
            scores.add_gev(train[:, kept], test[:, kept])
            scores.add_fits(network.x[kept], train[:, kept], test[:, kept], {DEFAULT: "auto"})
        rows += scores.rows(years)
    return Table(
        "English rivers, in years that were not fitted",
        "The 35 years of flood peaks at 46 gauges in south-east England (`feh_floods`) are "
        f"split at random {splits} times, into years to fit and years to test. A gauge needs 5 "
        "values in the fitted years. The loss is the pinball loss in m³/s, so the largest "
        "rivers weigh most. In brackets is how much greater it is than the default's, with the "
        "standard error over the splits. The levels should be exceeded in 10% and 2% of the "
        "years.",
        ["years fitted", "method", *scores.header],
        rows,
    )


def one_zero() -> Table:
    network = Network.read("feh_floods")
    records = network.values, np.where(network.values == 0, np.nan, network.values)
    kept, left_out = (tj.return_levels(fitted(network.x, v), 100).level for v in records)
    change, dry = np.abs(kept / left_out - 1), (network.values == 0).any(axis=0)
    return Table(
        "One dry year among the English rivers",
        "One of the peaks is a true zero, which should matter little to the other gauges. The "
        "table shows how far the 100-year levels move when that zero is replaced by a missing "
        "value.",
        ["at its own gauge", "at the other gauges, at most", "at the other gauges, median"],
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
        f"From each GEV, {runs} records of 30 years are drawn and fitted one at a time. A "
        "greater shape is a heavier tail. A ratio of location to scale of 2.5 is typical of "
        "floods, and 50 of sea levels. Each cell gives how often the 90% interval holds the "
        "true 100-year level. In brackets is the true chance that a year exceeds the estimated "
        "100-year level, which should be 1%.",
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
        "Dry years and historical floods at one gauge",
        f"Each kind of record is drawn {runs} times from a GEV of shape 0.1. The table gives how "
        "often the 90% interval holds the true 100-year level, and the median ratio of that "
        "interval's ends, which is smaller when the record says more.",
        ["record", "interval holds the truth", "upper end / lower end"],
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
            scores.add_gev(train, test)
            posterior = scores.add_fits(x[:40], train, test, {DEFAULT: "auto"})
            found = [tj.return_levels(posterior, 100, new, level=0.9) for new in (None, x[40:])]
            pairs = zip(found, np.split(law.isf(0.01), [40]), strict=True)
            held.append([np.mean((f.lower < truth) & (truth < f.upper)) for f, truth in pairs])
        gauged, ungauged = np.mean(held, axis=0)
        coverage = ["", "", f"{gauged:.1%} ({ungauged:.1%} ungauged)"]
        rows += [[*row, cell] for row, cell in zip(scores.rows(name), coverage, strict=True)]
    return Table(
        "Simulated networks whose gauges differ",
        f"Each of {runs} networks has 25 years at 40 gauges, and is tested on 1,000 further "
        "years. Wind gusts follow GEVs of shape −0.15, which have an upper bound, and floods "
        "follow GEVs of shape 0.1. Where the gauges are unlike, their scales vary by 30% and "
        "their shapes by 0.08 (0.12 for floods), with no pattern in space. The last column "
        "gives how often the 90% interval holds the true 100-year level, at the gauges and at "
        "10 ungauged sites.",
        ["network", "method", *scores.header, "interval holds the truth"],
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
        "Finding a gauge that does not fit the regional curve",
        f"Each of {runs} networks has 50 years of GEV values at 20 gauges. In the first two rows "
        "all the gauges have one shape, and none should be named. In the others the last gauge "
        "has a tail of its own, and the fit should name it in a note.",
        ["shape at 19 gauges", "shape at the last", "the last is named", "any other is named"],
        rows,
    )


def _screening_says(values: np.ndarray) -> tuple[str, str]:
    """The warnings and the notes, which name each value by its year and site."""
    with warnings.catch_warnings(record=True) as warned, collecting_notes() as notes:
        warnings.simplefilter("always")
        warn_of_wild_values("values", values, lambda year, site: f"({year}, {site})", minima=False)
    return " ".join(str(each.message) for each in warned), " ".join(notes)


def wild_values(runs: int) -> Table:
    random, rows = np.random.default_rng(0), []
    for gauges, shape, years in itertools.product((1, 30), SHAPES, (10, 30)):
        law, found = stats.genextreme(-shape, 3.3), []
        for _ in range(runs):
            values = law.ppf(_chances(random, random.uniform(0, 100, (gauges, 2)), years)).clip(0)
            clean = _screening_says(values)[0]
            values[0, 0] *= 10
            warned, noted = _screening_says(values)
            found.append([bool(clean), "(0, 0)" in warned, "(0, 0)" in warned + noted])
        rows.append([gauges, shape, years, *(f"{share:.1%}" for share in np.mean(found, axis=0))])
    return Table(
        "Telling a slipped decimal point from a great flood",
        f"Each row draws {runs} networks of GEV floods, whose location is 3.3 times their scale. "
        "A clean network should draw no warning. One value is then multiplied by ten, and "
        "should be named. Under a heavy tail such a value is often no greater than a real "
        "flood, and no rule can find it.",
        [
            "gauges",
            "shape",
            "years",
            "a clean network is warned of",
            "the slip is warned of",
            "the slip is named in a warning or a note",
        ],
        rows,
    )
