"""The kernels that `krige` weighs, as one kernel, so that one compilation serves them all."""

import dataclasses
from collections.abc import Sequence
from typing import Self, final

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.kernels import Kernel, Radial
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.linalg import distances

MAP_STRETCH = 1.5
MAP_ASPECT = 10  # two axes whose extents differ by more than this are taken to differ in unit


@final
class Candidates(Kernel):
    """One of several families, at a common size, stretched away from isotropy.

    On a map, `stretch` is 1.5·log(long/short)·(cos 2φ, sin 2φ), with φ the long axis's angle.
    Unlike an azimuth, that is smooth at isotropy. For other inputs it is each axis's log
    length-scale, relative to the data's extent.

    Attributes:
        axes: Each axis's length-scale at size 1 with no stretch, or None on a map.
        anisotropic: 1, or 0 to ignore the stretch.
    """

    families: tuple[Radial, ...]
    family: Array
    axes: Array | None
    anisotropic: Array
    size: Array = parameter(Domain(log=True, starts=(0.11, 1.1), limits=(1e-5, 1e3), unit="length"))
    stretch: Array = parameter(Domain(starts=(-1.25, 1.25), limits=(-9, 9)))

    @classmethod
    def for_extent(cls, families: Sequence[Radial], extent: Array, *, lonlat: bool) -> Self:
        dimension, size = len(extent), np.sqrt(np.mean(extent**2))
        is_map = lonlat or (dimension == 2 and extent.max() <= MAP_ASPECT * extent.min())
        # Distances between random points grow as √d, and so must length-scales.
        axes = None if is_map else extent / size * np.sqrt(dimension / 2)
        stretch = np.zeros(dimension if dimension > 1 else 0)
        return cls(tuple(families), np.zeros((), np.int32), axes, np.ones(()), 0.3 * size, stretch)

    @property
    def stationary(self) -> bool:
        return True

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.matrix(a[None], b[None])[0, 0]

    def matrix(self, rows: Array, columns: Array) -> Array:
        r, _ = distances(self._scaled(rows), self._scaled(columns))
        return jax.lax.switch(self.family, [lambda r, k=k: k.profile(r) for k in self.families], r)

    def _scaled(self, points: Array) -> Array:
        stretch = self.anisotropic * self.stretch
        if self.axes is not None:
            return points / (self.size * self.axes * (jnp.exp(stretch) if stretch.size else 1))
        a, b = stretch / MAP_STRETCH
        half = jnp.sqrt(a**2 + b**2 + 1e-20) / 2
        shear = jnp.array([[a, b], [b, -a]]) * jnp.sinh(half) / (2 * half)
        horizontal = points[:, :2] @ (jnp.cosh(half) * jnp.eye(2) - shear)
        return jnp.hstack([horizontal, points[:, 2:]]) / self.size

    def resolved(self, family: int) -> Radial:
        """The ordinary kernel of a family that these concrete values stand for."""
        stretch, azimuth = self.anisotropic * self.stretch, None
        if self.axes is not None:
            lengths: Array = np.squeeze(
                self.size * self.axes * (np.exp(stretch) if stretch.size else 1)
            )
        elif self.anisotropic:
            a, b = stretch / MAP_STRETCH
            lengths = self.size * np.exp(np.hypot(a, b) * np.array([0.5, -0.5]))
            azimuth = (90 - np.degrees(np.arctan2(b, a)) / 2) % 180
        else:
            lengths = self.size
        return dataclasses.replace(self.families[family], length_scale=lengths, azimuth=azimuth)
