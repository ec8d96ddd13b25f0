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
        "The likelihood beside a direct calculation",
        "With a normal response and independent time slices, the likelihood should be exact. "
        "These data have 30 sites, 8 knots and 5 slices. The direct calculation writes out each "
        "slice's full covariance matrix, and integrates the normal density over that slice's "
        "random variance with SciPy's adaptive quadrature. The rows differ in the field's "
        "degrees of freedom (df) and its scale.",
        ["df", "scale", "log likelihood", "absolute error"],
        rows,
    )


def against_nuts(quick: bool) -> Table:
    cases = list(SMALL_CASES.items())[: 1 if quick else None]
    return Table(
        "Estimates beside those of MCMC",
        "Like sdmTMB, the fit uses Laplace's approximation, which MCMC does not need. Each row "
        "is one simulated survey of 25 sites in 30 time slices, with 6 knots and 4 degrees of "
        "freedom (df). NumPyro's No-U-Turn sampler (NUTS) makes 1,000 draws from the same model, "
        "with flat priors on the logs of the positive parameters, and with df at most 100. A gap "
        "is the distance from our estimate to the posterior median, in posterior standard "
        "deviations, and on the log scale for a positive parameter. The link is the linear "
        "predictor, which is compared at all 750 rows. The last column is the smallest effective "
        "sample size of any parameter.",
        [
            "case",
            "df",
            "df by NUTS",
            "largest gap",
            "in parameter",
            "largest gap in the link",
            "link's sd ÷ NUTS's",
            "effective sample size",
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
    heavy = sum(result.parameters["df"] < 20 for result in results)
    return Table(
        "Whether true heavy tails are found",
        f"We simulate {count} surveys with heavy-tailed fields. Each visits 50 sites of a 10 × 10 "
        "square in 25 time slices, and has 15 knots and gamma noise. Every fit starts from the "
        f"defaults. Of these, {sum(result.converged for result in results)} converged, and "
        f"{heavy} kept heavy tails, with df below 20. In their own simulations, Anderson and "
        "Ward report a relative error of 0.18 in df, with the help of a prior on it.",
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
        "The mountain pine beetle data of Anderson and Ward",
        "The model is lognormal, and uses the rows with some cover. Its field has a Gaussian "
        "kernel and 20 knots, and follows an AR(1) process from year to year, while the overall "
        "level follows a random walk. The last two fits leave out 25 random rows in each year, "
        "and are scored by the total log density of those rows, where higher is better. The link "
        "is the linear predictor at those rows. Anderson and Ward's posterior median of df is "
        "2.4, with an interval of 2.0 to 3.9. Like theirs, our df cannot go below 2.",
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
        "Real fish surveys fitted with the default options",
        "These fits have no covariates, and the yelloweye counts have the log of the number of "
        "hooks as their offset. Coverage is the share of held-out values inside their 95% "
        "prediction intervals, in 5-fold cross-validation. For counts it is randomised, so that "
        "95% can be reached exactly. The residuals are randomised quantile residuals, whose "
        "standard deviation is 1 if the family suits the data. A df of 1,000 is a Gaussian "
        "field.",
        ["data", "family", "converged", "length-scale (km)", "df", "95% coverage", "residual sd"],
        rows,
    )
