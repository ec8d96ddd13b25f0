"""Draws of a field as functions, which can be evaluated and differentiated anywhere.

A path is a draw without data, made of the kernel's features, plus the kriging of its misfit to
the data (Matheron's rule). That kriging is kept as one weight for each row.
"""

from collections.abc import Callable
from typing import NamedTuple, final

import jax
import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError
from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.distributions.transforms import Transform
from tfield_jax.kernels.features import Features, map_parts
from tfield_jax.kernels.spectra import Waves, branch
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.waves import SHARING, WAVES, spectral_emphasis
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import map_rows, row_of, special, stop_gradient, take, to_host, xp
from tfield_jax.numerics.chi_square import mean_square_quantile
from tfield_jax.numerics.dispatch import compiled_unless, normals
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.batching import in_chunks
from tfield_jax.solvers.dense import DenseFactor

_MOST_GROUPS = 64  # the errors of so many sets of waves average out to a few parts in 1,000
_FASTEST = 200.0  # radians between neighbouring rows
_PROBES = 64
_SHARED_ERRORS = 2  # the most that `Kriging.adapted` returns


class Group(NamedTuple):
    """Draws that share a member and its features. Each is a column.

    Attributes:
        weights, coefficients: Of the correlations with the rows, and of the trend's basis.
        shared: The size of each error that all targets share.
    """

    member: Int[Array, ""]
    features: Features
    amplitudes: Float[Array, "features draws"]
    weights: Float[Array, "rows draws"]
    coefficients: Float[Array, "terms draws"]
    shared: Float[Array, "errors draws"]


@final
class Paths(Module):
    """What `sample_paths` returns: a function from inputs to values of shape (draws, rows).

    It is a pytree, so it can be closed over or passed into `jit`, `vmap` and `grad`.
    """

    locate: Callable[..., FieldTargets]
    members: Kriging
    groups: Group
    order: Int[Array, " draws"]  # shuffled, any of the draws are a fair sample
    transform: Transform | None

    def __len__(self) -> int:
        return self.order.shape[-1]

    def __repr__(self) -> str:
        return f"Paths({len(self):,} draws)"

    @precise
    def __call__(self, x: Data, *, covariates: Data = None) -> Float[Array, "draws targets"]:
        """Every path's value at the rows of x, in the data's units.

        Args:
            x, covariates: As for `predict`.

        Returns:
            An array of shape (draws, rows). The same point always gets the same values.
        """
        targets = self.locate(x, covariates=covariates)
        width = self.groups.amplitudes.shape[-2] + self.groups.weights.shape[-2]
        if isinstance(count := targets.points.shape[0], int):
            limits.SIMULATED_VALUES.check(len(self) * count, f"{len(self):,} paths at x")
        values = in_chunks(self._at, targets, size=256, width=width).T
        return targets.blanked(values if self.transform is None else self.transform.inverse(values))

    def _at(self, targets: FieldTargets) -> Float[Array, "targets draws"]:
        values = map_rows(lambda group: _values(self.members, group, targets), self.groups)
        groups, count, size = values.shape
        return take(xp.swapaxes(values, 1, 2).reshape(groups * size, count), self.order).T


def draw_paths(
    weights: Float[Array, " members"],
    members: Kriging,
    data: Observations,
    key: Key,
    draws: int,
) -> tuple[Group, Int[Array, " draws"]]:
    """The `groups` and the `order` of `Paths`, from a stack of members."""
    key, draws = inputs.as_key(key), inputs.checked_count(draws, "draws")
    if not isinstance(members.factor, DenseFactor):
        raise InputError(
            "Nearest-neighbour predictions jump where the neighbours change, so they have no "
            "smooth paths. Use simulate, or condition a Field with no neighbours."
        )
    limits.PATHS.check(draws, "draws")
    count = min(draws, int(np.clip(draws // SHARING, SHARING, _MOST_GROUPS)))
    size = -(-draws // count)
    # All chance comes from normal draws, for which a new shape compiles nothing.
    seed, start = to_host(jax.random.key_data(key)), special.ndtr(normals(key, (), 1))
    scales = mean_square_quantile(members.df[0], normals(key, (count, size), 2)) ** -0.5
    order = xp.argsort(normals(key, (count * size,), 3))[:draws]
    # Evenly spaced picks give each member its share of the groups, to within one.
    picks = xp.searchsorted(xp.cumsum(weights)[:-1], (np.arange(count) + start) / count)
    emphases = map_rows(lambda member: _emphasis(member, data), members)

    def group(job: tuple[Array, Array, Array]) -> Group:
        label, index, relative_scales = job
        member, axes = row_of(members, index), data.points.shape[1]
        features = member.factor.kernel.features(
            axes, WAVES, take(emphases, index), branch(seed, label)
        )
        features = map_parts(lambda part: _slowed(part, data.points), features)
        return _conditioned(member, index, features, relative_scales, key, label)

    return map_rows(group, (np.arange(count, dtype=np.uint32), picks, scales)), order


@compiled_unless(lambda member, _: member.factor.runs_on_host)
def _emphasis(member: Kriging, data: Observations) -> Array:
    """From the variance that is left between pairs of rows. Rounded, it has no derivative."""
    first, second = np.random.default_rng(0).integers(len(data.points), size=(2, _PROBES))
    factor, between = stop_gradient((member.factor, (data.points[first] + data.points[second]) / 2))
    return xp.round(spectral_emphasis(factor.project(between)[1]))


def _slowed(part: Features, points: Array) -> Features:
    """A rough field has no slope, so its fastest waves are slowed to give its paths one.

    They keep their variance, and are still far too fast for the data to resolve. So only the
    correlation at a small fraction of the rows' spacing changes.
    """
    if not isinstance(part, Waves):
        return part
    spacing = xp.ptp(points, axis=0) / len(points) ** (1 / points.shape[1])
    speeds = safe_sqrt(((part.frequencies * spacing) ** 2).sum(axis=1))
    typical = xp.exp(part.weights @ xp.log1p(speeds) / part.weights.sum())
    fastest = xp.maximum(_FASTEST, 20 * typical)
    return Waves(part.frequencies * (fastest / xp.maximum(speeds, fastest))[:, None], part.weights)


@compiled_unless(lambda member, *_: member.factor.runs_on_host)
def _conditioned(
    member: Kriging, index: Array, features: Features, scales: Array, key: Key, label: Array
) -> Group:
    """`scales` are each draw's σ over the member's estimate."""
    factor, fitted = member.factor, member.regression
    assert isinstance(factor, DenseFactor)
    at_rows = features.at(factor.points)
    rows, count = at_rows.shape
    drawn = scales * normals(key, (count + rows + _SHARED_ERRORS, len(scales)), 0, label)
    amplitudes, errors = member.scale * drawn[:count], member.scale * drawn[count : count + rows]
    measured = at_rows @ amplitudes + safe_sqrt(factor.noise)[:, None] * errors
    misfit = factor.applied_to(-measured).whitened + factor.whitened[:, -1:]
    basis = factor.whitened[:, :-1]
    correction = fitted.covariance @ (basis.T @ misfit)
    weights = factor.solved(misfit - basis @ correction)
    coefficients = fitted.least_squares[:, None] + correction
    return Group(index, features, amplitudes, weights, coefficients, drawn[count + rows :])


@compiled_unless(lambda members, *_: members.factor.runs_on_host)
def _values(members: Kriging, group: Group, targets: FieldTargets) -> Float[Array, "targets draws"]:
    member = row_of(members, group.member)
    factor = member.factor
    values = group.features.at(targets.points) @ group.amplitudes
    values += factor.kernel.matrix(targets.points, factor.points) @ group.weights
    values += targets.basis @ group.coefficients
    if member.tails is None and targets.bump is None:
        return values if targets.mean is None else values + targets.mean[:, None]
    loc, share = member.regression.predicted(*factor.project(targets.points), targets.basis)
    moved, spread, shared = member.adapted(loc, member.scale * safe_sqrt(share), targets)
    values = moved[:, None] + (spread * (values.T - loc)).T
    return values + xp.stack(shared, axis=1) @ group.shared[: len(shared)]
