"""Kernels that act on chosen columns of the inputs."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.errors import InputError, listing, suggest
from tfield_jax.core.inputs import Names
from tfield_jax.core.parameters import converted
from tfield_jax.kernels.base import Combination, Kernel
from tfield_jax.kernels.features import Features, Planes, map_parts
from tfield_jax.kernels.radial import Radial
from tfield_jax.kernels.spectra import Seed, Waves
from tfield_jax.numerics.arrays import Array, Converted, Scalar

T = TypeVar("T")
Column = int | str


def _as_columns(columns: Column | Sequence[Column]) -> tuple[Column, ...]:
    listed = [columns] if isinstance(columns, str | numbers.Integral) else list(columns)  # type: ignore[arg-type]
    counted = [c for c in listed if isinstance(c, numbers.Integral) and int(c) >= 0]
    if not listed or len({*counted, *(c for c in listed if isinstance(c, str))}) != len(listed):
        raise InputError(f"Give each column once, by name or by position from 0; not {columns!r}.")
    return tuple(column if isinstance(column, str) else int(column) for column in listed)


@final
class OnColumns(Kernel):
    """A covariance model that uses some columns of the inputs, and ignores the others.

    Args:
        kernel: The covariance model. Its ranges and angles refer to the chosen columns, in order.
        columns: Their names in the data frame, or their positions. Longitude and latitude go
            together.
        input_columns, lonlat: The positions, and whether the inputs begin with lon/lat. A model
            fills these in when it meets its data.

    Example:
        >>> space = tj.kernels.OnColumns(tj.kernels.Matern32(500.0), ["east", "north"])
        >>> (space * tj.kernels.OnColumns(tj.kernels.Periodic(365.25), "day")).name
        'matern32[east,north]*periodic[day]'
    """

    kernel: Kernel
    columns: Converted[Column | Sequence[Column], tuple[Column, ...]] = converted(
        _as_columns, static=True
    )
    _: dataclasses.KW_ONLY
    input_columns: tuple[int, ...] | None = eqx.field(static=True, default=None, repr=False)
    lonlat: bool = eqx.field(static=True, default=False, repr=False)

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"OnColumns needs a kernel first, not {self.kernel!r}.")

    @property
    def _positions(self) -> tuple[int, ...]:
        if self.input_columns is None and (
            names := [c for c in self.columns if isinstance(c, str)]
        ):
            raise InputError(
                f"The kernel acts on {listing(names)}, but the inputs have no names. Give x as a "
                "data frame, or choose the columns by position."
            )
        return self.input_columns or tuple(map(int, self.columns))

    @property
    def name(self) -> str:
        inner = self.kernel.name
        inner = f"({inner})" if "+" in inner or "*" in inner else inner
        return f"{inner}[{','.join(map(str, self.columns))}]"

    @property
    def stationary(self) -> bool:
        return self.kernel.stationary

    @property
    def runs_on_host(self) -> bool:
        return self.kernel.runs_on_host

    @property
    def is_isotropic(self) -> bool:
        return False

    @property
    def has_spectrum(self) -> bool:
        return self.kernel.has_spectrum

    @property
    def is_differentiable(self) -> Any:
        return self.kernel.is_differentiable

    def check(self, dimension: int, *, lonlat: bool = False) -> None:
        positions = self._positions
        if max(positions) >= dimension:
            raise InputError(
                f"The kernel acts on column {max(positions)}, but x has {dimension} columns, "
                "counted from 0."
            )
        if lonlat and not self._on_globe and {0, 1} & set(positions):
            raise InputError(
                "Longitude and latitude make one place on the globe. Give a kernel both, first "
                "and in that order, or neither."
            )
        self.kernel.check(len(positions), lonlat=self._on_globe)

    def evaluate(self, a: Array, b: Array) -> Array:
        return self.kernel.evaluate(a[self._axes], b[self._axes])

    def matrix(self, rows: Array, columns: Array) -> Array:
        return self.kernel.matrix(rows[:, self._axes], columns[:, self._axes])

    def diagonal(self, points: Array) -> Array:
        return self.kernel.diagonal(points[:, self._axes])

    def steepness(self, axes: int) -> Array:
        chosen = np.eye(axes)[self._axes]
        return chosen.T @ self.kernel.steepness(len(chosen)) @ chosen

    def waves(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Waves:
        return self._among(axes, self.kernel.waves(len(self._axes), count, emphasis, seed))

    def features(self, axes: int, count: int, emphasis: Scalar, seed: Seed) -> Features:
        own = self.kernel.features(len(self._axes), count, emphasis, seed)
        return map_parts(lambda part: self._among(axes, part), own)

    def _among(self, axes: int, part: Waves | Planes) -> Any:
        """The same functions of all the axes, constant along those not chosen."""
        return type(part)(part[0] @ np.eye(axes)[self._axes], part[1])

    @property
    def _on_globe(self) -> bool:
        return self.lonlat and self._positions[:2] == (0, 1)

    @property
    def _axes(self) -> np.ndarray:
        """Of the points that kernels see, in which lon/lat has become three axes."""
        positions = np.array(self._positions)
        if self._on_globe:
            return np.r_[0, 1, 2, positions[2:] + 1]
        return positions + self.lonlat


def with_columns_found(tree: T, names: Names, lonlat: bool) -> T:
    """A kernel or a model, in which each `OnColumns` knows its place among these columns."""

    def position(column: Column) -> int:
        if isinstance(column, str) and names and column not in names:
            raise InputError(
                f"The kernel acts on {column!r}, which is no column of x. {suggest(column, names)}"
            )
        return names.index(column) if isinstance(column, str) and names else int(column)

    def found(node: Any) -> Any:
        if not isinstance(node, OnColumns):
            return node
        positions = tuple(map(position, node.columns)) if names else node._positions
        node = dataclasses.replace(node, input_columns=positions, lonlat=lonlat)
        own = names and tuple(names[i] for i in positions if i < len(names))
        return dataclasses.replace(
            node, kernel=with_columns_found(node.kernel, own, node._on_globe)
        )

    if not any(map(_chooses, jax.tree.leaves(tree, is_leaf=_chooses))):
        return tree
    return jax.tree.map(found, tree, is_leaf=_chooses)


def with_own_lengths(kernel: Kernel, units: Sequence[Hashable]) -> Kernel:
    """An equal kernel, in which a length-scale for columns in unlike `units` is one for each."""
    if len(set(units)) < 2:
        return kernel
    if isinstance(kernel, Combination):
        left, right = (with_own_lengths(part, units) for part in (kernel.left, kernel.right))
        return dataclasses.replace(kernel, left=left, right=right)
    if isinstance(kernel, OnColumns):
        inner = with_own_lengths(kernel.kernel, [units[each] for each in kernel._positions])
        return dataclasses.replace(kernel, kernel=inner)
    if isinstance(kernel, Radial) and kernel.is_isotropic:
        lengths = kernel.length_scale * np.ones(len(units))
        return eqx.tree_at(lambda radial: radial.length_scale, kernel, lengths)
    return kernel


def _chooses(node: Any) -> bool:
    return isinstance(node, OnColumns)
