"""What the user's tables call things. A posterior keeps it, so Python and the commands agree."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Self, final

from tfield_jax.core.crs import length_unit
from tfield_jax.core.errors import InputError

CATEGORY = "category"


@final
@dataclass(frozen=True)
class Schema:
    """The names and units of a posterior's data.

    Attributes:
        coordinates: The coordinate columns, in order.
        covariates: The other columns that every target needs.
        lonlat: The coordinates are longitude and latitude, in degrees.
        named: The user named the coordinates. Otherwise their names are the usual ones.
        value: What was measured.
        units: The values' units, such as "mg/kg".
        crs: The coordinates' reference system, such as "EPSG:28992".
        roles: (role, column) for the columns that one model alone has, such as ("time", "year").
        kinds: (column, kind) for the columns that do not hold numbers: "date", "zoned date" and
            "duration", which count in days, and "category".
    """

    coordinates: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    lonlat: bool = False
    named: bool = False
    value: str = "value"
    units: str | None = None
    crs: str | None = None
    roles: tuple[tuple[str, str], ...] = ()
    kinds: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(
        cls,
        axes: int,
        coordinates: Sequence[str] | None,
        covariates: Sequence[str],
        lonlat: bool,
        crs: str | None = None,
    ) -> Self:
        """The schema of data with `axes` coordinates, which may have come with no names."""
        usual = list("xyz"[:axes]) if axes <= 3 else [f"x{axis}" for axis in range(axes)]
        usual = ["lon", "lat", *usual[2:]] if lonlat else usual
        return cls(
            tuple(coordinates or usual), tuple(covariates), lonlat, bool(coordinates), crs=crs
        )

    @property
    def times(self) -> dict[str, str]:
        """The kind of each column that counts in days."""
        return {name: kind for name, kind in self.kinds if kind != CATEGORY}

    def length_unit(self, axis: int) -> str:
        """The unit of a length-scale along a coordinate."""
        if self.lonlat and axis < 2:
            return "km"
        name = self.coordinates[axis] if axis < len(self.coordinates) else "the coordinates"
        if name in self.times:
            return "days"
        with suppress(InputError):  # `labelled` takes any text as a system
            if axis < 2 and (unit := length_unit(self.crs)):
                return unit
        return f"units of {name}"

    def column(self, role: str) -> str | None:
        """The column that plays this role, if one does."""
        return dict(self.roles).get(role)

    @property
    def label(self) -> str:
        """The value's name with its units, for an axis."""
        named = not self.units or self.units in self.value.partition(" ")[2]
        return self.value if named else f"{self.value} ({self.units})"
