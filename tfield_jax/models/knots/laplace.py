"""The marginal likelihood: Laplace's method over the random effects, then quadrature over w.

A slice's state holds the whitened knot values and, last, the time effect. Expanding the family to
second order makes the states a Gaussian chain, for given w. Then

    log p(y) = log p(y | w̄) + Σₜ log ∫ p(w)·p(y | wₜ = w, the others at w̄)/p(y | w̄) dw,

which is exact when the response is normal or lognormal and the slices are independent. Otherwise
log w̄ is the posterior mean of log w, where the first-order error vanishes. The mode of log w
would not do: several slices could then each claim the same unexplained jump.

One sweep is a Newton step for the states and an update of w̄, in time linear in rows and slices.
"""

from typing import NamedTuple

from tfield_jax.models.knots import chain
from tfield_jax.models.knots.families import Family
from tfield_jax.models.knots.scales import Innovations, ScaleGrid, integrate_scales
from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.fixed_point import at_fixed_point, result_at_fixed_point


class Terms(NamedTuple):
    """The model at given parameters: link = known + basis·state + N(0, lost_variance).

    Rows are arranged in blocks, as `survey.Blocks` describes.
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
    lost_variance: Array | None

    def effect(self, states: Array) -> Array:
        return (self.basis * backend.take(states, self.slice)[:, None]).sum(axis=-1)

    def log_likelihood(self, link: Array) -> Array:
        return (self.included * self.family.log_prob(self.y, link, self.trials)).sum()


class Expansion(NamedTuple):
    """Each row's log likelihood as −½·weight·f² + pull·f, in f = basis·state."""

    weight: Array
    pull: Array
    dilution: Array  # by which integrating out the row's lost variance has divided both
    states: chain.Chain  # where w = 1


Problem = tuple[Terms, Expansion | None]


def log_evidence(terms: Terms) -> Array:
    return at_fixed_point(_evidence_step, *_begin(terms))


def find_centre(terms: Terms) -> tuple[Expansion, ScaleGrid, Array]:
    """The expansion at the mode, the posterior of each w, and whether the search settled."""
    problem, start = _begin(terms)
    (_, expansion, scales), settled = result_at_fixed_point(
        lambda centre: _sweep(problem, centre), start
    )
    return expansion, scales, settled


def by_slice(terms: Terms, columns: Array) -> Array:
    """basis'·columns over the rows of each slice."""
    return backend.segment_sum(terms.basis.mT @ columns, terms.slice, len(terms.decay))


def with_scales(states: chain.Chain, log_w: Array) -> chain.Chain:
    """The chain with its field's innovations scaled by √w. The time effect's stay Gaussian."""
    size = states.spread.shape[-1]
    is_field = xp.arange(size)[None] < size - 1
    spread = states.spread[:, None] if log_w.ndim == 2 else states.spread
    return states._replace(spread=spread * xp.where(is_field, xp.exp(log_w / 2)[..., None], 1))


def _begin(terms: Terms) -> tuple[Problem, Array]:
    """The centre is log w̄, then each row's link unless the expansion is the same everywhere."""
    log_w = xp.zeros(len(terms.decay))
    if terms.family.is_gaussian:
        return (terms, _expand(terms, terms.known)), log_w
    return (terms, None), xp.append(log_w, terms.family.start(terms.y, terms.trials))


def _expand(terms: Terms, link: Array) -> Expansion:
    score, weight = terms.family.derivatives(terms.y, link, terms.trials)
    weight = terms.included * weight
    pull = terms.included * score + weight * (link - terms.known)
    dilution = 1 + weight * (0 if terms.lost_variance is None else terms.lost_variance)
    weight, pull = weight / dilution, pull / dilution
    information = by_slice(terms, weight[..., None] * terms.basis)
    states = chain.Chain(terms.decay, terms.spread, information, by_slice(terms, pull[..., None]))
    return Expansion(weight, pull, dilution, states)


def _sweep(problem: Problem, centre: Array) -> tuple[Array, tuple[Array, Expansion, ScaleGrid]]:
    terms, constant = problem
    log_w, last_link = centre[: len(terms.decay)], centre[len(terms.decay) :]
    expansion = constant or _expand(terms, last_link.reshape(terms.y.shape))
    states = with_scales(expansion.states, log_w)
    conditional = chain.condition(states)
    smoothed = chain.smooth(states, conditional)
    field = smoothed.innovation_mean[:, :-1, 0], smoothed.innovation_covariance[:, :-1, :-1]
    scales = integrate_scales(terms.df, Innovations(log_w, *field))

    effect = terms.effect(smoothed.mean[..., 0])
    penalty = xp.sum(smoothed.innovation_mean**2) + xp.sum(conditional.log_determinant)
    if terms.lost_variance is not None:
        left = expansion.pull - expansion.weight * effect
        effect += terms.lost_variance * left
        penalty += xp.sum(terms.lost_variance * left**2 + xp.log(expansion.dilution))
    link = terms.known + effect
    by_scale = backend.special.logsumexp(scales.log_mass, axis=1, keepdims=True)
    evidence = terms.log_likelihood(link) - penalty / 2 + xp.sum(by_scale)

    centre = xp.sum(xp.exp(scales.log_mass - by_scale) * scales.log_w, axis=1)
    if constant is None:
        # Newton's method overshoots where the likelihood is flat, so no row may move far.
        centre = xp.append(centre, last_link + xp.clip(link.ravel() - last_link, -2, 2))
    return centre, (evidence, expansion, scales)


def _evidence_step(problem: Problem, centre: Array) -> tuple[Array, Array]:
    centre, (evidence, *_) = _sweep(problem, centre)
    return centre, evidence
