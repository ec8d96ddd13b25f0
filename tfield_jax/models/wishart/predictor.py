"""What a Wishart model predicts, given a network's records."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, Self, cast, overload

import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.parameters import find_parameters, parameter_values, plain
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.core.schema import Schema
from tfield_jax.distributions import Distribution, MultivariateT, StudentT, Transformed
from tfield_jax.distributions.joint import JointMixture
from tfield_jax.distributions.transforms import SinhArcsinh, Transform
from tfield_jax.models.wishart import simulation, tails
from tfield_jax.models.wishart.basis import regressor_names
from tfield_jax.models.wishart.curve_fitting import fitted_curves
from tfield_jax.models.wishart.frequency_curves import Climate, CurveTransform, FrequencyCurves
from tfield_jax.models.wishart.imputation import Diagnostics, impute
from tfield_jax.models.wishart.moments import Moments, Records, SiteLaw
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.parameter_uncertainty import ParameterUncertainty
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.models.wishart.targets import WishartTargets
from tfield_jax.numerics.arrays import Array, Data, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE

Response = str | int | None


class WishartPredictor(Posterior[WishartTargets]):
    """The predictions of a `WishartPosterior`, on which its hold-out and description rest."""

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

    @precise
    def targets(
        self,
        x: Data = None,
        *,
        covariates: Data = None,
        sites: Data = None,
        year: Scalar | None = None,
        time_covariates: Data = None,
    ) -> WishartTargets:
        """Check where and when a prediction is wanted. All but `sites` may be traced.

        Args:
            x: New, ungauged sites. Without it, the gauged ones.
            covariates: Those of the new sites, unless `x` is a table that holds them.
            sites: Only these gauged sites: names, positions or a mask.
            year: A year outside the record, or none, is a future year.
            time_covariates: That year's, if they are not simply the year.

        Returns:
            A pytree for `predict_at` and `sampler`.

        Example:
            >>> prediction = gauges.predict_at(gauges.targets(sites=[0, 2]))
        """
        where = x, covariates, sites, year, time_covariates
        return WishartTargets.of(self.model, self.network, self.schema, *where)

    @precise
    def predict(
        self,
        x: Data = None,
        *,
        response: Response = None,
        tolerance: float = DEFAULT_TOLERANCE,
        **where: Any,
    ) -> Distribution:
        """Each site's value in a future year or, given a recorded `year`, in that one.

        Args:
            x, **where: The sites and the year, as `targets` takes them.
            response: Its name or position, if there are several.
            tolerance: The error allowed in a large map, as a share of the predictive scale.

        Returns:
            A distribution for each site, in the data's units.

        Example:
            >>> lower, upper = gauges.predict([[0.5, 0.5]]).interval(0.9)
        """
        return self.predict_at(self.targets(x, **where), response=response, tolerance=tolerance)

    @precise
    def predict_at(
        self,
        targets: WishartTargets,
        *,
        response: Response = None,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        """`predict`, for targets that are already checked.

        Args:
            targets: From `targets`.
            response, tolerance: As in `predict`.

        Returns:
            A distribution for each site, in the data's units.

        Example:
            >>> medians = gauges.predict_at(gauges.targets(sites)).median
        """
        index = self.network.find_response(response)

        def past(year: Array) -> Distribution:
            law = self.moments.past(targets.points, year, index, tolerance)
            t = _year_under(self._placed(law, targets, index), np.inf)
            transform = self._transform_at(targets, index)
            return t if transform is None else Transformed(t, transform)

        def future() -> Distribution:
            return self.yearly(self._future(targets, index, tolerance), index)

        return targets.past_or_future(past, future)

    @precise
    def climate(
        self,
        x: Data = None,
        *,
        response: Response = None,
        tolerance: float = DEFAULT_TOLERANCE,
        **where: Any,
    ) -> Climate:
        """The posterior of each site's mean and variance, on the transformed scale.

        Args:
            x, response, tolerance, **where: As in `predict`.

        Returns:
            The four parameters of a normal-inverse-χ² law for each site, and any gauges' curves.

        Example:
            >>> means = gauges.climate().loc
        """
        index = self.network.find_response(response)
        return self._future(self.targets(x, **where), index, tolerance)

    def yearly(self, climate: Climate, response: Response = None) -> Distribution:
        """A future year in such a climate.

        Args:
            climate: From `climate`.
            response: The one that it is for.

        Returns:
            A distribution for each site, in the data's units.

        Example:
            >>> medians = gauges.yearly(gauges.climate()).median
        """
        t, transform = _year_under(climate, self.year_df), self.transform_of(response)
        if climate.curves is not None:
            transform = CurveTransform.of(climate.curves, t, self.year_df, transform)
        return t if transform is None else Transformed(t, transform)

    @precise
    def joint_components(
        self, x: Data = None, *, response: Response = None, seed: int = 0, **where: Any
    ) -> list[MultivariateT]:
        """A future year on the transformed scale, as an equal mixture.

        Args:
            x, response, **where: As in `predict`.
            seed: For the draws of the past at new sites.

        Returns:
            A multivariate t for each draw of what was not seen: the gaps, and that past.

        Example:
            >>> [year] = gauges.joint_components()
        """
        targets, index = self.targets(x, **where), self.network.find_response(response)
        df, locs, common, roots = self._future_mixture(targets, index, seed)
        return [
            self._joint(df, loc[None], common + root.T @ root, targets, index)
            for loc, root in zip(locs, roots, strict=True)
        ]

    @overload
    def predict_joint(
        self, x: Data = None, *, data_units: Literal[False] = False, **where: Any
    ) -> MultivariateT: ...

    @overload
    def predict_joint(
        self, x: Data = None, *, data_units: Literal[True], **where: Any
    ) -> JointMixture: ...

    @precise
    def predict_joint(
        self, x: Data = None, *, response: Response = None, data_units: bool = False, **where: Any
    ) -> MultivariateT | JointMixture:
        """A year at all the sites together.

        It is exact for complete data and known parameters, in a future year at gauged sites or a
        recorded year at new ones. Otherwise it has the mean and covariance of a mixture.

        Args:
            x, response, **where: As in `predict`.
            data_units: Give the law of the values themselves, and not of their transform.

        Returns:
            A multivariate t on the field's transformed scale, or that law mapped back. Only the
            second has the gauges' own frequency curves for its margins.

        Example:
            >>> chance = gauges.predict_joint(sites=[0, 1], data_units=True).sf(rain[0, :2])
        """
        targets, index = self.targets(x, **where), self.network.find_response(response)
        records = self.moments.records
        if targets.points is None and targets.recorded is not None:
            message = "A recorded year is known at gauged sites: give new sites as x."
            mean = refuse_if(targets.recorded >= 0, message, targets.mean)
            targets = targets._replace(recorded=None, mean=mean)

        def past(year: Array) -> MultivariateT:
            laws = simulation.past_laws(records, year, index, cast(Array, targets.points))
            return self._joint(records.kriging_df, *laws, targets, index)

        def future() -> MultivariateT:
            df, locs, common, roots = self._future_mixture(targets, index, seed=0)
            rows = roots.reshape(-1, len(common))
            return self._joint(df, locs, common + rows.T @ rows / len(locs), targets, index)

        law = targets.past_or_future(past, future)
        return (
            JointMixture(np.ones(1), (law,), self._transform_at(targets, index))
            if data_units
            else law
        )

    @precise
    def simulate(self, key: Key, x: Data = None, *, draws: int = 1, **where: Any) -> Array:
        """Whole years. Each is a future one with its climate drawn afresh, or a recorded `year`.

        Args:
            key: A JAX random key.
            x, **where: The sites and the year, as `targets` takes them.
            draws: How many years.

        Returns:
            Joint draws in the data's units, as (draws, sites) or (draws, sites, responses).

        Example:
            >>> gauges.simulate(jax.random.key(0), draws=100).shape
            (100, 6)
        """
        return self.sampler(key, draws)(self.targets(x, **where))

    def sampler(self, key: Key, draws: int) -> Callable[[WishartTargets], Array]:
        """`simulate`, as a function of the targets. The years at the gauges are always the same.

        Args:
            key: A JAX random key.
            draws: How many years.

        Returns:
            A pure function from `targets` to their joint draws.

        Example:
            >>> years = gauges.sampler(jax.random.key(0), 100)(gauges.targets())
        """
        return functools.partial(self._draws, key, inputs.checked_count(draws, "draws"))

    @precise
    def _draws(self, key: Key, draws: int, targets: WishartTargets) -> Array:
        records, uncertainty = self.moments.records, self.parameter_uncertainty
        cells = max(targets.mean.size, records.prior.mean[0].size)
        limits.SIMULATED_VALUES.check(draws * cells, f"Simulating {draws:,} years")
        values = simulation.simulate_years(records, targets, uncertainty, self.year_df, key, draws)
        values = targets.mean + records.prior.units * values
        transforms = [self._transform_at(targets, each) for each in range(values.shape[1])]
        each = [t.inverse(values[:, r]) if t else values[:, r] for r, t in enumerate(transforms)]
        return self._without_lone_response(xp.stack(each, axis=2))

    def _transform_at(self, targets: WishartTargets, response: int) -> Transform | None:
        """From the data's units to the field's scale. A future year goes by the gauges' curves."""
        regional, year = self.transform_of(response), targets.recorded
        if self.curves is None or targets.points is not None:
            return regional
        if year is not None and is_concrete(year) and year >= 0:
            return regional
        future = self.yearly(self._future(targets, response, DEFAULT_TOLERANCE), response)
        curved = cast(CurveTransform, cast(Transformed, future).transform)
        return curved if year is None else dataclasses.replace(curved, own=curved.own & (year < 0))

    def _without_lone_response(self, array: Array) -> Array:
        return array[..., 0] if self.network.responses is None else array

    def _future(self, targets: WishartTargets, response: int, tolerance: float) -> Climate:
        if targets.points is None:
            law = self.moments.gauged(targets.row, response)
        else:
            law = self.moments.ungauged(targets.points, targets.row, response, tolerance)
        df, widening, shift = self._widened(law.df, targets, response)
        law = SiteLaw(df, law.loc, widening * law.variance, widening * law.mean_variance + shift)
        law = self._placed(law, targets, response)
        if self.curves is None or targets.points is not None:
            return Climate(*law)
        return Climate(
            *law, self.curves[response].placed(targets.sites, law, self.transform_of(response))
        )

    def _widened(self, df: Array, targets: WishartTargets, response: int) -> tuple[Array, ...]:
        """What fitted parameters do to a t: its df, a factor on its variance, and an addition."""
        uncertainty = self.parameter_uncertainty
        shift = uncertainty.shift_variance(self.moments.records, targets.row)[response]
        df = df / (1 + df * uncertainty.log_scale_variance[response])
        return df, uncertainty.widening[response], shift

    def _placed(self, law: SiteLaw, targets: WishartTargets, response: int) -> SiteLaw:
        """From standardised units to the transformed scale, at the sites asked for."""
        if targets.points is None:
            law = SiteLaw(*(xp.take(part, targets.sites) if part.ndim else part for part in law))
        unit = self.moments.records.prior.units[response, 0]
        loc = targets.mean[response] + unit * law.loc
        return SiteLaw(law.df, loc, unit**2 * law.variance, unit**2 * law.mean_variance)

    def _future_mixture(
        self, targets: WishartTargets, response: int, seed: int
    ) -> tuple[Array, ...]:
        """df, locations, and scale matrices as a common part plus each root's Gram matrix."""
        records, row = self.moments.records, targets.row
        locs, whole, roots = simulation.future_laws(records, targets, response, seed)
        df, widening, shift = self._widened(records.df, targets, response)
        df, factor = tails.with_stormy_years(df, self.year_df)
        size = factor**2 * widening * (1 + row @ records.coefficient_covariance @ row) / records.df
        return df, locs, size * whole + factor**2 * shift, size**0.5 * roots

    def _joint(
        self, df: Array, locs: Array, matrix: Array, targets: WishartTargets, response: int
    ) -> MultivariateT:
        """The t with the moments of an equal mixture, whose mean scale matrix is `matrix`."""
        mean, unit = targets.mean[response], self.moments.records.prior.units[response, 0]
        if is_concrete(mean) and np.isnan(mean).any():
            raise InputError(f"Target {np.isnan(mean).argmax()} lacks a coordinate or a covariate.")
        offsets = locs - locs.mean(axis=0)
        between = offsets.T @ offsets / (len(locs) * tails.variance_factor(df))
        return MultivariateT(df, mean + unit * locs.mean(axis=0), unit**2 * (matrix + between))


def _year_under(law: SiteLaw | Climate, year_df: Scalar) -> StudentT:
    df, factor = tails.with_stormy_years(law.df, year_df)
    return StudentT(df, law.loc, factor * safe_sqrt(law.variance + law.mean_variance))
