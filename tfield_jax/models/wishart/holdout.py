"""Holding out sites or years of a `WishartField`."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeVar, final

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.holdout import Holdout, fold_by_fold, random_folds
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.scores import Cases
from tfield_jax.distributions import StudentT, Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.wishart.ellipsoids import Anomalies
from tfield_jax.models.wishart.historical import without_historical_floods
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.predictor import WishartPredictor
from tfield_jax.numerics.arrays import Array, Data

P = TypeVar("P", bound=WishartPredictor)


@final
class WishartHoldout(Holdout):
    """A held-out site is treated as ungauged: predicted each year from that year's other sites."""

    closed_form: ClassVar[bool] = True
    unit: ClassVar[str] = "site"

    def places(self) -> np.ndarray:
        return self.posterior.points

    def cross_validate(self, fold: np.ndarray) -> Cases:
        network = self.posterior.network
        t = anomalies_of(self.posterior, network).held_out(fold)
        mean = self.posterior.model.prior(network).mean
        parts = (t.df, t.loc + mean.reshape(len(mean), -1), t.scale)
        law = StudentT(*(part.reshape(mean.shape).transpose(0, 2, 1) for part in parts))
        every = np.arange(len(network.years)), np.arange(len(network.x))
        blocks = [_Block(*every, r, self.posterior.transform_of(r)) for r in range(mean.shape[1])]
        return Forecast(self.posterior, network, law, blocks).cases(self.level)[1]

    def test(self, *data: Any, **options: Any) -> Cases:
        return forecast_test(self.posterior, *data, **options).cases(self.level)[1]

    def other_years(self, folds: int) -> Cases:
        forecasts = forecast_folds(self.posterior, folds, self.seed)
        return joined_cases(forecasts, self.level)


class _Block(NamedTuple):
    """Some years at some sites, with the transform that serves them: one for each, or for all."""

    rows: Array
    columns: Array
    response: int
    transform: Transform | None


@final
@dataclass(frozen=True)
class Forecast:
    """What `posterior` predicts for `network`'s values: a t for each, on the transformed scale."""

    posterior: WishartPredictor
    network: Network
    law: StudentT
    blocks: list[_Block]

    @classmethod
    def of(cls, posterior: WishartPredictor, network: Network, years: Array) -> "Forecast":
        """`years` says which recorded year each row is; NaN is a year that was not seen."""
        gauged = positions_in(posterior, network)
        known, new = np.flatnonzero(gauged >= 0), np.flatnonzero(gauged < 0)
        groups: Sequence[tuple[Array, dict[str, Any]]] = (
            (known, {"sites": gauged[known]}),
            (new, {"x": network.x[new], "covariates": network.covariates[new]}),
        )
        parts, blocks = np.full((3, *network.values.shape), np.nan), []
        times = np.column_stack([np.nan_to_num(years, nan=np.inf), network.time_covariates])
        for year, *climate in np.unique(times, axis=0):
            rows = np.flatnonzero(np.all(times == [year, *climate], axis=1))
            when: dict[str, Any] = (
                {"time_covariates": climate or None} if np.isinf(year) else {"year": year}
            )
            for response in range(parts.shape[-1]):
                for columns, where in groups:
                    if len(columns):
                        law = posterior.predict(response=response, **where, **when)
                        t: Any = law.base if isinstance(law, Transformed) else law
                        found = np.stack(np.broadcast_arrays(t.df, t.loc, t.scale))
                        parts[:, rows[:, None], columns, response] = found[:, None]
                        transform = law.transform if isinstance(law, Transformed) else None
                        blocks.append(_Block(rows, columns, response, transform))
        return cls(posterior, network, StudentT(*parts), blocks)

    def cases(self, level: float) -> tuple[np.ndarray, Cases]:
        """The year of each value that there is, and its scores: by year, site and response."""
        values, parts = self.network.measured, []
        for rows, columns, response, transform in self.blocks:
            row, column = np.nonzero(np.isfinite(values[rows[:, None], columns, response]))
            cells = rows[row], columns[column], np.full(len(row), response)
            t = self.law[cells]
            law = t if transform is None else Transformed(t, transform.at(column))
            places = np.ravel_multi_index(cells, values.shape)
            parts.append((places, Cases.of(law, values[cells], level)))
        years = np.asarray(self.network.years)[np.nonzero(np.isfinite(values))[0]]
        return years, Cases.joined(parts)

    def last_transform(self, response: int) -> Transform | None:
        """That of the last year, where the sites are all gauged."""
        last = len(self.network.years) - 1
        return next(b.transform for b in self.blocks if b.response == response and last in b.rows)

    def at(self, standard: Array, response: int) -> Array:
        """(years, sites): loc + scale·standard, in the data's units."""
        value = self.law.loc[..., response] + self.law.scale[..., response] * standard
        for rows, columns, own, transform in self.blocks:
            if own == response and transform is not None:
                cells = ..., rows[:, None], columns
                value[cells] = transform.inverse(value[cells])
        return value


@precise
def given_part(posterior: P, years: Data, sites: Data) -> P:
    """The posterior from part of the record, with the parameters as they stand."""
    require_host("Choosing part of a record", "Inside them, condition the model on that part.")
    network = posterior.network.subset(years, sites)
    if not network.values.size:
        raise InputError("Those years and sites hold no value.")
    model = dataclasses.replace(posterior.model, year_df=float(posterior.year_df))
    part = posterior.of(model, network, fitted=posterior.parameter_uncertainty.measured)
    return dataclasses.replace(part, schema=posterior.schema)


def joined_cases(forecasts: list[Forecast], level: float) -> Cases:
    return Cases.joined([forecast.cases(level) for forecast in forecasts])


def positions_in(posterior: WishartPredictor, network: Network) -> Array:
    """Each site's position among the gauged ones, or −1. Names decide between sites at a place."""
    gauged, known = posterior.network, posterior.points
    points, tolerance = posterior.model.points(network.x), 1e-9 * np.abs(known).max()
    positions = np.full(len(points), -1)
    for site, (point, name) in enumerate(zip(points, network.site_names, strict=True)):
        here = np.flatnonzero(np.abs(known - point).max(axis=1) <= tolerance)
        if not network.x.size:  # with no coordinates, only a name tells which site it is
            here = here[np.array(gauged.site_names) == name]
        if len(here):
            positions[site] = max(here, key=lambda other: gauged.site_names[other] == name)
    return positions


@precise
def anomalies_of(posterior: WishartPredictor, network: Network) -> Anomalies:
    """The values that `network` has at the gauged sites, under the posterior's own prior."""
    model, gauged = posterior.model, positions_in(posterior, network)
    prior, (years, _, responses) = model.prior(network), network.values.shape
    sites = len(posterior.points)
    values = np.full((years, responses, sites), np.nan)
    values[..., gauged[gauged >= 0]] = (model.records(network) - prior.mean)[..., gauged >= 0]
    return Anomalies(
        values.reshape(years, -1),
        posterior.prior_scale_matrix,
        float(prior.df),
        np.diagonal(prior.year_covariance()),
        np.tile(np.arange(sites), responses),
    )


def forecast_test(posterior: WishartPredictor, *data: Any, **options: Any) -> Forecast:
    """Test data may hold new years, new sites, or gaps of the record. Unlabelled years are new."""
    if len(data) != 2:
        raise InputError("A Wishart model's test set is the sites' coordinates and their values.")
    _, network = posterior.model.prepare(*data, **options)
    labelled = options.get("years") is not None or hasattr(data[1], "columns")
    recorded = labelled & np.isin(network.years, posterior.years)
    gauged = positions_in(posterior, network)
    for row in np.flatnonzero(recorded):
        fitted = posterior.network.values[posterior.years == network.years[row]][0]
        repeated = np.isfinite(network.values[row] + fitted[gauged]).any(axis=1) & (gauged >= 0)
        if repeated.any():
            raise InputError(
                f"The model was fitted to site {network.site_names[repeated.argmax()]} in year "
                f"{network.year_names[row]}, so that is no test. Give other years or other sites."
            )
    return Forecast.of(posterior, network, np.where(recorded, network.years, np.nan))


def forecast_folds(posterior: WishartPredictor, folds: int, seed: int) -> list[Forecast]:
    """Random folds of the years, each forecast as future years from the others."""
    years = len(posterior.years)
    if years < 2:
        raise InputError("Holding out years needs more than one year.")

    scored = without_historical_floods(posterior.network, posterior.model.minima)

    def forecast(rows: Array) -> Forecast:
        rest = _given_years(posterior, np.delete(np.arange(years), rows))
        network = scored.subset(rows)
        return Forecast.of(rest, network, np.full(len(network.years), np.nan))

    return fold_by_fold(random_folds(years, folds, seed), forecast)


@precise
def _given_years(posterior: WishartPredictor, rows: Array) -> WishartPredictor:
    """A spline mean is fitted again: it all but interpolates the means of the years it saw."""
    if posterior.model.trend_kind != "spline":
        return given_part(posterior, rows, None)
    network = posterior.network.subset(rows)
    model = dataclasses.replace(
        posterior.model, basis=None, coefficients=None, year_df=float(posterior.year_df)
    )
    return posterior.of(
        model.resolved(network), network, fitted=posterior.parameter_uncertainty.measured
    )
