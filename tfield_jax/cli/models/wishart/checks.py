"""The checks of a Wishart model, as sections of text, tables and pictures."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tfield_jax.analysis.replicates import published
from tfield_jax.analysis.replicates.fitted_years import ELLIPSOID_LEVELS, FittedYears
from tfield_jax.analysis.replicates.held_out_years import HeldOutYears
from tfield_jax.analysis.replicates.records import Discrepancy
from tfield_jax.analysis.validation import Validation
from tfield_jax.cli.models.wishart.gauges import Gauges
from tfield_jax.cli.output import Summary
from tfield_jax.cli.validation import validation_summary
from tfield_jax.core.description import TextTable, percent
from tfield_jax.report.content import Picture, Section

Discrepancies = Mapping[str, Mapping[float, Discrepancy]]

_MOST_OUTLIERS = 10
_LIMITS_UNSCORED = (
    "Censored values and historical floods inform the model, but are not scored, and the "
    "classical methods do not use them."
)
_FOLDS_FAVOUR_US = (
    "The classical methods are refitted in each fold, while the model keeps the parameters fitted "
    "to all years, which favours the model. A test set, given with --against, treats all alike."
)


def held_out_summary(fitted: Gauges, checks: HeldOutYears) -> Summary:
    title = "Held-out years" if checks.validation.scheme == "years" else "Test set"
    summary = validation_summary(checks.validation, fitted.schema.label, title)
    tables = []
    if checks.ellipsoids:
        header, row = map(percent, checks.ellipsoids), checks.ellipsoids.values()
        caption = (
            "Joint coverage: the share (%) of held-out years in which a group of removed sites "
            "lay inside its joint prediction region (an ellipsoid). Each share should be near the "
            "level above it."
        )
        tables.append(TextTable(list(header), [[100 * share for share in row]], caption))
    if checks.discrepancy:
        tables += [
            _by_method(
                checks.discrepancy,
                lambda each: each.quantile_score,
                "Return levels compared with classical methods, by their quantile score on the "
                "held-out values. Lower is better.",
            ),
            _by_method(
                checks.discrepancy,
                lambda each: 100 * each.exceeded,
                "The share (%) of held-out values that passed the T-year level. It should be near "
                "100/T, and more than that means that the level is unsafe.",
            ),
        ]
    values = {"ellipsoids": checks.ellipsoids, "return_levels": _records(checks.discrepancy)}
    caution = [_FOLDS_FAVOUR_US] if checks.validation.scheme == "years" else []
    censoring = fitted.posterior.network.censoring
    caution += [_LIMITS_UNSCORED] if censoring and censoring.declared else []
    beside = [Section(f"{title}: further checks", caution, tables)] if tables else []
    return Summary([*summary.sections, *beside], {**summary.values, "held_out": values})


def fitted_summary(
    fitted: Gauges, sites: Validation, checks: FittedYears, response: str | int, beside: bool
) -> Summary:
    """`beside` adds the paper's own figures to its two tables."""
    ungauged = validation_summary(
        sites, fitted.schema.label, "Fitted years: each site as if ungauged"
    )
    coverage = {level: checks.removals.coverage(level) for level in ELLIPSOID_LEVELS}
    paragraphs = [
        "These are the checks of Fu, Le and Zidek (2003). Like theirs, they use the years that "
        "the model was fitted to, so they flatter it."
    ]
    if beside:
        paragraphs.append("Published figures are for the paper's own data, which are not these.")
    if not checks.outliers:
        paragraphs.append("No site is an outlier.")
    tables = [
        _coverage_table(checks, coverage, fitted.schema.value, beside),
        _count_table(checks),
        *([_outlier_table(checks)] if checks.outliers else []),
        _discrepancy_table(checks.discrepancy["exact t"], fitted.schema.value, beside),
        _by_method(
            checks.return_levels,
            np.mean,
            "The mean return level over the sites, computed in three ways",
        ),
        _by_method(
            checks.discrepancy,
            lambda each: 100 * each.observed,
            "The discrepancy (100·MOD, as in Table 2) of each of those ways",
        ),
    ]
    section = Section(
        "Fitted years: the paper's checks", paragraphs, tables, _pictures(fitted, checks, response)
    )
    values = {
        "sites": ungauged.values,
        "removed": checks.removals.sites.shape[1],
        "ellipsoids": {
            level: {"mean": runs.mean(), "median": np.median(runs)}
            for level, runs in coverage.items()
        },
        "coverage_by_count": checks.coverage_by_count,
        "outliers": [outlier._asdict() for outlier in checks.outliers],
        "return_levels": _records(checks.discrepancy),
        "pairs": [dataclasses.asdict(pairs) for pairs in checks.pairs],
        "autocorrelation": np.ma.masked_invalid(checks.autocorrelation).mean(axis=1),
    }
    return Summary([*ungauged.sections, section], {"fitted_years": values})


def _records(discrepancy: Discrepancies) -> list[dict[str, Any]]:
    return [
        {"method": method, "period": period, **dataclasses.asdict(each)}
        for method, own in discrepancy.items()
        for period, each in own.items()
    ]


def _by_method(
    results: Mapping[str, Mapping[float, Any]], cell: Callable[[Any], float], caption: str
) -> TextTable:
    periods = next(iter(results.values()))
    rows = [[method, *map(cell, own.values())] for method, own in results.items()]
    return TextTable(["method", *(f"T = {period:g}" for period in periods)], rows, caption)


def _coverage_table(
    checks: FittedYears, coverage: Mapping[float, Any], value: str, beside: bool
) -> TextTable:
    runs, removed = checks.removals.sites.shape
    header = ["level", "mean", "median", *["published mean", "published median"] * beside]
    rows = [
        [percent(level), 100 * shares.mean(), 100 * np.median(shares)]
        + [*published.COVERAGE[level]] * beside
        for level, shares in coverage.items()
    ]
    caption = (
        f"Table 1, for {value!r}. Years inside the ellipsoid (%): {runs} sets of {removed} sites"
    )
    return TextTable(header, rows, caption)


def _count_table(checks: FittedYears) -> TextTable:
    counts = list(checks.coverage_by_count)
    counts = counts[:: -(-len(counts) // 7)]
    row = ["years inside (%)", *(round(100 * checks.coverage_by_count[n], 1) for n in counts)]
    caption = f"{percent(checks.level)} ellipsoids, by the number of sites removed"
    return TextTable(["removed", *map(str, counts)], [row], caption)


def _outlier_table(checks: FittedYears) -> TextTable:
    rows = [
        [site, years, 100 * coverage, 100 * ellipsoids, worst]
        for site, years, coverage, ellipsoids, worst in checks.outliers[:_MOST_OUTLIERS]
    ]
    caption = (
        f"Outlying sites, which the others predict poorly ({len(checks.outliers)} in all): "
        f"coverage at {percent(checks.level)}"
    )
    header = ["site", "years", "its intervals (%)", "its ellipsoids (%)", "worst year"]
    return TextTable(header, rows, caption)


def _discrepancy_table(
    discrepancy: Mapping[float, Discrepancy], value: str, beside: bool
) -> TextTable:
    header = ["T", "100·MOD", "smallest", "binomial noise", "exceeded (%)"]
    rows = [
        [period, *(100 * np.round([each.observed, each.smallest, each.noise, each.exceeded], 4))]
        + [*published.DISCREPANCY.get(period, (None, None))] * beside
        for period, each in discrepancy.items()
    ]
    caption = (
        f"Table 2, for {value!r}. How far the share of years beyond the T-year level is from 1/T "
        "(MOD), beside the smallest feasible, and what noise alone gives the true levels"
    )
    return TextTable(header + ["published", "its smallest"] * beside, rows, caption)


def _pictures(fitted: Gauges, checks: FittedYears, response: str | int) -> list[Picture]:
    posterior, network = fitted.posterior, fitted.posterior.network
    index = network.find_response(response)
    period, levels = next(iter(checks.return_levels["exact t"].items()))

    def picture(caption: str, figure: str, *arguments: Any) -> Picture:
        return Picture.of(caption, f"analysis.replicates.figures:{figure}", *arguments)

    pictures = [
        picture(
            "How often randomly removed sites lay inside their joint prediction region (an "
            "ellipsoid). The orange lines mark the share that should.",
            "ellipsoid_figure",
            checks,
        ),
        picture(
            "Normal Q-Q plots, with a line for each site, and the correlation between years. "
            "After the transformation the lines should be straight. Years should be uncorrelated, "
            "with 95% of sites (the whiskers) within the grey band.",
            "records_figure",
            network.values[..., index],
            posterior.model.records(network)[:, index],
            checks.autocorrelation,
        ),
    ]
    if checks.pairs:
        caption = (
            "How often two sites pass their levels in the same year, against their distance. "
            "Where the model's line lies below the data, it understates how often sites flood "
            "together. Each classical model is matched to the data's rank correlation at that "
            "distance."
        )
        distance = "distance (km)" if fitted.schema.lonlat else "distance"
        pictures.append(picture(caption, "pairs_figure", checks.pairs, distance))
    if np.linalg.matrix_rank(network.x - network.x[0]) == 2 == network.x.shape[1]:
        caption = f"The {period:g}-year level at the sites, interpolated linearly between them."
        arguments = (
            network.x,
            levels,
            fitted.schema.coordinates,
            f"{period:g}-year {fitted.schema.label}",
        )
        pictures.append(picture(caption, "surface_figure", *arguments))
    return pictures
