"""The marginal likelihood: Laplace's method over the random effects, then quadrature over w.

A slice's state holds the whitened knot values and, last, the time effect. Expanding the family to
second order makes the states a Gaussian chain, for given w. The effects that all slices share are
further right-hand sides of that chain, and are integrated out after it. Then

    log p(y) = log p(y | w̄) + Σₜ log ∫ p(w)·p(y | wₜ = w, the others at w̄)/p(y | w̄) dw,

which is exact when the response is normal or lognormal and the slices are independent. Otherwise
log w̄ is the posterior mean of log w, where the first-order error vanishes. The mode of log w
would not do: several slices could then each claim the same unexplained jump.

One sweep is a Newton step for the effects and an update of w̄, in time linear in rows and slices.
"""

import dataclasses
import functools
from typing import NamedTuple, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.models.knots import chain
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.scales import Innovations, ScaleGrid, integrate_scales
from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.fixed_point import at_fixed_point, result_at_fixed_point

_LONGEST_STEP = 2.0  # in a link, or in log w
_LONGEST_MOVE = 15.0  # in a link that is only tried: any further, and its exponential may overflow
_WIDEST_VARIANCE = 2.0  # of a link, for which one step towards its mean is trusted


class CoefficientPrior(NamedTuple):
    """The log density pull·β − ½β'·precision·β."""

    pull: Array
    precision: Array

    def log_prob(self, coefficients: Array) -> Array:
        return (self.pull - self.precision @ coefficients / 2) @ coefficients

    def along(self, directions: Array, origin: Array) -> "CoefficientPrior":
        """That of v, where β = origin + directions·v. A direction of zeros keeps a curvature."""
        precision = directions.T @ self.precision @ directions + 1e-6 * xp.eye(directions.shape[1])
        return CoefficientPrior((self.pull - self.precision @ origin) @ directions, precision)


@final
class Terms(eqx.Module):
    """The model at given parameters: link = known + basis·state + shared·u + N(0, lost_variance).

    Rows are arranged in blocks, as `survey.Blocks` describes. The effects u are standard normal.
    But with a prior for `maximised`, the last of them are coefficients, and go to their best.
    """

    family: Family
    df: Array
    decay: Array  # (slices, knots + 1)
    spread: Array  # the same, where w = 1
    slice: Array  # (blocks,)
    included: Array  # (blocks, length), like all that follow
    y: Array
    trials: Array
    known: Array  # covariates and offset
    basis: Array  # with a last axis of knots + 1
    shared: Array  # with a last axis of effects
    lost_variance: Array | None
    independent: bool = eqx.field(static=True)  # no slice builds on the one before
    maximised: CoefficientPrior | None = None

    def effect(self, states: Array, effects: Array) -> Array:
        own = (self.basis * backend.take(states, self.slice)[:, None]).sum(axis=-1)
        return own + self.shared @ effects if len(effects) else own

    def log_kernel(self, link: Array) -> Array:
        link = xp.where(self.included > 0, link, 0)  # a row with no weight may lie anywhere
        return (self.included * self.family.log_kernel(self.y, link, self.trials)).sum()

    def log_base(self) -> Array:
        return (self.included * self.family.log_base(self.y)).sum()

    def within_reach(self, link: Array, last: Array) -> Array:
        """Newton's method overshoots where the likelihood is flat, so a row may move only so far.

        Towards its own best it moves freely, and a zero's best is infinitely low.
        """
        best = self.family.start(self.y, self.trials)
        low, high = xp.minimum(last, best) - _LONGEST_STEP, xp.maximum(last, best) + _LONGEST_STEP
        low = xp.where(self.y == 0, -np.inf, low)
        high = xp.where(self.family.has_trials & (self.y == self.trials), np.inf, high)
        return xp.where(self.included > 0, xp.clip(link, low, high), best)

    def overstatement(self, link: Array, log_w: Array, moves: Array) -> Array:
        """By how much each slice's parabola about `link` overstates what its rows would gain.

        `moves` are of the field's innovations, in sds at `log_w`: a few for each slice.
        """
        moves = moves * (self.spread[:, :-1] * xp.exp(log_w / 2)[:, None])[:, None]
        moves = self.basis @ backend.take(xp.pad(moves, [(0, 0), (0, 0), (0, 1)]), self.slice).mT
        y, link, trials = (each[..., None] for each in (self.y, link, self.trials))
        score, weight = self.family.derivatives(y, link, trials)
        if self.lost_variance is not None:
            moves = moves / (1 + weight * self.lost_variance[..., None])
        moved = link + moves.clip(-_LONGEST_MOVE, _LONGEST_MOVE)
        gains = self.family.log_kernel(y, moved, trials) - self.family.log_kernel(y, link, trials)
        errors = self.included[..., None] * (moves * (score - weight * moves / 2) - gains)
        return backend.segment_sum(errors.sum(axis=1), self.slice, len(self.decay))

    def rescaled(self, states: Array, shared: Array) -> Self:
        """With the sd of each effect, of a state or shared, so many times larger."""
        spread, shared = self.spread * states[None], self.shared * shared[None, None]
        return dataclasses.replace(self, spread=spread, shared=shared)

    def with_columns(self, columns: Array, prior: CoefficientPrior | None = None) -> Self:
        shared = xp.concatenate([self.shared, columns], axis=-1)
        return dataclasses.replace(self, shared=shared, maximised=prior)


class Expansion(NamedTuple):
    """Each row's log likelihood as −½·weight·f² + pull·f, in f = link − known.

    Column 0 of the states' shift is the data's. Each further one is from a unit of a shared effect.
    """

    weight: Array
    pull: Array
    dilution: Array  # by which integrating out the row's lost variance has divided both
    states: chain.Chain  # where w = 1
    shared: Array  # the shared effects' shift, then minus their information, were the states 0

    def of_shared(self, state_means: Array) -> tuple[Array, Array]:
        """The shared effects' shift and information, with the states integrated out."""
        both = self.shared + xp.tensordot(self.states.shift[..., 1:], state_means, [(0, 1)] * 2)
        return both[:, 0], -both[:, 1:]


class Shared(NamedTuple):
    """The shared effects given the data. Those that are maximised have only a mean."""

    mean: Array
    covariance: Array
    penalty: Array


class Centre(NamedTuple):
    """Where the likelihood is expanded."""

    log_w: Array
    link: Array
    skew: Array | float = 0.0  # added to each row's score, it moves the effects to their mean


class Sweep(NamedTuple):
    """The evidence lacks the family's `log_base`. The innovations include the time effect's."""

    evidence: Array
    centre: Centre
    scales: ScaleGrid
    innovations: Innovations
    shared: Shared


Problem = tuple[Terms, Expansion | None]


def log_evidence(terms: Terms, start: Array | None = None) -> Array:
    """A search gives a `start` near the centre, and can do with a rough gradient."""
    rough, start = start is not None, cold_start(terms) if start is None else start
    return at_fixed_point(_evidence_step, rough, problem_of(terms), start) + terms.log_base()


def find_centre(terms: Terms) -> tuple[tuple[Centre, ScaleGrid], Array]:
    """The centre with the posterior of each w, and whether the search settled."""
    problem = problem_of(terms)

    def step(centre: Array) -> tuple[Array, tuple[Centre, ScaleGrid]]:
        centre, found = sweep(problem, centre)
        return centre, (found.centre, found.scales)

    return result_at_fixed_point(step, cold_start(terms))


def with_scales(states: chain.Chain, log_w: Array) -> chain.Chain:
    """The chain with its field's innovations scaled by √w. The time effect's stay Gaussian."""
    size = states.spread.shape[-1]
    is_field = xp.arange(size)[None] < size - 1
    spread = states.spread[:, None] if log_w.ndim == 2 else states.spread
    return states._replace(spread=spread * xp.where(is_field, xp.exp(log_w / 2)[..., None], 1))


def problem_of(terms: Terms) -> Problem:
    """With the expansion, if that is the same everywhere."""
    return terms, expand(terms, terms.known) if terms.family.is_gaussian else None


def cold_start(terms: Terms) -> Array:
    """A centre as a vector: log w̄, then each row's link unless the family is Gaussian."""
    log_w = xp.zeros(len(terms.decay))
    if terms.family.is_gaussian:
        return log_w
    return xp.append(log_w, terms.family.start(terms.y, terms.trials))


def expand(terms: Terms, link: Array, skew: Array | float = 0.0) -> Expansion:
    score, weight = terms.family.derivatives(terms.y, link, terms.trials)
    weight = terms.included * weight
    pull = terms.included * (score + skew) + weight * (link - terms.known)
    dilution = 1 + weight * (0 if terms.lost_variance is None else terms.lost_variance)
    weight, pull = weight / dilution, pull / dilution
    pulls = xp.concatenate([pull[..., None], -weight[..., None] * terms.shared], axis=-1)
    information, shift = (
        backend.segment_sum(terms.basis.mT @ columns, terms.slice, len(terms.decay))
        for columns in (weight[..., None] * terms.basis, pulls)
    )
    states = chain.Chain(terms.decay, terms.spread, information, shift)
    shared = xp.tensordot(terms.shared, pulls, [(0, 1)] * 2)
    return Expansion(weight, pull, dilution, states, shared)


def shared_likelihood(terms: Terms, at: Centre) -> tuple[chain.Chain, Array, Array]:
    """The chain there; and the shared effects' shift and information, with it integrated out."""
    expansion = expand(terms, at.link, at.skew)
    states = with_scales(expansion.states, at.log_w)
    means = chain.solve(states, independent=terms.independent).mean
    return expansion.states, *expansion.of_shared(means)


def with_skew(terms: Terms, at: Centre) -> Centre:
    """The centre, with what moves the effects from their posterior mode to its mean.

    The score is 0 at the mode, but it is its average that is 0 about the mean. The two differ by up
    to half a link's variance, which a total over an area would keep as a bias.
    """
    expansion = expand(terms, at.link)
    states = with_scales(expansion.states, at.log_w)
    found = chain.smooth(states, chain.condition(states))
    own = terms.basis @ backend.take(found.covariance, terms.slice)
    variance = xp.sum(own * terms.basis, axis=-1)
    if terms.shared.shape[-1]:
        spread = _shared_effects(expansion, found.mean, None).covariance
        moves = terms.shared + terms.basis @ backend.take(found.mean[..., 1:], terms.slice)
        variance += xp.sum(moves @ spread * moves, axis=-1)
    sd = xp.sqrt(variance.clip(1e-12, _WIDEST_VARIANCE))
    below, here, above = (
        terms.family.derivatives(terms.y, at.link + side * sd, terms.trials)[0]
        for side in (-1, 0, 1)
    )
    return at._replace(skew=(below + above) / 2 - here)


def sweep(problem: Problem, centre: Array) -> tuple[Array, Sweep]:
    """The next centre as a vector, and what was found at this one."""
    terms, constant = problem
    log_w, last_link = centre[: len(terms.decay)], centre[len(terms.decay) :]
    expansion = constant or expand(terms, last_link.reshape(terms.y.shape))
    smoothed = chain.solve(with_scales(expansion.states, log_w), independent=terms.independent)
    shared = _shared_effects(expansion, smoothed.mean, terms.maximised)
    mix, spread = xp.append(1, shared.mean), smoothed.innovation_covariance
    if len(shared.covariance):
        gain = smoothed.innovation_mean[..., 1 : 1 + len(shared.covariance)]
        spread = spread + gain @ shared.covariance @ gain.mT
    innovations = Innovations(log_w, smoothed.innovation_mean @ mix, spread)

    effect = terms.effect(smoothed.mean @ mix, shared.mean)
    penalty = xp.sum(innovations.mean**2) + xp.sum(smoothed.log_determinant) + shared.penalty
    if terms.lost_variance is not None:
        left = expansion.pull - expansion.weight * effect
        effect += terms.lost_variance * left
        penalty += xp.sum(terms.lost_variance * left**2 + xp.log(expansion.dilution))
    link = terms.known + effect
    field = Innovations(log_w, innovations.mean[:, :-1], spread[:, :-1, :-1])
    near = link if constant else terms.within_reach(link, last_link.reshape(link.shape))
    overstatement = None if constant else functools.partial(terms.overstatement, near, log_w)
    scales = integrate_scales(terms.df, field, overstatement)
    by_scale = backend.special.logsumexp(scales.log_mass, axis=1, keepdims=True)
    evidence = terms.log_kernel(link) - penalty / 2 + xp.sum(by_scale)

    centre = xp.sum(xp.exp(scales.log_mass - by_scale) * scales.log_w, axis=1)
    if constant is None:
        centre = xp.append(xp.clip(centre, log_w - _LONGEST_STEP, log_w + _LONGEST_STEP), near)
    return centre, Sweep(evidence, Centre(log_w, near), scales, innovations, shared)


def _shared_effects(
    expansion: Expansion, state_means: Array, maximised: CoefficientPrior | None
) -> Shared:
    if not len(expansion.shared):
        return Shared(xp.zeros(0), xp.zeros((0, 0)), xp.zeros(()))
    shift, information = expansion.of_shared(state_means)
    count = len(shift) - (0 if maximised is None else len(maximised.pull))
    covariance, log_determinant = chain.inverse(xp.eye(count) + information[:count, :count])
    mean = covariance @ shift[:count]
    if maximised is None:
        return Shared(mean, covariance, mean @ mean + log_determinant)
    coupling = information[:count, count:]
    gain = covariance @ coupling
    precision = information[count:, count:] - coupling.T @ gain + maximised.precision
    best = xp.linalg.solve(precision, shift[count:] - mean @ coupling + maximised.pull)
    mean = mean - gain @ best
    penalty = mean @ mean + log_determinant - 2 * maximised.log_prob(best)
    return Shared(xp.append(mean, best), covariance, penalty)


def _evidence_step(problem: Problem, centre: Array) -> tuple[Array, Array]:
    centre, found = sweep(problem, centre)
    return centre, found.evidence
