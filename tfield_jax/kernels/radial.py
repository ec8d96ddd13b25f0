"""Kernels of the scaled distance r = d/ℓ."""

import abc
import math
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial.distance import cdist

from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.kernels.base import Kernel
from tfield_jax.kernels.spectra import Radii, Waves, isotropic_waves
from tfield_jax.numerics.arrays import Array, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import CACHED_NUMBERS, host_may_compute, is_concrete, xp
from tfield_jax.numerics.linalg import distances


class Radial(Kernel):
    """A kernel that depends on Euclidean distance after scaling. Subclasses give `profile`.

    Args:
        length_scale: One value, or one per axis. On lon/lat: km, and (east, north) if two.
        azimuth: Turns the first two axes, so that the first length-scale lies along this
            direction (degrees clockwise from north) and the second across it.

    Example:
        >>> class Cauchy(tj.kernels.Radial):
        ...     def profile(self, r):
        ...         return 1 / (1 + r**2)
        >>> posterior = tj.krige(x, y, kernel=Cauchy(), average=False)
    """

    length_scale: Real = parameter(
        Domain(
            log=True,
            starts=(0.02, 1.0),
            limits=(1e-5, 1e3),
            unit="length",
            at_low="no correlation shows at the spacing of the data",
            at_high="the field is as smooth as a trend over the extent of the data",
        ),
        default=1.0,
    )
    _: KW_ONLY
    azimuth: OptionalReal = parameter(Domain(starts=(0, 180)), default=None)

    highest_dimension: ClassVar[float] = math.inf

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes the formula must not inherit what followed from the old one."""
        super().__init_subclass__(**options)
        for formula, general, derived in [
            ("profile", Radial, ("curvature", "radii")),
            (
                "evaluate",
                Kernel,
                ("matrix", "diagonal", "is_smooth", "has_spectrum", "runs_on_host"),
            ),
        ]:
            for name in set(derived) - set(vars(cls)) if formula in vars(cls) else ():
                setattr(cls, name, vars(general)[name])

    def __check_init__(self) -> None:
        require_positive("length_scale", self.length_scale)
        if self.length_scale.ndim > 1:
            raise InputError(
                f"length_scale has shape {self.length_scale.shape}: give one, or one per axis."
            )
        if self.azimuth is not None and self.length_scale.size < 2:
            raise InputError("An azimuth needs two length-scales: (along it, across it).")
        if self.azimuth is not None and is_concrete(self.azimuth) and not np.isfinite(self.azimuth):
            raise InputError(f"azimuth must be a finite angle in degrees, but is {self.azimuth}.")

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """The correlation at scaled distance r ≥ 0."""

    @property
    def stationary(self) -> bool:
        return True

    @property
    def is_smooth(self) -> bool:
        return True

    @property
    def runs_on_host(self) -> bool:
        try:
            return isinstance(self.profile(np.ones((1, 1))), np.ndarray)
        except (AttributeError, TypeError):  # it uses what only a JAX array has
            return False

    @property
    def is_isotropic(self) -> bool:
        return self.length_scale.size == 1

    @property
    def curvature(self) -> Scalar:
        """−profile″(0), the variance of the field's slope; 0 if a kink leaves it no slope."""
        slope, bend = jax.jvp(jax.grad(self.profile), (0.0,), (1.0,))
        return jnp.where((jnp.abs(slope) < 1e-5) & jnp.isfinite(bend), -bend, 0)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        """The frequencies' lengths in `space` dimensions, at these tail probabilities."""
        raise NotImplementedError

    @property
    def has_spectrum(self) -> bool:
        return type(self).radii is not Radial.radii

    def waves(self, axes: int, count: int, emphasis: float, random: np.random.Generator) -> Waves:
        space = max(axes, 2) if math.isinf(self.highest_dimension) else int(self.highest_dimension)
        frequencies, weights = isotropic_waves(self.radii, space, count, emphasis, random)
        return Waves(frequencies[:, :axes] @ np.transpose(self.scaled(np.eye(axes))), weights)

    def steepness(self, axes: int) -> Array:
        scaling = self.scaled(np.eye(axes))
        return scaling @ scaling.T

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        name = type(self).__name__
        if dimension > self.highest_dimension:
            raise InputError(
                f"The {name} kernel is not a valid correlation in {dimension} dimensions (at most "
                f"{self.highest_dimension}). Use a Matérn, exponential or Gaussian kernel."
            )
        if self.length_scale.size not in (1, dimension):
            raise InputError(
                f"The {name} kernel has {self.length_scale.size} length-scales, but the inputs "
                f"have {dimension} coordinates. Give one, or one per coordinate."
            )

    def scaled(self, points: Array) -> Array:
        """Points in the coordinates where the kernel is isotropic with length-scale 1."""
        lengths = self.length_scale
        if self.azimuth is not None:
            sine, cosine = xp.sin(xp.radians(self.azimuth)), xp.cos(xp.radians(self.azimuth))
            east, north = points[..., :1], points[..., 1:2]
            along, across = east * sine + north * cosine, east * cosine - north * sine
            points = xp.concatenate([along, across, points[..., 2:]], axis=-1)
        if lengths.size == 2 and points.shape[-1] == 3:
            # Lon/lat arrives as (east, north, up), and the vertical has no length of its own.
            lengths = xp.append(lengths, xp.sqrt(lengths[0] * lengths[1]))
        return points / lengths

    @precise
    def evaluate(self, a: Array, b: Array) -> Array:
        return Radial.matrix(self, jnp.reshape(a, (1, -1)), jnp.reshape(b, (1, -1)))[0, 0]

    @precise
    def matrix(self, rows: Array, columns: Array) -> Array:
        if host_may_compute() and self.runs_on_host:
            return self._matrix_on_host(*(self.scaled(_as_table(np, p)) for p in (rows, columns)))
        r, squares_at_zero = distances(*(self.scaled(_as_table(jnp, p)) for p in (rows, columns)))
        return self.profile(r) - self.curvature / 2 * squares_at_zero

    def _matrix_on_host(self, rows: Array, columns: Array) -> Array:
        matrix, height = cdist(rows, columns), 1 + CACHED_NUMBERS // max(len(columns), 1)
        for start in range(0, len(rows), height):
            matrix[start : start + height] = self.profile(matrix[start : start + height])
        return matrix

    @precise
    def diagonal(self, points: Array) -> Array:
        return (np if host_may_compute() else jnp).ones(np.shape(points)[0])


def _as_table(library: Any, points: Array) -> Array:
    points = library.asarray(points)
    return points.reshape(points.shape[0], math.prod(points.shape[1:]))
