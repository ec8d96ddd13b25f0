"""Indices of abundance from biomass with zeros: a real survey, and simulated ones."""

import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import tfield_jax as tj
from bench.harness import ROOT, Table, data_path, read_data, timed
from tfield_jax.fitting.result import FitResult

FAMILIES = "delta-lognormal", "delta-gamma", "tweedie"
GAM_SCORE = -3.976
PUBLISHED_SHAPE = 17.2, 19.4, 10.3, 25.2, 7.4, 5.3, 4.9, 6.9, 1.2, 2.8
DEPTH, BY_YEAR = "s(depth)", "0 + C(year) + s(depth)"
YEARS, TOWS, SIDE = 10, 60, 25


def run(quick: bool) -> Iterator[Table]:
    warnings.simplefilter("ignore", tj.TFieldWarning)
    yield dogfish(FAMILIES[: 1 if quick else None])
    yield coverage(2 if quick else 20)
    yield lasting_pattern(2 if quick else 12)


def dogfish(families: tuple[str, ...]) -> Table:
    tows, grid = read_data("dogfish/dogfish.csv"), read_data("dogfish/grid.csv")
    test, rows = tows[::4], []
    for family in families:
        model = tj.KnotField(family=family, persistent=True, formula="0 + C(year) + s(log(depth))")
        whole, part = (
            tj.fit(
                model,
                *(each[["X", "Y"]], each.catch_weight, each.year),
                covariates=each,
                offset=np.log(each.area_swept),
                standard_errors=False,
            ).posterior
            for each in (tows, tows.drop(test.index))
        )
        score = part.predict(test, offset=np.log(test.area_swept)).log_prob(test.catch_weight)
        index = tj.analysis.area_totals(whole, grid, areas=4)
        likeness = np.corrcoef(np.log(index.median), np.log(PUBLISHED_SHAPE))[0, 1]
        rows.append([family, f"{score.mean():.3f}", f"{likeness:.3f}", float(np.median(index.cv))])
    return Table(
        "Predictions and the index on a real survey of spiny dogfish",
        "The data are ten trawl surveys off Vancouver Island. Each model has a level for each "
        "year, a smooth of log depth, a spatial field that all years share, and a further field "
        "for each year. To score its predictions, it is fitted without every fourth tow. On "
        f"those tows, a delta-lognormal GAM from mgcv has a mean log density of {GAM_SCORE}. The "
        "index comes from a second fit, to all the tows, and its log is correlated with the year "
        "effects in sdmTMB's article on Poisson-link models. The command `tfield run "
        "configs/dogfish.toml` fits the first model and gives its intervals and index. With "
        f"nothing compiled beforehand, it takes {_job_seconds():.0f} s.",
        ["family", "held-out log density a tow", "correlation of log index", "median CV"],
        rows,
    )


def _job_seconds() -> float:
    job = (ROOT / "configs" / "dogfish.toml").read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder:
        with open(f"{folder}/job.toml", "w", encoding="utf-8") as file:
            file.write(job.replace("../../shared/data/dogfish", str(data_path("dogfish"))))
        command = [sys.executable, "-m", "tfield_jax", "run", file.name]
        cold = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
        return timed(
            lambda: subprocess.run(command, env=cold, capture_output=True, check=True).returncode
        )[0]


class Sea:
    """A square of cells with exact Matérn 5/2 fields, which owe nothing to knots."""

    def __init__(self, seed: int, years: int = YEARS, swing: float = 0.4) -> None:
        """`swing` is the sd of each year's own level."""
        self.random, self.years, self.swing = np.random.default_rng(seed), years, swing
        x, y = (np.mgrid[0:SIDE, 0:SIDE].reshape(2, -1) + 0.5) * 100 / SIDE
        self.cells = pd.DataFrame({"x": x, "y": y, "depth": 50 + 2 * x + 30 * np.sin(y / 15)})

    def fields(self, length: float, count: int) -> np.ndarray:
        r = np.sqrt(5) * cdist(*[self.cells[["x", "y"]]] * 2) / length
        root = np.linalg.cholesky((1 + r + r**2 / 3) * np.exp(-r) + 1e-8 * np.eye(len(r)))
        return self.random.normal(size=(count, len(r))) @ root.T

    def link(self, best_depth: float, df: float) -> np.ndarray:
        """For each year and cell."""
        years = self.years
        w = df / self.random.chisquare(df, (years, 1)) if np.isfinite(df) else 1.0
        yearly = self.random.normal(0, self.swing, (years, 1)) + 0.5 * np.sqrt(w) * self.fields(
            30, years
        )
        habitat = 0.5 - ((self.cells.depth.to_numpy() - best_depth) / 90) ** 2
        return habitat + 0.7 * self.fields(25, 1) + yearly

    def survey(self, family: str, df: float = 8.0) -> tuple[pd.DataFrame, np.ndarray]:
        """The tows, and each year's true total."""
        random, year = self.random, np.repeat(np.arange(self.years), TOWS)
        at = year, random.integers(len(self.cells), size=len(year))
        mean = np.exp(2 + self.link(150, df))
        chance = special.expit(0.5 + self.link(130, df)) if "delta" in family else 1 + 0 * mean
        if family == "tweedie":  # a power of 1.5 and a dispersion of 4
            size = random.gamma(random.poisson(np.sqrt(mean[at]) / 2), 2 * np.sqrt(mean[at]))
        elif family.endswith("gamma"):
            size = random.gamma(1.5, mean[at] / 1.5)
        else:
            size = mean[at] * random.lognormal(-0.32, 0.8, len(year))
        catch = size * (random.random(len(year)) < chance[at])
        return self.cells.iloc[at[1]].assign(year=year, catch=catch), (mean * chance).sum(axis=1)


def _fit(tows: pd.DataFrame, family: str, formula: str, **options: Any) -> FitResult:
    model = tj.KnotField(family=family, formula=formula, **options)
    data = tows[["x", "y"]], tows.catch, tows.year
    return tj.fit(model, *data, covariates=tows, standard_errors=False)


def coverage(count: int, families: tuple[str, ...] = FAMILIES) -> Table:
    rows = []
    for family in families:
        found = []
        for seed in range(count):
            tows, truth = (sea := Sea(seed)).survey(family)
            result = _fit(tows, family, BY_YEAR, persistent=True)
            index = tj.analysis.area_totals(result.posterior, sea.cells, draws=1000, seed=seed)
            error, converged = np.log(index.median / truth), np.full(YEARS, result.converged)
            found.append([truth < index.lower, truth > index.upper, converged, error, index.cv])
        below, above, converged, error, cv = np.concatenate(found, axis=1)
        shares = 1 - below - above, below, above, converged
        spread = float(error.mean()), float(error.std()), float(np.mean(cv))
        rows.append([family, *(f"{share.mean():.1%}" for share in shares), *spread])
    return Table(
        "How often the interval of the index holds the true total",
        f"For each family we simulate {count} surveys, each with {TOWS} tows in each of {YEARS} "
        "years. The true density has a curved effect of depth, a field that all years share, and "
        "a heavy-tailed field for each year, with 8 degrees of freedom. The fields have a Matérn "
        "5/2 correlation and are drawn at every cell, so they hold detail that the knots cannot "
        "follow. In a delta family, the chance of a catch has a separate set of all these. Each "
        "survey is fitted with the dogfish model's terms, and with the default kernel and knots. "
        "An error is the log of a year's estimated total, less the log of its true total.",
        [
            "family",
            "95% intervals hold",
            "truth below",
            "truth above",
            "converged",
            "mean error",
            "sd of errors",
            "mean CV",
        ],
        rows,
    )


def lasting_pattern(count: int) -> Table:
    surveys = [Sea(seed, 25, swing=0).survey("lognormal", np.inf)[0] for seed in range(count)]
    rows = []
    for terms in DEPTH, BY_YEAR:
        fits = (_fit(tows, "lognormal", terms, persistent=True) for tows in surveys)
        df = np.array([fit.parameters["df"] for fit in fits])
        rows.append([f"`{terms}`", float(np.median(df)), f"{sum(df > 20)} of {count}"])
    return Table(
        "Whether Gaussian years are mistaken for heavy tails",
        "These simulated surveys have 25 years of lognormal catches. Each year adds a Gaussian "
        "field to the one that all years share, so the true degrees of freedom (df) are "
        "infinite. A fit reports a Gaussian field as a df of 1,000, and it keeps a smaller df "
        "only if that lowers AIC. The second formula also fits a level for each year, although "
        "the true level is constant.",
        ["formula", "median df", "df above 20"],
        rows,
    )
