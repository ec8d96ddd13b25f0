"""A map of a model with more than two inputs: the others are held at one value each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self, TypeVar, final

import numpy as np
import pandas as pd

from tfield_jax.core import times
from tfield_jax.core.errors import InputError, listing, note, suggest
from tfield_jax.core.extras import require
from tfield_jax.core.geometry import EARTH_RADIUS_KM
from tfield_jax.core.schema import Schema
from tfield_jax.io.crs import in_metres, length_unit
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.polygons import Polygons
from tfield_jax.io.tables.coordinates import Coordinates
from tfield_jax.io.tables.model_columns import model_column, with_dates
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import TableStream

if TYPE_CHECKING:
    import xarray

Targets = TypeVar("Targets", Grid, TableStream, Table)


@final
@dataclass(frozen=True)
class Slice:
    """The targets of a model at which some coordinates or covariates are `held`."""

    schema: Schema
    held: Mapping[str, Any]

    @classmethod
    def of(
        cls, schema: Schema, hold: Mapping[str, Any] | None, options: ReadOptions = DEFAULTS
    ) -> Self:
        """Each value is read as a cell of a table would be."""
        known, held = (*schema.coordinates, *schema.covariates), {}
        if not isinstance(hold, Mapping | None):
            raise InputError(f"hold maps names to values, as in {{{known[-1]!r}: ...}}.")
        for name, value in (hold or {}).items():
            if name not in known:
                raise InputError(f"The model has no {name!r} to hold. {suggest(str(name), known)}")
            cell = Table("hold", pd.DataFrame({name: [value]}, index=[1]), options)
            if np.ndim(value) or cell.missing(name)[0]:
                raise InputError(f"Hold {name!r} at one value, not at {value!r}.")
            held[name] = pd.Series(model_column(cell, name, schema)).iloc[0]
        return cls(schema, held)

    @property
    def coordinates(self) -> Coordinates:
        """Those that still vary. They have a reference system only if they begin with the map's."""
        whole = Coordinates.of(self.schema)
        names = tuple(name for name in whole.names if name not in self.held)
        return replace(whole, names=names) if names[:2] == whole.names[:2] else Coordinates(names)

    def covering(
        self,
        x: Any,
        shape: Sequence[int] | None = None,
        bounds: Sequence[float] | None = None,
        cell: float | str | None = None,
        mask: Polygons | None = None,
    ) -> Grid:
        """`Grid.covering` the data's sites `x`, or a `mask`, along the coordinates that vary."""
        if shape and cell is not None:
            raise InputError("Give the grid its number of cells or their size, not both.")
        place = self.coordinates
        names = place.east_first
        if not names:
            raise InputError("Every coordinate is held, which leaves none for a grid.")
        sides = (
            len(shape) if shape and len(shape) > 1 else 3 if bounds is None else len(bounds) // 2
        )
        if len(names) > max(sides, 2):
            last = names[-1]
            raise InputError(
                f"The grid has too few sides for the {len(names)} coordinates {listing(names, 8)}. "
                f"Say at which {listing(names[2:], 8)} the map lies, with hold={{{last!r}: ...}} "
                f"or --hold {last}=..., or give points with --at."
            )
        sites = self._varying(x)
        if mask is not None:  # as many points as there are sites, which set the default resolution
            sites[:, :2] = np.resize(mask.corners, (len(sites), 2))
            bounds = (
                [*sites.min(axis=0), *sites.max(axis=0)]
                if bounds is None and cell is None
                else bounds
            )
        grid = Grid.covering(
            sites,
            shape,
            names=names,
            lonlat=place.lonlat,
            crs=place.crs,
            bounds=bounds,
            cell=None if cell is None else _side(cell, place),
        )
        return replace(grid, units={name: times.UNITS[kind] for name, kind in self._axes.items()})

    def near_the_data(self, polygons: Polygons | str, x: Any) -> Polygons:
        """The polygons in the model's system. Far from its sites `x`, they are refused."""
        if isinstance(polygons, str):
            return Polygons.around(self._varying(x), self.coordinates)
        return polygons.beside(self._varying(x), self.coordinates)

    def _varying(self, x: Any) -> np.ndarray:
        axes = [self.schema.coordinates.index(name) for name in self.coordinates.east_first]
        return np.array(np.reshape(x, (len(x), -1))[:, axes], float)

    def applied(self, targets: Targets) -> Targets:
        """The same targets, with the held columns, and with dates that count as the model's do."""
        if not (self.held or self.schema.times):
            return targets
        if isinstance(targets, Table):
            return self._completed(targets)
        own: dict[str, str] = self._axes if isinstance(targets, Grid) else {}
        return targets.then(lambda table: self._completed(with_dates(table, own)))

    def labelled(self, results: xarray.Dataset) -> xarray.Dataset:
        """With dates along an axis of time, and the held values as coordinates."""
        axes = {n: times.from_days(results[n].values, kind) for n, kind in self._axes.items()}
        held = {n: getattr(value, "asm8", value) for n, value in self.held.items()}
        return results.assign_coords(axes | held)

    @property
    def _axes(self) -> dict[str, str]:
        return {n: kind for n, kind in self.schema.times.items() if n in self.coordinates.names}

    def _completed(self, table: Table) -> Table:
        names = {name: table.find(name) if table.has(name) else name for name in self.held}
        if replaced := [name for name in self.held if table.has(name)]:
            note(f"The held {listing(replaced)} takes the place of that in {table.source}.")
        columns = {names[name]: value for name, value in self.held.items()}
        return replace(table.with_columns(columns), in_days=self.schema.times)


def _side(cell: float | str, place: Coordinates) -> float:
    """A cell's side in the coordinates' units, from a number or from text such as "2km"."""
    with suppress(ValueError):
        return float(cell)
    unit = np.radians(1000 * EARTH_RADIUS_KM) if place.lonlat else in_metres(length_unit(place.crs))
    if (metres := in_metres(str(cell))) is None:
        raise InputError(
            f"A cell's size is a number, or a length such as 50m or 2km; not {cell!r}."
        )
    if unit is None and place.crs:
        require("pyproj", f"A cell of {cell}")
    if unit is None:
        raise InputError(
            f"The coordinates name no reference system, so {cell} cannot be converted. Give a "
            "plain number in their own units."
        )
    if place.lonlat:
        note(
            f"Cells are {metres / unit:.4g} degrees each way, which is {cell} from north to south."
        )
    return metres / unit
