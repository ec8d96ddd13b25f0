"""The kernels that `krige` weighs, as one kernel, so that one compilation serves them all."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.kernels import Kernel, Radial
from tfield_jax.kernels.radial import ANGLES, rotation
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.linalg import distances

MAP_STRETCH = 1.5
_SIZE = 0.3  # of the extent, to begin with
_PLANE = np.array([[[1.0, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]])
MAP_ASPECT = 10  # two axes whose extents differ by more than this are taken to differ in unit


@final
class Candidates(Kernel):
    """One of several families, at a common size, stretched away from isotropy.

    On a map, `stretch` begins with 1.5·log(long/short)·(cos 2φ, sin 2φ), with φ the long axis's
    angle. Unlike an azimuth, that is smooth at isotropy. For any other axis it is the log
    length-scale, relative to the data's extent. Dipping layers are a map in a plane of their own.

    Attributes:
        axes: Each axis's length-scale at size 1 with no stretch.
        anisotropic: 1, or 0 to ignore the map's stretch.
        is_map: Whether the first two axes share a unit, and so may turn.
        layers: For dipping layers, two directions within them and their normal, as columns.
        tilt: How far the normal leans from there: 1 is a thickness over a length along the layers.
    """

    families: tuple[Radial, ...]
    family: Array
    axes: Array
    anisotropic: Array
    is_map: bool = eqx.field(static=True)
    size: Array = parameter(Domain(log=True, starts=(0.11, 1.1), limits=(1e-5, 1e3), unit="length"))
    stretch: Array = parameter(Domain(starts=(-1.25, 1.25), limits=(-9, 9)))
    layers: Array | None = None
    tilt: Array | None = parameter(Domain(starts=(-0.6, 0.6), limits=(-30, 30)), default=None)

    @classmethod
    def for_extent(
        cls, families: Sequence[Radial], extent: Array, *, lonlat: bool, places: int | None = None
    ) -> Self:
        """`places` counts the leading axes that may be a map's. By default all of them may."""
        dimension, size, plane = len(extent), _typical(extent), extent[:places]
        is_map = lonlat or (len(plane) == 2 and plane.max() <= MAP_ASPECT * plane.min())
        spans = np.append([_typical(extent[:2])] * 2, extent[2:]) if is_map else extent
        # Distances between random points grow as √d, and so must length-scales.
        axes = spans / size * np.sqrt(dimension / 2)
        stretch, family = np.zeros(dimension if dimension > 1 else 0), np.zeros((), np.int32)
        return cls(tuple(families), family, axes, np.ones(()), bool(is_map), _SIZE * size, stretch)

    def in_layers(self, normal: Array, lengths: Array, extent: Array) -> Self:
        """Centred on layers with this normal, and these length-scales along and across them."""
        size = _SIZE * _typical(extent)
        return dataclasses.replace(
            self,
            axes=np.asarray(lengths)[[0, 0, 1]] / size,
            size=size,
            stretch=np.zeros(3),
            is_map=True,
            layers=rotation(*attitude(normal)),
            tilt=np.zeros(2),
        )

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
        lengths = self._lengths()
        if not self.is_map:
            return np.eye(axes) / lengths[..., None, :]
        if axes > len(self.axes):  # the globe's vertical
            lengths = xp.concatenate([lengths[..., :1], lengths], axis=-1)
        a, b = xp.moveaxis(self._map_stretch(), -1, 0)[..., None, None]
        half = xp.sqrt(a**2 + b**2 + 1e-20) / 2
        flat, along_axes, along_diagonals = np.pad(_PLANE, [(0, 0), *[(0, axes - 2)] * 2])
        shear = (a * along_axes + b * along_diagonals) * xp.sinh(half) / (2 * half)
        scaling = (np.eye(axes) + (xp.cosh(half) - 1) * flat - shear) / lengths[..., None, :]
        return scaling if self.layers is None else self._frame() @ scaling

    def geometry(self) -> tuple[Array, dict[str, Array]]:
        """The length-scales and the angles that concrete values, or a stack of them, stand for."""
        lengths, turned = self._lengths(), bool(self.is_map and self.anisotropic)
        a, b = self._map_stretch().T if self.is_map else np.zeros(2)
        angles: dict[str, Any] = {}
        if turned:
            powers = np.pad([0.5, -0.5], (0, len(self.axes) - 2))
            lengths = lengths * np.exp(np.multiply.outer(np.hypot(a, b), powers))
            angles = {"azimuth": (90 - np.degrees(np.arctan2(b, a)) / 2) % 180}
        if self.layers is not None:
            frame, angle = self._frame(), np.arctan2(b, a)[..., None] / 2
            angles = dict(zip(("azimuth", "dip"), attitude(frame[..., 2]), strict=True))
            long = np.cos(angle) * frame[..., 0] + np.sin(angle) * frame[..., 1]
            angles |= {"twist": _twist(long, **angles)} if turned else {}
        round_map = self.is_map and not turned and len(self.axes) == 2
        return np.squeeze(lengths[..., 0] if round_map else lengths), angles

    def resolved(self, family: int) -> Radial:
        """The ordinary kernel of a family that these concrete values stand for."""
        lengths, angles = self.geometry()
        every: dict[str, Any] = {name: angles.get(name) for name in ANGLES}
        return dataclasses.replace(self.families[family], length_scale=lengths, **every)

    def _lengths(self) -> Float[Array, "*stack axes"]:
        """Before the map is stretched."""
        own = np.arange(len(self.axes)) >= 2 * self.is_map
        return self.size * self.axes * (xp.exp(own * self.stretch) if self.stretch.size else 1)

    def _map_stretch(self) -> Float[Array, "*stack 2"]:
        return self.anisotropic * self.stretch[..., :2] / MAP_STRETCH

    def _frame(self) -> Float[Array, "*stack 3 3"]:
        """The `layers`, turned the shortest way that gives their normal its `tilt`."""
        assert self.layers is not None
        assert self.tilt is not None
        lean = (self.tilt * self.axes[2] / self.axes[0]) @ np.eye(2, 3)
        cosine = 1 / xp.sqrt(1 + xp.sum(lean**2, axis=-1))[..., None, None]
        towards = lean[..., None] * np.eye(3)[2]
        skew = cosine * (towards - xp.swapaxes(towards, -1, -2))
        return self.layers @ (np.eye(3) + skew + skew @ skew / (1 + cosine))


def attitude(normal: Float[Array, "*stack 3"]) -> tuple[Array, Array]:
    """The azimuth towards which a plane falls, and its dip, in degrees."""
    east, north, up = xp.moveaxis(normal * np.copysign(1, normal[..., 2:]), -1, 0)
    azimuth, dip = np.degrees([np.arctan2(east, north), np.arctan2(np.hypot(east, north), up)])
    return azimuth % 360, dip


def _twist(direction: Array, azimuth: Array, dip: Array) -> Array:
    """The angle, within a plane, from its steepest line to this direction."""
    (east, north, up), (azimuth, dip) = xp.moveaxis(direction, -1, 0), np.radians([azimuth, dip])
    down = (east * np.sin(azimuth) + north * np.cos(azimuth)) * np.cos(dip) - up * np.sin(dip)
    right = east * np.cos(azimuth) - north * np.sin(azimuth)
    return (np.degrees(np.arctan2(right, down)) + 90) % 180 - 90


def _typical(extent: Array) -> Array:
    return np.sqrt(np.mean(extent**2))
