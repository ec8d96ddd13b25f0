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

import functools
from typing import NamedTuple

from tfield_jax.models.knots import chain
from tfield_jax.models.knots.scales import Innovations, ScaleGrid, integrate_scales
from tfield_jax.models.knots.shared_effects import Elimination, Shared
from tfield_jax.models.knots.terms import LONGEST_STEP, Terms
from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.fixed_point import at_fixed_point, result_at_fixed_point

_WIDEST_VARIANCE = 2.0  # of a link, for which one step towards its mean is trusted


class Expansion(NamedTuple):
    """Each row's log likelihood as −½·weight·f² + pull·f, in f = link − known.

    Column 0 of the states' shift is the data's. Each further one is from a unit of a shared effect.
    """

    weight: Array
    pull: Array
    dilution: Array  # by which integrating out the row's lost variance has divided both
    states: chain.Chain  # where w = 1
    shared: Array  # the shared effects' shift, then minus their information, were the states 0

    def eliminating(self, count: int, state_means: Array) -> Elimination:
        """With the states integrated out, and then the first `count` of the shared effects."""
        both = self.shared + xp.tensordot(self.states.shift[..., 1:], state_means, [(0, 1)] * 2)
        return Elimination.of(both[:, 0], -both[:, 1:], count)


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


def beside_coefficients(
    terms: Terms, columns: Array, at: Centre
) -> tuple[chain.Chain, Elimination]:
    """The chain and the shared effects at a centre, as the coefficients of `columns` move them."""
    expansion = expand(terms.with_columns(columns), at.link, at.skew)
    states = with_scales(expansion.states, at.log_w)
    means = chain.solve(states, independent=terms.independent).mean
    return expansion.states, expansion.eliminating(terms.shared_size, means)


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
    if terms.shared_size:
        spread = expansion.eliminating(terms.shared_size, found.mean).covariance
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
    shared = expansion.eliminating(terms.shared_size, smoothed.mean).at_best(terms.maximised)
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
        centre = xp.append(xp.clip(centre, log_w - LONGEST_STEP, log_w + LONGEST_STEP), near)
    return centre, Sweep(evidence, Centre(log_w, near), scales, innovations, shared)


def _evidence_step(problem: Problem, centre: Array) -> tuple[Array, Array]:
    centre, found = sweep(problem, centre)
    return centre, found.evidence
