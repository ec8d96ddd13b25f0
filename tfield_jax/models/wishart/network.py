"""The data of a Wishart model: records of years at sites, checked and labelled."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.core import inputs, limits, screening
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.inputs import Names
from tfield_jax.core.schema import Schema
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.wishart.censoring import EXACT, TOO_LOW, Censoring
from tfield_jax.models.wishart.covariates import read_covariates
from tfield_jax.models.wishart.monotone_missing import is_staircase
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp

_MOST_NAMED = 20
_FEWEST_YEARS_ALONE = 5
_NOT_NESTED = (
    "Traced values may have gaps only where the records are nested in each other, with a value at "
    "every site, and with time covariates in every year. For other gaps, call fit or condition "
    "outside jit and vmap, and pass the posterior in."
)
_NO_LOG = (
    "A transform with a log needs positive values, and under jit or vmap 'auto' takes the log. "
    "For values of any sign, give transform=SinhArcsinh(log=False) or None."
)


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

    @classmethod
    def of(
        cls,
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
    ) -> Self:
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
        network = cls(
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
        )._screened(minima)
        if lonlat:
            check_lonlat(coordinates, network.coordinate_names)
        return network._usable() if is_concrete(network.missing) else network._nested()

    def _screened(self, minima: bool) -> Self:
        def place(year: int, site: int) -> str:
            return f"at site {self.site_names[site]} in year {self.year_names[year]}"

        values = screening.screened(self.values, place, minima=minima)
        return dataclasses.replace(self, values=values)

    def _nested(self) -> Self:
        """A traced pattern of gaps is used as it is, so it must be one that masks can handle."""
        seen = ~self.missing
        bad = ~is_staircase(seen) | ~seen.any(axis=(0, 1)).all()
        if self.time_covariates.size:
            bad |= ~seen.any(axis=(1, 2)).all()
        return dataclasses.replace(
            self, values=refuse_if(bad, _NOT_NESTED, self.values), steps=None
        )

    def _usable(self) -> Self:
        """Without the sites and years that hold no value; the rest must be fully described."""
        seen = ~np.asarray(self.missing).mT
        if not seen.any(axis=(0, 1)).all():
            raise InputError("values holds nothing but gaps, for at least one response.")
        sites = np.asarray(seen.any(axis=(0, 2)))
        if not sites.all():
            empty = listing(np.array(self.site_names)[~sites])
            warn(f"Left out {np.sum(~sites)} of {len(sites)} sites with no data: {empty}.")
        kept = self.subset()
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

    def with_censoring(self, *, log: bool, outliers: bool, minima: bool) -> Self:
        """With zeros censored for a `log`, any low `outliers` too, and all of them named.

        Among `minima` the low values are the ones that matter, so they stay as they are.
        """
        outliers &= not minima
        zeros = log and not minima and is_concrete(self.values) and (self.values == 0).any()
        if self.censoring is None and not (outliers or zeros):
            return self
        found = Censoring.found(
            self.values, self.censoring, log=log, zeros=log and not minima, outliers=outliers
        )
        if is_concrete(found):
            if (
                log
                and (
                    dry := ((found.stand_ins == 0) & (found.kind == TOO_LOW)).any(axis=(0, 2))
                ).any()
            ):
                raise InputError(
                    f"Every value at site {listing(np.array(self.site_names)[dry])} is 0, so it "
                    "has no floods to fit. Leave that site out."
                )
            for serious, sentence in found.accounts(self.values, self._cells_named):
                (warn if serious else note)(sentence)
        return dataclasses.replace(self, censoring=found)

    def _cells_named(self, cells: Bool[Array, "years sites responses"]) -> str:
        years, marked = np.array(self.year_names), np.asarray(cells.any(axis=2))
        each = [
            f"site {self.site_names[site]} in year{'s' * int(marked[:, site].sum() > 1)} "
            + listing(years[marked[:, site]], _MOST_NAMED)
            for site in np.flatnonzero(marked.any(axis=0))
        ]
        rest = [f"and {len(each) - _MOST_NAMED} more sites"] * (len(each) > _MOST_NAMED)
        return "; ".join([*each[:_MOST_NAMED], *rest])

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
        if repeated := _repeated([self.site_names[position] for position in found]):
            raise InputError(f"Site {listing(repeated)} is listed twice. List each site once.")
        return np.array(found, dtype=int)

    def find_response(self, response: str | int | None) -> int:
        names = self.responses or ("0",)
        if response is None and len(names) > 1:
            raise InputError(f"Say which response is meant. Choose from: {listing(names, 20)}.")
        return _find(0 if response is None else response, names, "response")

    def within_domain(self, transform: Transform) -> Self:
        """Refuse the first value that the transform cannot take, by its site and year."""
        if not is_concrete(self.stand_ins):
            outside = xp.isinf(transform.forward(self.stand_ins))
            values, censoring = refuse_if(outside, _NO_LOG, (self.values, self.censoring))
            return dataclasses.replace(self, values=values, censoring=censoring)
        if not is_concrete(transform):
            transform.check(self.stand_ins, "values")
            return self
        outside = np.argwhere(np.isinf(transform.forward(self.stand_ins)))
        if len(outside):
            year, site, response = outside[0]
            raise InputError(
                f"The value at site {self.site_names[site]} in year {self.year_names[year]} is "
                f"{self.values[year, site, response]:g}, but a transform with a log needs positive "
                f"values (it fails for {len(outside)} in all). If that is a code for a gap, mark "
                "it as missing. If it is real, use the transform 'auto' or 'none'."
            )
        return self

    def check_learnable(self) -> None:
        """Refuse data from which no parameters can be fitted."""
        if len(self.years) < 2:
            raise InputError(
                f"The data hold a single year ({self.year_names[0]}), and a Wishart fit needs at "
                "least 2. For one year, krige it with the Field model."
            )
        years = np.isfinite(self.measured).sum(axis=0).min()
        if len(self.x) == 1 and years < _FEWEST_YEARS_ALONE:
            raise InputError(
                f"One gauge alone needs at least {_FEWEST_YEARS_ALONE} measured years, and this "
                f"has {years}. Add years, or fit it together with other gauges."
            )
        ranges = np.nan_to_num(np.fmax.reduce(self.values) - np.fmin.reduce(self.values))
        if not ranges.any(axis=0).all():
            raise InputError(
                "No site's value changes from one year to another, so there is no spread to "
                "fit. Check the value column."
            )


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


def site_means(records: Array) -> Array:
    """Means over the first axis without the gaps; 0 where there are only gaps."""
    return xp.nansum(records, axis=0) / xp.maximum(xp.sum(~xp.isnan(records), axis=0), 1)


def site_anomalies(records: Array) -> Array:
    """Departures from `site_means`. A gap gives 0, as a NaN would spoil every gradient."""
    return xp.where(xp.isnan(records), 0, records - site_means(records))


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
    if is_concrete(years) and (repeated := _repeated([f"{year:.10g}" for year in years])):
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
    if repeated := _repeated(labels):
        raise InputError(f"The {what} {listing(repeated)} is repeated. Give each its own name.")
    return labels


def _repeated(labels: Sequence[str]) -> list[str]:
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
