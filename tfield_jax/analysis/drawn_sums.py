"""Weighted sums of a warped field in the data's units. Their law comes from joint draws."""

import dataclasses
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.distributions import StudentT
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.tabulated import PROBABILITIES, Tabulated
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warped import Warped
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import map_rows, to_host, xp
from tfield_jax.solvers.batching import map_batches

DRAWS = 2**15
BLOCK_DRAWS = 2**12
_MOST_NUMBERS = 2**23  # draws × points


def needs_draws(posterior: AnyFieldPosterior) -> bool:
    """Whether `krige` has bent the values. A floor that is only a guess is left to the result."""
    if posterior.transform is None:
        return posterior.adaptation.limits.are_firm
    return posterior.transform.keeps_moments


def sum_quantiles(
    posterior: AnyFieldPosterior, targets: FieldTargets, weights: Array, latent: bool
) -> Float[Array, "*sums knots"]:
    """Of `weights` @ Y, at the probabilities that `tabulated` takes."""
    draws = min(DRAWS, max(_MOST_NUMBERS // len(targets.points), BLOCK_DRAWS))
    shared = posterior.mixture, _transform(posterior), draws, latent
    return to_host(_quantiles(*shared, targets, weights))


def block_quantiles(
    posterior: AnyFieldPosterior, blocks: FieldTargets
) -> Float[Array, "blocks knots"]:
    """Of the mean of each row of targets. Blocks share their random numbers."""
    function = functools.partial(_block_quantiles, posterior.mixture, _transform(posterior))
    return map_batches(function, blocks, width=BLOCK_DRAWS * blocks.points.shape[1])


def tabulated(
    posterior: AnyFieldPosterior, quantiles: Array, mean: Array, *, is_average: bool
) -> Warped:
    """The law with these quantiles, moved to have this exact mean.

    An average keeps within the field's floor and ceiling, and is stretched about the floor.
    """
    base = StudentT(posterior.df, xp.zeros(quantiles.shape[:-1]))
    z, clipped = student.quantile(posterior.df, PROBABILITIES), posterior.clipped_transform

    def law(quantiles: Array) -> Warped:
        table: Transform = Tabulated.through(z, quantiles)
        if is_average and isinstance(clipped, Clipped):
            table = dataclasses.replace(clipped, inner=table)
        return Warped(base, table)

    drawn, floor = law(quantiles).mean, posterior.adaptation.limits.floor
    if not (is_average and np.isfinite(floor)):
        return law(quantiles + (mean - drawn)[..., None])
    stretch = (mean - floor) / xp.where(drawn > floor, drawn - floor, 1)
    return law(floor + (quantiles - floor) * stretch[..., None])


def _transform(posterior: AnyFieldPosterior) -> Transform:
    assert posterior.clipped_transform is not None
    return posterior.clipped_transform


@eqx.filter_jit
def _quantiles(
    mixture: tuple[Array, Kriging],
    transform: Transform,
    draws: int,
    latent: bool,
    targets: FieldTargets,
    weights: Array,
) -> Array:
    shares, members = mixture
    each = draws // len(shares)

    def sums(job: tuple[Kriging, Key]) -> Array:
        member, key = job
        return weights @ transform.inverse(member.draws(key, each, targets, latent)).T

    def quantiles(values: Array) -> Array:
        order = jnp.argsort(values)
        masses = jnp.repeat(shares / each, each)[order]
        return jnp.interp(PROBABILITIES, jnp.cumsum(masses) - masses / 2, values[order])

    drawn = map_rows(sums, (members, jax.random.split(jax.random.key(0), len(shares))))
    drawn = jnp.moveaxis(drawn, 0, -2).reshape(*weights.shape[:-1], -1)
    return jnp.vectorize(quantiles, signature="(n)->(k)")(drawn)


@eqx.filter_jit
def _block_quantiles(
    mixture: tuple[Array, Kriging], transform: Transform, blocks: FieldTargets
) -> Array:
    weights = jnp.full(blocks.points.shape[1], 1 / blocks.points.shape[1])
    shared = mixture, transform, BLOCK_DRAWS, True
    return jax.lax.map(lambda block: _quantiles(*shared, block, weights), blocks)
