"""The posterior of the random effects, as a small mixture of Gaussians for each time."""

import math
from typing import TYPE_CHECKING, NamedTuple, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import note, warn
from tfield_jax.models.knots import chain, laplace
from tfield_jax.models.knots.dynamics import Bridge
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.scales import ScaleGrid, prior_at_scores
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.quadrature import gauss_hermite

if TYPE_CHECKING:
    from tfield_jax.models.knots.model import KnotField

_MOST_NODES = 16


class Mixture(NamedTuple):
    """A state's law at one time. Components are on axis 0.

    Column 0 of `mean` is the mean at the fitted coefficients. Each further column is its change
    when they move by one column of `Effects.coefficient_root`.
    """

    weights: Array
    mean: Array
    covariance: Array


@final
class Effects(eqx.Module):
    """The expanded likelihood, each slice's posterior of w, and the states' moments over w."""

    projection: Projection
    coefficient_root: Array  # R, with R·R' the covariance of the coefficients
    states: chain.Chain
    scales: ScaleGrid
    weights: Array
    moments: chain.Smoothed  # of the chain at each of the weights' values of w

    @classmethod
    def of(cls, model: "KnotField", survey: Survey, coefficient_covariance: Array) -> Self:
        sizes = np.sqrt(np.diagonal(coefficient_covariance)).clip(min=np.finfo(float).tiny ** 0.4)
        variances, directions = np.linalg.eigh(coefficient_covariance / sizes / sizes[:, None])
        root = sizes[:, None] * directions * np.sqrt(variances.clip(min=0))
        projection = Projection.of(model.kernel, survey.knots)
        if projection.jitter > 0:
            note(
                f"The knots' correlations are singular: added a jitter of {projection.jitter:.0e}."
            )
        terms = model.terms(survey, projection)
        (weight, _, _, states), scales, settled = laplace.find_centre(terms)
        pulls = -weight[..., None] * (survey.samples.design @ root)[survey.blocks.rows]
        shift = np.concatenate([states.shift, laplace.by_slice(terms, pulls)], axis=-1)
        states = states._replace(shift=shift)
        if not settled:
            warn(
                "The random effects did not settle at these parameters, so predictions are rough. "
                "Try fewer knots, or another family."
            )
        # Enough nodes to hold a 99% interval, even where a slice's data say little but its w.
        widest_sd = np.max(scales.at_scores(1.0) - scales.at_scores(-1.0)) / 2
        scores, weights = gauss_hermite(min(math.ceil(1 + 10 * widest_sd**2), _MOST_NODES))
        runs = laplace.with_scales(states, scales.at_scores(scores[:, None]).T)
        moments = chain.smooth(runs, chain.condition(runs))
        return cls(projection, root, states, scales, weights, moments)

    def seen(self, index: int) -> Mixture:
        return Mixture(self.weights, self.moments.mean[index], self.moments.covariance[index])

    def unseen(self, bridge: Bridge, df: Array) -> Mixture:
        """The neighbouring slices' states, merged to one Gaussian, plus a fresh t innovation."""
        before, after = self.seen(bridge.before), self.seen(bridge.after)
        first, second = bridge.before_weight[:, None], bridge.after_weight[:, None]
        means = first * before.mean + second * after.mean
        cross = second * self.moments.lagged_covariance[bridge.after] * first.T
        within = first * before.covariance * first.T + second * after.covariance * second.T
        mean = np.tensordot(self.weights, means, 1)
        apart = (means - mean)[..., :1]
        covariance = np.tensordot(self.weights, within + cross + cross.mT + apart * apart.mT, 1)

        scores, weights = gauss_hermite(1 if np.isinf(df) else _MOST_NODES)
        fresh = bridge.variance_given(prior_at_scores(df, scores))[..., None] * np.eye(len(mean))
        return Mixture(
            weights, np.broadcast_to(mean, (len(weights), *mean.shape)), covariance + fresh
        )
