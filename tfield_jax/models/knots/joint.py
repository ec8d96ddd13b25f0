"""The joint density of the data and the random effects, for a sampler."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from tfield_jax.core.errors import InputError
from tfield_jax.distributions import MultivariateT
from tfield_jax.models.knots.part import Part
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.linalg import log_determinant, safe_sqrt


def joint_density(
    part: Part,
    knot_values: Array,
    time_effects: Array | None = None,
    row_effects: Array | None = None,
    shared_effects: Array | None = None,
) -> Array:
    """`KnotField.log_joint`, for one linear predictor."""
    data = part.survey
    slices, knots, count = len(data.times), len(data.knots), part.shared_size
    walks, corrects = part.link.walk_scale is not None, part.variance_correction
    _check_shape("coefficients", part.link.coefficients, (len(data.design.terms),))
    _check_shape("knot_values", knot_values, (slices, knots))
    _check_shape("time_effects", time_effects, (slices - 1,) if walks else None)
    _check_shape("row_effects", row_effects, data.y.shape if corrects else None)
    _check_shape("shared_effects", shared_effects, (count,) if count else None)

    projections = part.projections()
    terms, whitener = part.terms(projections), projections.slices.whitener
    level = jnp.append(0.0, jnp.asarray(time_effects) if walks else jnp.zeros(slices - 1))
    states = jnp.column_stack([jnp.asarray(knot_values) @ whitener.T, level])
    changes = states - terms.decay * jnp.pad(states[:-1], ((1, 0), (0, 0)))
    spread, shared = terms.spread[:, :-1], jnp.asarray(shared_effects if count else [])
    total = MultivariateT(part.df, 0.0, np.eye(knots)).log_prob(changes[:, :-1] / spread).sum()
    total -= jnp.log(spread).sum() - slices * log_determinant(whitener) / 2
    total += norm.logpdf(shared).sum()
    link = terms.known + terms.effect(states, shared)
    if walks:
        total += norm.logpdf(changes[1:, -1], scale=terms.spread[1:, -1]).sum()
    if terms.lost_variance is not None:
        total += norm.logpdf(jnp.asarray(row_effects)).sum()
        link += safe_sqrt(terms.lost_variance) * jnp.asarray(row_effects)[data.blocks.rows]
    return total + terms.log_kernel(link) + terms.log_base()


def _check_shape(name: str, value: Array | None, wanted: tuple[int, ...] | None) -> None:
    found = None if value is None else np.shape(value)
    if found != wanted:
        needs = f"no {name}" if wanted is None else f"{name} of shape {wanted}"
        raise InputError(f"This model's joint density needs {needs}, not {found}.")
