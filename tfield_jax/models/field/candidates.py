"""The kernels that `krige` weighs, as one kernel, so that one compilation serves them all."""

import dataclasses
from collections.abc import Sequence
from typing import Self, final

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.kernels import Kernel, Radial
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.linalg import distances

MAP_STRETCH = 1.5
_ALONG_AXES, _ALONG_DIAGONALS = np.diag([1.0, -1, 0]), np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 0]])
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
        scaling = self.scaling(rows.shape[1])
        r, _ = distances(rows @ scaling, columns @ scaling)
        return jax.lax.switch(self.family, [lambda r, k=k: k.profile(r) for k in self.families], r)

    def scaling(self, axes: int) -> Float[Array, "*stack axes axes"]:
        """Takes points to where the kernel is isotropic with length-scale 1."""
        stretch, size = self.anisotropic * self.stretch, self.size[..., None]
        if self.axes is not None:
            lengths = self.axes * (xp.exp(stretch) if stretch.size else 1)
            return np.eye(axes) / (size * lengths[..., None, :])
        a, b = xp.moveaxis(stretch, -1, 0)[..., None, None] / MAP_STRETCH
        half, flat = xp.sqrt(a**2 + b**2 + 1e-20) / 2, np.diag([1.0, 1.0, 0.0])[:axes, :axes]
        shear = (
            (a * _ALONG_AXES + b * _ALONG_DIAGONALS)[..., :axes, :axes] * xp.sinh(half) / (2 * half)
        )
        return (np.eye(axes) + (xp.cosh(half) - 1) * flat - shear) / size

    def geometry(self) -> tuple[Array, Array | None]:
        """The length-scales and the azimuth that concrete values, or a stack of them, stand for."""
        stretch = self.anisotropic * self.stretch
        if self.axes is not None:
            return np.squeeze(
                self.size * self.axes * (np.exp(stretch) if stretch.size else 1)
            ), None
        if not self.anisotropic:
            return np.squeeze(self.size), None
        a, b = stretch.T / MAP_STRETCH
        lengths = self.size * np.exp(np.multiply.outer(np.hypot(a, b), [0.5, -0.5]))
        return lengths, (90 - np.degrees(np.arctan2(b, a)) / 2) % 180

    def resolved(self, family: int) -> Radial:
        """The ordinary kernel of a family that these concrete values stand for."""
        lengths, azimuth = self.geometry()
        return dataclasses.replace(self.families[family], length_scale=lengths, azimuth=azimuth)
