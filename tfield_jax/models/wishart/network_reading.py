"""A `Network` from a user's arrays or data frames: lined up, labelled and screened."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from tfield_jax.core import inputs, limits, screening
from tfield_jax.core.errors import InputError, listing, warn
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.guards import refuse_if
from tfield_jax.models.wishart.censoring import Censoring
from tfield_jax.models.wishart.covariates import read_covariates
from tfield_jax.models.wishart.monotone_missing import is_staircase
from tfield_jax.models.wishart.network import Network, repeated_labels
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp

_NOT_NESTED = (
    "Traced values may have gaps only where the records are nested in each other, with a value at "
    "every site, and with time covariates in every year. For other gaps, call fit or condition "
    "outside jit and vmap, and pass the posterior in."
)


def read_network(
    x: Data,
    values: Data,
    *,
    lonlat: bool,
    crs: str | None,
    keep_integers: bool,
    minima: bool,
    mean: Any,
    covariates: Data,
    formula: str | None,
    time_covariates: Data,
    years: Data,
    site_names: Sequence[Any] | None,
    responses: Sequence[str] | None,
    censored: Data,
    exceeded: Data,
    draws: int | None,
    seed: int,
) -> Network:
    """Check a user's arrays or data frames. A frame of values labels its years and sites."""
    x, covariates = _in_order_of(values, x), _in_order_of(values, covariates)
    table = inputs.as_numbers(values, "values")
    coordinates = _coordinates(x, table, lonlat, keep_integers)
    censoring = Censoring.given(table, censored, exceeded) if 0 < table.ndim < 4 else None
    table = table[:, None] if table.ndim == 1 and len(coordinates) == 1 else table
    if table.ndim not in (2, 3) or table.shape[1] != len(coordinates) or not table.size:
        raise InputError(
            f"values has shape {table.shape}, but needs a row for each year and a column for "
            f"each of the {len(coordinates)} sites in x, with NaN for gaps."
        )
    limits.SITES.check(len(coordinates), "The network")
    if draws is not None and not 8 <= draws <= 4096:
        raise InputError(f"draws must lie between 8 and 4096, but is {draws}.")
    if not is_concrete(seed):
        raise InputError("The seed of the gaps cannot be traced. Give a plain whole number.")
    if site_names is None:
        site_names = getattr(values, "columns", None)
    covariates, covariate_names = read_covariates(covariates, formula, len(coordinates))
    network = Network(
        x=coordinates,
        # Choosing the NaNs afresh keeps them out of a gradient in the values.
        values=xp.where(xp.isnan(table), np.nan, table).reshape(*table.shape[:2], -1),
        covariates=covariates,
        time_covariates=_time_covariates(time_covariates, len(table)),
        years=_years(values, years, len(table)),
        given_mean=mean_at(mean, coordinates, table.shape[2] if table.ndim == 3 else 1),
        seed=np.asarray(seed),
        draws=draws,
        complete=False,
        site_names=_labels(site_names, len(coordinates), "site"),
        responses=_labels(responses, table.shape[2], "response") if table.ndim == 3 else None,
        coordinate_names=inputs.column_names(x),
        covariate_names=covariate_names,
        time_covariate_names=inputs.covariate_names(time_covariates),
        formula=formula,
        crs=crs,
        censoring=censoring,
    )
    network = _screened(network, minima)
    if lonlat:
        check_lonlat(coordinates, network.coordinate_names)
    return _usable(network) if is_concrete(network.missing) else _nested(network)


def _screened(network: Network, minima: bool) -> Network:
    def place(year: int, site: int) -> str:
        return f"at site {network.site_names[site]} in year {network.year_names[year]}"

    values = screening.screened(network.values, place, minima=minima)
    return dataclasses.replace(network, values=values)


def _nested(network: Network) -> Network:
    """A traced pattern of gaps is used as it is, so it must be one that masks can handle."""
    seen = ~network.missing
    bad = ~is_staircase(seen) | ~seen.any(axis=(0, 1)).all()
    if network.time_covariates.size:
        bad |= ~seen.any(axis=(1, 2)).all()
    return dataclasses.replace(
        network, values=refuse_if(bad, _NOT_NESTED, network.values), steps=None
    )


def _usable(network: Network) -> Network:
    """Without the sites and years that hold no value; the rest must be fully described."""
    seen = ~np.asarray(network.missing).mT
    if not seen.any(axis=(0, 1)).all():
        raise InputError("values holds nothing but gaps, for at least one response.")
    sites = np.asarray(seen.any(axis=(0, 2)))
    if not sites.all():
        empty = listing(np.array(network.site_names)[~sites])
        warn(f"Left out {np.sum(~sites)} of {len(sites)} sites with no data: {empty}.")
    kept = network.subset()
    gaps = (~seen[:, sites]).any(axis=2).sum(axis=1)
    limits.GAP_PAIRS.check(gaps @ (len(kept.x) - gaps), "The network")
    for table, labels, message in [
        (kept.x, kept.site_names, "No coordinates for site"),
        (kept.covariates, kept.site_names, "A covariate is missing for site"),
        (kept.given_mean, kept.site_names, "The given mean is missing for site"),
        (kept.time_covariates, kept.year_names, "A time covariate is missing for year"),
    ]:
        if is_concrete(table) and (lacking := inputs.incomplete_rows(table)).any():
            names = listing(np.array(labels)[lacking])
            raise InputError(f"{message} {names}. Fill that in, or leave those values out.")
    return kept


def _coordinates(x: Data, values: Array, lonlat: bool, keep_integers: bool) -> Array:
    """(sites, axes), with no axes if `x` is None. One gauge's position may come as a vector."""
    if x is None:
        if lonlat:
            raise InputError("lonlat=True needs coordinates. Give x, or leave lonlat out.")
        return np.zeros((values.shape[1] if values.ndim > 1 else 1, 0))
    table = inputs.as_table(x, "x", keep_integers=keep_integers)
    alone = values.ndim == 1 or values.shape[1:2] == (1,)
    return table.T if alone and table.shape in ((2, 1), (3, 1)) and np.ndim(x) == 1 else table


def mean_at(mean: Any, x: Array, responses: int) -> Array:
    """A given prior mean as (sites, responses): from a number, an array or a function of x."""
    values = inputs.as_numbers(0.0 if mean is None else mean(x) if callable(mean) else mean, "mean")
    sites = x.shape[0]
    if values.shape not in ((), (sites,), (sites, responses)):
        raise InputError(
            f"mean has shape {values.shape}. Give one number, or one for each of {sites} sites."
        )
    column = values.reshape(-1, 1) if values.ndim < 2 else values
    return xp.broadcast_to(column, (sites, responses))


def _in_order_of(values: Any, table: Any) -> Any:
    """A pandas table of sites, lined up with the columns of `values` if its index names them."""
    columns = getattr(values, "columns", None)
    if columns is None or not hasattr(table, "loc") or not table.index.is_unique:
        return table
    names = list(columns)
    known = [name in table.index for name in names]
    if any(known) and not all(known) and isinstance(names[0], str):
        lacking = listing(name for name in names if name not in table.index)
        raise InputError(f"No coordinates or covariates for site {lacking}: add a row for each.")
    return table.loc[names] if all(known) else table


def _years(values: Any, years: Any, count: int) -> Array:
    if years is None:
        index = getattr(values, "index", None)
        index = np.asarray(getattr(index, "year", index))
        years = index if index.ndim == 1 and index.dtype.kind in "iuf" else np.arange(count)
    years = inputs.as_vector(years, "years", count)
    if is_concrete(years) and (repeated := repeated_labels([f"{year:.10g}" for year in years])):
        raise InputError(f"Year {listing(repeated)} is repeated. Give one row for each year.")
    return years


def _time_covariates(table: Any, years: int) -> Array:
    if table is None:
        return np.zeros((years, 0))
    array = inputs.as_table(table, "time_covariates")
    if array.ndim != 2 or len(array) != years:
        raise InputError(f"time_covariates has shape {array.shape}, but there are {years} years.")
    return array


def _labels(names: Any, count: int, what: str) -> tuple[str, ...]:
    labels = tuple(map(str, range(count) if names is None else names))
    if len(labels) != count:
        raise InputError(f"There are {len(labels)} {what} names for {count} {what}s.")
    if repeated := repeated_labels(labels):
        raise InputError(f"The {what} {listing(repeated)} is repeated. Give each its own name.")
    return labels
