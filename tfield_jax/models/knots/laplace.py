"""The marginal likelihood: Laplace's method over the random effects, then quadrature over w.

A slice's state holds the whitened knot values and, last, the time effect. Expanding the family to
second order makes the states a Gaussian chain. One sweep solves that chain, which is a Newton
step for the states, and moves each log w towards its marginal mode. At the fixed point

    log p(y) = log p(y | w̄) + Σₜ log ∫ p(w)·p(y | wₜ = w, the others at w̄)/p(y | w̄) dw,

which is exact when the response is normal or lognormal and the slices are independent.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from tfield_jax.models.knots import chain
from tfield_jax.models.knots.families import Family
from tfield_jax.models.knots.scales import Innovations, ScaleGrid, integrate_scales, towards_mode
from tfield_jax.models.knots.survey import Rows
from tfield_jax.numerics.fixed_point import at_fixed_point, fixed_point
from tfield_jax.numerics.precision import Array


class Terms(NamedTuple):
    """The model at given parameters: link = known + basis·state + N(0, lost_variance)."""

    family: Family
    df: Array
    rows: Rows
    known: Array  # (rows,): covariates and offset
    basis: Array  # (rows, knots + 1)
    lost_variance: Array | None  # (rows,), with the variance correction
    decay: Array  # (slices, knots + 1)
    spread: Array  # (slices, knots + 1), where w = 1


class Mode(NamedTuple):
    """Where the approximation is centred, and what the last sweep found there."""

    link: Array
    innovations: Innovations
    penalty: Array  # −2·log of the prior density times the posterior volume


def log_evidence(terms: Terms) -> Array:
    return at_fixed_point(_read_evidence, _sweep, terms, _start(terms))


def find_mode(terms: Terms) -> tuple[Mode, ScaleGrid, Array]:
    """The mode, the posterior of each w around it, and whether the search settled."""
    mode, settled = fixed_point(lambda mode: _sweep(terms, mode), _start(terms))
    return mode, integrate_scales(terms.df, mode.innovations), settled


def expand(terms: Terms, link: Array) -> tuple[Array, Array, Array]:
    """Each row's log likelihood near `link`, as −½·weight·f² + pull·f in f = basis·state.

    Also the factor by which integrating out the row's lost variance divides both.
    """
    rows = terms.rows
    score, weight = terms.family.derivatives(rows.y, link, rows.trials)
    weight = rows.included * weight
    pull = rows.included * score + weight * (link - terms.known)
    dilution = 1.0 if terms.lost_variance is None else 1 + weight * terms.lost_variance
    return weight / dilution, pull / dilution, dilution


def gaussian_chain(terms: Terms, weight: Array, pulls: Array) -> chain.Chain:
    """The chain where w = 1, with a right-hand side for each column of `pulls`."""
    size = terms.basis.shape[1]
    columns = jnp.concatenate([weight[:, None] * terms.basis, pulls], axis=1)
    sums = terms.rows.products_by_slice(terms.basis, columns, len(terms.decay))
    return chain.Chain(terms.decay, terms.spread, sums[..., :size], sums[..., size:])


def with_scales(states: chain.Chain, log_w: Array) -> chain.Chain:
    """The chain with its field's innovations scaled by √w. The time effect's stay Gaussian."""
    is_field = jnp.arange(states.spread.shape[1]) < states.spread.shape[1] - 1
    return states._replace(spread=states.spread * jnp.exp(log_w[:, None] / 2 * is_field))


def _start(terms: Terms) -> Mode:
    slices, knots = terms.decay[:, :-1].shape
    shapes = (slices,), (slices, knots), (slices, knots, knots)
    link = terms.family.start(terms.rows.y, terms.rows.trials)
    return Mode(link, Innovations(*map(jnp.zeros, shapes)), jnp.zeros(()))


def _sweep(terms: Terms, mode: Mode) -> Mode:
    weight, pull, dilution = expand(terms, mode.link)
    log_w = towards_mode(terms.df, mode.innovations)
    states = with_scales(gaussian_chain(terms, weight, pull[:, None]), log_w)
    conditional = chain.condition(states)
    smoothed = chain.smooth(states, conditional)

    effect = jnp.sum(terms.basis * smoothed.mean[terms.rows.slice, :, 0], axis=1)
    penalty = jnp.sum(smoothed.innovation_mean**2) + jnp.sum(conditional.log_determinant)
    if terms.lost_variance is not None:
        left = pull - weight * effect
        effect += terms.lost_variance * left
        penalty += jnp.sum(terms.lost_variance * left**2 + jnp.log(dilution))

    link = terms.known + effect
    if not terms.family.is_gaussian:
        # Newton's method overshoots where the likelihood is flat, so no row may move far.
        link = mode.link + jnp.clip(link - mode.link, -2, 2)
    field = smoothed.innovation_mean[:, :-1, 0], smoothed.innovation_covariance[:, :-1, :-1]
    return Mode(link, Innovations(log_w, *field), penalty)


def _read_evidence(terms: Terms, mode: Mode) -> Array:
    rows = terms.rows
    fit = jnp.sum(rows.included * terms.family.log_prob(rows.y, mode.link, rows.trials))
    scales = integrate_scales(terms.df, mode.innovations)
    return fit - mode.penalty / 2 + jnp.sum(jax.nn.logsumexp(scales.log_mass, axis=1))
