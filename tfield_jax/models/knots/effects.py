"""The posterior of the random effects, as a small mixture of Gaussians for each time."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.errors import note
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.models.knots import chain, laplace
from tfield_jax.models.knots.dynamics import Bridge, Dynamics, neighbours
from tfield_jax.models.knots.prior import KnotPrior
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.scales import ScaleGrid, prior_at_scores
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, stop_gradient, take, xp
from tfield_jax.numerics.dispatch import compiled_when_traced
from tfield_jax.numerics.quadrature import gauss_hermite

_MOST_NODES = 16
_UNSETTLED = (
    "The random effects did not settle at these parameters, so predictions are rough. "
    "Try fewer knots, or another family."
)


class Mixture(NamedTuple):
    """A state's law at one time. Components are on axis 0.

    Column 0 of `mean` is the mean at the fitted coefficients. Each further column is its change
    when they move by one column of `Effects.coefficient_root`.
    """

    weights: Array
    mean: Array
    covariance: Array

    def padded(self, count: int) -> "Mixture":
        """The same law with `count` components: it repeats its own, at no weight."""
        places = np.arange(count)
        weights, *moments = (part[places % len(part)] for part in self)
        return Mixture(weights * (places < len(self.weights)), *moments)


@final
class Effects(eqx.Module):
    """The expanded likelihood, each slice's posterior of w, and the states' moments over w."""

    projection: Projection
    coefficient_root: Array  # R, with R·R' the covariance of the coefficients
    states: chain.Chain
    scales: ScaleGrid
    weights: Array
    moments: chain.Smoothed  # of the chain at each of the weights' values of w
    fresh: tuple[Array, Array]  # the weights and values of w for a time that was not seen

    @classmethod
    @compiled_when_traced
    def of(cls, model: KnotPrior, survey: Survey, coefficient_covariance: Array) -> Self:
        projection = Projection.of(model.kernel, survey.knots).checked()
        if is_concrete(jitter := projection.jitter) and jitter > 0:
            note(f"The knots' correlations are singular: added a jitter of {jitter:.0e}.")
        terms = model.terms(survey, projection)
        (weight, _, _, states), scales, settled = laplace.find_centre(terms)
        root = _square_root(stop_gradient(coefficient_covariance))
        pulls = -weight[..., None] * take(survey.samples.design @ root, survey.blocks.rows)
        shift = xp.concatenate([states.shift, laplace.by_slice(terms, pulls)], axis=-1)
        states = states._replace(shift=warned_if(~settled, _UNSETTLED, shift))
        # Enough nodes to hold a 99% interval, even where a slice's data say little but its w.
        widths = scales.at_scores(1.0) - scales.at_scores(-1.0)
        widest_sd = xp.max(xp.where(xp.isnan(survey.times), 0, widths)) / 2
        scores, weights = _rule(xp.fmin(xp.ceil(1 + 10 * widest_sd**2), _MOST_NODES))
        runs = laplace.with_scales(states, scales.at_scores(scores[:, None]).T)
        moments = chain.smooth(runs, chain.condition(runs))
        scores, masses = _rule(xp.where(xp.isinf(model.df), 1, _MOST_NODES))
        fresh = masses, prior_at_scores(model.df, scores)
        return cls(projection, root, states, scales, weights, moments, fresh)

    def at(self, time: Array, times: Array, dynamics: Dynamics, *, seen: bool) -> Mixture:
        """The state at `time`. Where that is known to be `seen`, it takes fewer components."""
        (before, after), ends = neighbours(times, time)
        if seen:
            return self._slice(before)
        laws = self._slice(before), self._between(before, after, dynamics.bridge(time, *ends))
        count = max(len(law.weights) for law in laws)
        padded = (law.padded(count) for law in laws)
        return jax.tree.map(lambda *parts: xp.where(time == ends[0], *parts), *padded)

    def _slice(self, index: Array) -> Mixture:
        return Mixture(self.weights, *(take(part, index) for part in self.moments[:2]))

    def _between(self, earlier: Array, later: Array, bridge: Bridge) -> Mixture:
        """The neighbouring slices' states, merged to one Gaussian, plus a fresh t innovation."""
        before, after = self._slice(earlier), self._slice(later)
        first, second = bridge.before_weight[:, None], bridge.after_weight[:, None]
        means = first * before.mean + second * after.mean
        cross = second * take(self.moments.lagged_covariance, later) * first.T
        within = first * before.covariance * first.T + second * after.covariance * second.T
        mean = xp.tensordot(self.weights, means, 1)
        apart = (means - mean)[..., :1]
        covariance = xp.tensordot(self.weights, within + cross + cross.mT + apart * apart.mT, 1)
        weights, w = self.fresh
        fresh = bridge.variance_given(w)[..., None] * np.eye(len(mean))
        return Mixture(weights, xp.broadcast_to(mean, (len(w), *mean.shape)), covariance + fresh)


def _rule(count: Array) -> Array:
    """Gauss-Hermite nodes and weights. A traced count pads them, at no weight."""
    if is_concrete(count):
        return np.array(gauss_hermite(int(count)))
    counts = range(1, _MOST_NODES + 1)
    rules = [np.pad(gauss_hermite(n), [(0, 0), (0, _MOST_NODES - n)]) for n in counts]
    return take(np.array(rules), count.astype(int) - 1)


def _square_root(covariance: Array) -> Array:
    """From the correlations' symmetric root, which is unique and is blind to the terms' units."""
    sizes = xp.sqrt(xp.diagonal(covariance)).clip(min=np.finfo(covariance.dtype).tiny ** 0.4)
    variances, directions = xp.linalg.eigh(covariance / sizes / sizes[:, None])
    return sizes[:, None] * directions * xp.sqrt(variances.clip(min=0)) @ directions.T
