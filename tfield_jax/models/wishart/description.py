"""A fitted Wishart model in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tfield_jax.core.description import Description, TextTable
from tfield_jax.core.errors import listing
from tfield_jax.models.wishart.predictor import WishartPredictor

_MEANINGS = {
    "length_scale": "how far apart sites still have similar years",
    "nugget": "the variance that a site shares with no other, relative to the rest",
    "df": "δ: how many years of data the kernel is worth",
    "wishart_df": "m = δ + sites − 1",
    "scale": "the spread between years, on the transformed scale",
    "mean_ratio": "f: the variance of sites' means about the trend, relative to a year's",
    "slope_ratio": "the same for sites' own slopes over time",
    "skew": "above 0, the upper tail is the heavier",
    "power": "of the transform",
    "year_df": "the fewer, the more calm and stormy years differ",
}
_MEANS = {
    "zero": "zero",
    "constant": "one regional value",
    "linear": "a plane",
    "quadratic": "a quadratic surface",
    "spline": "a smooth surface",
}


def describe(posterior: WishartPredictor) -> Description:
    """What was fitted, for a summary, a report and `tfield fit --json`."""
    model, network = posterior.model, posterior.network
    transform = "" if model.transform is None else f", {type(model.transform).__name__} transform"
    gaps = f"; {network.missing.mean():.1%} are gaps" if posterior.diagnostics else ""
    return Description(
        f"Wishart field on {len(network.years):,} years at {len(network.x):,} sites: "
        f"{type(model.kernel).__name__} kernel, {model.trend_kind} trend{transform}"
        f"{', lengths in km' * model.lonlat}{gaps}",
        list(_story(posterior, posterior.schema.label)),
        _facts(posterior),
        _MEANINGS,
        units={"df": "years"},
        entries={
            "scale": network.responses or (),
            "slope_ratio": network.time_covariate_names or (),
        },
        omitted=("coefficients", "slopes"),
        tables=list(_coefficient_tables(posterior)),
    )


def _coefficient_tables(posterior: WishartPredictor) -> Iterator[TextTable]:
    if len(posterior.coefficients) > 1:
        header = ["term of the mean", *(posterior.network.responses or ["coefficient"])]
        terms = [[term, *np.ravel(values)] for term, values in posterior.coefficients.items()]
        yield TextTable(header, terms, "On the transformed scale, per unit of each term.")


def _facts(posterior: WishartPredictor) -> dict[str, Any]:
    model, network = posterior.model, posterior.network
    return {
        "sites": len(network.site_names),
        "years": len(network.years),
        "missing": network.missing.mean(),
        "lonlat": model.lonlat,
        "minima": model.minima,
        "kernel": model.kernel.name,
        "trend": model.trend_kind,
        "transform": model.transform and type(model.transform).__name__.lower(),
        "parameters": posterior.parameters,
        "intervals": posterior.intervals,
        "coefficients": posterior.coefficients,
        "sampler": posterior.diagnostics and posterior.diagnostics.as_numbers(),
    }


def _story(posterior: WishartPredictor, label: str) -> Iterator[str]:
    model, network = posterior.model, posterior.network
    mean = _MEANS[model.trend_kind]
    if effects := [*(network.covariate_names or ()), *(network.time_covariate_names or ())]:
        mean += f", with the effect of {listing(effects, 20)}"
    yield (
        f"A Wishart model of the yearly {'minima' if model.minima else 'maxima'} of {label} at "
        f"{len(network.x):,} sites, in {len(network.years):,} years from {network.years.min():g} "
        f"to {network.years.max():g}. Each site's mean is drawn toward {mean}, and the sites' "
        f"covariance toward the {model.kernel.name} kernel."
    )
    if model.transform is not None:
        logs = " of the logs" if getattr(model.transform, "log", False) else ""
        name = {"SinhArcsinh": "sinh-arcsinh", "BoxCox": "Box-Cox", "Log": "log"}
        kind = type(model.transform).__name__
        yield f"It holds for the {name.get(kind, kind)} transform{logs}; results are mapped back."
    if diagnostics := posterior.diagnostics:
        verdict = "converged" if diagnostics.converged else "did not converge"
        yield (
            f"{network.missing.mean():.1%} of the values are gaps, and the results carry their "
            f"uncertainty. Their sampler {verdict}: {diagnostics}."
        )
