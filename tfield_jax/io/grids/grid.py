"""A rectilinear grid of cells, with its mask, reference system and covariate layers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from tfield_jax.core import limits, progress
from tfield_jax.core.errors import InputError, note
from tfield_jax.io.crs import LONLAT, can_read_systems, in_metres, length_unit, stretch_into
from tfield_jax.io.grids import cf_attributes, layout
from tfield_jax.io.options import DEFAULTS, ReadOptions
from tfield_jax.io.tables.coordinates import unit_in_name
from tfield_jax.io.tables.table import Table

if TYPE_CHECKING:
    import xarray

Compute = Callable[[Table], Mapping[str, Any]]
Units = Mapping[str, str | None]
Block = tuple[slice, dict[str, np.ndarray]]

CHUNK_CELLS = 2**20


@dataclass(frozen=True, eq=False)
class Grid:
    """Cell centres along each of `names`. Arrays are laid out as images are: (y, x), north first.

    Attributes:
        names: The coordinates, x first.
        axes: Their cell centres. x ascends and y descends.
        mask: Which cells to compute; all of them if None.
        layers: Values on the cells, for use as covariates.
        derived: Adds further columns to each chunk, such as covariates from other rasters.
        lonlat_layers: Those that hold each cell's longitude and latitude, if the axes do not.
    """

    names: tuple[str, ...]
    axes: tuple[np.ndarray, ...] = field(repr=False)
    lonlat: bool = False
    crs: str | None = None
    mask: np.ndarray | None = field(default=None, repr=False)
    layers: Mapping[str, np.ndarray] = field(default_factory=dict, repr=False)
    units: Mapping[str, str] = field(default_factory=dict)
    source: str = "the grid"
    options: ReadOptions = DEFAULTS
    derived: Callable[[Table], Table] | None = None
    lonlat_layers: tuple[str, ...] = ()

    @classmethod
    def covering(
        cls,
        x: Any,
        shape: Sequence[int] | None = None,
        *,
        names: Sequence[str] | None = None,
        lonlat: bool = False,
        crs: str | None = None,
        bounds: Sequence[float] | None = None,
        cell: float | None = None,
    ) -> Grid:
        """The grid whose outer cell centres span the points `x`.

        `shape` counts cells along x, then y; one count is the longer side's, with square cells.
        `bounds` lists the least of each coordinate and then the greatest, as GIS programs do.

        Args:
            x: A row of one to three coordinates for each point.
            shape, bounds: By default, the points' box with about ten cells between neighbours.
            names, lonlat, crs: What the coordinates are.
            cell: In place of `shape`, the side of a cell. Without `bounds`, the cells' edges lie
                at its multiples.

        Returns:
            A grid with no mask and no layers.

        Example:
            >>> from tfield_jax import io
            >>> io.Grid.covering(x, (5, 4)).shape
            (4, 5)
        """
        points = np.asarray(x, dtype=float).reshape(len(x), -1)
        dimension = points.shape[1]
        if dimension not in layout.DEFAULT_SIDE:
            raise InputError(
                f"A grid has one to three coordinates, not {dimension}. Give points with --at."
            )
        low, high = (
            layout.extent_of(points, lonlat)
            if bounds is None
            else layout.checked_bounds(bounds, points, lonlat)
        )
        if cell is None:
            counts = layout.counts_of(shape or [layout.default_side(points)], low, high, lonlat)
        else:
            low, high, counts = layout.cells_of_size(cell, low, high, snapped=bounds is None)
        axes = [
            np.linspace(start, stop, count) if count > 1 else np.array([(start + stop) / 2])
            for start, stop, count in zip(low, high, counts, strict=True)
        ]
        names = names or (("lon", "lat", "z") if lonlat else ("x", "y", "z"))[:dimension]
        return cls(tuple(names), tuple(axes), lonlat, crs or (LONLAT if lonlat else None)).upright()

    @classmethod
    def through(cls, points: np.ndarray, names: Sequence[str]) -> Grid | None:
        """The grid, masked to `points`, whose cell centres they are; None if they are scattered."""
        if not len(points) or not np.isfinite(points).all():
            return None
        axes = [axis for column in points.T if (axis := layout.lattice_through(column)) is not None]
        if len(axes) < len(names) or math.prod(map(len, axes)) > 50 * len(points):
            return None
        grid = cls(tuple(names), tuple(axes)).upright()
        mask = np.zeros(grid.shape, dtype=bool)
        mask[grid.locate(points)[0]] = True
        return replace(grid, mask=mask) if mask.sum() == len(points) else None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis) for axis in reversed(self.axes))

    @property
    def size(self) -> int:
        """The number of cells to compute."""
        return math.prod(self.shape) if self.mask is None else int(self.mask.sum())

    @property
    def steps(self) -> tuple[float, ...] | None:
        """The width of a cell along each axis, or None if the centres are unevenly spaced."""
        steps = [abs(a[-1] - a[0]) / (len(a) - 1) if len(a) > 1 else 0.0 for a in self.axes]
        for axis, step in zip(self.axes, steps, strict=True):
            if np.abs(axis - np.linspace(axis[0], axis[-1], len(axis))).max() > layout.EVEN * step:
                return None
        return tuple(float(step or max(steps) or 1.0) for step in steps)

    def upright(self) -> Grid:
        """The same cells with y descending and the other axes ascending."""
        slices = [
            slice(None, None, -1 if (axis[0] > axis[-1]) != (index == 1) else 1)
            for index, axis in enumerate(self.axes)
        ]
        flip = tuple(reversed(slices))
        return replace(
            self,
            axes=tuple(axis[order] for axis, order in zip(self.axes, slices, strict=True)),
            mask=None if self.mask is None else self.mask[flip],
            layers={name: layer[flip] for name, layer in self.layers.items()},
        )

    def in_units_of(self, crs: str | None) -> Grid:
        """The same cells, with axes such as km in the unit of a projected system."""
        stretches = {name: stretch_into(crs, self.units.get(name)) for name in self.names[:2]}
        if not (changed := [name for name, stretch in stretches.items() if stretch != 1]):
            return self
        unit = str(length_unit(crs))
        note(f"The axes of {self.source} are in {self.units[changed[0]]}, and are taken to {unit}.")
        axes = [
            axis * stretches.get(name, 1) for name, axis in zip(self.names, self.axes, strict=True)
        ]
        return replace(self, axes=tuple(axes), units={**self.units, **dict.fromkeys(changed, unit)})

    def then(self, derive: Callable[[Table], Table]) -> Grid:
        """The same cells, with a further step in making each chunk."""
        first = self.derived
        return replace(self, derived=lambda table: derive(first(table) if first else table))

    def locate(self, points: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
        """The array index of the cell nearest each point, and whether the point is in it."""
        indices, inside = [], np.ones(len(points), dtype=bool)
        for number, (axis, values) in enumerate(zip(self.axes, points.T, strict=True)):
            sign = -1 if number == 1 else 1
            centres, values = sign * axis, sign * values
            gaps = np.diff(centres) if len(axis) > 1 else [(self.steps or [1.0] * 3)[number]]
            start, stop = centres[0] - gaps[0] / 2, centres[-1] + gaps[-1] / 2
            if self.lonlat and number == 0:
                values = (values - start) % 360 + start
            inside &= (start <= values) & (values <= stop)
            indices.append(np.searchsorted((centres[1:] + centres[:-1]) / 2, values, side="right"))
        return tuple(reversed(indices)), inside

    def chunks(self) -> Iterator[Table]:
        """The unmasked cells, row by row from the north-west, as tables of bounded size."""
        return (self._cells(band) for band in self._bands())

    def blocks(self, compute: Compute) -> Iterator[Block]:
        """Bands of rows, each with the results of `compute` on it and NaN where it is masked."""
        with progress.task("Predicting", self.size) as advance:
            for band in self._bands():
                cells, mask, results = self._cells(band), self._mask(band), {}
                for name, values in compute(cells).items():
                    results[name] = np.full(mask.shape, np.nan)
                    results[name][mask] = values
                yield band, results
                advance(len(cells))

    def evaluate(self, compute: Compute, units: Units | None = None) -> xarray.Dataset:
        """The results of `compute` on the whole grid, in memory."""
        limits.RASTER_VALUES.check(math.prod(self.shape), self.source)
        results: dict[str, np.ndarray] = {}
        for band, block in self.blocks(compute):
            results = results or {name: np.full(self.shape, np.nan) for name in block}
            for name, values in block.items():
                results[name][band] = values
        return self.to_xarray(results, units)

    def to_xarray(self, values: Mapping[str, Any], units: Units | None = None) -> xarray.Dataset:
        """Arrays of the grid's shape, labelled with its coordinates."""
        import xarray

        dataset = xarray.Dataset(
            {name: (self.names[::-1], np.reshape(v, self.shape)) for name, v in values.items()},
            {n: (n, self.axes[i], self.axis_attributes(i)) for i, n in enumerate(self.names)},
            cf_attributes.GLOBAL | ({"crs": self.crs} if self.crs else {}),
        )
        for index, name in enumerate(self.lonlat_layers):
            dataset.coords[name] = (
                self.names[::-1],
                self.layers[name],
                cf_attributes.horizontal_axis(index, True, None),
            )
        mapped = self.crs and (self.crs == LONLAT or can_read_systems())
        if mapped:  # under the name that rioxarray looks for
            dataset.coords["spatial_ref"] = (
                (),
                np.int32(0),
                cf_attributes.grid_mapping(str(self.crs)),
            )
        for name in self.names:
            dataset[name].encoding["_FillValue"] = None
        for name in values:
            dataset[name].attrs["long_name"] = name
            dataset[name].encoding |= {"grid_mapping": "spatial_ref"} if mapped else {}
            if unit := (units or {}).get(name):
                dataset[name].attrs["units"] = unit
        return dataset

    def axis_attributes(self, index: int) -> dict[str, str]:
        """What the CF conventions say of a coordinate."""
        name = self.names[index]
        unit = self.units.get(name) or unit_in_name(name)
        if index == 2 or (
            unit and not (self.lonlat or in_metres(unit) or unit.startswith("degree"))
        ):
            return {"long_name": name} | cf_attributes.further_axis(name, unit)
        placed = cf_attributes.horizontal_axis(index, self.lonlat, self.crs, unit)
        return {"axis": "XY"[index], "long_name": name} | placed

    def _bands(self) -> Iterator[slice]:
        """Runs of rows that hold unmasked cells, which spares `compute` from empty tables."""
        rows = max(1, CHUNK_CELLS // math.prod(self.shape[1:]))
        bands = (slice(i, min(i + rows, self.shape[0])) for i in range(0, self.shape[0], rows))
        return (band for band in bands if self._mask(band).any())

    def _mask(self, band: slice) -> np.ndarray:
        return (np.broadcast_to(True, self.shape) if self.mask is None else self.mask)[band]

    def _cells(self, band: slice) -> Table:
        mask = self._mask(band)
        centres = np.meshgrid(*self.axes[::-1], indexing="ij", copy=False)[::-1]
        arrays = {**dict(zip(self.names, centres, strict=True)), **self.layers}
        numbers = np.flatnonzero(mask) + band.start * math.prod(self.shape[1:]) + 1
        cells = pd.DataFrame({name: array[band][mask] for name, array in arrays.items()}, numbers)
        table = Table(self.source, cells, self.options, None, self.units, self.names, self.crs)
        return self.derived(table) if self.derived else table
