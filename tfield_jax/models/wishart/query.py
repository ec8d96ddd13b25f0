"""A question put to a Wishart posterior: at which sites, and in which year."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.models.wishart.network import Network, mean_at
from tfield_jax.numerics.arrays import Array

if TYPE_CHECKING:
    from tfield_jax.models.wishart.model import WishartField


class Query(NamedTuple):
    """Where and when a prediction is wanted."""

    points: Array | None  # None for gauged sites
    sites: Array  # which gauged ones, if so
    row: Array  # of Z
    recorded: int | None  # the year's place among the recorded ones
    mean: Array  # ν as (responses, targets); NaN where a target lacks a coordinate or covariate

    @classmethod
    def of(
        cls,
        model: "WishartField",
        network: Network,
        x: Any,
        *,
        covariates: Any = None,
        sites: Any = None,
        year: float | None = None,
        time_covariates: Any = None,
    ) -> Self:
        matches = np.flatnonzero(network.years == year)
        recorded = int(matches[0]) if len(matches) else None
        row = model.regressors.over_years(_climate_of(network, year, recorded, time_covariates))
        chosen = network.find_sites(sites)
        if x is None:
            points = model.points(network.x)
            mean = model.prior_mean(points, network.covariates, network.given_mean, row)
            return cls(None, chosen, row[0], recorded, mean[0][:, chosen])
        if sites is not None:
            raise InputError("Give new sites as x, or gauged ones as sites, but not both.")
        if np.ndim(model.mean) and not callable(model.mean):
            raise InputError(
                "The prior mean was given only at the gauged sites. To predict elsewhere, give "
                "it as a function of the coordinates, or use a trend."
            )
        targets = inputs.as_targets(x, network.x, network.coordinate_names)
        count, names = network.covariates.shape[1], network.covariate_names
        covariates = inputs.covariates_at(x, covariates, len(targets), count, names)
        if model.lonlat:
            check_lonlat(targets, network.coordinate_names)
        incomplete = inputs.incomplete_rows(targets, covariates)
        targets = np.where(incomplete[:, None], network.x[0], targets)
        points, given = model.points(targets), mean_at(model.mean, targets, network.values.shape[2])
        mean = np.where(incomplete, np.nan, model.prior_mean(points, covariates, given, row)[0])
        return cls(points, chosen, row[0], recorded, mean)


def _climate_of(network: Network, year: float | None, recorded: int | None, given: Any) -> Array:
    """The time covariates of the year in question, as one row."""
    table, names = network.time_covariates, network.time_covariate_names
    if given is not None:
        row = inputs.as_table(given, "time_covariates", names).reshape(1, -1)
        if row.shape[1] != table.shape[1] or np.isnan(row).any():
            raise InputError(f"Give one value for each of the {table.shape[1]} time covariates.")
        return row
    if recorded is not None or not table.size:
        return table[recorded or 0][None]
    if year is None:
        last = network.years.argmax()
        note(f"The climate is that of {network.year_names[last]}, the last year of the record.")
        return table[last][None]
    if not np.all(table == network.years[:, None]):
        raise InputError(
            f"The record has no year {year:g}, so give that year's time covariates"
            f"{f' ({listing(names)})' if names else ''}."
        )
    return np.full((1, table.shape[1]), float(year))
