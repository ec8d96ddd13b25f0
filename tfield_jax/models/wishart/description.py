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
_MOST_CURVES = 8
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
    kernel = f"{type(model.kernel).__name__} kernel" if network.x.size else "no coordinates"
    headline = (
        f"Wishart field on {len(network.years):,} years at {len(network.x):,} sites: "
        f"{kernel}, {model.trend_kind} trend{transform}{', lengths in km' * model.lonlat}{gaps}"
    )
    alone = len(network.x) == 1
    return Description(
        f"Frequency curve of one gauge, from {len(network.years):,} years" if alone else headline,
        list(_story(posterior, posterior.schema.label)),
        _facts(posterior),
        _MEANINGS,
        units={"df": "years"},
        entries={
            "scale": network.responses or (),
            "slope_ratio": network.time_covariate_names or (),
        },
        omitted=("coefficients", "slopes", *model.unidentified(network), *["wishart_df"] * alone),
        tables=[*_coefficient_tables(posterior), *_curve_tables(posterior)],
    )


def _coefficient_tables(posterior: WishartPredictor) -> Iterator[TextTable]:
    if len(posterior.coefficients) > 1:
        header = ["term of the mean", *(posterior.network.responses or ["coefficient"])]
        terms = [[term, *np.ravel(values)] for term, values in posterior.coefficients.items()]
        yield TextTable(header, terms, "On the transformed scale, per unit of each term.")


def _curve_tables(posterior: WishartPredictor) -> Iterator[TextTable]:
    """For a gauge alone, or for the few whose own skews are furthest from the region's."""
    if posterior.curves is None or posterior.curves[1:] or not _has_own_skews(posterior):
        return
    network, curves = posterior.network, posterior.curves[0]
    spreads = np.sum(curves.weight * curves.scale / curves.slope, axis=0)
    skews, years = np.sum(curves.weight * curves.skew, axis=0), np.sum(~network.missing, (0, 1))
    shown = np.sort(np.argsort(-np.abs(curves.misfit), kind="stable")[:_MOST_CURVES])
    rows = [[network.site_names[i], int(years[i]), spreads[i], skews[i]] for i in shown]
    caption = f"Of the {'logs' if getattr(posterior.transform, 'log', False) else 'values'}."
    if len(shown) < len(skews):
        caption += f" These {len(shown)} gauges differ most from the regional tail."
    yield TextTable(["gauge", "years", "spread", "skew"], rows, caption)


def _has_own_skews(posterior: WishartPredictor) -> bool:
    return posterior.curves is not None and len(posterior.curves[0].skew) > 1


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
    subject = f"the yearly {'minima' if model.minima else 'maxima'} of {label}"
    span = f"{len(network.years):,} years from {network.years.min():g} to {network.years.max():g}"
    if len(network.x) == 1:
        yield f"A frequency curve of {subject} at one gauge, in {span}."
        if _has_own_skews(posterior):
            yield "Its intervals allow for not knowing the gauge's mean, spread and skew."
            return
    else:
        kernel = f"the {model.kernel.name} kernel" if network.x.size else "one shared correlation"
        yield (
            f"A Wishart model of {subject} at {len(network.x):,} sites, in {span}. Each site's "
            f"mean is drawn toward {mean}, and the sites' covariance toward {kernel}."
        )
    if _has_own_skews(posterior):
        yield (
            "Each gauge has a frequency curve of its own, whose spread and skew are drawn toward "
            "the other gauges' as far as the records agree."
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
