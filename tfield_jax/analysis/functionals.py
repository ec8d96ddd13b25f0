"""Means over blocks and areas, other linear functionals, and the area above a threshold."""

import functools
import itertools
from dataclasses import dataclass
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy import spatial

from tfield_jax.analysis import drawn_sums
from tfield_jax.analysis.risk.limit import FailureRegion
from tfield_jax.core import inputs
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, note, row_name, warn
from tfield_jax.core.inputs import checked_count
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.progress import shown_by
from tfield_jax.distributions import Distribution
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, segment_sum, under_transform, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.batching import in_chunks, map_batches
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE

_AREA_POINTS = 4096  # the most whose joint covariance an area's mean takes
_DRAWN_AREA_POINTS = 1024  # the same, where that covariance must be factorised too


@precise
def linear_functional(
    posterior: AnyFieldPosterior,
    x: Any,
    weights: Any,
    *,
    covariates: Any = None,
    latent: bool = True,
) -> Distribution:
    """Predict a weighted sum of the field's values, such as a total or a difference.

    The result is exact, unless `krige` transformed the values, or there is a floor or ceiling that
    you gave or that the values reach. Then its mean is exact, and its shape comes from simulation,
    as for `area_mean` and `block_mean`.

    Args:
        posterior: A fitted field, with no transformation that you named yourself.
        x: The points, as `predict` takes them.
        weights: One for each point. A matrix gives one sum for each of its rows.
        covariates: Their values at the points, if the model has any and `x` does not hold them.
        latent: Whether to sum the noise-free values, without the nugget.

    Returns:
        The distribution of the sum in the data's units, with the methods of any prediction.

    Example:
        >>> difference = tj.analysis.linear_functional(tj.krige(x, y), x[:2], [1, -1])
    """
    posterior = AnyFieldPosterior.require(posterior, "linear_functional")
    if posterior.transform is not None and not drawn_sums.needs_draws(posterior):
        raise InputError(
            "A weighted sum of a transformed field has no closed form in the data's units. Apply "
            "the weights to draws from simulate, or fit the transformed values themselves."
        )
    targets, weights = posterior.joint_targets(x, covariates), inputs.as_numbers(weights, "weights")
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(targets.points):
        raise InputError(
            f"weights has shape {weights.shape}, but x has {len(targets.points)} rows."
        )

    if drawn_sums.needs_draws(posterior):
        quantiles = drawn_sums.sum_quantiles(posterior, targets, weights, latent)
        mean = weights @ posterior.predict_at(targets, latent=latent).mean
        return drawn_sums.tabulated(posterior, quantiles, mean, is_average=False)

    def functional(member: Kriging) -> tuple[Array, Array]:
        joint = member.joint(targets, latent)
        return weights @ joint.loc, safe_sqrt(
            ((weights @ joint.scale_matrix) * weights).sum(axis=-1)
        )

    return posterior.mixed(functional)


@precise
def area_mean(
    posterior: AnyFieldPosterior, x: Any, *, areas: Any = None, covariates: Any = None
) -> Distribution:
    """Predict the field's mean over an area that is given as cells.

    It is the arithmetic mean. Only under a transformation that you named yourself is it the mean of
    the transformed values, back-transformed. For a logarithm, that is the geometric mean.

    Args:
        posterior: A fitted field.
        x: The cells' centres, as `predict` takes them.
        areas: The area of each cell. By default they are equal.
        covariates: Their values in the cells, if the model has any and `x` does not hold them.

    Returns:
        One distribution, like that of `predict`.

    Example:
        >>> lower, upper = tj.analysis.area_mean(tj.krige(x, y), x[:10]).interval()
    """
    posterior = AnyFieldPosterior.require(posterior, "area_mean")
    cells, areas = _cells(posterior, x, covariates, areas)
    weights = areas / areas.sum()
    if drawn_sums.needs_draws(posterior):
        quantiles = drawn_sums.sum_quantiles(
            posterior, *_grouped(cells, weights, _DRAWN_AREA_POINTS), True
        )
        exact = weights @ _means(posterior, cells)
        return drawn_sums.tabulated(posterior, quantiles, exact, is_average=True)
    groups, shares = _grouped(cells, weights, _AREA_POINTS)

    def mean(member: Kriging) -> tuple[Array, Array]:
        with shown_by(None):
            loc = member.marginals(cells, True, DEFAULT_TOLERANCE)[0]
        return weights @ loc, safe_sqrt(shares @ member.joint(groups, True).scale_matrix @ shares)

    return _mean_in_data_units(posterior, posterior.mixed(mean))


@precise
def block_mean(
    posterior: AnyFieldPosterior, x: Any, size: Any, *, divisions: int = 4, covariates: Any = None
) -> Distribution:
    """Predict the field's mean over a block around each point (block kriging).

    Args:
        posterior: A fitted field.
        x: The blocks' centres.
        size: The blocks' side, or one side for each axis, in the units of x.
        divisions: A block is represented by the centres of this many parts along each axis.
        covariates: Their means over each block, if the model has any.

    Returns:
        A distribution for each block, like those of `predict`.

    Example:
        >>> blocks = tj.analysis.block_mean(tj.krige(x, y), x[:3], size=0.1)
    """
    posterior = AnyFieldPosterior.require(posterior, "block_mean")
    data = posterior.data
    centres, covariates = data.read(x, covariates, posterior.schema.crs)
    offsets = _offsets(size, centres.shape[1], checked_count(divisions, "divisions"))
    points = (centres[:, None] + offsets).reshape(-1, centres.shape[1])
    targets = posterior.targets(points, covariates=xp.repeat(covariates, len(offsets), axis=0))
    blocks = jax.tree.map(lambda p: p.reshape(len(centres), len(offsets), *p.shape[1:]), targets)
    if drawn_sums.needs_draws(posterior):
        exact = _means(posterior, targets).reshape(len(centres), len(offsets)).mean(axis=1)
        quantiles = drawn_sums.block_quantiles(posterior, blocks)
        return drawn_sums.tabulated(posterior, quantiles, exact, is_average=True)

    def means(member: Kriging) -> tuple[Array, Array]:
        return map_batches(
            functools.partial(_block_means, member), blocks, width=len(offsets) * len(data.y)
        )

    return _mean_in_data_units(posterior, posterior.mixed(means))


@final
@dataclass(frozen=True, repr=False, eq=False)
class AreaAbove:
    """The area in which the field exceeds a threshold, as `area_above` returns it.

    Attributes:
        mean: The expected area, which is exact.
        lower: The lower end of its interval.
        upper: The upper end of its interval.
        level: The probability of that interval.
        total: The area of all the cells.
        draws: The area in each realisation, from which the interval comes.
        chances: Each cell's probability of being above the threshold.
    """

    mean: float
    lower: float
    upper: float
    level: float
    total: float
    draws: Array
    chances: Array

    def __repr__(self) -> str:
        return (
            f"Area above the threshold: {self.mean:.4g} of {self.total:.4g} "
            f"({100 * self.level:g}%: {self.lower:.4g} to {self.upper:.4g})"
        )


@precise
def area_above(
    posterior: AnyFieldPosterior,
    x: Any,
    threshold: float,
    *,
    areas: Any = None,
    covariates: Any = None,
    level: float = 0.95,
    latent: bool = True,
    draws: int = 1000,
    seed: int = 0,
) -> AreaAbove:
    """Estimate the area in which the field exceeds a threshold, with an interval.

    Args:
        posterior: A fitted field.
        x: The centres of the cells that cover the region, as `predict` takes them.
        threshold: The value to exceed, in the data's units.
        areas: The area of every cell, or of each. Without it, the result is a share of the cells.
        covariates: Their values in the cells, if the model has any and `x` does not hold them.
        level: The probability of the interval.
        latent: Whether to judge the noise-free field, without the nugget.
        draws: The number of realisations from which the interval comes.
        seed: The random seed.

    Returns:
        An `AreaAbove`, with the area's `mean`, its interval from `lower` to `upper`, and each
        cell's probability of exceeding the threshold.

    Example:
        >>> share = tj.analysis.area_above(tj.krige(x, y), x, 1.0).mean
    """
    posterior = AnyFieldPosterior.require(posterior, "area_above")
    require_host(
        "area_above", "Inside them, total predict(x).sf(threshold), or draws from simulate."
    )
    limit = FailureRegion.exceeding(posterior, threshold)
    level = float(checked_probability(level, "level", ends=False))
    cells, areas = _cells(posterior, x, covariates, areas)
    random, draws = np.random.default_rng(seed), checked_count(draws, "draws")
    fields = posterior.draw_batches(jax.random.key(seed), draws, cells, latent)
    drawn = random.permutation(np.concatenate([limit.fails(batch) @ areas for batch in fields]))
    chances = limit.chance(posterior.predict_at(cells, latent=latent))
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2]).tolist()
    return AreaAbove(
        float(chances @ areas), lower, upper, level, float(areas.sum()), drawn, chances
    )


def _cells(
    posterior: AnyFieldPosterior, x: Any, covariates: Any, areas: Any
) -> tuple[FieldTargets, Array]:
    cells = posterior.targets(x, covariates=covariates)
    points, incomplete = cells.points, cells.incomplete
    if len(points) == 0 or (is_concrete(incomplete) and incomplete.any()):
        fault = f"lacks a value in {row_name(incomplete.argmax())}" if len(points) else "is empty"
        raise InputError(f"x {fault}. An area needs at least one cell, and every cell complete.")
    if areas is None or np.ndim(areas) == 0:
        areas = xp.full(len(points), 1 / len(points) if areas is None else areas)
    areas = inputs.as_vector(areas, "areas", len(points))
    if is_concrete(areas) and not (areas > 0).all():
        row = np.argmin(areas > 0)
        raise InputError(f"areas must be positive, but is {areas[row]:g} in {row_name(row)}.")
    return cells, areas


def _means(posterior: AnyFieldPosterior, targets: FieldTargets) -> Array:
    def means(part: FieldTargets) -> Array:
        return posterior.predict_at(part, latent=True).mean

    return means(targets) if under_transform() else in_chunks(means, targets, size=2**14)


def _grouped(cells: FieldTargets, weights: Array, most: int) -> tuple[FieldTargets, Array]:
    """The cells with their weights; or for a large area, the middles of compact groups of them."""
    if len(weights) <= most:
        return cells, weights
    if not is_concrete(cells.points):
        raise InputError(f"Over {most:,} cells are grouped on the host: close over them.")
    note(
        f"The estimate of the mean uses all {len(weights):,} cells. To save time, its uncertainty "
        f"is computed from {most:,} of them."
    )
    order = spatial.KDTree(cells.points.reshape(len(weights), -1), leafsize=1).indices
    members = np.array_split(order, most)
    group = np.repeat(np.arange(most), list(map(len, members)))[np.argsort(order)]
    shares = segment_sum(weights, group, most)
    # Each group's own mean basis keeps the trend's uncertainty exact.
    basis = segment_sum(weights[:, None] * cells.basis, group, most) / shares[:, None]
    middles = np.array([each[len(each) // 2] for each in members])
    return cells.select(middles)._replace(basis=basis), shares


def _offsets(size: Any, dimension: int, divisions: int) -> Array:
    size = inputs.as_numbers(size, "size")
    if size.shape not in ((), (dimension,)) or (is_concrete(size) and not (size >= 0).all()):
        raise InputError(f"size must be one side, or {dimension}, and not negative; not {size}.")
    if divisions**dimension > _AREA_POINTS:
        raise InputError(
            f"{divisions} divisions along {dimension} axes make more than {_AREA_POINTS:,} points "
            "in a block. Use fewer divisions."
        )
    steps = (np.arange(divisions) + 0.5) / divisions - 0.5
    return np.array(list(itertools.product(steps, repeat=dimension))) * size


@eqx.filter_jit
def _block_means(member: Kriging, blocks: FieldTargets) -> tuple[Array, Array]:
    """The location and scale of each block's mean."""

    def moments(block: FieldTargets) -> tuple[Array, Array]:
        joint = member.joint(block, True)
        scale = jnp.where(block.incomplete.any(), np.nan, safe_sqrt(joint.scale_matrix.mean()))
        return block.blanked(joint.loc).mean(), scale

    return jax.lax.map(moments, blocks)


def _mean_in_data_units(posterior: AnyFieldPosterior, mean: Distribution) -> Distribution:
    if posterior.transform is not None:
        warn(
            "The model is of transformed values, so this is their mean transformed back (for a "
            "logarithm, the geometric mean). For the arithmetic mean, average draws from simulate."
        )
    return posterior.in_data_units(mean)
