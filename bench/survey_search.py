"""Whether a `KnotField`'s default fit finds the highest peak of its likelihood."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

import tfield_jax as tj
from bench.harness import Table, read_data

ROWS, SUBSETS, STARTS = 400, 5, 20
BIOMASS = "lognormal", "gamma", "binomial", "delta-lognormal", "delta-gamma", "tweedie"


class Survey(NamedTuple):
    file: str
    value: str
    effort: str | None
    families: tuple[str, ...]


SURVEYS = {
    "dogfish": Survey("dogfish/dogfish.csv", "catch_weight", "area_swept", BIOMASS),
    "pcod": Survey("pcod/pcod.csv", "density", None, BIOMASS),
    "yelloweye": Survey(
        "yelloweye/yelloweye.csv",
        "catch_count",
        "hook_count",
        ("poisson", "negative-binomial", "binomial"),
    ),
}


def run(quick: bool) -> Iterator[Table]:
    warnings.simplefilter("ignore", tj.TFieldWarning)
    cases = [(name, family) for name, survey in SURVEYS.items() for family in survey.families]
    subsets, starts, rows = (1, 3, []) if quick else (SUBSETS, STARTS, [])
    for name, family in cases[: 1 if quick else None]:
        gaps, converged = np.transpose([shortfall(name, family, k, starts) for k in range(subsets)])
        rows.append([name, family, f"{converged.sum():.0f} of {subsets}", f"{gaps.max():.2f}"])
    yield Table(
        "The default fit beside the best of many searches",
        f"Each row sums up {subsets} random subsets of {ROWS} tows from a real survey. The model "
        "has a level for each year, a quadratic in log depth, and the log of any effort as an "
        "offset. Each subset is fitted once with the default options, and again as the best of "
        f"{starts} whole searches, which start from points spread over the plausible values. Both "
        "fits keep heavy tails only if those lower AIC. The shortfall is the amount by which the "
        "default's log likelihood lies below the other's. The gamma and lognormal families use "
        "only the tows with a catch, and the binomial family uses whether there was one.",
        ["survey", "family", "converged", "largest shortfall"],
        rows,
    )


def shortfall(
    name: str, family: str, seed: int, starts: int, rows: int = ROWS, **options: object
) -> tuple[float, bool]:
    survey = SURVEYS[name]
    tows = read_data(survey.file)
    if family in ("gamma", "lognormal"):
        tows = tows[tows[survey.value] > 0]
    tows = tows.sample(min(rows, len(tows)), random_state=seed)
    tows = tows.assign(deep=np.log(tows.depth / 150))
    y = tows[survey.value] > 0 if family == "binomial" else tows[survey.value]
    offset = np.log(tows[survey.effort]) if survey.effort and family != "binomial" else None
    settings: dict = {"formula": "0 + C(year) + deep + I(deep**2)"} | options
    model = tj.KnotField(family=family, **settings)
    data = tows[["X", "Y"]], y, tows.year
    given = {"covariates": tows, "offset": offset, "standard_errors": False}
    default = tj.fit(model, *data, **given)
    best = tj.fit(model, *data, **given, starts=starts, restarts=starts - 1, tolerance=1e-3)
    return max(best.log_marginal_likelihood - default.log_marginal_likelihood, 0), default.converged
