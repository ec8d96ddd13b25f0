"""The saved models of surveys, and the questions that each must answer."""

import numpy as np

import tfield_jax as tj
from tests.release.recipes.data import PREDICT, marginals, table
from tfield_jax import kernels


def knots(value, where="", *more, x="new"):
    return [
        *marginals(f"posterior.predict({x}, new.year{where})", value),
        f"posterior.predict({x}, new.year{where}, latent=True).median",
        f"posterior.predict({x}, new.year{where}, link=True).interval(0.8)",
        f"posterior.simulate(key, {x}, new.year{where}, draws=2)",
        "posterior.slice_scales().median",
        "posterior.coefficients",
        "posterior.times",
        "posterior.knots",
        *more,
    ]


def models():
    survey = table("survey")
    frame, year, effort = survey[["x", "y"]], survey.year, np.log(survey.hooks)
    offset = ", offset=np.log(new.hooks)"
    totals = [
        f"tj.analysis.area_totals(posterior, new, areas=4, draws=50, seed=0).{end}"
        for end in ("median", "upper")
    ]

    def model(family, **options):
        options = {"knots": 4, "df": 4.0, "scale": 0.5, **options}
        return tj.KnotField(kernels.Gaussian(40.0), family=family, **options)

    covariates = survey[["depth", "gear"]]
    yield (
        "knots-fitted",
        lambda: (
            tj.fit(
                model("poisson"), frame, survey.catch, year, covariates=covariates, offset=effort
            ).posterior
        ),
        knots("new.catch", offset, *totals),
    )
    yield (
        "knots-normal-ar1",
        lambda: model(tj.families.Normal(4.0), scale=8.0, autocorrelation=0.6).condition(
            frame.to_numpy(), survey.value.to_numpy(), year.to_numpy()
        ),
        knots("new.value", x="xy"),
    )
    yield (
        "knots-gamma-walk-formula",
        lambda: model(
            tj.families.Gamma(0.2), time_effect="walk", formula="log(depth) * gear + I(depth**2)"
        ).condition(frame, survey.value, year, covariates=covariates),
        knots("new.value", "", *totals),
    )
    yield (
        "knots-negative-binomial-lonlat",
        lambda: model(
            tj.families.NegativeBinomial(5.0), lonlat=True, knot_method="kmeans"
        ).condition(survey[["lon", "lat"]], survey.catch, year, offset=effort),
        knots("new.catch", offset),
    )
    yield (
        "knots-binomial-gaussian",
        lambda: model("binomial", df=np.inf, knots=frame[:4]).condition(
            frame, survey.catch, year, trials=survey.hooks
        ),
        knots("new.catch", ", trials=new.hooks"),
    )
    yield (
        "knots-lognormal-one-slice",
        lambda: model(tj.families.Lognormal(0.2), variance_correction=True).condition(
            frame, survey.value
        ),
        [*marginals("posterior.predict(new)"), "posterior.simulate(key, new, draws=2)"],
    )
    biomass, formula = survey.value * (survey.catch > 2), "year + s(depth, k=4) + (1|gear)"
    for family in "delta-lognormal", "delta-gamma", "tweedie":
        yield (
            f"knots-{family}",
            lambda family=family: model(family, persistent=True, formula=formula).condition(
                frame, biomass, year, covariates=survey
            ),
            knots("10.0 * new.catch"),
        )


COMMANDS = {
    "command-knots": (
        "survey.csv --model knots --coords x,y --time year --value catch --knots 4 --df 4"
        " --family poisson --exposure hooks --covariates depth,gear",
        [PREDICT, f"{PREDICT} --link", "tfield totals {model} --at {new} --draws 50 --seed 0"],
    ),
}
