"""The frame and the regressors of the prior mean, fixed once from the data a model first sees.

A fitted model keeps them, so that its coefficients mean the same for any other sites or years.
"""

from typing import Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.geometry import Frame
from tfield_jax.core.inputs import default_names
from tfield_jax.core.trends import Trend, term_names
from tfield_jax.models.wishart.covariates import covariate_term_names, covariate_terms
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.spline import ThinPlateSpline
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp


@final
class Basis(eqx.Module):
    """Regressors over sites, which are orthonormal on the first data, and over years."""

    frame: Frame
    trend: Trend
    spline: ThinPlateSpline | None
    time_centre: Array
    time_spread: Array
    formula: str | None = eqx.field(static=True, default=None)

    @classmethod
    def of(cls, kind: str, frame: Frame, network: Network, transformed: Array) -> Self:
        """`transformed` is (years, sites, responses). A spline of its means is one more term."""
        places = frame.horizontal(frame.embed(network.x))
        covariates, spline = covariate_terms(network.covariates, network.formula), None
        if kind == "spline":
            if not is_concrete(places, transformed):
                raise InputError(
                    "A spline mean is fitted on the host. Call model, _ = model.prepare(x, values) "
                    "outside jit, vmap and grad, and use that model, which keeps its spline."
                )
            anomalies = transformed - np.nanmean(transformed, axis=(0, 1))
            counts = np.sum(~np.isnan(anomalies), axis=(0, 2))
            means = np.nanmean(transformed) + np.nanmean(anomalies, axis=(0, 2))
            spline = ThinPlateSpline.fit(places, means, weights=counts)
            covariates = np.column_stack([covariates, spline(places)])
        names = regressor_names(kind, network, frame)
        if len(names) > len(places):
            raise InputError(
                f"The trend has {len(names)} terms, so it needs at least {len(names)} sites, and "
                f"there are {len(places)}. Use a simpler trend or fewer covariates."
            )
        trend = Trend.of(_polynomial(kind), places, covariates, names)
        return cls(frame, trend, spline, *_standardisation(network), network.formula)

    def over_sites(self, points: Array, covariates: Array) -> Array:
        """(sites, terms), at embedded points."""
        places, covariates = (
            self.frame.horizontal(points)[:, : len(self.frame.origin)],
            covariate_terms(covariates, self.formula),
        )
        if self.spline is not None:
            # Beyond the gauges a spline runs away, so it is held to its range among them.
            known = self.spline(self.spline.origin + self.spline.extent * self.spline.knots)
            bends = xp.clip(self.spline(places), known.min(), known.max())
            covariates = xp.column_stack([covariates, bends])
        return self.trend.basis(places, covariates)

    def over_years(self, time_covariates: Array) -> Array:
        """Z: a column of ones, then the standardised time covariates."""
        standard = (time_covariates - self.time_centre) / self.time_spread
        return xp.column_stack([np.ones(len(standard)), standard])

    def check(self, kind: str, network: Network) -> None:
        """Refuse data with other columns than the first."""
        found = network.x.shape[1], len(regressor_names(kind, network, self.frame))
        expected = len(self.frame.origin), len(self.trend.shift)
        same = found == expected and network.formula == self.formula
        if not same or network.time_covariates.shape[1] != len(self.time_centre):
            raise InputError(
                "This model was fitted to data with other coordinates or covariates. Give the "
                "same columns, or build a new model."
            )


def regressor_names(kind: str, network: Network, frame: Frame) -> list[str]:
    named = ("east", "north") if frame.lonlat else network.coordinate_names
    axes = default_names(named, "x", network.x.shape[1])
    covariates = default_names(network.covariate_names, "covariate", network.covariates.shape[1])
    covariates = covariate_term_names(covariates, network.formula)
    return term_names(_polynomial(kind), axes, [*covariates, *["spline"] * (kind == "spline")])


def _polynomial(kind: str) -> str:
    return "constant" if kind == "spline" else kind


def _standardisation(network: Network) -> tuple[Array, Array]:
    table = network.time_covariates
    centre, spread = table.mean(axis=0), table.std(axis=0)
    if is_concrete(table) and table.size:
        constant = spread <= 1e-12 * np.abs(centre)
        if constant.any():
            names = np.array(default_names(network.time_covariate_names, "", len(spread)))
            raise InputError(
                f"Time covariate {listing(names[constant])} is the same in every year, so its "
                "effect cannot be told from the mean. Leave it out."
            )
    return centre, spread
