"""What a Wishart model predicts, given a network's records."""

import functools
from collections.abc import Callable
from typing import Any, Literal, overload

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.precision import precise
from tfield_jax.distributions import Distribution, MultivariateT
from tfield_jax.distributions.joint import JointMixture
from tfield_jax.models.wishart import laws
from tfield_jax.models.wishart.conditioned import ConditionedNetwork, Response
from tfield_jax.models.wishart.frequency_curves import Climate
from tfield_jax.models.wishart.targets import WishartTargets
from tfield_jax.numerics.arrays import Array, Data, Key, Scalar
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE


class WishartPredictor(ConditionedNetwork):
    """The predictions of a `WishartPosterior`, on which its hold-out and description rest."""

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
        """Predict each site's value in a future year or, given a recorded `year`, in that one.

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
        return laws.site_by_site(self, targets, self.network.find_response(response), tolerance)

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
        return laws.future_climate(self, self.targets(x, **where), index, tolerance)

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
        return laws.future_year(self, climate, self.network.find_response(response))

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
        return laws.joint_components(self, targets, index, seed)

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
        """Predict the joint distribution of one year at all the sites.

        It is exact for complete data and known parameters, in a future year at gauged sites or a
        recorded year at new ones. Otherwise it has the mean and covariance of a mixture.

        Args:
            x, response, **where: As in `predict`.
            data_units: Describe the values themselves, and not their transformation.

        Returns:
            A multivariate t on the transformed scale, or that t back-transformed. Only the
            second has the gauges' own frequency curves for its margins.

        Example:
            >>> chance = gauges.predict_joint(sites=[0, 1], data_units=True).sf(rain[0, :2])
        """
        targets, index = self.targets(x, **where), self.network.find_response(response)
        if targets.points is None and targets.recorded is not None:
            message = "A recorded year is known at gauged sites: give new sites as x."
            mean = refuse_if(targets.recorded >= 0, message, targets.mean)
            targets = targets._replace(recorded=None, mean=mean)
        law = laws.joint_year(self, targets, index)
        if not data_units:
            return law
        return JointMixture(np.ones(1), (law,), laws.transform_at(self, targets, index))

    @precise
    def simulate(self, key: Key, x: Data = None, *, draws: int = 1, **where: Any) -> Array:
        """Simulate whole years: future ones, each with its climate drawn afresh, or one `year`.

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
        return self._without_lone_response(laws.drawn_years(self, targets, key, draws))
