"""A Wishart model conditioned on a network's records."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import jax
import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.parameters import find_parameters, parameter_values
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.distributions import Distribution, MultivariateT, StudentT, Transformed
from tfield_jax.distributions.transforms import SinhArcsinh, Transform
from tfield_jax.models.wishart import simulation, tails
from tfield_jax.models.wishart.imputation import Diagnostics, impute
from tfield_jax.models.wishart.moments import Moments, Records, SiteLaw
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.parameter_uncertainty import Regional
from tfield_jax.models.wishart.query import Query
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, to_host
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE

if TYPE_CHECKING:
    from tfield_jax.models.wishart.model import WishartField


class WishartPredictor(Posterior[Query]):
    """The predictions of a `WishartPosterior`, on which its hold-out and description rest.

    Attributes:
        year_df: The df of the factor on a future year's variance; infinite if there is none.
        regional: After `fit`, the doubt in the fitted parameters, which widens future years.
        diagnostics: Of the sampler of the gaps; None for complete data.
    """

    model: "WishartField"
    network: Network
    moments: Moments
    year_df: float
    regional: Regional
    diagnostics: Diagnostics | None

    @classmethod
    def of(cls, model: "WishartField", network: Network, *, fitted: bool = False) -> Self:
        """`fitted` says that the parameters were estimated from these records."""
        if not is_concrete(model, network):
            raise InputError(
                "A Wishart posterior is built on the host. Under jit or grad, use "
                "log_marginal_likelihood, and condition afterwards."
            )
        gaps, diagnostics = np.zeros((1, 0)), None
        if not network.complete:
            prior, seed = model.prior(network), int(network.seed)
            gaps, diagnostics = impute(prior, model.records(network), network.draws, seed)
        records = records_of(model, network, gaps)
        if records.factor.jitter > 0:
            warn(
                f"The kernel's matrix is singular to rounding, so {records.factor.jitter:.1e} was "
                "added to the nugget."
            )
        year_df = model.year_df or np.inf
        if model.year_df is None and isinstance(model.transform, SinhArcsinh):
            upper = records.factor.upper
            year_df = tails.estimate_year_df(records.residuals, upper.T @ upper, records.prior.df)
        regional = Regional.none(network.values.shape[2])
        if fitted:
            tail = (-1 if model.minima else 1) if find_parameters(model.transform) else 0
            regional = Regional.of(records, year_df, tail)
        schema = network.schema(model.lonlat)
        return cls(
            model, network, Moments.of(records), year_df, regional, diagnostics, schema=schema
        )

    @property
    def x(self) -> Array:
        return self.network.x

    @property
    def columns(self) -> dict[str, Array]:
        covariates = zip(self.schema.covariates, self.network.covariates.T, strict=True)
        return {**dict(covariates), "site": np.array(self.site_names)}

    @property
    def values(self) -> Array:
        """The data in use, as (years, sites) or (years, sites, responses)."""
        return self._without_lone_response(self.network.values)

    @property
    def site_names(self) -> tuple[str, ...]:
        return self.network.site_names

    @property
    def years(self) -> Array:
        return self.network.years

    @property
    def points(self) -> Array:
        """The sites as the kernel sees them."""
        return self.moments.records.prior.points

    @property
    def transform(self) -> Transform | None:
        return self.model.transform

    @property
    def prior_mean(self) -> Array:
        """ν at the sites, on the transformed scale, at the mean of any time covariates."""
        mean = self.moments.records.prior.mean.mean(axis=0)
        return self._without_lone_response(mean.T)

    @property
    def prior_scale_matrix(self) -> Array:
        """Ψ. With several responses, all the sites of the first come first."""
        records = self.moments.records
        prior, upper = records.prior, records.factor.upper
        between = prior.df * np.outer(prior.scales, prior.scales) * prior.correlation
        return np.kron(between, upper.T @ upper)

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's, with `wishart_df`, the paper's m = δ + p − 1, and any `year_df`."""
        found = parameter_values(self.model)
        found["wishart_df"] = float(self.model.df + self.network.values[0].size - 1)
        return found if np.isinf(self.year_df) else {**found, "year_df": self.year_df}

    @property
    def coefficients(self) -> dict[str, Array]:
        """The prior mean's coefficients by term, per unit of each, on the transformed scale."""
        return self.model.regressors.by_term(self.model, self.network)

    def transform_of(self, response: str | int | None = None) -> Transform | None:
        """The transform as it applies to one response."""
        index = self.network.find_response(response)
        if not isinstance(self.transform, SinhArcsinh):
            return self.transform
        return jax.tree.map(lambda leaf: leaf[index] if leaf.ndim else leaf, self.transform)

    @precise
    def predict(
        self,
        x: Any = None,
        *,
        response: str | int | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        **where: Any,
    ) -> Distribution:
        """Each site's value in a future year or, given a recorded `year`, in that one."""
        return self.predict_at(self.targets(x, **where), response=response, tolerance=tolerance)

    @precise
    def predict_at(
        self,
        targets: Query,
        *,
        response: str | int | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        query, index = targets, self.network.find_response(response)
        if query.recorded is None:
            return self.yearly(self._future(query, index, tolerance), response)
        law = self.moments.past(query.points, query.recorded, index, tolerance)
        law = self._placed(law, query, index)
        return self._in_data_units(law.df, law.loc, np.sqrt(law.variance + law.doubt), response)

    @precise
    def climate(
        self,
        x: Any = None,
        *,
        response: str | int | None = None,
        tolerance: float = DEFAULT_TOLERANCE,
        **where: Any,
    ) -> SiteLaw:
        """The posterior of each site's mean and variance, on the transformed scale."""
        return self._future(
            self.targets(x, **where), self.network.find_response(response), tolerance
        )

    def yearly(self, climate: SiteLaw, response: str | int | None = None) -> Distribution:
        """The distribution of a year in such a climate, in the data's units."""
        df, factor = tails.with_stormy_years(climate.df, self.year_df)
        scale = factor * np.sqrt(climate.variance + climate.doubt)
        return self._in_data_units(df, climate.loc, scale, response)

    @precise
    def joint_components(
        self, x: Any = None, *, response: str | int | None = None, seed: int = 0, **where: Any
    ) -> list[MultivariateT]:
        """A future year on the transformed scale, as an equal mixture of multivariate t's.

        There is one for each draw of what was not seen: the gaps, and the past at new sites.
        """
        return list(self._components(self.targets(x, **where), response, seed))

    @precise
    def predict_joint(
        self, x: Any = None, *, response: str | int | None = None, **where: Any
    ) -> MultivariateT:
        """A year at all the sites together, on the transformed scale.

        It is exact for complete data and known parameters, in a future year at gauged sites or a
        recorded year at new ones. Otherwise it has the mean and covariance of a mixture.
        """
        query, records = self.targets(x, **where), self.moments.records
        if query.recorded is None:
            return _merged(self._components(query, response, seed=0))
        if query.points is None:
            raise InputError("A recorded year is known at gauged sites: give new sites as x.")
        index = self.network.find_response(response)
        laws = simulation.past_laws(records, query.recorded, index, query.points)
        return _merged(self._joint(records.kriging_df, laws, query, index))

    @precise
    def simulate(self, key: Array, x: Any = None, *, draws: int = 1, **where: Any) -> Array:
        """Joint draws in the data's units, as (draws, sites) or (draws, sites, responses).

        Each is a future year with a climate drawn afresh, or a version of a recorded `year`.
        """
        return self.sampler(key, draws)(self.targets(x, **where))

    def sampler(self, key: Array, draws: int) -> Callable[[Query], Array]:
        return functools.partial(self._draws, key, draws)

    @precise
    def _draws(self, key: Array, draws: int, query: Query) -> Array:
        records = self.moments.records
        if draws < 1:
            raise InputError(f"draws must be at least 1, but is {draws}.")
        cells = max(query.mean.size, records.residuals[0].size)
        limits.SIMULATED_VALUES.check(draws * cells, f"Simulating {draws:,} years")
        values = simulation.simulate_years(records, query, draws, self.year_df, self.regional, key)
        values = values if query.points is not None else values[..., query.sites]
        values = (query.mean + self._units[:, None] * values).transpose(0, 2, 1)
        values = values if self.transform is None else self.transform.inverse(values)
        return self._without_lone_response(values)

    @precise
    def given(self, years: Any = None, sites: Any = None) -> Self:
        """The posterior from some years (positions or a mask) and sites, without refitting."""
        network = self.network.subset(years, sites)
        if not network.values.size:
            raise InputError("Those years and sites hold no value.")
        model = dataclasses.replace(self.model, year_df=self.year_df)
        part = self.of(model, network, fitted=bool(self.regional.wobble.any()))
        return dataclasses.replace(part, schema=self.schema)

    def without(self, rows: Any) -> Self:
        return self.given(sites=np.delete(np.arange(len(self.x)), self.network.find_sites(rows)))

    @property
    def _units(self) -> Array:
        prior = self.moments.records.prior
        return prior.scales * prior.df**0.5

    def _without_lone_response(self, array: Array) -> Array:
        return array[..., 0] if self.network.responses is None else array

    def _future(self, query: Query, response: int, tolerance: float) -> SiteLaw:
        if query.points is None:
            law = self.moments.gauged(query.row, response)
        else:
            law = self.moments.ungauged(query.points, query.row, response, tolerance)
        df, widening = self.regional.widened(law.df, response)
        shift = self.regional.shift_variance(self.moments.records, query.row)[response]
        law = SiteLaw(df, law.loc, widening * law.variance, widening * law.doubt + shift)
        return self._placed(law, query, response)

    def _placed(self, law: SiteLaw, query: Query, response: int) -> SiteLaw:
        """From standardised units to the transformed scale, at the sites asked for."""
        if query.points is None:
            law = SiteLaw(*(part[query.sites] if part.ndim else part for part in law))
        mean, unit = query.mean[response], self._units[response]
        return SiteLaw(law.df, mean + unit * law.loc, unit**2 * law.variance, unit**2 * law.doubt)

    def _in_data_units(self, df: Array, loc: Array, scale: Array, response: Any) -> Distribution:
        t, transform = StudentT(df, loc, scale), self.transform_of(response)
        return t if transform is None else Transformed(t, transform)

    def _components(self, query: Query, response: Any, seed: int) -> Iterator[MultivariateT]:
        records, index = self.moments.records, self.network.find_response(response)
        laws = simulation.future_laws(records, query.row, index, query.sites, query.points, seed)
        df, widening = self.regional.widened(records.df, index)
        shift = self.regional.shift_variance(records, query.row)[index]
        df, factor = tails.with_stormy_years(df, self.year_df)
        widened = ((loc, factor**2 * (widening * matrix + shift)) for loc, matrix in laws)
        return self._joint(df, widened, query, index)

    def _joint(
        self, df: Array, laws: Iterator[Any], query: Query, response: int
    ) -> Iterator[MultivariateT]:
        mean, unit = query.mean[response], self._units[response]
        if np.isnan(mean).any():
            raise InputError(f"Target {np.isnan(mean).argmax()} lacks a coordinate or a covariate.")
        for loc, matrix in laws:
            yield MultivariateT(df, mean + unit * loc, unit**2 * matrix)

    @precise
    def targets(self, x: Any = None, **where: Any) -> Query:
        return Query.of(self.model, self.network, x, **where)


def records_of(model: "WishartField", network: Network, gaps: Array) -> Records:
    prior = model.prior(network)
    factor = to_host(prior.factorise())
    return Records(prior, factor, prior.standardised(model.records(network)), gaps)


def _merged(components: Iterator[MultivariateT]) -> MultivariateT:
    """The t with the mean and covariance of an equal mixture."""
    locs, total = [], 0.0
    for component in components:
        locs.append(component.loc)
        total = total + component.scale_matrix
    offsets, df = locs - np.mean(locs, axis=0), component.df
    between = offsets.T @ offsets / tails.variance_factor(df)
    return MultivariateT(df, np.mean(locs, axis=0), (total + between) / len(locs))
