"""What a Wishart model learns from a network's records, and the facts that it can report."""

import dataclasses
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs
from tfield_jax.core.errors import warn
from tfield_jax.core.parameters import find_parameters, parameter_values, plain
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.schema import Schema
from tfield_jax.distributions.transforms import SinhArcsinh, Transform
from tfield_jax.models.wishart import tails
from tfield_jax.models.wishart.basis import regressor_names
from tfield_jax.models.wishart.curve_fitting import fitted_curves
from tfield_jax.models.wishart.frequency_curves import FrequencyCurves
from tfield_jax.models.wishart.imputation import Diagnostics, impute
from tfield_jax.models.wishart.moments import Moments, Records
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.models.wishart.targets import WishartTargets
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, xp

Response = str | int | None


class ConditionedNetwork(Posterior[WishartTargets]):
    """The state of a `WishartPosterior`, from which its predictions are computed."""

    model: WishartPrior
    network: Network
    moments: Moments
    year_df: Scalar
    parameter_uncertainty: ParameterUncertainty
    diagnostics: Diagnostics | None
    curves: tuple[FrequencyCurves, ...] | None = None

    @classmethod
    def of(cls, model: WishartPrior, network: Network, *, fitted: bool = False) -> Self:
        """`fitted` says that the parameters were estimated from these records."""
        prior = model.prior(network)
        completions, diagnostics = impute(prior, model.records(network), network)
        records = Records.of(prior, completions)
        jitter, upper = records.factor.jitter, records.factor.upper
        if is_concrete(jitter) and jitter > 0:
            warn(
                f"The covariance matrix of the sites is nearly singular, so {jitter:.1e} was added "
                "to the nugget."
            )
        year_df: Scalar = np.float64(model.year_df or np.inf)
        if model.year_df is None and isinstance(model.transform, SinhArcsinh):
            year_df = tails.estimate_year_df(
                network, records.residuals[0], upper.T @ upper, prior.df
            )[()]
        uncertainty = ParameterUncertainty.none(network.values.shape[2])
        if fitted:
            tail = (-1 if model.minima else 1) if find_parameters(model.transform) else 0
            uncertainty = ParameterUncertainty.of(records, ~network.missing, year_df, tail)
        moments, schema = Moments.of(records), network.schema(model.lonlat)
        curves = fitted_curves(model, network, moments, uncertainty if fitted else None)
        return cls(
            model, network, moments, year_df, uncertainty, diagnostics, curves, schema=schema
        )

    @property
    def x(self) -> Float[Array, "sites axes"]:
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
        """The gauged sites, in the order of every answer."""
        return self.network.site_names

    @property
    def years(self) -> Array:
        """The years that hold a value."""
        return self.network.years

    @property
    def points(self) -> Array:
        """The sites as the kernel sees them."""
        return self.moments.records.prior.points

    @property
    def transform(self) -> Transform | None:
        """The map from the data's units to the scale on which the model holds."""
        return self.model.chosen_transform

    @property
    def prior_mean(self) -> Array:
        """ν at the sites, on the transformed scale, at the mean of any time covariates."""
        return self._without_lone_response(self.moments.records.prior.mean.mean(axis=0).T)

    @property
    def prior_scale_matrix(self) -> Array:
        """Ψ. With several responses, all the sites of the first come first."""
        prior, upper = self.moments.records.prior, self.moments.records.factor.upper
        return xp.kron(prior.units * prior.correlation * prior.units.T, upper.T @ upper)

    @property
    def parameters(self) -> dict[str, Any]:
        """The model's, with `wishart_df`, the paper's m = δ + p − 1, and any `year_df`."""
        found, (sites, responses) = parameter_values(self.model), self.network.values.shape[-2:]
        found["wishart_df"] = plain(self.model.df + sites * responses - 1)
        calm = is_concrete(self.year_df) and np.isinf(self.year_df).all()
        return found if calm else {**found, "year_df": plain(xp.asarray(self.year_df))}

    @property
    def coefficients(self) -> dict[str, Array]:
        """The prior mean's coefficients by term, per unit of each, on the transformed scale."""
        model, basis = self.model, self.model.regressors
        found: dict[str, Array] = {}
        if model.coefficients is not None:
            names = regressor_names(model.trend_kind, self.network, basis.frame)
            found.update(zip(names, basis.trend.to_terms() @ model.coefficients, strict=True))
        if model.slopes is not None:
            times = inputs.default_names(
                self.network.time_covariate_names, "time", len(model.slopes)
            )
            found.update(zip(times, (model.slopes.T / basis.time_spread).T, strict=True))
        return found

    def schema_of(self, response: Response = None) -> Schema:
        """The `schema`, with the name of one response as its value."""
        names, index = self.network.responses or (), self.network.find_response(response)
        return dataclasses.replace(self.schema, value=names[index]) if names[1:] else self.schema

    def transform_of(self, response: Response = None) -> Transform | None:
        """The field's transform as it applies to one response. A gauge's curve may differ.

        Args:
            response: Its name or position, if there are several.

        Returns:
            The transform, or None if the model has none.

        Example:
            >>> transformed = gauges.transform_of().forward(rain)
        """
        return self.model.transform_of(self.network.find_response(response))

    def _without_lone_response(self, array: Array) -> Array:
        return array[..., 0] if self.network.responses is None else array
