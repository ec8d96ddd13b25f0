"""`KnotField` against brute force, NUTS, known truths and real surveys."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from numpyro.diagnostics import effective_sample_size

import tfield_jax as tj
from bench import survey_oracles
from bench.harness import Table, read_data

SMALL_CASES: dict[str, dict[str, Any]] = {
    "lognormal": {"family": tj.families.Lognormal(0.3)},
    "gamma": {"family": tj.families.Gamma(0.3)},
    "Poisson": {"family": "poisson"},
    "negative binomial": {"family": tj.families.NegativeBinomial(5.0)},
    "binomial, 10 trials": {"family": "binomial", "coefficients": [0.3]},
    "normal, AR(1)": {"family": tj.families.Normal(0.3), "autocorrelation": 0.6},
    "Poisson, AR(1), walk": {"family": "poisson", "autocorrelation": 0.6, "walk_scale": 0.3},
}


def run(quick: bool) -> Iterator[Table]:
    warnings.simplefilter("ignore", tj.TFieldWarning)
    yield brute_force()
    yield against_nuts(quick)
    yield recovering_df(3 if quick else 40)
    yield beetles()
    yield fish()


def revisited(sites: int, slices: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The places and times of a survey that visits the same sites of a 10 × 10 square."""
    places = np.random.default_rng(seed).uniform(0, 10, (sites, 2))
    return np.tile(places, (slices, 1)), np.repeat(np.arange(slices), sites)


def beetle_model(**options: Any) -> tj.KnotField:
    return tj.KnotField(family="lognormal", knots=20, ar1=True, time_effect="walk", **options)


def beetle_rows() -> pd.DataFrame:
    return read_data("pine_beetle/beetle.csv").query("cover > 0")


def brute_force() -> Table:
    (x, time), rows = revisited(30, 5, 0), []
    for df, scale in [(2.0, 0.02), (2.5, 1.0), (10.0, 5.0), (1000.0, 1.0)]:
        known = {"df": df, "scale": scale}
        model = tj.KnotField(
            tj.kernels.Gaussian(2.0),
            family=tj.families.Normal(0.3),
            knots=x[:8],
            coefficients=[0.0],
            **known,
        )
        [y] = model.simulate(jax.random.key(0), x, time)
        exact = survey_oracles.brute_force_evidence(
            x, y, time, x[:8], lambda d: np.exp(-(d**2) / 8), noise_sd=0.3, **known
        )
        rows.append(
            [df, scale, exact, abs(float(model.log_marginal_likelihood(x, y, time)) - exact)]
        )
    return Table(
        "The marginal likelihood against brute force",
        "Normal response, 30 sites, 8 knots, 5 independent slices. The oracle integrates a dense "
        "normal density over each slice's scale with SciPy's adaptive quadrature.",
        ["df", "scale", "log likelihood", "absolute error"],
        rows,
    )


def against_nuts(quick: bool) -> Table:
    cases = list(SMALL_CASES.items())[: 1 if quick else None]
    return Table(
        "Estimates against NUTS",
        "One simulated survey for each row: 25 sites, 6 knots, 30 slices, df 4. NumPyro samples "
        "the same model, with flat priors on the logs of positive parameters and df up to 100, "
        "for 1,000 draws. Gaps are from the posterior median, in posterior sds, on those log "
        "scales. The link's columns are over all 750 rows.",
        [
            "case",
            "df",
            "df by NUTS",
            "largest gap",
            "in",
            "largest gap in the link",
            "link's sd ÷ NUTS's",
            "least ESS",
        ],
        [[name, *_beside_nuts(options, 100 if quick else 1000)] for name, options in cases],
    )


def _beside_nuts(options: dict[str, Any], draws: int) -> list[Any]:
    x, time = revisited(25, 30, 0)
    settings = {"knots": 6, "df": 4.0, "scale": 0.5, "coefficients": [2.0]} | options
    truth = tj.KnotField(tj.kernels.Gaussian(3.0), **settings)
    family, coupling = truth.family.name, {"ar1": truth.ar1, "time_effect": truth.time_effect}
    trials = {"trials": 10} if family == "binomial" else {}
    [y] = truth.simulate(jax.random.key(0), x, time, **trials)
    result = tj.fit(tj.KnotField(family=family, knots=6, **coupling), x, y, time, **trials)

    data = survey_oracles.arrays(x, y, time, result.posterior.knots, **trials)
    model = functools.partial(
        survey_oracles.numpyro_model, data, family, truth.ar1, bool(truth.time_effect), centred=30
    )
    start = {"length_scale": 3.0, "scale": 0.5, "df": 4.0}
    chain, *_ = survey_oracles.nuts(model, start, warmup=300, draws=draws)
    gaps, sizes = {}, []
    for name, estimate in result.parameters.items():
        flat: Any = np.asarray if name in ("autocorrelation", "coefficients") else np.log
        values = flat(chain[name]).ravel()
        gaps[name] = float(np.abs(flat(estimate) - np.median(values)).max() / values.std())
        sizes.append(effective_sample_size(values[None]))
    link, sd = result.posterior.predict(x, time, link=True), chain["link"].std(axis=0)
    worst = max(gaps, key=gaps.__getitem__)
    return [
        result.parameters["df"],
        float(np.median(chain["df"])),
        gaps[worst],
        worst,
        float(np.max(np.abs(link.median - np.median(chain["link"], axis=0)) / sd)),
        float(np.median(link.sd / sd)),
        round(min(sizes)),
    ]


def recovering_df(count: int) -> Table:
    true = {"df": 2.5, "scale": 1.0, "length_scale": 1.0, "cv": 0.1}
    truth = tj.KnotField(tj.kernels.Gaussian(1.0), family=tj.families.Gamma(0.1), knots=15, df=2.5)
    results = []
    for seed in range(count):
        x, time = revisited(50, 25, seed)
        [y] = truth.simulate(jax.random.key(seed), x, time)
        results.append(tj.fit(tj.KnotField(family="gamma", knots=15), x, y, time))
    rows = []
    for name, value in true.items():
        estimates = np.array([result.parameters[name] for result in results])
        lower, upper = np.transpose([result.intervals()[name] for result in results])
        covered = f"{np.sum((lower <= value) & (value <= upper))} of {count}"
        error = np.median(np.abs(estimates / value - 1))
        rows.append([name, value, float(np.median(estimates)), float(error), covered])
    return Table(
        "Recovering the tail weight",
        f"{count} simulated surveys: 50 sites in a 10 × 10 square, 15 knots, 25 slices, gamma "
        f"noise. {sum(result.converged for result in results)} fits converged, all from the "
        "defaults. Anderson and Ward report an error of 0.18 in df, with a prior on it.",
        ["parameter", "truth", "median estimate", "median relative error", "95% intervals hold"],
        rows,
    )


def beetles() -> Table:
    data = beetle_rows()
    test = data.groupby("year").sample(25, random_state=0)
    train, rows = data.drop(test.index), []
    for name, table, df in [
        ("t, all rows", data, 7.0),
        ("t", train, 7.0),
        ("Gaussian", train, np.inf),
    ]:
        result = tj.fit(beetle_model(df=df), table[["x", "y"]], table.cover, table.year)
        ends = result.intervals().get("df")
        row = [name, result.parameters["df"], "{:.2f} to {:.2f}".format(*ends) if ends else ""]
        row += [result.parameters["autocorrelation"], f"{result.log_marginal_likelihood:.1f}"]
        if table is train:
            at = test[["x", "y"]], test.year
            density = result.posterior.predict(*at).log_prob(test.cover.to_numpy()).sum()
            lower, upper = result.posterior.predict(*at, link=True).interval(0.95)
            row += [f"{density:.1f}", float(np.median(upper - lower))]
        rows.append(row + [""] * (7 - len(row)))
    return Table(
        "Mountain pine beetle",
        "Rows with cover > 0: lognormal, Gaussian kernel, 20 knots, AR(1), a random-walk year "
        "effect, df ≥ 2. The last two fits leave out 25 random rows a year. Anderson and Ward's "
        "posterior median of df is 2.4, with an interval of 2.0 to 3.9.",
        [
            "field",
            "df",
            "95% interval",
            "autocorrelation",
            "log likelihood",
            "held-out log density",
            "median width of the link's interval",
        ],
        rows,
    )


def fish() -> Table:
    cod, rockfish = read_data("pcod/pcod.csv"), read_data("yelloweye/yelloweye.csv")
    caught, rows = cod[cod.density > 0], []
    for name, data, value, family, offset in [
        ("pcod", cod, "present", "binomial", None),
        ("pcod, positive rows", caught, "density", "gamma", None),
        ("yelloweye", rockfish, "catch_count", "negative-binomial", np.log(rockfish.hook_count)),
    ]:
        model = tj.KnotField(family=family)
        result = tj.fit(model, data[["X", "Y"]], data[value], data.year, offset=offset)
        cases = tj.validate(result.posterior, folds=5).cases
        inside = np.mean(np.abs(cases.pit - 0.5) < 0.475)
        residuals = tj.analysis.quantile_residuals(result.posterior)
        fitted = [result.converged, *(result.parameters[key] for key in ("length_scale", "df"))]
        rows.append([name, family, *fitted, f"{inside:.1%}", float(residuals.std())])
    return Table(
        "Fish surveys with default options",
        "No covariates; yelloweye has the log of the hooks as its offset. Coverage is by 5-fold "
        "cross-validation, randomised within the steps of counts. A right family gives residuals "
        "with an sd of 1.",
        ["data", "family", "converged", "length-scale (km)", "df", "95% coverage", "residual sd"],
        rows,
    )
