"""The kernel of a plane with random coefficients."""

from dataclasses import KW_ONLY
from typing import final

import numpy as np

from tfield_jax.core.parameters import Domain, converted, parameter, require_positive
from tfield_jax.kernels.base import TableKernel
from tfield_jax.kernels.features import Planes
from tfield_jax.kernels.spectra import Seed
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import as_real, xp


@final
class Linear(TableKernel):
    """The linear covariance model, which is a plane whose slopes are shrunk towards 0.

    It is 1 + Σ (aᵢ − origin)·(bᵢ − origin)/ℓ², where ℓ is the `length_scale`.

    Unlike the other kernels it grows with the inputs. Multiply another by it to let that one's
    amplitude grow. For a plain slope, `trend="linear"` is simpler and needs no fitting.

    Args:
        length_scale: How far from the origin the variance doubles: one value, or one per axis.
        origin: Where the variance is least: one value, or one per axis. It is not fitted. For
            coordinates far from 0, give a point among the data.

    Example:
        >>> growing_cycle = tj.kernels.Linear(10.0, origin=1990) * tj.kernels.Periodic(1.0)
    """

    length_scale: Real = parameter(
        Domain(
            log=True,
            starts=(0.1, 3.0),
            limits=(1e-5, 1e5),
            unit="length",
            at_low="the field is in proportion to the distance from the origin",
            at_high="no slope shows",
        ),
        default=1.0,
    )
    _: KW_ONLY
    origin: Real = converted(as_real, default=0.0)

    def __check_init__(self) -> None:
        require_positive("length_scale", self.length_scale)

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        self.require_one_per_axis(1 if lonlat else dimension, "length_scale", "origin")

    def correlations(self, rows: Array, columns: Array) -> Array:
        return 1 + self._scaled(rows) @ self._scaled(columns).T

    def variances(self, points: Array) -> Array:
        return 1 + (self._scaled(points) ** 2).sum(axis=1)

    def features(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Planes:
        slopes = xp.vstack([np.zeros(axes), np.eye(axes) / self.length_scale])
        return Planes(slopes, xp.append(1.0, self._scaled(np.zeros(axes))))

    def _scaled(self, points: Array) -> Array:
        return (points - self.origin) / self.length_scale
