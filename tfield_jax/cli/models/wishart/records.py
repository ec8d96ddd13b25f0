"""Further records of a fitted network, read as its own were: test years and daily series."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.models.wishart.gauges import Gauges, time_covariate_names
from tfield_jax.cli.reading import TableFlags, placed, read_table, read_years, with_rasters
from tfield_jax.cli.validation import Trial
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.names import role
from tfield_jax.core.schema import Schema

_STEP = "position in the series"


def gauge_places(
    maxima: "io.Maxima",
    listed: "io.Table",
    site: str | None,
    layout: TableFlags,
    *,
    explained: bool,
) -> tuple["io.Table", Schema]:
    """A row for each gauge, and its coordinates. There are none if nothing gives or needs them."""
    own, alone = listed.source == maxima.source, len(maxima.sites) == 1
    asked = layout.coords or layout.rasters or layout.crs or layout.lonlat
    hinted = not own or listed.geometry or any(map(role, listed.columns))
    if not asked and (alone or not hinted):
        if not alone:
            note(
                f"{maxima.source} has no coordinates, so the model answers only at its gauges. For "
                "maps, name them with --coords, or give the gauges' positions in --sites."
            )
        ids = io.Table(maxima.source, pd.DataFrame({"site": maxima.sites}))
        return io.match_sites(maxima, listed, site) if explained else ids, Schema(
            units=layout.units
        )
    places = io.match_sites(maxima, listed, site)
    if explained and not (asked or places.geometry or any(map(role, places.columns))):
        note(f"{places.source} has no coordinates, so the model answers only at its gauges.")
        return places, Schema(units=layout.units)
    try:
        schema = layout.schema(places)
    except InputError as error:
        hint = " If the sites are in a file of their own, give --sites." * own
        raise InputError(f"{error}{hint}") from None
    return with_rasters(places, schema, layout.rasters), schema


def site_covariates(
    layout: TableFlags, places: "io.Table", formula: str | None
) -> dict[str, "np.ndarray"] | None:
    """The columns that `--covariates` names, or that `--formula` reads."""
    from tfield_jax.core.formulas import columns_of

    if formula and layout.covariates:
        raise InputError("--formula names the covariates itself, so leave out --covariates.")
    if formula:
        return {name: places.numbers(name) for name in columns_of(formula)}
    if calls := [name for name in layout.explaining if name.startswith(("log(", "sqrt("))]:
        raise InputError(
            f'--covariates takes columns. For a function, give --formula "{calls[0]}".'
        )
    return layout.numeric_covariates(places)


def read_test(fitted: Gauges, trial: Trial, sites: Path | None) -> tuple[tuple, dict[str, Any]]:
    """The data and options of any test set. Only sites that the model lacks need describing."""
    if (path := trial.against) is None:
        return (), {}
    schema, network, names = fitted.schema, fitted.posterior.network, time_covariate_names(fitted)
    site, time = schema.column("site"), schema.column("time")
    layout = {"values": _values(fitted), "covariates": [name for name in names if name != "year"]}
    maxima, _, listed = read_years(path, sites, site=site, time=time, daily=_rule(fitted), **layout)
    if new := [name for name in maxima.sites if name not in network.site_names]:
        if not schema.coordinates:
            known = listing(network.site_names)
            raise InputError(
                f"{path} has sites that the model lacks: {listing(new)}. It has {known}."
            )
        if sites is None and not listed.geometry and not all(map(listed.has, schema.coordinates)):
            raise InputError(
                f"{path} has sites that the model lacks: {listing(new)}. Give their coordinates "
                "with --sites."
            )
        places = placed(io.match_sites(maxima, listed, site), schema, trial.rasters)
    else:
        places = fitted.sites.select(network.find_sites(maxima.sites))
    where = fitted.arguments(places) | {"years": maxima.years, "site_names": maxima.sites}
    where["time_covariates"] = {n: maxima.covariates.get(n, maxima.years) for n in names} or None
    where |= {"censored": maxima.censored, "exceeded": maxima.exceeded}
    x = where.pop("x")
    return (x if schema.coordinates else None, maxima.values), where


def read_daily(fitted: Gauges, path: Path) -> tuple["np.ndarray", "np.ndarray"]:
    """The year of each day, and the days × gauges table."""
    table, network = read_table(path), fitted.posterior.network
    dated = next((name for name in table.columns if table.kind(name) == "date"), None)
    if dated is None:
        raise InputError(f"{path} needs a column of dates, such as 2001-07-31.")
    table = table.complete([dated])
    # With the days numbered, and no longer called dates, the reader lays them out as it does years.
    days, numbers = np.unique(table.dates(dated).astype("datetime64[D]"), return_inverse=True)
    numbered = replace(table, cells=table.cells.drop(columns=dated)).with_columns({_STEP: numbers})
    site, values = fitted.schema.column("site"), _values(fitted)
    series = io.read_maxima(numbered, site, _STEP, [name for name in values if table.has(name)][:1])
    known = [name in network.site_names for name in series.sites]
    if not any(known):
        raise InputError(f"{path} has none of the model's sites ({listing(network.site_names)}).")
    daily = np.full((len(series.years), len(network.site_names)), np.nan)
    daily[:, network.find_sites(np.array(series.sites)[known])] = series.values[:, known]
    return _rule(fitted).years(days[series.years]), daily


def _values(fitted: Gauges) -> Sequence[str]:
    """The value columns as they were named to `fit`, be that the command or the function."""
    named = [fitted.schema.value] * (fitted.schema.value != "value")
    return fitted.extra.get("values", fitted.posterior.network.responses or named)


def _rule(fitted: Gauges) -> "io.Daily":
    """How the fit reduced dated values to years."""
    rule = {k: v for k, v in fitted.extra.items() if k in ("completeness", "first_month")}
    return io.Daily(**rule, minima=fitted.posterior.model.minima)
