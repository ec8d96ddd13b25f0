"""A question put to a Wishart posterior: at which sites, and in which year."""

import functools
from collections.abc import Callable
from typing import NamedTuple, Self, TypeVar

import jax
import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core import geodata, inputs
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.schema import Schema
from tfield_jax.models.wishart.censoring import EXACT
from tfield_jax.models.wishart.covariates import check_new_covariates
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.network_reading import mean_at
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.numerics.arrays import Array, Data, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, take, xp

T = TypeVar("T")


class WishartTargets(NamedTuple):
    """Where and when a prediction is wanted.

    Attributes:
        points: New sites as the kernel sees them, or None for gauged sites.
        sites: Which gauged ones, if so.
        row: The year's row of Z.
        recorded: The year's place in the record, or −1. None is known to be a future year.
        mean: ν, with NaN where a target lacks a coordinate or a covariate.
    """

    points: Array | None
    sites: Int[Array, " sites"]
    row: Float[Array, " terms"]
    recorded: Int[Array, ""] | None
    mean: Float[Array, "responses targets"]

    @classmethod
    def of(
        cls,
        model: WishartPrior,
        network: Network,
        schema: Schema,
        x: Data,
        covariates: Data,
        sites: Data,
        year: Scalar | None,
        time_covariates: Data,
    ) -> Self:
        recorded = _place_of(year, network.years)
        row = model.regressors.over_years(_climate_of(network, year, recorded, time_covariates))
        chosen = network.find_sites(sites)
        if x is None:
            points = model.points(network.x)
            mean = model.prior_mean(points, network.covariates, network.given_mean, row)
            mean = mean[0] + _recorded_less_stand_ins(model, network, recorded)
            return cls(None, chosen, row[0], recorded, mean[:, chosen])
        if not network.x.size:
            raise InputError(
                "This model has no coordinates, so it says nothing of other places. Ask about its "
                "gauges, or fit it again with their coordinates."
            )
        if sites is not None:
            raise InputError("Give new sites as x, or gauged ones as sites, but not both.")
        if not callable(model.mean) and xp.ndim(model.mean):
            raise InputError(
                "The prior mean was given only at the gauged sites. To predict elsewhere, give "
                "it as a function of the coordinates, or use a trend."
            )
        x = geodata.as_target_columns(x, schema)
        axes = schema.coordinates if schema.named else None
        names = network.covariate_names and schema.covariates
        targets = inputs.as_targets(x, network.x, axes)
        count = network.covariates.shape[1]
        covariates = inputs.covariates_at(x, covariates, targets.shape[0], count, names)
        if model.lonlat:
            check_lonlat(targets, axes)
        check_new_covariates(covariates, network.covariates, schema.covariates, network.formula)
        incomplete = inputs.incomplete_rows(targets, covariates)
        targets = xp.where(incomplete[:, None], network.x[0], targets)
        covariates = xp.where(incomplete[:, None], network.covariates[0], covariates)
        points, given = model.points(targets), mean_at(model.mean, targets, network.values.shape[2])
        mean = xp.where(incomplete, np.nan, model.prior_mean(points, covariates, given, row)[0])
        return cls(points, chosen, row[0], recorded, mean)

    def past_or_future(self, past: Callable[[Array], T], future: Callable[[], T]) -> T:
        """The answer for a recorded year, or for a future one. A traced year needs both."""
        if self.recorded is None:
            return future()
        if is_concrete(self.recorded):
            return past(self.recorded) if self.recorded >= 0 else future()
        return jax.tree.map(
            functools.partial(xp.where, self.recorded >= 0), past(self.recorded), future()
        )


def _recorded_less_stand_ins(model: WishartPrior, network: Network, year: Array | None) -> Scalar:
    """What makes a recorded year give a censored value back as it was written down."""
    if year is None or network.censoring is None:
        return 0.0
    changed = (year >= 0) & (take(network.censoring.kind, year) != EXACT)
    recorded, drawn = (
        xp.where(changed, take(a, year), 1.0) for a in (network.values, network.stand_ins)
    )
    if (transform := model.chosen_transform) is None:
        return (recorded - drawn).T
    return (
        transform.forward(xp.where(recorded == 0, 1e-30, recorded)) - transform.forward(drawn)
    ).T


def _place_of(year: Scalar | None, years: Array) -> Array | None:
    if year is None:
        return None
    matches = as_real(year) == years
    if is_concrete(matches) and not matches.any():
        return None
    return xp.where(matches.any(), matches.argmax(), -1)


def _climate_of(
    network: Network, year: Scalar | None, recorded: Array | None, given: Data
) -> Array:
    """The time covariates of the year in question, as one row."""
    table, names = network.time_covariates, network.time_covariate_names
    if given is not None:
        row = inputs.as_table(given, "time_covariates", names).reshape(1, -1)
        if row.shape[1] != table.shape[1] or (is_concrete(row) and np.isnan(row).any()):
            raise InputError(f"Give one value for each of the {table.shape[1]} time covariates.")
        return row
    if not table.size:
        return table[:1]
    if year is None:
        last = network.years.argmax()
        if is_concrete(last):
            note(
                "The model changes over time, and these results are for the conditions of "
                f"{network.year_names[last]}, the last year of the record."
            )
        return take(table, last)[None]
    place = np.array(-1) if recorded is None else recorded
    message = (
        f"The record has no {f'year {year:g}' if is_concrete(year) else 'such year'}, so give "
        f"that year's time covariates{f' ({listing(names)})' if names else ''}."
    )
    row = xp.where(place >= 0, take(table, place), as_real(year))[None]
    return refuse_if((place < 0) & xp.any(table != network.years[:, None]), message, row)
