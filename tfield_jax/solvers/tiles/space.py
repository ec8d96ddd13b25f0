"""Where tiles are laid out, and how the host evaluates the kernel there."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from tfield_jax.core.geometry import EARTH_RADIUS_KM
from tfield_jax.kernels import Kernel, Radial
from tfield_jax.kernels.base import Combination
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS
from tfield_jax.solvers.metric import metric_of

HostMatrix = Callable[[np.ndarray, np.ndarray, type], Any]  # rows, columns and a precision

PROFILE_BATCH = 2**13


def host_matrix(kernel: Kernel, dimension: int) -> HostMatrix:
    """`kernel.matrix` for ever-changing shapes, each of which JAX would compile anew."""
    if isinstance(kernel, Combination):
        left, right = (host_matrix(part, dimension) for part in (kernel.left, kernel.right))
        combine = kernel.combine
        return lambda *args: combine(left(*args), right(*args)).astype(args[-1], copy=False)
    assert isinstance(kernel, Radial)
    scaling, profile = np.asarray(kernel.scaled(np.eye(dimension))), kernel.profile
    if not kernel.runs_on_host:
        profile = functools.partial(_profile_in_batches, kernel)
    return functools.partial(_correlations, profile, scaling)


def _correlations(
    profile: Callable[[Array], Array],
    scaling: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    dtype: type,
) -> np.ndarray:
    """Distances are one product. The columns lie close together: centring on them saves digits."""
    a, b = (scaling.T @ (points - columns[0]).T for points in (rows, columns))
    left = np.concatenate([-2 * a, [(a * a).sum(axis=0), np.ones(len(rows))]]).T
    right = np.concatenate([b, [np.ones(len(columns)), (b * b).sum(axis=0)]])
    matrix: np.ndarray = np.empty((len(rows), len(columns)), dtype)
    height = 1 + 8 * CACHED_NUMBERS // (len(columns) * matrix.itemsize)
    for top in range(0, len(rows), height):
        part = matrix[top : top + height]
        part[:] = left[top : top + height] @ right
        part[:] = profile(np.sqrt(np.abs(part, out=part), out=part))
    return matrix


def _profile_in_batches(kernel: Radial, distances: np.ndarray) -> np.ndarray:
    """For a profile that runs in JAX, which would compile each new shape."""
    padded = np.pad(distances.astype(float).ravel(), (0, -distances.size % PROFILE_BATCH))
    for batch in padded.reshape(-1, PROFILE_BATCH):
        batch[:] = _profile(kernel, batch)
    return padded[: distances.size].reshape(distances.shape)


@jax.jit
def _profile(kernel: Radial, distances: Array) -> Array:
    return kernel.profile(distances)


@dataclass(frozen=True)
class Chart:
    """Coordinates for the targets' own line, surface or volume, in which the kernel is round.

    Points are rows, as everywhere; their places on the chart are columns.

    Attributes:
        globe: Whether the targets lie on the Earth, and so need two coordinates and not three.
        origin: Of the axes along which they do not vary, such as the time of a map.
        metric: Takes points to where the kernel is isotropic.
        axes: Takes points (on the globe, their longitude and latitude) to places.
    """

    globe: bool
    metric: np.ndarray
    origin: np.ndarray
    axes: np.ndarray
    inverse_axes: np.ndarray

    @classmethod
    def around(cls, targets: np.ndarray, kernel: Kernel) -> Self:
        metric = np.asarray(metric_of(kernel, targets.shape[1]))
        if _on_globe(targets):
            return cls(True, metric, targets[0, 3:], *_round_axes(metric[:2], np.ones(2, bool)))
        varies = np.array([np.ptp(column) > 0 for column in targets.T])
        return cls(False, metric, np.where(varies, 0, targets[0]), *_round_axes(metric, varies))

    def places(self, points: np.ndarray) -> np.ndarray:
        if self.globe:
            east, north, up = points.T[:3]
            out = up + EARTH_RADIUS_KM
            angles = np.arctan2(east, out), np.arctan2(north, np.sqrt(east**2 + out**2))
            return self.axes.T @ np.degrees(angles)
        return self.axes.T @ points.T

    def points(self, places: np.ndarray) -> np.ndarray:
        coordinates = places.T @ self.inverse_axes
        if not self.globe:
            return coordinates + self.origin
        sines, cosines = np.sin(np.radians(coordinates.T)), np.cos(np.radians(coordinates.T))
        east, north, out = cosines[1] * sines[0], sines[1], cosines[1] * cosines[0]
        held = np.broadcast_to(self.origin, (len(east), len(self.origin)))
        return np.hstack([EARTH_RADIUS_KM * np.array([east, north, out - 1]).T, held])


def _round_axes(metric: np.ndarray, kept: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A map of the kept coordinates that measures as `metric` does, and its inverse."""
    square = np.linalg.cholesky(metric[kept] @ metric[kept].T)
    selection = np.eye(len(kept))[kept]
    return selection.T @ square, np.linalg.solve(square, selection)


def _on_globe(points: np.ndarray) -> bool:
    if points.shape[1] < 3 or (points[:, 3:] != points[0, 3:]).any():
        return False
    east, north, up = points.T[:3]
    heights = np.sqrt(east**2 + north**2 + (up + EARTH_RADIUS_KM) ** 2) - EARTH_RADIUS_KM
    return bool(np.abs(heights).max() < 1e-6 * min(np.ptp(up), np.ptp(east), np.ptp(north)))
