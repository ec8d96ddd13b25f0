"""Further records of a fitted network, read as its own were: test years and daily series."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tfield_jax import io
from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.reading import read_table
from tfield_jax.core.errors import InputError, listing

_STEP = "position in the series"


def read_test(fitted: Fitted, path: Path, sites: Path | None) -> tuple[Any, dict[str, Any]]:
    """The data and options of a test set. Only sites that the model lacks need describing."""
    table, listed = read_table(path), read_table(sites, main=False) if sites else None
    extra, network = fitted.extra, fitted.posterior.network
    layout = extra.get("site"), extra.get("time"), extra.get("values", ())
    yearly = extra.get("time_covariates", ())
    maxima = io.read_maxima(table, *layout, yearly, _year_rule(fitted), sites=listed)
    if new := [site for site in maxima.sites if site not in network.site_names]:
        if listed is None and not all(map(table.has, fitted.coords)):
            raise InputError(
                f"{path} has sites that the model lacks: {listing(new)}. Give their coordinates "
                "with --sites."
            )
        places = io.match_sites(maxima, table if listed is None else listed, layout[0])
        x, covariates = places.matrix(fitted.coords), places.matrix(fitted.covariates)
    else:
        gauges = network.find_sites(maxima.sites)
        x, covariates = network.x[gauges], network.covariates[gauges]
    trend = {"year": maxima.years} if extra.get("time_trend") else {}
    return (x, maxima.values), {
        "covariates": covariates,
        "time_covariates": {**trend, **maxima.covariates} or None,
        "years": maxima.years,
        "site_names": maxima.sites,
    }


def read_daily(fitted: Fitted, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The year of each day, and the days × gauges table."""
    table, network = read_table(path), fitted.posterior.network
    dated = next((name for name in table.columns if table.kind(name) == "date"), None)
    if dated is None:
        raise InputError(f"{path} needs a column of dates, such as 2001-07-31.")
    table = table.complete([dated])
    # With the days numbered, and no longer called dates, the reader lays them out as it does years.
    days, numbers = np.unique(table.dates(dated).astype("datetime64[D]"), return_inverse=True)
    numbered = replace(table, cells=table.cells.drop(columns=dated)).with_columns({_STEP: numbers})
    site, values = fitted.extra.get("site"), fitted.extra.get("values", ())
    series = io.read_maxima(numbered, site, _STEP, [name for name in values if table.has(name)][:1])
    known = [name in network.site_names for name in series.sites]
    if not any(known):
        raise InputError(f"{path} has none of the model's sites ({listing(network.site_names)}).")
    daily = np.full((len(series.years), len(network.site_names)), np.nan)
    daily[:, network.find_sites(np.array(series.sites)[known])] = series.values[:, known]
    return _year_rule(fitted).years(days[series.years]), daily


def _year_rule(fitted: Fitted) -> io.Daily:
    saved = {
        key: fitted.extra[key] for key in ("completeness", "first_month") if key in fitted.extra
    }
    return io.Daily(**saved, minima=fitted.posterior.model.minima)
