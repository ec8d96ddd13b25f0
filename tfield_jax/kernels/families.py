"""The built-in kernels, in scikit-learn's conventions. Each has its name in `core.registry`."""

import math
from dataclasses import KW_ONLY
from typing import final

import jax.numpy as jnp
import numpy as np
from scipy import special

from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.kernels.radial import Radial
from tfield_jax.kernels.spectra import HIGHEST, Radii, matern_radii, positive_stable
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.bessel import matern_correlation

__all__ = [
    "Exponential",
    "Gaussian",
    "Matern",
    "Matern32",
    "Matern52",
    "PowerExponential",
    "RationalQuadratic",
    "Spherical",
    "Wave",
]


@final
class Exponential(Radial):
    """The exponential covariance model, for rough fields.

    The correlation is exp(−r), where r is the distance divided by `length_scale`. It falls to 0.05
    at the practical range, r = 3. This is the Matérn model with smoothness 1/2.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Exponential(500.0)
    """

    curvature = 0.0

    def profile(self, r: Array) -> Array:
        return xp.exp(-r)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return matern_radii(0.5, space, tail)


@final
class Matern32(Radial):
    """The Matérn covariance model with smoothness 3/2, for fields that have a slope.

    The correlation is (1 + √3·r)·exp(−√3·r), where r is the distance divided by `length_scale`. It
    falls to 0.05 at the practical range, r = 2.7.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Matern32([800.0, 300.0], azimuth=30)
    """

    curvature = 3.0

    def profile(self, r: Array) -> Array:
        z = math.sqrt(3) * r
        return (1 + z) * xp.exp(-z)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return matern_radii(1.5, space, tail)


@final
class Matern52(Radial):
    """The Matérn covariance model with smoothness 5/2, for smooth fields.

    The correlation is (1 + √5·r + 5r²/3)·exp(−√5·r), where r is the distance divided by
    `length_scale`. It falls to 0.05 at the practical range, r = 2.6. The field is twice
    differentiable.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Matern52(0.3)
    """

    curvature = 5 / 3

    def profile(self, r: Array) -> Array:
        z = math.sqrt(5) * r
        return (1 + z + z**2 / 3) * xp.exp(-z)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return matern_radii(2.5, space, tail)


@final
class Matern(Radial):
    """The Matérn covariance model, with any smoothness ν.

    The correlation is 2^(1−ν)/Γ(ν)·z^ν·K_ν(z) with z = √(2ν)·r, where r is the distance divided by
    `length_scale`.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.
        smoothness: ν. The field has k derivatives if ν > k.

    Example:
        >>> kernel = tj.kernels.Matern(0.3, smoothness=1.0)
    """

    runs_on_host = False
    _: KW_ONLY
    smoothness: Real = parameter(
        Domain(
            log=True,
            starts=(0.5, 2.5),
            limits=(0.05, 50),
            at_low="the field is close to white noise",
            at_high="the Gaussian covariance model fits as well",
        ),
        default=1.5,
    )

    def __check_init__(self) -> None:
        require_positive("smoothness", self.smoothness)

    @precise
    def profile(self, r: Array) -> Array:
        return matern_correlation(self.smoothness, jnp.sqrt(2 * self.smoothness) * r)

    @property
    def curvature(self) -> Scalar:
        excess = self.smoothness - 1
        return xp.where(excess > 0, self.smoothness / xp.where(excess > 0, excess, 1), 0)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return matern_radii(self.smoothness, space, tail)


@final
class Gaussian(Radial):
    """The Gaussian covariance model, for very smooth fields.

    The correlation is exp(−r²/2), where r is the distance divided by `length_scale`. It falls to
    0.05 at the practical range, r = 2.4.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Gaussian(0.3)
    """

    curvature = 1.0

    def profile(self, r: Array) -> Array:
        return xp.exp(-(r**2) / 2)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return np.sqrt(2 * special.gammainccinv(space / 2, tail)), 1.0


@final
class PowerExponential(Radial):
    """The powered exponential (stable) covariance model.

    The correlation is exp(−r^power), where r is the distance divided by `length_scale`.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.
        power: Above 0 and at most 2. 1 is the exponential model, and 2 is infinitely smooth.

    Example:
        >>> kernel = tj.kernels.PowerExponential(0.3, power=1.8)
    """

    _: KW_ONLY
    power: Real = parameter(
        Domain(
            starts=(1.0, 1.8),
            limits=(0.05, 2),
            at_low="the field is close to white noise",
            at_high="the Gaussian covariance model fits as well",
        ),
        default=1.5,
    )

    def __check_init__(self) -> None:
        if is_concrete(self.power) and not 0 < self.power <= 2:
            raise InputError(f"power must be above 0 and at most 2, but is {self.power}.")

    def profile(self, r: Array) -> Array:
        return xp.where(r == 0, 1, xp.exp(-(xp.where(r == 0, 1, r) ** self.power)))

    @property
    def curvature(self) -> Scalar:
        return xp.where(self.power == 2, 2.0, 0.0)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        if self.power == 2:
            return np.sqrt(4 * special.gammainccinv(space / 2, tail)), 1.0
        mixing = positive_stable(self.power / 2, tail, random)
        return np.sqrt(2 * mixing * random.chisquare(space, len(tail))), 1.0


@final
class RationalQuadratic(Radial):
    """The rational quadratic covariance model, a mixture of Gaussian models of many ranges.

    The correlation is (1 + r²/2α)^−α, where r is the distance divided by `length_scale`.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.
        alpha: α. The lower it is, the wider the mix of ranges.

    Example:
        >>> kernel = tj.kernels.RationalQuadratic(0.3, alpha=2.0)
    """

    curvature = 1.0

    _: KW_ONLY
    alpha: Real = parameter(
        Domain(
            log=True,
            starts=(0.3, 5),
            limits=(1e-3, 1e4),
            at_low="correlation hardly decays with distance",
            at_high="the Gaussian covariance model fits as well",
        ),
        default=1.0,
    )

    def __check_init__(self) -> None:
        require_positive("alpha", self.alpha)

    def profile(self, r: Array) -> Array:
        return xp.exp(-self.alpha * xp.log1p(r**2 / (2 * self.alpha)))

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        # |f|² is a product of two gamma variables, written through their sum and their ratio.
        share = random.beta(space / 2, self.alpha, len(tail))
        total = special.gammainccinv(space / 2 + self.alpha, tail)
        return total * np.sqrt(2 * share * (1 - share) / self.alpha), 1.0


@final
class Spherical(Radial):
    """The spherical covariance model, whose correlation reaches 0 at the range.

    The correlation is 1 − 1.5r + 0.5r³ up to r = 1, where r is the distance divided by
    `length_scale`.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Spherical(900.0)
    """

    curvature = 0.0
    is_smooth = False
    highest_dimension = 3

    def profile(self, r: Array) -> Array:
        return xp.where(r >= 1, 0, 1 - 1.5 * r + 0.5 * r**3)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        # |f|/2 has density 6/π·j₁(x)², which a half-Cauchy of scale 2 covers.
        x = np.minimum(2 / np.tan(np.pi / 2 * tail), HIGHEST)
        return 2 * x, 1.5 * special.spherical_jn(1, x) ** 2 * (4 + x**2)


@final
class Wave(Radial):
    """The wave (hole effect) covariance model, for fields with a repeating pattern.

    The correlation is sin(r)/r, where r is the distance divided by `length_scale`.

    Args:
        length_scale: The range parameter: one value, or one for each coordinate.
        azimuth, dip, twist: The angles of anisotropy, in degrees, as `Radial` describes them.

    Example:
        >>> kernel = tj.kernels.Wave(0.1)
    """

    curvature = 1 / 3
    highest_dimension = 3

    def profile(self, r: Array) -> Array:
        return xp.sinc(r / math.pi)

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return np.ones(len(tail)), 1.0
