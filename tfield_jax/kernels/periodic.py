"""The kernel of a field that repeats."""

from dataclasses import KW_ONLY
from functools import partial
from typing import final

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.kernels.base import TableKernel
from tfield_jax.kernels.spectra import Seed, Waves
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import stop_gradient, take, xp
from tfield_jax.numerics.dispatch import called_on_host
from tfield_jax.numerics.quadrature import sobol

_HARMONICS = 512  # from −256 to 255: five standard deviations at the least length-scale


@final
class Periodic(TableKernel):
    """The periodic covariance model, for a cycle such as the seasons.

    The correlation is exp(−2·Σ sin²(π·dᵢ/period)/ℓ²), over the steps dᵢ along each axis.

    In one dimension it is scikit-learn's `ExpSineSquared`. Multiply it by a kernel of distance to
    let the cycle drift, and use `OnColumns` to give it the time column alone.

    Args:
        period: In the inputs' units: one value, or one per axis. A fit refines it from this value,
            and does not look for another cycle.
        length_scale: Free of units. At 1 the cycle is about a sine; less gives it sharper features.

    Example:
        >>> seasons = tj.kernels.Periodic(365.25) * tj.kernels.Matern32(3000.0)
    """

    period: Real = parameter(Domain(log=True), default=1.0)
    _: KW_ONLY
    length_scale: Real = parameter(
        Domain(
            log=True,
            starts=(0.4, 3.0),
            limits=(0.02, 1e3),
            at_low="no cycle shows at this period",
            at_high="the cycle is a plain sine, or there is none",
        ),
        default=1.0,
    )

    stationary = True
    has_spectrum = True

    def __check_init__(self) -> None:
        require_positive("period", self.period)
        require_positive("length_scale", self.length_scale)

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        if lonlat:
            raise InputError(
                "Nothing repeats at one period all over the globe. Give the periodic kernel the "
                "time column alone, as in 'matern32[lon,lat]*periodic(period=365)[date]'."
            )
        self.require_one_per_axis(dimension, "period", "length_scale")

    @property
    def is_isotropic(self) -> bool:
        return self.period.size == self.length_scale.size == 1

    def steepness(self, axes: int) -> Array:
        return np.eye(axes) * (2 * np.pi / self.period / self.length_scale) ** 2

    def correlations(self, rows: Array, columns: Array) -> Array:
        """sin(a − b) is a difference of two products, which needs no sine for each pair."""
        a, b = (np.pi * points / self.period for points in (rows, columns))
        sines = xp.sin(a)[:, None] * xp.cos(b) - xp.cos(a)[:, None] * xp.sin(b)
        return xp.exp(-2 * ((sines / self.length_scale) ** 2).sum(axis=-1))

    def variances(self, points: Array) -> Array:
        return 1 + 0 * points[:, 0]

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        """The spectrum is the Fourier series of each axis's factor."""
        harmonics = np.arange(_HARMONICS) - _HARMONICS // 2
        angles = 2 * np.pi * harmonics / _HARMONICS
        one_period = xp.exp(xp.outer(np.ones(axes) / self.length_scale**2, np.cos(angles) - 1))
        shares = xp.maximum(one_period @ np.cos(np.outer(angles, harmonics)) / _HARMONICS, 0)
        above_rounding = stop_gradient(
            xp.where(shares > 10 * xp.finfo(shares.dtype).eps, shares, 0)
        )
        tempered = above_rounding ** (stop_gradient(emphasis) ** (-1 / axes))
        tempered /= tempered.sum(axis=1, keepdims=True)
        shape = jax.ShapeDtypeStruct((count, axes), np.int32)
        chosen = called_on_host(partial(_stratified, count), shape, tempered, seed)
        ratios = [take(shares[i], at) / take(tempered[i], at) for i, at in enumerate(chosen.T)]
        frequencies = 2 * np.pi * take(harmonics, chosen) / self.period
        return Waves(frequencies, xp.prod(xp.stack(ratios), axis=0) / count)


def _stratified(count: int, chances: Float[np.ndarray, "axes choices"], seed: Seed) -> np.ndarray:
    uniforms = sobol(count, len(chances), int(np.random.default_rng(seed).integers(2**32)))
    totals = np.cumsum(chances, axis=1, dtype=float)
    chosen = [np.searchsorted(t, u * t[-1]) for t, u in zip(totals, uniforms.T, strict=True)]
    return np.transpose(chosen).astype(np.int32)
