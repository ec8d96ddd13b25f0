"""From the user's coordinates to the points that kernels see."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.geodata import MOST_DEGREES
from tfield_jax.core.module import Module
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

EARTH_RADIUS_KM = 6371.0


@final
class Frame(Module):
    """Coordinates centred on the data, which float32 needs when sites are far from the origin.

    Lon/lat becomes (east, north, up) in km from the data's centre on the sphere. Distances are
    then chords, so a kernel valid in three dimensions is valid on the globe, and no longitude
    convention, date line or pole is special. Further coordinates, such as time, follow those three.
    """

    origin: Float[Array, " axes"]  # in the user's coordinates
    lonlat: bool = eqx.field(static=True, default=False)

    @classmethod
    def around(cls, x: Float[Array, "rows axes"], *, lonlat: bool = False) -> Self:
        if not lonlat:
            return cls(xp.mean(x, axis=0))
        return cls.on_globe(x, np.ones(len(x)))

    @classmethod
    def on_globe(cls, x: Float[Array, "rows axes"], weights: Float[Array, " rows"]) -> Self:
        centre = _to_lonlat(weights @ _to_unit_vectors(x))
        return cls(_beside(centre, weights @ x[:, 2:] / weights.sum()), lonlat=True)

    def embed(self, x: Array) -> Array:
        if not self.lonlat:
            return x - self.origin
        place = EARTH_RADIUS_KM * (_to_unit_vectors(x) @ self._axes().T - np.array([0, 0, 1.0]))
        return _beside(place, x[..., 2:] - self.origin[2:])

    def restore(self, points: Array) -> Array:
        """The inverse of `embed`. A point off the sphere goes to the nearest one on it."""
        if not self.lonlat:
            return points + self.origin
        vectors = (points[..., :3] / EARTH_RADIUS_KM + np.array([0, 0, 1.0])) @ self._axes()
        return _beside(_to_lonlat(vectors), points[..., 3:] + self.origin[2:])

    def horizontal(self, points: Array) -> Array:
        """Embedded points without lon/lat's vertical: one column per user coordinate."""
        return _beside(points[..., :2], points[..., 3:]) if self.lonlat else points

    def extent(self, points: Array) -> Array:
        """The range of embedded points on each axis. A constant axis takes the widest one's."""
        ranges = xp.ptp(self.horizontal(points), axis=0)
        if not self.lonlat:
            return _spanning(ranges, 0)
        return _beside(_spanning(ranges[:2], 1e-9), xp.where(ranges[2:] > 0, ranges[2:], 1.0))

    def _axes(self) -> Array:
        """Unit vectors east, north and up at the origin, as rows."""
        up = self.origin[:2]
        east = xp.stack([up[0] + 90, 0 * up[1]])
        return _to_unit_vectors(xp.stack([east, up + np.array([0, 90.0]), up]))


def _beside(place: Array, further: Array) -> Array:
    return xp.concatenate([place, further], axis=-1) if further.shape[-1] else place


def _spanning(ranges: Array, rounding: float) -> Array:
    widest = xp.where(xp.max(ranges) > 0, xp.max(ranges), 1.0)
    return xp.where(ranges > rounding * widest, ranges, widest)


def _to_unit_vectors(lonlat: Array) -> Array:
    lon, lat = xp.radians(lonlat[..., 0]), xp.radians(lonlat[..., 1])
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def _to_lonlat(vectors: Array) -> Array:
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return xp.degrees(xp.stack([xp.arctan2(y, x), xp.arctan2(z, xp.hypot(x, y))], axis=-1))


def check_lonlat(x: Array, names: Sequence[str] | None = None, *, further: bool = False) -> None:
    """Refuse what cannot be longitude and latitude in degrees, and any `further` coordinates."""
    if x.ndim != 2 or x.shape[1] < 2 or (x.shape[1] > 2 and not further):
        raise InputError(f"Lon/lat needs two columns, longitude first; the shape is {x.shape}.")
    if not is_concrete(x):
        return
    for axis, (what, limit) in enumerate(zip(("longitude", "latitude"), MOST_DEGREES, strict=True)):
        beyond = np.flatnonzero(np.abs(x[:, axis]) > limit)
        if beyond.size:
            column = repr(names[axis]) if names else axis
            swapped = np.nanmax(np.abs(x[:, 0])) <= 90 and np.nanmax(np.abs(x[:, 1])) <= 360
            remedy = (
                "The columns look swapped: give longitude first."
                if swapped
                else "These look like projected coordinates, such as metres: leave lonlat off."
            )
            raise InputError(
                f"Column {column} holds {x[beyond[0], axis]:g} in {row_name(beyond[0])}, which is "
                f"no {what} in degrees. {remedy}"
            )
