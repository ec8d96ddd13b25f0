"""From the user's coordinates to the points that kernels see."""

from collections.abc import Sequence
from typing import Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core.errors import InputError, row_name
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

EARTH_RADIUS_KM = 6371.0


@final
class Frame(eqx.Module):
    """Coordinates centred on the data, which float32 needs when sites are far from the origin.

    Lon/lat becomes (east, north, up) in km from the data's centre on the sphere. Distances are
    then chords, so a kernel valid in three dimensions is valid on the globe, and no longitude
    convention, date line or pole is special.
    """

    origin: Float[Array, " axes"]  # with lon/lat, the centre's longitude and latitude
    lonlat: bool = eqx.field(static=True, default=False)

    @classmethod
    def around(cls, x: Float[Array, "rows axes"], *, lonlat: bool = False) -> Self:
        if not lonlat:
            return cls(xp.mean(x, axis=0))
        return cls.on_globe(x, np.ones(len(x)))

    @classmethod
    def on_globe(cls, lonlat: Float[Array, "rows 2"], weights: Float[Array, " rows"]) -> Self:
        return cls(_to_lonlat(weights @ _to_unit_vectors(lonlat)), lonlat=True)

    def embed(self, x: Array) -> Array:
        if not self.lonlat:
            return x - self.origin
        return EARTH_RADIUS_KM * (_to_unit_vectors(x) @ self._axes().T - np.array([0, 0, 1.0]))

    def restore(self, points: Array) -> Array:
        """The inverse of `embed`. A point off the sphere goes to the nearest one on it."""
        if not self.lonlat:
            return points + self.origin
        return _to_lonlat((points / EARTH_RADIUS_KM + np.array([0, 0, 1.0])) @ self._axes())

    def horizontal(self, points: Array) -> Array:
        """Embedded points without lon/lat's vertical: one column per user coordinate."""
        return points[..., :2] if self.lonlat else points

    def extent(self, points: Array) -> Array:
        """The range of embedded points on each axis. A constant axis takes the widest one's."""
        ranges = xp.ptp(self.horizontal(points), axis=0)
        widest = xp.where(xp.max(ranges) > 0, xp.max(ranges), 1.0)
        rounding = 1e-9 * widest if self.lonlat else 0
        return xp.where(ranges > rounding, ranges, widest)

    def _axes(self) -> Array:
        """Unit vectors east, north and up at the origin, as rows."""
        east = xp.stack([self.origin[0] + 90, 0 * self.origin[1]])
        return _to_unit_vectors(xp.stack([east, self.origin + np.array([0, 90.0]), self.origin]))


def _to_unit_vectors(lonlat: Array) -> Array:
    lon, lat = xp.radians(lonlat[..., 0]), xp.radians(lonlat[..., 1])
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)], axis=-1)


def _to_lonlat(vectors: Array) -> Array:
    x, y, z = vectors[..., 0], vectors[..., 1], vectors[..., 2]
    return xp.degrees(xp.stack([xp.arctan2(y, x), xp.arctan2(z, xp.hypot(x, y))], axis=-1))


def check_lonlat(x: Array, names: Sequence[str] | None = None) -> None:
    """Refuse coordinates that cannot be longitude and latitude in degrees."""
    if x.ndim != 2 or x.shape[1] != 2:
        raise InputError(f"Lon/lat needs two columns, longitude first; the shape is {x.shape}.")
    if not is_concrete(x):
        return
    for axis, (what, limit) in enumerate([("longitude", 360), ("latitude", 90)]):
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
