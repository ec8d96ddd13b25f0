"""The data of a Wishart model: records of years at sites, with their labels."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, listing, suggest
from tfield_jax.core.inputs import Names
from tfield_jax.core.schema import Schema
from tfield_jax.models.wishart.censoring import EXACT, TOO_LOW, Censoring
from tfield_jax.models.wishart.monotone_missing import is_staircase
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp


@final
class Network(eqx.Module):
    """Sites and their records. `values` is (years, sites, responses), with NaN for a gap.

    Attributes:
        given_mean: The model's own `mean` at each site.
        seed, draws: They steer the draws of the gaps.
        complete: It is known that there is no gap.
        steps: For records nested in each other, how many lengths they have; 0 for other gaps.
            None if the values are traced: they are then checked to be nested as the program runs.
        censoring: What is known of the values that are only limits, if any may be.
        formula: How the covariates become terms of the trend, if not as they stand.
    """

    x: Array
    values: Float[Array, "years sites responses"]
    covariates: Float[Array, "sites covariates"]
    time_covariates: Float[Array, "years time_covariates"]
    years: Float[Array, " years"]
    given_mean: Float[Array, "sites responses"]
    seed: Array
    draws: int | None = eqx.field(static=True)
    complete: bool = eqx.field(static=True)
    site_names: tuple[str, ...] = eqx.field(static=True)
    responses: Names = eqx.field(static=True)  # None for values with no axis of responses
    coordinate_names: Names = eqx.field(static=True)
    covariate_names: Names = eqx.field(static=True)
    time_covariate_names: Names = eqx.field(static=True)
    steps: int | None = eqx.field(static=True, default=0)
    formula: str | None = eqx.field(static=True, default=None)
    crs: str | None = eqx.field(static=True, default=None)
    censoring: Censoring | None = None

    def subset(self, years: Any = None, sites: Any = None) -> Self:
        """Some years (by position) and sites, less any that are then left with no value."""
        rows = np.arange(len(self.years))[slice(None) if years is None else np.asarray(years)]
        columns = self.find_sites(sites)
        seen = ~np.asarray(self.missing)[rows][..., columns]
        filled, gauged = seen.any(axis=(1, 2)), seen.any(axis=(0, 1))
        rows, columns, seen = rows[filled], columns[gauged], seen[filled][..., gauged]
        return dataclasses.replace(
            self,
            x=self.x[columns],
            values=self.values[np.ix_(rows, columns)],
            covariates=self.covariates[columns],
            time_covariates=self.time_covariates[rows],
            years=self.years[rows],
            given_mean=self.given_mean[columns],
            censoring=self.censoring and self.censoring.part(np.ix_(rows, columns)),
            complete=bool(seen.all()),
            steps=len(np.unique(seen.sum(axis=0))) if is_staircase(seen) else 0,
            site_names=tuple(self.site_names[column] for column in columns),
        )

    def schema(self, lonlat: bool) -> Schema:
        """The names of the columns: the user's, or else the usual ones."""
        names = inputs.default_names(self.covariate_names, "covariate", self.covariates.shape[1])
        return Schema.of(self.x.shape[1], self.coordinate_names, names, lonlat, self.crs)

    @property
    def ragged(self) -> bool:
        """Whether the gaps have no closed form, and so need the Gibbs sampler."""
        return self.steps == 0 and not self.complete

    @property
    def year_names(self) -> list[str]:
        years = self.years if is_concrete(self.years) else range(len(self.years))
        return [f"{year:.10g}" for year in years]

    @property
    def missing(self) -> Bool[Array, "years responses sites"]:
        """Where the gaps are, in the layout of the algebra."""
        return xp.isnan(self.values).mT

    @property
    def stand_ins(self) -> Float[Array, "years sites responses"]:
        """The values to which the field is fitted: those censored have stand-ins."""
        return self.values if self.censoring is None else self.censoring.stand_ins

    @property
    def measured(self) -> Float[Array, "years sites responses"]:
        """The values on which a forecast can be scored, with a gap for a limit or a dry year."""
        if self.censoring is None:
            return self.values
        kind = self.censoring.kind
        return xp.where(
            (kind == EXACT) | (kind == TOO_LOW) & (self.values != 0), self.values, np.nan
        )

    def find_sites(self, sites: Any) -> Array:
        """The positions of sites given by name, by position or by a mask. None is all of them."""
        positions = np.arange(len(self.site_names))
        if sites is None:
            return positions
        if not is_concrete(sites):
            raise InputError("sites cannot be traced. Ask for all the sites, and index the result.")
        chosen = np.atleast_1d(sites)
        if chosen.dtype == bool and chosen.shape == positions.shape:
            return positions[chosen]
        found = [_find(site, self.site_names, "site") for site in chosen.tolist()]
        if repeated := repeated_labels([self.site_names[position] for position in found]):
            raise InputError(f"Site {listing(repeated)} is listed twice. List each site once.")
        return np.array(found, dtype=int)

    def find_response(self, response: str | int | None) -> int:
        names = self.responses or ("0",)
        if response is None and len(names) > 1:
            raise InputError(f"Say which response is meant. Choose from: {listing(names, 20)}.")
        return _find(0 if response is None else response, names, "response")


def site_means(records: Array) -> Array:
    """Means over the first axis without the gaps; 0 where there are only gaps."""
    return xp.nansum(records, axis=0) / xp.maximum(xp.sum(~xp.isnan(records), axis=0), 1)


def site_anomalies(records: Array) -> Array:
    """Departures from `site_means`. A gap gives 0, as a NaN would spoil every gradient."""
    return xp.where(xp.isnan(records), 0, records - site_means(records))


def repeated_labels(labels: Sequence[str]) -> list[str]:
    distinct, counts = np.unique(np.array(labels, dtype=str), return_counts=True)
    return distinct[counts > 1].tolist()


def _find(item: Any, names: tuple[str, ...], what: str) -> int:
    """Text is a name, and a whole number is a position."""
    if isinstance(item, str):
        if item not in names:
            raise InputError(f"The model has no {what} {item!r}. {suggest(item, names)}")
        return names.index(item)
    if not isinstance(item, int | np.integer) or not -len(names) <= item < len(names):
        raise InputError(
            f"There is no {what} at position {item!r} of {len(names)}. Give a name as text."
        )
    return int(item) % len(names)
