"""The posterior of the random effects, as a small mixture of Gaussians for each time."""

from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import note
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.distributions import StudentTMixture
from tfield_jax.models.knots import chain, coefficient_errors, laplace
from tfield_jax.models.knots.batches import at_times
from tfield_jax.models.knots.dynamics import Bridge, Dynamics, neighbours
from tfield_jax.models.knots.part import Part, Projections
from tfield_jax.models.knots.scales import ScaleGrid, prior_at_scores
from tfield_jax.models.knots.survey import Samples, SearchAid
from tfield_jax.models.knots.terms import Terms
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, map_rows, stop_gradient, take, xp
from tfield_jax.numerics.dispatch import compiled_when_traced
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.numerics.quadrature import gauss_hermite

_MOST_NODES = 16
_UNSETTLED = (
    "The random effects did not settle at these parameters, so predictions are rough. "
    "Try fewer knots, or another family."
)


class Mixture(NamedTuple):
    """A state's law at one time. Components are on axis 0.

    Column 0 of `mean` is the mean at the fitted coefficients. Each further column is its change
    when they and the shared effects move by that column of `Effects.regression`.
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
    """The expanded likelihood, each slice's posterior of w, and the states' moments over w.

    `regression` has a row for each coefficient and then for each shared effect. Column 0 is their
    mean, and the others are independent moves of one standard deviation.
    """

    projections: Projections
    coefficient_covariance: Array
    regression: Array
    states: chain.Chain
    scales: ScaleGrid
    weights: Array
    moments: chain.Smoothed  # of the chain at each of the weights' values of w
    fresh: tuple[Array, Array]  # the weights and values of w for a time that was not seen

    @classmethod
    @one_blas_thread()
    @compiled_when_traced
    def of(cls, part: Part, errors: Array | SearchAid) -> Self:
        """`errors` is the coefficients' covariance, or the aid of the fit that it comes from."""
        projections, survey = part.projections().checked(), part.survey
        if is_concrete(jitter := projections.slices.jitter) and jitter > 0:
            note(f"The knots' correlations are singular: added a jitter of {jitter:.0e}.")
        terms = part.terms(projections)
        (centre, scales), settled = laplace.find_centre(terms)
        if isinstance(errors, SearchAid):
            errors = coefficient_errors.covariance(*stop_gradient((part, terms, centre, errors)))
        if part.is_presence or part.family.predicts_from_mean:
            centre = laplace.with_skew(terms, centre)
        regression, states = _joint_regression(part, terms, centre, stop_gradient(errors))
        states = states._replace(shift=warned_if(~settled, _UNSETTLED, states.shift))
        # Enough nodes to hold a 99% interval, even where a slice's data say little but its w.
        widths = scales.at_scores(1.0) - scales.at_scores(-1.0)
        widest_sd = xp.max(xp.where(xp.isnan(survey.times), 0, widths)) / 2
        scores, weights = _rule(xp.fmin(xp.ceil(1 + 10 * widest_sd**2), _MOST_NODES))
        runs = laplace.with_scales(states, scales.at_scores(scores[:, None]).T)
        moments = chain.smooth(runs, chain.condition(runs))
        scores, masses = _rule(xp.where(xp.isinf(part.df), 1, _MOST_NODES))
        fresh = masses, prior_at_scores(part.df, scores)
        return cls(projections, errors, regression, states, scales, weights, moments, fresh)

    def link(self, part: Part, targets: Samples) -> StudentTMixture:
        """The law of the linear predictor at each target."""
        survey, dynamics = part.survey, part.dynamics
        missing, targets = inputs.incomplete_rows(*targets), survey.filled(targets)
        time = targets.time
        seen = is_concrete(time, survey.times) and bool(np.isin(time, survey.times).all())

        def at_time(rows: Samples, missing: Array) -> tuple[Array, ...]:
            state = self.at(rows.time, survey.times, dynamics, seen=seen)
            offset, shared, basis, floor = part.loadings(self.projections, rows)
            known = xp.column_stack([rows.design, shared]) @ self.regression

            def component(moments: tuple[Array, Array]) -> Array:
                columns = known + basis @ moments[0]
                of_field = xp.einsum("ij,ij->i", basis @ moments[1], basis).clip(min=0)
                variance = floor + of_field + xp.sum(columns[:, 1:] ** 2, axis=1)
                return xp.where(
                    missing, np.nan, xp.stack([columns[:, 0] + offset, safe_sqrt(variance)])
                )

            loc, scale = map_rows(component, state[1:]).swapaxes(0, 1)
            return xp.broadcast_to(state.weights, loc.T.shape), loc.T, scale.T

        width = 16 * len(survey.knots) * (len(survey.knots) + len(self.regression))
        weights, loc, scale = at_times(at_time, targets, missing, width=width)
        return StudentTMixture(weights.T, np.inf, loc.T, scale.T)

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


def _joint_regression(
    part: Part, terms: Terms, centre: laplace.Centre, covariance: Array
) -> tuple[Array, chain.Chain]:
    """`Effects.regression`, and the chain with a right-hand side for each of its columns."""
    root, count = coefficient_errors.symmetric_root(covariance), terms.shared_size
    columns = part.design_along(root)
    fixed = xp.column_stack([part.link.coefficients, root, np.zeros((len(root), count))])
    if not count:
        return fixed, laplace.expand(terms.with_columns(columns), centre.link, centre.skew).states
    states, given = laplace.beside_coefficients(terms, columns, centre)
    shared = xp.column_stack([given.mean, -given.gain, xp.linalg.cholesky(given.covariance)])
    own = np.eye(1 + len(root), fixed.shape[1])
    mixing = xp.concatenate([own[:1], shared, own[1:]])
    return xp.concatenate([fixed, shared]), states._replace(shift=states.shift @ mixing)
