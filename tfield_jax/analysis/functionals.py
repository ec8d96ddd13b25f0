"""Means over blocks and areas, other linear functionals, and the area above a threshold."""

import itertools
from dataclasses import dataclass
from typing import Any, final

import numpy as np
from scipy import spatial

from tfield_jax.analysis.risk.limit import Limit
from tfield_jax.core import inputs
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, note, row_name, warn
from tfield_jax.core.inputs import checked_count
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by, task
from tfield_jax.distributions import Distribution, StudentT, StudentTMixture
from tfield_jax.models.field import AnyFieldPosterior, FieldPosterior
from tfield_jax.models.field.arguments import field_posterior, model_threshold
from tfield_jax.models.field.simulation import joint_draws
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.linalg import safe_sqrt

_AREA_POINTS = 4096  # the most whose joint covariance an area's mean takes


@precise
def linear_functional(
    posterior: AnyFieldPosterior,
    x: Any,
    weights: Any,
    *,
    covariates: Any = None,
    latent: bool = True,
) -> Distribution:
    """The distribution of Σ weightsᵢ·Y(xᵢ), in closed form. A matrix gives one for each row."""
    posterior = field_posterior(posterior, "linear_functional")
    if posterior.transform is not None:
        raise InputError(
            "A weighted sum of a transformed field has no closed form in the data's units. Apply "
            "the weights to draws from simulate, or fit the transformed values themselves."
        )
    located, weights = posterior.data.locate(x, covariates), inputs.as_numbers(weights, "weights")
    if weights.ndim not in (1, 2) or weights.shape[-1] != len(located[0]):
        raise InputError(f"weights has shape {weights.shape}, but x has {len(located[0])} rows.")
    parts = []
    for _, member in posterior.members():
        joint = member.joint(*located, latent)
        parts.append((weights @ joint.loc, ((weights @ joint.scale_matrix) * weights).sum(axis=-1)))
    return _mixed(posterior, parts)


@precise
def area_mean(
    posterior: AnyFieldPosterior, x: Any, *, areas: Any = None, covariates: Any = None
) -> Distribution:
    """The distribution of the field's mean over cells centred at `x`, of equal or given `areas`.

    Under a transform it is the mean on the model's scale, transformed back: for a logarithm, the
    geometric mean.
    """
    posterior = field_posterior(posterior, "area_mean")
    points, basis, areas = _cells(posterior, x, covariates, areas)
    weights, groups = areas / areas.sum(), _groups(points)
    shares = np.array([weights[group].sum() for group in groups])
    middles = np.array([group[len(group) // 2] for group in groups])
    # Each group's own mean basis keeps the trend's uncertainty exact.
    bases = np.array([weights[group] @ basis[group] for group in groups]) / shares[:, None]
    parts = []
    for _, member in posterior.members():
        joint = member.joint(points[middles], bases, np.zeros(len(groups), bool), latent=True)
        with shown_by(None):
            loc = member.marginals(points, basis, np.zeros(len(points), bool), True, 1e-3)[0]
        parts.append((weights @ loc, shares @ joint.scale_matrix @ shares))
    return _mean_in_data_units(posterior, _mixed(posterior, parts))


@precise
def block_mean(
    posterior: AnyFieldPosterior, x: Any, size: Any, *, divisions: int = 4, covariates: Any = None
) -> Distribution:
    """The distribution of the field's mean over a block centred at each row of `x`.

    Args:
        size: The blocks' side, or one side for each axis, in the units of x.
        divisions: A block is represented by the centres of this many parts along each axis.
        covariates: Their means over each block.
    """
    posterior = field_posterior(posterior, "block_mean")
    data = posterior.data
    centres = inputs.as_targets(x, data.x, data.coordinate_names)
    offsets = _offsets(size, centres.shape[1], checked_count(divisions, "divisions"))
    covariates = inputs.covariates_at(
        x, covariates, len(centres), data.covariates.shape[1], data.covariate_names
    )
    parts = []
    with task("Averaging over blocks", len(posterior.members())) as advance, shown_by(None):
        for _, member in posterior.members():
            parts.append(_block_moments(member, centres, covariates, offsets))
            advance(1)
    return _mean_in_data_units(posterior, _mixed(posterior, parts))


@final
@dataclass(frozen=True, repr=False, eq=False)
class AreaAbove:
    """The area where the field is above a threshold.

    Attributes:
        mean: Its exact mean.
        lower, upper: Its central interval at `level`, from `draws`.
        total: The area of all the cells.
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
    """The area of the cells centred at `x` where the field is above `threshold`.

    `areas` is one for all cells or one for each. Without it, the result is a share of the cells.
    """
    posterior = field_posterior(posterior, "area_above")
    limit = Limit(None, model_threshold(posterior, threshold, "threshold"))
    level = float(checked_probability(level, "level", ends=False))
    points, basis, areas = _cells(posterior, x, covariates, areas)
    random, draws = np.random.default_rng(seed), checked_count(draws, "draws")
    fields = joint_draws(posterior, points, basis, draws, random, latent=latent)
    drawn = random.permutation(np.concatenate([limit.fails(batch) @ areas for batch in fields]))
    chances = limit.chance(posterior.predict(x, covariates=covariates, latent=latent))
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2]).tolist()
    return AreaAbove(
        float(chances @ areas), lower, upper, level, float(areas.sum()), drawn, chances
    )


def _cells(
    posterior: AnyFieldPosterior, x: Any, covariates: Any, areas: Any
) -> tuple[Array, Array, Array]:
    points, basis, incomplete = posterior.data.locate(x, covariates)
    if len(points) == 0 or incomplete.any():
        fault = f"lacks a value in {row_name(incomplete.argmax())}" if len(points) else "is empty"
        raise InputError(f"x {fault}. An area needs at least one cell, and every cell complete.")
    if areas is None or np.ndim(areas) == 0:
        areas = np.full(len(points), 1 / len(points) if areas is None else areas)
    areas = inputs.as_vector(areas, "areas", len(points))
    if not (areas > 0).all():
        row = np.argmin(areas > 0)
        raise InputError(f"areas must be positive, but is {areas[row]:g} in {row_name(row)}.")
    return points, basis, areas


def _groups(points: Array) -> list[Array]:
    """Each cell alone, or for a large area, compact groups of cells."""
    if len(points) <= _AREA_POINTS:
        return list(np.arange(len(points))[:, None])
    note(f"The mean's location is from all {len(points):,} cells, its scale from {_AREA_POINTS:,}.")
    order = spatial.KDTree(points.reshape(len(points), -1), leafsize=1).indices
    return np.array_split(order, _AREA_POINTS)


def _offsets(size: Any, dimension: int, divisions: int) -> Array:
    size = inputs.as_numbers(size, "size")
    if size.shape not in ((), (dimension,)) or not (size >= 0).all():
        raise InputError(f"size must be one side, or {dimension}, and not negative; not {size}.")
    if divisions**dimension > _AREA_POINTS:
        raise InputError(
            f"{divisions} divisions along {dimension} axes make more than {_AREA_POINTS:,} points "
            "in a block. Use fewer divisions."
        )
    steps = (np.arange(divisions) + 0.5) / divisions - 0.5
    return np.array(list(itertools.product(steps, repeat=dimension))) * size


def _block_moments(
    member: FieldPosterior, centres: Array, covariates: Array, offsets: Array
) -> tuple[Array, Array]:
    """The location and squared scale of each block's mean, a few blocks at a time."""
    count, width = len(offsets), max(256 // len(offsets), 1)
    moments, own = np.empty((2, len(centres))), np.arange(width)
    for start in range(0, len(centres), width):
        rows = np.minimum(start + own, len(centres) - 1)
        x = (centres[rows, None] + offsets).reshape(width * count, -1)
        points, basis, incomplete = member.data.locate(x, covariates[rows].repeat(count, axis=0))
        joint = member.joint(points, basis, np.zeros(len(x), bool), latent=True)
        blocks = joint.scale_matrix.reshape(width, count, width, count)[own, :, own]
        means = joint.loc.reshape(width, count).mean(axis=1), blocks.mean(axis=(1, 2))
        moments[:, rows] = np.where(incomplete[::count], np.nan, means)
    return moments[0], moments[1]


def _mixed(posterior: AnyFieldPosterior, parts: list[tuple[Array, Array]]) -> Distribution:
    """The members' t's, given as (location, squared scale), as one distribution."""
    weights, members = zip(*posterior.members(), strict=True)
    loc, square = (xp.stack(values) for values in zip(*parts, strict=True))
    if len(members) == 1:
        return StudentT(members[0].df, loc[0], safe_sqrt(square[0]))
    return StudentTMixture(xp.stack(weights), members[0].df, loc, safe_sqrt(square))


def _mean_in_data_units(posterior: AnyFieldPosterior, mean: Distribution) -> Distribution:
    if posterior.transform is not None:
        warn(
            "The model is of transformed values, so this is their mean transformed back (for a "
            "logarithm, the geometric mean). For the arithmetic mean, average draws from simulate."
        )
    return posterior.in_data_units(mean)
