"""The Wishart model of Fu, Le and Zidek."""

import dataclasses
from typing import Any, final

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.models.wishart.curve_fitting import misfits
from tfield_jax.models.wishart.imputation import require_host_for_ragged_gaps
from tfield_jax.models.wishart.missed_pattern import warn_of_missed_pattern
from tfield_jax.models.wishart.monte_carlo_newton import MOST_ROUNDS, LocalLikelihood
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.network_reading import mean_at
from tfield_jax.models.wishart.posterior import WishartPosterior
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.models.wishart.simulation import prior_records
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import is_concrete, xp


@final
class WishartField(WishartPrior[WishartPosterior]):
    """A regional model of annual maxima, or of any value that gauges record once a year.

    Each gauge blends its own record with the region's. Give the model to `fit`, and its posterior
    to `return_levels`. `fit`, `condition` and `log_marginal_likelihood` take the data as `prepare`
    does.

    After a transformation, each year at p sites is N(μ, Σ). The means are N(ν, f·Σ), and Σ is
    inverse Wishart(Ψ, δ + p − 1) with Ψ = δ·scale²·(K + nugget·I). In the letters of Fu, Le and
    Zidek (2003), c = δ·scale² and m = δ + p − 1.

    Attributes:
        kernel: The covariance model K: how the sites are expected to vary together in a year.
        nugget: The variance that a site shares with no other, as a share of the kernel's.
        df: How many years of data that covariance model is worth, δ. Infinity trusts it fully.
        scale: The spread from year to year, on the transformed scale; one for each response.
        mean_ratio: The variance of the sites' means about the trend, as a share of a year's, f.
        trend: The trend ν: "zero", "constant", "linear", "quadratic" or "spline" in the
            coordinates, plus the site covariates. The default is "constant", or "zero" when `mean`
            is given.
        coefficients: Those of the trend's orthonormal terms. A constant trend's is the mean.
        mean: A known part of ν, on the transformed scale: a number, a value for each site, or a
            function of the coordinates.
        slopes: The regional effect of one standard deviation of each time covariate.
        slope_ratio: As `mean_ratio`, for the sites' own slopes about those.
        response_correlation: Between responses; by default that of the sites' anomalies.
        transform: "auto" is `SinhArcsinh`, of the logs unless values are negative. Also "log"
            (the paper's), "box-cox", None, or a `Transform`.
        year_df: The df of a factor on each future year's variance; infinity for none. By default
            it is estimated with a `SinhArcsinh` transform, and infinite with any other.
        minima: The extremes are low values, so return levels and exceedances look downward.
        lonlat: x is longitude and latitude in degrees, and distances are chords in km.
        basis: Set from the first data, so that the coefficients keep their meaning afterwards.

    Example:
        >>> posterior = tj.WishartField("matern32", transform="log").condition(sites, rain)
    """

    def log_evidence(self, data: Network | LocalLikelihood) -> Array:
        if isinstance(data, LocalLikelihood):
            return data.log_likelihood(self)
        return super().log_evidence(data)

    def next_round(self, data: Network | LocalLikelihood, round: int) -> LocalLikelihood | None:
        if isinstance(data, LocalLikelihood):
            return data.continued(self, round)
        if not data.ragged:
            return None
        require_host_for_ragged_gaps()
        return LocalLikelihood.begun(self, data)

    def exact_evidence(self, data: Network | LocalLikelihood) -> bool:
        return isinstance(data, Network) and not data.ragged

    def convergence_warning(self, data: Network | LocalLikelihood) -> str | None:
        if isinstance(data, LocalLikelihood) and not data.settled:
            return (
                f"Not converged: the estimates were still changing after {MOST_ROUNDS} rounds of "
                "imputing the missing values. Leave out the years and sites with the fewest "
                "values, or fix a parameter."
            )
        return None

    @precise
    def posterior_given(self, data: Network) -> WishartPosterior:
        return WishartPosterior.of(self, data)

    @precise
    def posterior_after_fit(
        self, data: Network | LocalLikelihood, uncertainty: Uncertainty | None
    ) -> WishartPosterior:
        network = data.network if isinstance(data, LocalLikelihood) else data
        posterior = WishartPosterior.of(self, network, fitted=True)
        if posterior.curves and is_concrete(posterior.curves):
            for sentence in misfits(network, posterior.curves):
                note(sentence)
        if is_concrete(posterior.moments):
            warn_of_missed_pattern(posterior.moments)
        return posterior

    def fit_by(self, method: str, *data: Any, max_steps: int, **options: Any) -> Any:
        if method != "em":
            return super().fit_by(method, *data, max_steps=max_steps, **options)
        from tfield_jax.models.wishart.recipe import fit_by_recipe  # slow to import

        return fit_by_recipe(self, *data, max_steps=max_steps, **options)

    @precise
    def simulate(self, key: Key, x: Data, years: int, **options: Any) -> Array:
        """Simulate a network's record: first its means and covariances, and then its years.

        What the model would take from data is neutral: scale 1, coefficients 0, no transform.
        It works under `jit`, `vmap` and `grad`.

        Args:
            key: A JAX random key.
            x: The sites' coordinates.
            years: How many years to draw.
            **options: Covariates and labels, as `prepare` takes them.

        Returns:
            Values of shape (years, sites), with a last axis of responses if `scale` is a vector.

        Example:
            >>> model = tj.WishartField(scale=0.3, mean=3.5, transform="log")
            >>> model.simulate(jax.random.key(0), sites, 20).shape
            (20, 6)
        """
        if years < 1:
            raise InputError(f"years must be at least 1, but is {years}.")
        centre = mean_at(self.mean, inputs.as_table(x, "x"), xp.size(self.scale))
        neutral = dataclasses.replace(self, transform=self.chosen_transform)
        flat = xp.tile(neutral.in_data_units(centre), (years, 1, 1))
        shape = flat.shape if xp.ndim(self.scale) else flat.shape[:2]
        model, network = neutral.prepare(x, flat.reshape(shape), **options)
        values = prior_records(model.prior(network), key, self.year_df or np.inf).mT
        return model.in_data_units(values).reshape(shape)
