"""The commands' side of `WishartField`: yearly maxima at a network of sites."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import gauges, options
from tfield_jax.cli.extremes import counts_section, level_sections
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.network_demo import EXAMPLES, demo
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.predict import Columns, Predictor, distribution_columns
from tfield_jax.cli.reading import checked_crs, named_rasters, read_table
from tfield_jax.cli.simulate import all_rows, served
from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note
from tfield_jax.report.content import Section

if TYPE_CHECKING:
    from tfield_jax import io

__all__ = ["EXAMPLES", "demo", "describe", "fit", "maps", "predictor", "simulate"]

TimeCovariates = Annotated[
    str | None, Option(metavar="A,B", help="Columns that change by year alone: a climate index.")
]
TimeTrend = Annotated[
    bool, Option("--time-trend", help="Let each site's mean change steadily over the years.")
]
Minima = Annotated[bool, Option("--minima", help="The extremes of interest are low values.")]
Completeness = Annotated[
    float, Option(help="For a daily series: the share of days that a year needs, to count.")
]
FirstMonth = Annotated[
    int, Option(metavar="1-12", help="For dated values: the month that starts the (water) year.")
]
Method = Annotated[
    str, Option(metavar="NAME", help="gradient, or em for the recipe of Fu, Le and Zidek.")
]


def fit(
    data: Path,
    *,
    site: options.Site = None,
    time: options.Time = None,
    value: options.Value = None,
    sites: options.Sites = None,
    coords: options.Coords = None,
    lonlat: options.Lonlat = None,
    crs: options.Crs = None,
    units: options.Units = None,
    kernel: options.Kernel = None,
    nugget: options.Nugget = None,
    df: options.Df = None,
    transform: options.Transform = None,
    trend: options.Trend = None,
    covariates: options.Covariates = None,
    rasters: options.Rasters = None,
    time_covariates: TimeCovariates = None,
    time_trend: TimeTrend = False,
    minima: Minima = False,
    completeness: Completeness = 0.9,
    first_month: FirstMonth = 1,
    method: Method = "gradient",
    seed: options.Seed = 0,
) -> Fitted:
    from tfield_jax import io

    layout: dict[str, Any] = {"site": site, "time": time, "values": options.names(value)}
    yearly = options.names(time_covariates)
    rule = io.Daily(completeness=completeness, first_month=first_month, minima=minima)
    table, listed = read_table(data), read_table(sites, main=False) if sites else None
    maxima = io.read_maxima(table, **layout, covariates=yearly, daily=rule, sites=listed)
    places = io.match_sites(maxima, table if listed is None else listed, site)
    place = _coordinates(places, coords, lonlat, listed is not None)
    if rasters:
        places = io.with_rasters(places, place, named_rasters(rasters))
    explaining = [*options.names(covariates), *named_rasters(rasters)]

    held: dict[str, Any] = {
        name: given for name, given in (("nugget", nugget), ("df", df)) if given is not None
    }
    model = tj.WishartField(
        tj.kernels.as_kernel(kernel or "exponential"),
        trend=trend,
        transform=transform or "auto",
        minima=minima,
        lonlat=place.lonlat,
        **held,
    )
    result = tj.fit(
        model,
        {name: places.numbers(name) for name in place.names},
        maxima.values,
        covariates={places.find(name): places.numbers(name) for name in explaining} or None,
        time_covariates={**({"year": maxima.years} if time_trend else {}), **maxima.covariates}
        or None,
        years=maxima.years,
        site_names=maxima.sites,
        responses=maxima.responses,
        fixed=list(held),
        method=method,  # type: ignore[arg-type]
        seed=seed,
    )
    extra = {"time_covariates": yearly, "time_trend": time_trend, "converged": result.converged}
    extra |= {"completeness": completeness, "first_month": first_month, **layout}
    first = maxima.responses[0]
    return gauges.fitted_of(
        result.posterior,
        ", ".join(maxima.responses),
        units=units or (table.unit(first) if table.has(first) else None),
        crs=checked_crs(crs) if crs else place.crs,
        extra=extra,
    )


def _coordinates(
    places: "io.Table", coords: str | None, lonlat: bool | None, listed: bool
) -> "io.Coordinates":
    from tfield_jax import io

    try:
        return io.find_coordinates(places, options.names(coords) or None, lonlat)
    except InputError as error:
        if listed:
            raise
        raise InputError(
            f"{error} If the sites are in a file of their own, give --sites."
        ) from None


def describe(fitted: Fitted) -> Summary:
    from tfield_jax.models.wishart.description import wishart_section, wishart_values

    names = {"value": fitted.value, "coords": fitted.coords, "covariates": fitted.covariates}
    values = {"model": "wishart", **names, **wishart_values(fitted.posterior)}
    section = wishart_section(fitted.posterior, fitted.label, fitted.coords)
    return Summary([section], {**values, "converged": fitted.extra.get("converged")})


def predictor(
    fitted: Fitted,
    *,
    level: options.Level = 0.95,
    exceed: options.Exceed = None,
    year: options.Year = None,
    climate: gauges.Climate = None,
    response: gauges.Response = None,
    tolerance: options.Tolerance = 1e-3,
) -> Predictor:
    asked = {**gauges.when(fitted, year, climate), "tolerance": tolerance}
    responses = gauges.responses_of(fitted, response)
    if year is not None and year in fitted.posterior.years:
        note(f"These are the values of {year:g} itself, given what the gauges recorded then.")

    def answer(**where: Any) -> Columns:
        columns: Columns = {}
        for each in responses:
            law = fitted.posterior.predict(response=each, **where, **asked)
            suffix = f"_{each}" if len(responses) > 1 else ""
            found = distribution_columns(law, level, exceed)
            columns |= {name + suffix: column for name, column in found.items()}
        return columns

    return lambda targets: gauges.at_rows(fitted, targets, answer)


def maps(fitted: Fitted) -> list[Section]:
    response = gauges.responses_of(fitted, None)[-1]
    counts = tj.analysis.exceedance_counts(fitted.posterior, period=10, response=response)
    return [
        *level_sections(fitted, [10, 100], response=response),
        counts_section(counts, "their own 10-year levels"),
    ]


def simulate(
    fitted: Fitted,
    *,
    output: options.Output,
    at: options.At = None,
    grid: options.Grid = None,
    bounds: options.Bounds = None,
    rasters: options.Rasters = None,
    only: gauges.Only = None,
    draws: options.Draws = 10,
    year: options.Year = None,
    climate: gauges.Climate = None,
    seed: options.Seed = 0,
) -> Summary:
    import jax
    import numpy as np

    from tfield_jax import io
    from tfield_jax.report.simulation import draws_section

    pictures = PAGE_FORMATS + FIGURE_FORMATS
    io.check_output(output, formats=(*io.RESULT_FORMATS, *pictures))
    responses = gauges.responses_of(fitted, None)
    limits.COLUMNS.check(draws * len(responses), "The output, with a column for each draw,")
    targets = gauges.targets_or_gauges(fitted, at, grid, bounds, rasters, only)
    x, covariates = all_rows(fitted, targets, draws)
    where = {"x": x, "covariates": covariates}
    if not isinstance(targets, io.Grid):
        where = gauges.joint_sites(fitted, gauges.whole_table(targets))
    where |= gauges.when(fitted, year, climate)
    years = fitted.posterior.simulate(jax.random.key(seed), draws=draws, **where)
    years = np.moveaxis(years.reshape(draws, len(x), -1), 2, 0)

    if output.suffix.lower() in pictures:
        label = responses[-1] or fitted.label
        shown = draws_section(
            x,
            years[-1],
            coords=fitted.coords,
            lonlat=fitted.lonlat,
            sites=fitted.sites,
            label=label,
        )
        write_sections(output, f"Simulated years of {label}", [shown], command_first=fitted.command)
    else:
        columns = {
            f"draw_{number}{f'_{response}' if response else ''}": values
            for response, block in zip(responses, years, strict=True)
            for number, values in enumerate(block, 1)
        }
        io.write_results(
            output, targets, served(fitted, x, columns), coordinates=fitted.coordinates
        )
    kind = f"versions of {year:g}" if year in list(fitted.posterior.years) else "future years"
    line = f"Simulated {draws:,} {kind} at {len(x):,} sites."
    return Summary([Section("", [line])], {"draws": draws, "targets": len(x)}) + wrote(output)
