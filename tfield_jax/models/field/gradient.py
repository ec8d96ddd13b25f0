"""The distribution of a field's gradient.

A slope is linear in the field, so it is t too. Its location is the slope of the prediction's, and
its squared scale the mixed second derivative of the joint scale matrix. Differentiating those
covers the trend, a mean function, lon/lat and a local scale alike.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core import limits
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import note, warn
from tfield_jax.distributions import StudentT, StudentTMixture, Transformed
from tfield_jax.distributions.clipped import Clipped
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warped import WithinLimits
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.locator import Locator
from tfield_jax.models.field.slopes import require_gradient
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, map_rows, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.numerics.quadrature import gauss_legendre
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.batching import map_on_devices

_NODES = 32
# Beside an exact datum the value all but fixes the slope, and the nodes would show as steps.
_MOST_CORRELATION = 0.98


class _Moments(NamedTuple):
    """Of the joint t of the value and the slope along one axis, on the model's scale."""

    value: Array
    slope: Array
    value_scale: Array
    slope_scale: Array
    cross: Array


def predicted_gradient(
    weights: Float[Array, " members"],
    members: Kriging,
    locator: Locator,
    transform: Transform | None,
    x: Data,
    covariates: Data,
) -> Distribution:
    """Of shape (rows, axes), in the data's units."""
    x, covariates, incomplete = locator.checked(x, covariates)
    weights = _among_smooth(weights, members)
    if is_concrete(x.size):
        components = len(weights) * (1 if transform is None else _NODES)
        limits.GRADIENT_NUMBERS.check(components * x.size, "The gradient at x")
    width = 8 * x.shape[1] * members.factor.points.shape[1]
    found = map_on_devices(_moments, (members, locator), x.astype(float), covariates, width=width)
    blank = xp.where(incomplete, np.nan, 0)[:, None]
    each = _Moments(*(xp.moveaxis(part, 1, 0) + blank for part in found))
    df = members.df[0]
    if transform is not None:
        return _in_data_units(weights, df, each, transform)
    if len(weights) == 1:
        return StudentT(df, each.slope[0], each.slope_scale[0])
    return StudentTMixture(weights, df, each.slope, each.slope_scale)


def _among_smooth(weights: Array, members: Kriging) -> Array:
    """To ask for a gradient is to take it that there is one."""
    kernel = members.factor.kernel
    require_gradient(kernel, "predict_gradient")
    weights = weights * kernel.is_differentiable
    if is_concrete(weights) and (rough := 1 - weights.sum()) > 0.005:
        (warn if rough > 0.5 else note)(
            f"With a probability of {rough:.0%}, the field is too rough to have a gradient. The "
            "gradient given is from the smoother covariance models alone."
        )
    return weights / weights.sum()


def _moments(shared: tuple[Kriging, Locator], x: Array, covariates: Array) -> _Moments:
    """Each of shape (rows, members, axes)."""
    members, locator = shared
    points = locator.data.place(x, covariates, np.zeros(1, bool)).points

    def of_member(member: Kriging) -> _Moments:
        def at_one(factor: Factor, point: Array, own: Array) -> _Moments:
            exact = dataclasses.replace(member, factor=factor)
            along = jax.vmap(lambda axis: _along(exact, locator, point, own, axis))
            return along(jnp.eye(len(point), dtype=point.dtype))

        return member.factor.map_exact(at_one, points, x, covariates)

    return jax.tree.map(lambda part: part.swapaxes(0, 1), map_rows(of_member, members))


def _along(
    member: Kriging, locator: Locator, point: Array, covariates: Array, axis: Array
) -> _Moments:
    def joint(a: Array, b: Array) -> Array:
        pair = locator.place(jnp.stack([a, b]), jnp.stack([covariates] * 2), np.zeros(2, bool))
        t = member.joint(pair, True)
        return jnp.stack([t.loc[0], t.scale_matrix[0, 1]])

    def with_slope(b: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda a: joint(a, b), (point,), (axis,))

    ((value, variance), (slope, cross)), (_, second) = jax.jvp(with_slope, (point,), (axis,))
    return _Moments(value, slope, safe_sqrt(variance), safe_sqrt(second[1]), cross)


def _in_data_units(weights: Array, df: Array, each: _Moments, transform: Transform) -> Distribution:
    """The slope of T⁻¹(z) is z′/T′. Given z that is a t, so it is a mixture over nodes of z.

    Where the field lies at a floor or a ceiling, its slope is 0.
    """
    value = StudentT(df, each.value[..., :1], each.value_scale[..., :1])
    fractions, lengths = (part.reshape(-1, 1, 1, 1) for part in gauss_legendre(_NODES))
    within = WithinLimits.of(value, transform, tail=1e-5)
    standard, densities = within.at(fractions)
    chances = within.chance * lengths * densities / (lengths * densities).sum(axis=0)
    both = each.value_scale * each.slope_scale
    correlation = each.cross / xp.where(both > 0, both, np.inf)
    correlation = xp.clip(correlation, -_MOST_CORRELATION, _MOST_CORRELATION)
    with np.errstate(all="ignore"):
        y = transform.inverse(value.loc + value.scale * standard)
        stretch = xp.exp(-transform.log_derivative(y))
    stretch = xp.where(xp.isfinite(stretch), stretch, 0)  # the end of a transform's own range
    loc = stretch * (each.slope + correlation * each.slope_scale * standard)
    share = (1 - correlation**2) * (df + standard**2) / (df + 1)
    scale = stretch * each.slope_scale * safe_sqrt(share)
    flat = xp.tensordot(weights, 1 - within.chance, 1)[None]
    chances = xp.nan_to_num(_joined(weights[:, None, None] * chances, flat.clip(0)), nan=1.0)
    nothing = 0 * each.slope[:1]
    mixture = StudentTMixture(chances, df + 1, _joined(loc, nothing), _joined(scale, nothing))
    if transform.keeps_moments:
        return mixture
    # The nodes would lend a mean to a law that has none.
    return Transformed(mixture, Clipped(None, np.array(-np.inf), np.array(np.inf)))


def _joined(by_node: Float[Array, "nodes members rows axes"], last: Array) -> Array:
    nodes, members, *shape = by_node.shape
    return xp.concatenate([by_node.reshape(nodes * members, *shape), last])
