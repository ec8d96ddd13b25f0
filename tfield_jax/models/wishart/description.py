"""A fitted Wishart model in plain words."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tfield_jax.core.description import Description, TextTable, kernel_title
from tfield_jax.core.errors import listing
from tfield_jax.models.wishart.predictor import WishartPredictor

_MEANINGS = {
    "length_scale": "range: how far apart sites still have similar years",
    "nugget": "a site's own variance, relative to the shared variance",
    "df": "δ: weight of the covariance model against the records",
    "wishart_df": "the same weight as Wishart's m = δ + sites − 1",
    "scale": "standard deviation between years, after transformation",
    "mean_ratio": "variance of site means about the trend ÷ that of years",
    "slope_ratio": "the same ratio for the sites' trends over time",
    "skew": "transformation: above 0, the upper tail is the heavier",
    "power": "transformation: below 1, both tails are heavier",
    "year_df": "the lower, the more the variance differs between years",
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
    gaps = (
        f"; {network.missing.mean():.1%} of the values are missing" if posterior.diagnostics else ""
    )
    kernel = f"{kernel_title(model.kernel.name)} covariance" if network.x.size else "no coordinates"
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
        header = ["term of the trend", *(posterior.network.responses or ["coefficient"])]
        terms = [[term, *np.ravel(values)] for term, values in posterior.coefficients.items()]
        yield TextTable(
            header, terms, "The coefficients are on the transformed scale, per unit of each term."
        )


def _curve_tables(posterior: WishartPredictor) -> Iterator[TextTable]:
    """For a gauge alone, or for the few whose own skews are furthest from the region's."""
    if posterior.curves is None or posterior.curves[1:] or not _has_own_skews(posterior):
        return
    network, curves = posterior.network, posterior.curves[0]
    spreads = np.sum(curves.weight * curves.scale / curves.slope, axis=0)
    skews, years = np.sum(curves.weight * curves.skew, axis=0), np.sum(~network.missing, (0, 1))
    shown = np.sort(np.argsort(-np.abs(curves.misfit), kind="stable")[:_MOST_CURVES])
    rows = [[network.site_names[i], int(years[i]), spreads[i], skews[i]] for i in shown]
    caption = (
        "Each gauge's frequency curve, as the spread and skew of the "
        f"{'logs' if getattr(posterior.transform, 'log', False) else 'values'}."
    )
    if len(shown) < len(skews):
        caption += f" The {len(shown)} gauges shown differ most from the regional curve."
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
    subject = f"the annual {'minima' if model.minima else 'maxima'} of {label}"
    span = f"{len(network.years):,} years from {network.years.min():g} to {network.years.max():g}"
    if len(network.x) == 1:
        yield f"A frequency curve was fitted to {subject} at one gauge, over {span}."
        if _has_own_skews(posterior):
            yield (
                "Its intervals include the uncertainty of the mean, spread and skew that comes "
                "from a record of this length."
            )
            return
    else:
        kernel = (
            f"the {kernel_title(model.kernel.name)} covariance model"
            if network.x.size
            else "one shared correlation"
        )
        yield (
            f"A regional (Wishart) model was fitted to {subject} at {len(network.x):,} sites, over "
            f"{span}. Sites borrow strength from each other: each site's mean is drawn toward "
            f"{mean}, and the covariance between sites toward {kernel}."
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
        yield (
            f"The parameters describe the values after a {name.get(kind, kind)} "
            f"transformation{logs}. All results are back-transformed to the data's units."
        )
    if diagnostics := posterior.diagnostics:
        yield (
            f"{network.missing.mean():.1%} of the values are missing. They were imputed "
            f"{diagnostics.draws} times, and the intervals include their uncertainty."
        )
        if not diagnostics.converged:
            yield f"The imputation did not converge ({diagnostics}): intervals may be too narrow."
