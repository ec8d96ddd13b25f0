"""`tfield return-levels` and `tfield exceedance`."""

import dataclasses
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.adapter import load
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.models.wishart import gauges
from tfield_jax.cli.models.wishart.gauges import Gauges
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary, check_output, deliver, is_picture, wrote
from tfield_jax.cli.places import Columns, Places, Predictor, described, write_results
from tfield_jax.cli.preview import mapped
from tfield_jax.core.description import TextTable, number, percent
from tfield_jax.core.errors import InputError
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from tfield_jax.models.wishart.exceedance import ExceedanceCounts

_PARTS = ("level", "lower", "upper", "median")
_MOST_SHOWN, _MOST_CURVES_BY_A_MAP = 20, 6
_LEVEL_AND_MEDIAN = (
    "Design for the level: it is passed with a probability of 1/T in a year, once the uncertainty "
    "of the fit is allowed for. The median is the central estimate, which the true level is as "
    "likely to lie above as below."
)


def return_levels(
    model: options.ModelFile,
    *,
    periods: Annotated[str, flag("T,T", "Return periods, in years.")] = "10,100",
    output: options.OptionalOutput = None,
    places: Places,
    within: Annotated[
        float | None,
        flag(
            "NUMBER",
            "Leave empty the targets that are further than this from any gauge (in km for "
            "longitude and latitude).",
            min=0,
        ),
    ] = None,
    only: gauges.Only = None,
    observed: Annotated[
        float | None, flag("VALUE", "Add this value's return period at each site.")
    ] = None,
    level: options.Level = 0.95,
    year: options.Year = None,
    climate: gauges.Climate = None,
    response: gauges.Response = None,
) -> Summary:
    """Estimate T-year return levels, at the gauges or at ungauged sites, with intervals.

    A table gets a row for each site and period. A raster (.nc, .tif) gets layers such as
    level_100. A picture or page (.png, .html) shows the maps, or with --only those sites' curves.
    """
    from tfield_jax.models.wishart.levels import checked_periods

    wanted = list(dict.fromkeys(checked_periods(options.numbers(periods, "--periods")).tolist()))
    check_output(output, io.RESULT_FORMATS)
    fitted = load(model, "wishart")
    asked = {"level": level, "within": within, **gauges.when(fitted, year, climate)}
    schema, responses = fitted.schema, gauges.responses_of(fitted, response)
    targets = gauges.targets_or_gauges(fitted, places, only)
    title = f"Return levels of {schema.label}"
    if output and is_picture(output):
        draw = partial(level_sections, fitted, wanted, targets if places.given else None, only)
        sections = [section for each in responses for section in draw(response=each, **asked)]
        return deliver(Summary(sections), output, title)

    predictors = {
        each: level_predictor(fitted, wanted, response=each, observed=observed, **asked)
        for each in responses
    }
    if output is None:
        return _printed(fitted, _rows(fitted, targets, wanted, predictors), level)
    suffix, layers = output.suffix.lower(), gauges.suffixed(predictors)
    if suffix not in io.TABLE_FORMATS or (suffix == ".nc" and isinstance(targets, io.Grid)):
        names = [f"{part}_{t:g}{each}" for part in _PARTS for t in wanted for each in layers]
        units = dict.fromkeys(names, schema.units)
        write_results(output, targets, gauges.side_by_side(layers), schema, title, units)
    else:
        units = dict.fromkeys(_PARTS, schema.units)
        rows = _rows(fitted, targets, wanted, predictors)
        io.write_table(output, rows, units=units, **described(schema, title))
    return Summary([], {"periods": wanted}) + wrote(output)


def level_predictor(
    fitted: Gauges,
    periods: Sequence[float],
    *,
    level: float = 0.95,
    within: float | None = None,
    observed: float | None = None,
    **asked: Any,
) -> Predictor:
    """Columns such as level_100, lower_100 and upper_100."""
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
        points = posterior.model.points(targets.matrix(fitted.schema.coordinates))
        near = KDTree(posterior.points).query(np.nan_to_num(points, nan=1e150))[0] <= within
        columns = {}
        for name, values in gauges.at_rows(fitted, targets.select(near), answer).items():
            columns[name] = np.full(len(targets), np.nan)
            columns[name][near] = values
        return columns

    return predict


def _rows(
    fitted: Gauges,
    targets: "io.Targets",
    periods: Sequence[float],
    predictors: dict[str | None, Predictor],
) -> Iterator[Columns]:
    """A row for each site and period. Targets with no id are numbered from 1."""
    done, coords = 0, fitted.schema.coordinates
    whole = all(period.is_integer() for period in periods)
    for chunk in targets.chunks():
        ids = _ids(fitted, chunk, done)
        done += len(chunk)
        places = dict(zip(coords, chunk.matrix(coords).T, strict=True))
        for response, predictor in predictors.items():
            found = predictor(chunk)
            rows = {"site": ids.repeat(len(periods))}
            rows["period"] = np.tile(periods, len(chunk)).astype(int if whole else float)
            for part in _PARTS:
                rows[part] = np.column_stack([found.pop(f"{part}_{t:g}") for t in periods]).ravel()
            labels = {"response": np.full(len(chunk), response)} if response else {}
            yield rows | {k: v.repeat(len(periods)) for k, v in (labels | found | places).items()}


def _ids(fitted: Gauges, chunk: "io.Table", before: int) -> "np.ndarray":
    column = gauges.site_column(fitted, chunk)
    return chunk.text(column) if column else (before + 1 + np.arange(len(chunk))).astype(str)


def _printed(
    fitted: Gauges, parts: Iterator[Columns], level: float, most: int | None = _MOST_SHOWN
) -> Summary:
    rows = pd.concat(map(pd.DataFrame, parts))
    shown = rows.drop(columns=list(fitted.schema.coordinates)).iloc[:most]
    lines = [
        f"These are the return levels of {fitted.schema.label} for each return period T, in years. "
        f"The true level lies between lower and upper with {percent(level)} probability (a "
        "credible interval).",
        _LEVEL_AND_MEDIAN,
    ]
    if len(rows) > len(shown):
        lines.append(
            f"These are the first {len(shown)} of {len(rows):,} rows. Give -o FILE to write them "
            "all."
        )
    table = TextTable(list(shown.columns), list(shown.itertuples(index=False)))
    return Summary([Section("Return levels", lines, [table])], {"levels": rows.to_dict("records")})


def hundred_year_level(fitted: Gauges, response: str | None) -> str:
    """The answer with which a report opens."""
    found = tj.return_levels(fitted.posterior, 100, response=response)
    level, lower, upper = (np.ravel(each) for each in (found.level, found.lower, found.upper))
    [schema] = gauges.responses_of(fitted, response).values()
    typical = np.argsort(level)[len(level) // 2]
    opening = f"The 100-year level of {schema.label}"
    if len(level) > 1:
        opening += (
            f" runs from {number(level.min())} to {number(level.max())} over the {len(level):,} "
            "gauges. At a typical gauge it"
        )
    return (
        f"{opening} is {number(level[typical])}, with a 95% interval of "
        f"{number(lower[typical])} to {number(upper[typical])}."
    )


def levels_table(fitted: Gauges, response: str | None) -> Section:
    """The gauges' levels in figures: many periods for one gauge, and two for each of several."""
    periods = (
        [2.0, 5.0, 10.0, 25.0, 50.0, 100.0, 200.0]
        if len(fitted.posterior.x) == 1
        else [10.0, 100.0]
    )
    predictors = {response: level_predictor(fitted, periods, response=response)}
    [section] = _printed(
        fitted, _rows(fitted, fitted.sites, periods, predictors), 0.95, None
    ).sections
    return dataclasses.replace(section, title="Return levels at the gauges")


def level_sections(
    fitted: Gauges,
    periods: Sequence[float],
    targets: "io.Targets | None" = None,
    only: str | None = None,
    *,
    within: float | None = None,
    **asked: Any,
) -> list[Section]:
    """Maps of return levels, and the gauges' frequency curves. Rivers are mapped at the gauges."""
    from tfield_jax.models.wishart.figures import MOST_CURVES, suits_a_surface
    from tfield_jax.models.wishart.gauge_curves import gauge_curves

    posterior = fitted.posterior
    surface = suits_a_surface(posterior)
    draw, caption = gauge_curves(
        posterior,
        periods,
        sites=options.names(only) or None,
        most=_MOST_CURVES_BY_A_MAP if surface else MOST_CURVES,
        mapped=not (surface or only or targets),
        **asked,
    )
    curves = Section("Return-level curves", pictures=[Picture(caption, draw)])
    if targets is None and (only or not surface or len(fitted.schema.coordinates) != 2):
        return [curves]
    picture = _targets_picture(fitted, periods, targets, within=within, **asked)
    return [Section("Return levels", pictures=[picture]), curves]


def _targets_picture(
    fitted: Gauges, periods: Sequence[float], targets: "io.Targets | None", **asked: Any
) -> Picture:
    """Maps, or the frequency curves of a few sites."""
    from tfield_jax.drawing.extremes import level_maps
    from tfield_jax.drawing.levels import SiteMap
    from tfield_jax.models.wishart.figures import FEWEST_FOR_A_MAP, LevelSites
    from tfield_jax.models.wishart.gauge_curves import curve_periods

    [schema] = gauges.responses_of(fitted, asked.get("response")).values()
    posterior, names = fitted.posterior, []
    first = None if targets is None else next(iter(targets.chunks()))
    if first is not None and len(first) < FEWEST_FOR_A_MAP:
        names, periods = list(_ids(fitted, first, 0)), curve_periods(0, periods).tolist()
    points, columns = mapped(fitted, level_predictor(fitted, periods, **asked), targets)
    at_gauges = np.array_equal(points, posterior.x)
    where = SiteMap(
        points, schema.coordinates, schema.lonlat, posterior.x, posterior.site_names, at_gauges
    )
    if first is not None and len(first) == len(points) and gauges.site_column(fitted, first):
        where = dataclasses.replace(where, point_names=list(_ids(fitted, first, 0)))
    sites = LevelSites(schema, f"{percent(asked.get('level', 0.95))} interval", where, names)
    levels = sites.levels(periods, [[columns[f"{part}_{t:g}"] for t in periods] for part in _PARTS])
    if names or len(schema.coordinates) != 2:
        return Picture(_LEVEL_AND_MEDIAN, sites.picture(levels)[0])
    caption = (
        "The return level, which is passed on average once in the return period, and how "
        "uncertain it is. Dots mark the gauges."
    )
    return Picture(
        caption + f" {_LEVEL_AND_MEDIAN}" * (not at_gauges), partial(level_maps, levels, where)
    )


def exceedance(
    model: options.ModelFile,
    *,
    period: Annotated[
        float | None, flag("T", "Count the sites that pass their own T-year level.")
    ] = None,
    threshold: Annotated[
        float | None, flag("VALUE", "Count the sites that pass this value.")
    ] = None,
    joint_period: Annotated[
        float | None, flag("T", "Find the levels that so many sites pass together once in T years.")
    ] = None,
    at_least: Annotated[
        str, flag("K", "How many sites must pass in the same year: a number, any, or all.")
    ] = "any",
    only: gauges.Only = None,
    at: options.At = None,
    rasters: options.Rasters = None,
    year: options.Year = None,
    climate: gauges.Climate = None,
    response: gauges.Response = None,
    output: options.OptionalOutput = None,
    seed: options.Seed = 0,
) -> Summary:
    """Estimate the probability that many sites pass their levels in the same year.

    -o writes the whole distribution of their number, as a table, a picture or a page.
    """
    if [period, threshold, joint_period].count(None) != 2:
        raise InputError("Give one of --period, --threshold and --joint-period: --period 10.")
    check_output(output, io.TABLE_FORMATS)
    places, fitted = Places(at=at, rasters=rasters), load(model, "wishart")
    targets = gauges.targets_or_gauges(fitted, places, only)
    where = gauges.joint_sites(fitted, io.read.gathered(targets.chunks(), targets.source))
    chosen = next(iter(gauges.responses_of(fitted, response))) if response else None
    where |= {**gauges.when(fitted, year, climate), "seed": seed, "response": chosen}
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
    columns = {"count": range(found.sites + 1), **dataclasses.asdict(counts)}
    summary += Summary([counts_section(counts, what)])
    return deliver(summary, output, f"Joint extremes of {fitted.schema.label}", columns)


def _joint_levels(
    fitted: Gauges, period: float, count: int | str, where: dict[str, Any]
) -> Summary:
    find = partial(tj.analysis.joint_return_level, fitted.posterior, period, at_least=count)
    own, common = find(common=False, **where), find(common=True, **where)
    rows = [
        ["each site's own level of this period, in years", own.value, own.standard_error],
        [f"one common threshold of {fitted.schema.label}", common.value, common.standard_error],
    ]
    header = [f"Once in {period:g} years, enough sites pass", "value", "standard error"]
    values = {"joint_period": period}
    for name, each in {"site_period": own, "common_level": common}.items():
        values |= {name: each.value, f"{name}_error": each.standard_error}
    return Summary([Section("Joint return level", tables=[TextTable(header, rows)])], values)


def counts_section(counts: "ExceedanceCounts", what: str) -> Section:
    caption = (
        f"The probability that a given number of sites pass {what} in the same year, beside what "
        "it would be if the sites were independent. The gap between the two shows how far "
        "extremes strike many sites at once."
    )
    picture = Picture.of(caption, "drawing.extremes:counts_figure", counts)
    return Section("Many sites in one year", pictures=[picture])
