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
from tfield_jax.core.parameters import Domain, find_parameters, parameter, require_positive
from tfield_jax.core.precision import precise, refuse_derivative
from tfield_jax.kernels.base import Kernel, as_table
from tfield_jax.kernels.spectra import Radii, Seed, Waves, drawn_waves, isotropic_waves
from tfield_jax.numerics.arrays import Array, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import CACHED_NUMBERS, host_may_compute, is_concrete, xp
from tfield_jax.numerics.linalg import distances

ANGLES = ("azimuth", "dip", "twist")


class Radial(Kernel):
    """The base class of covariance models that depend on distance, with geometric anisotropy.

    A subclass gives `profile`, the correlation at the distance r, measured in ranges.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate. For longitude and
            latitude it is in km, to the east and to the north.
        azimuth: The direction of the first range, in degrees clockwise from north. The second range
            lies across it.
        dip: With three coordinates, the third pointing up: tilts the plane of the first two axes,
            so that it falls by this many degrees towards the azimuth.
        twist: Then turns those two axes within their plane, in degrees clockwise from above.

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
    dip: OptionalReal = parameter(Domain(starts=(-45, 45)), default=None)
    twist: OptionalReal = parameter(Domain(starts=(-90, 90)), default=None)

    highest_dimension: ClassVar[float] = math.inf

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes the formula must not inherit what followed from the old one."""
        super().__init_subclass__(**options)
        for formula, general, derived in [
            ("profile", Radial, ("curvature", "radii")),
            (
                "evaluate",
                Kernel,
                (
                    "matrix",
                    "diagonal",
                    "is_smooth",
                    "has_spectrum",
                    "runs_on_host",
                    "is_differentiable",
                ),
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
        if (self.dip is not None or self.twist is not None) and self.length_scale.size < 3:
            raise InputError(
                "A dip or a twist needs three length-scales: (down the dip, along the strike, "
                "across the layers)."
            )
        for name, angle in self.angles.items():
            if angle is not None and is_concrete(angle) and not np.isfinite(angle).all():
                raise InputError(f"{name} must be a finite angle in degrees, but is {angle}.")

    @property
    def angles(self) -> dict[str, Any]:
        """The keywords that give another kernel the same axes."""
        return {name: getattr(self, name) for name in ANGLES}

    @abc.abstractmethod
    def profile(self, r: Array) -> Array:
        """Compute the correlation at a distance.

        Args:
            r: The distance divided by the range, which is 0 or more.

        Returns:
            The correlation, which is 1 at r = 0.
        """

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

    @property
    def is_differentiable(self) -> Any:
        return self.curvature > 0

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        """The frequencies' lengths in `space` dimensions, at these tail probabilities."""
        raise NotImplementedError

    @property
    def has_spectrum(self) -> bool:
        return type(self).radii is not Radial.radii

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        space = max(axes, 2) if math.isinf(self.highest_dimension) else int(self.highest_dimension)

        def draw(random: np.random.Generator, kernel: Radial, emphasis: Scalar) -> Waves:
            return isotropic_waves(kernel.radii, space, count, float(emphasis), random)

        for found in find_parameters(self):
            if found.name not in Radial.__dataclass_fields__:
                refuse_derivative(
                    found.value, f"Random waves have no derivative in {found.name}. Hold it fixed."
                )
        frequencies, weights = drawn_waves(draw, count, space, seed, self, emphasis)
        return Waves(frequencies[:, :axes] @ self.scaled(np.eye(axes)).T, weights)

    def steepness(self, axes: int) -> Array:
        scaling = self.scaled(np.eye(axes))
        return scaling @ scaling.T

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        name = type(self).__name__
        if dimension + lonlat > self.highest_dimension:
            raise InputError(
                f"The {name} kernel is not a valid correlation in {dimension + lonlat} dimensions "
                f"(at most {self.highest_dimension}{', and the globe takes 3' * lonlat}). Use a "
                "Matérn, exponential or Gaussian kernel."
            )
        if lonlat and (self.dip is not None or self.twist is not None):
            raise InputError(
                "A dip needs three coordinates in one unit, which lon/lat and a depth are not. "
                "Project the places, to metres for one."
            )
        if self.length_scale.size not in (1, dimension):
            raise InputError(
                f"The {name} kernel has {self.length_scale.size} length-scales, but the inputs "
                f"have {dimension} coordinates. Give one, or one per coordinate."
            )

    def scaled(self, points: Array) -> Array:
        """Points in the coordinates where the kernel is isotropic with length-scale 1.

        `check` allows one length-scale for each of the user's coordinates, so points with one axis
        more are on the globe: east, north, up, and the rest. Up takes the mean of the first two.
        """
        lengths, axes = self.length_scale, points.shape[-1]
        if lengths.size > 1 and lengths.size == axes - 1:
            up = xp.sqrt(lengths[:1] * lengths[1:2])
            lengths = xp.concatenate([lengths[:2], up, lengths[2:]])
        elif lengths.size not in (1, axes):
            self.check(axes)
        if any(angle is not None for angle in self.angles.values()):
            turned = points[..., :3] @ rotation(**self.angles)[:axes, :axes]
            points = xp.concatenate([turned, points[..., 3:]], axis=-1)
        return points / lengths

    @precise
    def evaluate(self, a: Array, b: Array) -> Array:
        return Radial.matrix(self, jnp.reshape(a, (1, -1)), jnp.reshape(b, (1, -1)))[0, 0]

    @precise
    def matrix(self, rows: Array, columns: Array) -> Array:
        if host_may_compute() and self.runs_on_host:
            return self._matrix_on_host(*(self.scaled(as_table(p)) for p in (rows, columns)))
        r, squares_at_zero = distances(
            *(self.scaled(jnp.asarray(as_table(p))) for p in (rows, columns))
        )
        return self.profile(r) - self.curvature / 2 * squares_at_zero

    def _matrix_on_host(self, rows: Array, columns: Array) -> Array:
        matrix, height = cdist(rows, columns), 1 + CACHED_NUMBERS // max(len(columns), 1)
        for start in range(0, len(rows), height):
            matrix[start : start + height] = self.profile(matrix[start : start + height])
        return matrix

    @precise
    def diagonal(self, points: Array) -> Array:
        return (np if host_may_compute() else jnp).ones(np.shape(points)[0])


def rotation(azimuth: Any = None, dip: Any = None, twist: Any = None) -> Array:
    """The kernel's three axes as columns, in (east, north, up). No azimuth is one of 90°."""

    def turn(angle: Any, first: int, second: int) -> Array:
        a, b, radians = np.eye(3)[first], np.eye(3)[second], xp.radians(angle)
        plane, skew = np.outer(a, a) + np.outer(b, b), np.outer(a, b) - np.outer(b, a)
        return np.eye(3) - plane + xp.cos(radians) * plane + xp.sin(radians) * skew

    # The second axis lies to the right of the first, and clockwise is from the first towards it.
    axes: Array = np.diag([1.0, -1, 1])
    if azimuth is not None:
        axes = turn(azimuth, 0, 1) @ np.eye(3)[[1, 0, 2]]
    axes = axes if dip is None else axes @ turn(dip, 0, 2)
    return axes if twist is None else axes @ turn(twist, 1, 0)
