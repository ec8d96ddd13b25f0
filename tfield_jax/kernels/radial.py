"""Kernels of the scaled distance r = d/ℓ, in scikit-learn's conventions."""

import abc
import math
from typing import ClassVar, final

import jax.numpy as jnp
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.kernels.base import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.bessel import matern_correlation
from tfield_jax.numerics.linalg import distances, safe_sqrt


class Radial(Kernel):
    """A kernel that depends on Euclidean distance after scaling. Subclasses give `profile`.

    Attributes:
        length_scale: One value, or one per axis. On lon/lat: km, and (east, north) if two.
        azimuth: Turns the first two axes, so that the first length-scale lies along this
            direction (degrees clockwise from north) and the second across it.
    """

    length_scale: Array = parameter(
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
    azimuth: Array | None = parameter(Domain(starts=(0, 180)), default=None, kw_only=True)

    highest_dimension: ClassVar[float] = math.inf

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
        return self.profile(safe_sqrt(jnp.sum(self.scaled(jnp.atleast_1d(a - b)) ** 2)))

    @precise
    def matrix(self, rows: Array, columns: Array) -> Array:
        a, b = (self.scaled(_as_table(points)) for points in (rows, columns))
        return self.profile(distances(jnp.asarray(a), jnp.asarray(b)))

    @precise
    def diagonal(self, points: Array) -> Array:
        return jnp.ones(len(points))


def _as_table(points: Array) -> Array:
    points = jnp.asarray(points)
    return points.reshape(len(points), math.prod(points.shape[1:]))


@final
class Exponential(Radial):
    """exp(−r): Matérn with smoothness 1/2, for rough fields."""

    def profile(self, r: Array) -> Array:
        return xp.exp(-r)


@final
class Matern32(Radial):
    """(1 + z)·exp(−z) with z = √3·r: once differentiable."""

    def profile(self, r: Array) -> Array:
        z = math.sqrt(3) * r
        return (1 + z) * xp.exp(-z)


@final
class Matern52(Radial):
    """(1 + z + z²/3)·exp(−z) with z = √5·r: twice differentiable."""

    def profile(self, r: Array) -> Array:
        z = math.sqrt(5) * r
        return (1 + z + z**2 / 3) * xp.exp(-z)


@final
class Matern(Radial):
    """2^(1−ν)/Γ(ν)·z^ν·K_ν(z) with z = √(2ν)·r, for any smoothness ν."""

    smoothness: Array = parameter(
        Domain(
            log=True,
            starts=(0.5, 2.5),
            limits=(0.05, 50),
            at_low="the field is close to white noise",
            at_high="the Gaussian kernel fits as well",
        ),
        default=1.5,
        kw_only=True,
    )

    def __check_init__(self) -> None:
        require_positive("smoothness", self.smoothness)

    @precise
    def profile(self, r: Array) -> Array:
        return matern_correlation(self.smoothness, jnp.sqrt(2 * self.smoothness) * r)


@final
class Gaussian(Radial):
    """exp(−r²/2): infinitely smooth."""

    def profile(self, r: Array) -> Array:
        return xp.exp(-(r**2) / 2)


@final
class PowerExponential(Radial):
    """exp(−r^power), with 0 < power ≤ 2."""

    power: Array = parameter(
        Domain(
            starts=(1.0, 1.8),
            limits=(0.05, 2),
            at_low="the field is close to white noise",
            at_high="the Gaussian kernel fits as well",
        ),
        default=1.5,
        kw_only=True,
    )

    def __check_init__(self) -> None:
        if is_concrete(self.power) and not 0 < self.power <= 2:
            raise InputError(f"power must be above 0 and at most 2, but is {self.power}.")

    def profile(self, r: Array) -> Array:
        return xp.where(r == 0, 1, xp.exp(-(xp.where(r == 0, 1, r) ** self.power)))


@final
class RationalQuadratic(Radial):
    """(1 + r²/2α)^−α: Gaussian kernels mixed over length-scales."""

    alpha: Array = parameter(
        Domain(
            log=True,
            starts=(0.3, 5),
            limits=(1e-3, 1e4),
            at_low="correlation hardly decays with distance",
            at_high="the Gaussian kernel fits as well",
        ),
        default=1.0,
        kw_only=True,
    )

    def __check_init__(self) -> None:
        require_positive("alpha", self.alpha)

    def profile(self, r: Array) -> Array:
        return xp.exp(-self.alpha * xp.log1p(r**2 / (2 * self.alpha)))


@final
class Spherical(Radial):
    """1 − 1.5r + 0.5r³ up to r = 1, then 0: the length-scale is the range."""

    highest_dimension: ClassVar[float] = 3

    def profile(self, r: Array) -> Array:
        return jnp.where(r >= 1, 0, 1 - 1.5 * r + 0.5 * r**3)


@final
class Wave(Radial):
    """sin(r)/r: the hole effect, for fields with a repeating pattern."""

    highest_dimension: ClassVar[float] = 3

    def profile(self, r: Array) -> Array:
        return xp.sinc(r / math.pi)
