"""`tfield return-levels` and `tfield exceedance`."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import gauges, options
from tfield_jax.cli.fitted import Fitted, load_fitted
from tfield_jax.cli.output import FIGURE_FORMATS, PAGE_FORMATS, Summary, write_sections, wrote
from tfield_jax.cli.predict import Columns, Predictor, check_target_flags
from tfield_jax.cli.preview import Preview, default_map
from tfield_jax.core.description import TextTable, number, percent
from tfield_jax.core.errors import InputError
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from tfield_jax import io
    from tfield_jax.models.wishart.exceedance import ExceedanceCounts

_PICTURES = PAGE_FORMATS + FIGURE_FORMATS
_PARTS = ("level", "lower", "upper")
_MOST_SHOWN = 20


def return_levels(
    model: options.ModelFile,
    *,
    periods: Annotated[str, Option(metavar="T,T", help="Return periods, in years.")] = "10,100",
    output: options.OptionalOutput = None,
    at: options.At = None,
    grid: options.Grid = None,
    bounds: options.Bounds = None,
    rasters: options.Rasters = None,
    within: Annotated[
        float | None,
        Option(min=0, help="Leave targets empty beyond this distance from a gauge (lon/lat: km)."),
    ] = None,
    only: gauges.Only = None,
    observed: Annotated[
        float | None, Option(metavar="VALUE", help="Add this value's return period at each site.")
    ] = None,
    level: options.Level = 0.95,
    year: options.Year = None,
    climate: gauges.Climate = None,
    response: gauges.Response = None,
) -> Summary:
    """The value that is passed once in T years, at the gauges or anywhere, with an interval.

    A table gets a row for each site and period. A raster (.nc, .tif) gets layers such as
    level_100. A picture or page (.png, .html) shows the maps, or with --only those sites' curves.
    """
    from tfield_jax import io
    from tfield_jax.models.wishart.levels import checked_periods

    wanted = list(dict.fromkeys(checked_periods(options.numbers(periods, "--periods")).tolist()))
    check_target_flags(at, grid, bounds)
    if output:
        io.check_output(output, formats=(*io.RESULT_FORMATS, *_PICTURES))
    fitted, suffix = load_fitted(model, "wishart"), output.suffix.lower() if output else ""
    asked = {"level": level, "within": within, **gauges.when(fitted, year, climate)}
    responses = gauges.responses_of(fitted, response)
    targets = gauges.targets_or_gauges(fitted, at, grid, bounds, rasters, only)
    if output and suffix in _PICTURES:
        mapped = targets if at or grid or bounds else None
        sections = [
            section
            for each in responses
            for section in level_sections(fitted, wanted, mapped, only, response=each, **asked)
        ]
        write_sections(
            output, f"Return levels of {fitted.label}", sections, command_first=fitted.command
        )
        return wrote(output)

    predictors = {
        each: level_predictor(fitted, wanted, response=each, observed=observed, **asked)
        for each in responses
    }
    if output is None:
        return _printed(fitted, _rows(fitted, targets, wanted, predictors), level)
    if suffix not in io.TABLE_FORMATS or (suffix == ".nc" and isinstance(targets, io.Grid)):
        layers = functools.partial(_layers, predictors)
        io.write_results(output, targets, layers, coordinates=fitted.coordinates)
    else:
        units = dict.fromkeys(_PARTS, fitted.units) if fitted.units else None
        io.write_table(output, _rows(fitted, targets, wanted, predictors), units=units)
    return Summary([], {"periods": wanted}) + wrote(output)


def level_predictor(
    fitted: Fitted,
    periods: Sequence[float],
    *,
    level: float = 0.95,
    within: float | None = None,
    observed: float | None = None,
    **asked: Any,
) -> Predictor:
    """Columns such as level_100, lower_100 and upper_100."""
    import numpy as np
    from scipy.spatial import KDTree

    posterior = fitted.posterior

    def answer(**where: Any) -> Columns:
        found = tj.return_levels(posterior, periods, level=level, **where, **asked)
        columns = {
            f"{part}_{period:g}": getattr(found, part)[index]
            for index, period in enumerate(periods)
            for part in _PARTS
        }
        if observed is not None:
            waits = tj.analysis.return_period(posterior, observed, **where, **asked)
            columns["observed_period"] = waits
        return columns

    def predict(targets: "io.Table") -> Columns:
        if within is None:
            return gauges.at_rows(fitted, targets, answer)
        points = posterior.model.points(targets.matrix(fitted.coords))
        near = KDTree(posterior.points).query(np.nan_to_num(points, nan=1e150))[0] <= within
        columns = {}
        for name, values in gauges.at_rows(fitted, targets.select(near), answer).items():
            columns[name] = np.full(len(targets), np.nan)
            columns[name][near] = values
        return columns

    return predict


def _layers(predictors: dict[str | None, Predictor], targets: "io.Table") -> Columns:
    return {
        f"{name}_{response}" if len(predictors) > 1 else name: values
        for response, predictor in predictors.items()
        for name, values in predictor(targets).items()
    }


def _rows(
    fitted: Fitted,
    targets: "io.Targets",
    periods: Sequence[float],
    predictors: dict[str | None, Predictor],
) -> Iterator[Columns]:
    """A row for each site and period. Targets with no id are numbered from 1."""
    import numpy as np

    done = 0
    for chunk in gauges.chunks(targets):
        column = gauges.site_column(fitted, chunk)
        ids = chunk.text(column) if column else (done + 1 + np.arange(len(chunk))).astype(str)
        done += len(chunk)
        whole = all(period.is_integer() for period in periods)
        places = dict(zip(fitted.coords, chunk.matrix(fitted.coords).T, strict=True))
        for response, predictor in predictors.items():
            found = predictor(chunk)
            rows = {"site": ids.repeat(len(periods))}
            rows["period"] = np.tile(periods, len(chunk)).astype(int if whole else float)
            for part in _PARTS:
                rows[part] = np.column_stack([found.pop(f"{part}_{t:g}") for t in periods]).ravel()
            labels = {"response": np.full(len(chunk), response)} if response else {}
            yield rows | {k: v.repeat(len(periods)) for k, v in (labels | found | places).items()}


def _printed(fitted: Fitted, parts: Iterator[Columns], level: float) -> Summary:
    import pandas as pd

    rows = pd.concat(map(pd.DataFrame, parts))
    shown = rows.drop(columns=list(fitted.coords)).head(_MOST_SHOWN)
    lines = [f"Levels of {fitted.label}, with {percent(level)} credible intervals."]
    if len(rows) > len(shown):
        lines.append(f"These are the first {len(shown)} of {len(rows):,} rows: -o FILE writes all.")
    table = TextTable(list(shown.columns), list(shown.itertuples(index=False)))
    return Summary([Section("Return levels", lines, [table])], {"levels": rows.to_dict("records")})


def level_sections(
    fitted: Fitted,
    periods: Sequence[float],
    targets: "io.Targets | None" = None,
    only: str | None = None,
    *,
    within: float | None = None,
    level: float = 0.95,
    **asked: Any,
) -> list[Section]:
    """Maps of return levels, and curves at the sites named or else at the longest records."""
    from tfield_jax.models.wishart import figures

    label = fitted.label
    if asked.get("response"):
        label = dataclasses.replace(fitted, value=asked["response"]).label
    draw = functools.partial(
        figures.curves_figure, fitted.posterior, options.names(only), label, level=level, **asked
    )
    caption = f"Each site's return levels, with their {percent(level)} interval, over its record."
    curves = Section("Return-level curves", pictures=[Picture(caption, draw)])
    if only or len(fitted.coords) != 2:
        return [curves]
    predictor = Preview(
        fitted, level_predictor(fitted, periods, level=level, within=within, **asked)
    )
    for chunk in gauges.chunks(targets) if targets is not None else ():
        predictor(chunk)
    points, columns = default_map(fitted, predictor) if targets is None else predictor.kept()
    frame = {"coords": fitted.coords, "lonlat": fitted.lonlat, "sites": fitted.sites}
    draw = functools.partial(figures.level_maps, points, columns, periods, label, level, **frame)
    caption = "The level passed once in the period, and how uncertain it is. Dots mark the gauges."
    return [Section("Return levels", pictures=[Picture(caption, draw)]), curves]


def exceedance(
    model: options.ModelFile,
    *,
    period: Annotated[
        float | None, Option(metavar="T", help="Count the sites that pass their own T-year level.")
    ] = None,
    threshold: Annotated[
        float | None, Option(metavar="VALUE", help="Count the sites that pass this value.")
    ] = None,
    joint_period: Annotated[
        float | None,
        Option(
            metavar="T", help="Find the levels at which the event itself comes once in T years."
        ),
    ] = None,
    at_least: Annotated[str, Option(metavar="K", help="A number of sites, any, or all.")] = "any",
    only: gauges.Only = None,
    at: options.At = None,
    rasters: options.Rasters = None,
    year: options.Year = None,
    climate: gauges.Climate = None,
    response: gauges.Response = None,
    output: options.OptionalOutput = None,
    seed: options.Seed = 0,
) -> Summary:
    """The chance that many sites pass their levels in the same year.

    -o writes the whole distribution of their number, as a table, a picture or a page.
    """
    from tfield_jax import io

    if [period, threshold, joint_period].count(None) != 2:
        raise InputError("Give one of --period, --threshold and --joint-period: --period 10.")
    fitted = load_fitted(model, "wishart")
    if output:
        io.check_output(output, formats=(*io.TABLE_FORMATS, *_PICTURES))
    table = gauges.whole_table(gauges.targets_or_gauges(fitted, at, rasters=rasters, only=only))
    where = {
        **gauges.joint_sites(fitted, table),
        **gauges.when(fitted, year, climate),
        "seed": seed,
    }
    where["response"] = gauges.responses_of(fitted, response)[0] if response else None
    count = int(at_least) if at_least.lstrip("-").isdecimal() else at_least
    summary = Summary([], {})
    if joint_period is not None:
        summary = _joint_levels(fitted, joint_period, count, where)
        period = summary.values["site_period"]

    levels: dict[str, Any] = {"period": period, "threshold": threshold}
    found = tj.exceedance(fitted.posterior, at_least=count, **levels, **where)
    what = f"their own {number(period)}-year levels" if period else number(threshold or 0)
    verb = "fall below" if fitted.posterior.model.minima else "exceed"
    lines = [
        f"The chance that at least {found.at_least:,} of {found.sites:,} sites {verb} {what} in "
        f"one year is {found.probability:.3g} (standard error {found.standard_error:.2g}), or "
        f"once in {number(found.period)} years.",
        f"If the sites were independent it would be {found.independent:.3g}.",
    ]
    values = {**dataclasses.asdict(found), **levels, "event_period": found.period}
    summary += Summary([Section("Joint exceedance", lines)], values)
    if output is None:
        return summary
    counts = tj.analysis.exceedance_counts(fitted.posterior, **levels, **where)
    if output.suffix.lower() in _PICTURES:
        sections = [*summary.sections, counts_section(counts, what)]
        write_sections(
            output, f"Joint extremes of {fitted.label}", sections, command_first=fitted.command
        )
    else:
        io.write_table(output, {"count": range(found.sites + 1), **dataclasses.asdict(counts)})
    return summary + wrote(output)


def _joint_levels(
    fitted: Fitted, period: float, count: int | str, where: dict[str, Any]
) -> Summary:
    own, common = (
        tj.analysis.joint_return_level(
            fitted.posterior, period, at_least=count, common=each, **where
        )
        for each in (False, True)
    )
    rows = [
        ["each site's own level of this period, in years", own.value, own.standard_error],
        [f"one common threshold of {fitted.label}", common.value, common.standard_error],
    ]
    table = TextTable(
        [f"Once in {period:g} years, enough sites pass", "value", "standard error"], rows
    )
    values = {
        "joint_period": period,
        "site_period": own.value,
        "site_period_error": own.standard_error,
    }
    values |= {"common_level": common.value, "common_level_error": common.standard_error}
    return Summary([Section("Joint return level", tables=[table])], values)


def counts_section(counts: "ExceedanceCounts", what: str) -> Section:
    from tfield_jax.models.wishart.figures import counts_figure

    caption = f"How many sites pass {what} in one year, beside what independent sites would give."
    picture = Picture(caption, functools.partial(counts_figure, counts))
    return Section("Many sites in one year", pictures=[picture])
