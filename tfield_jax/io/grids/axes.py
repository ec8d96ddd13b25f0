"""A grid from its axes, or from the arrays that `meshgrid` makes of them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, listing
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.tables.coordinates import Coordinates


def grid_of_axes(axes: Any, coordinates: Coordinates) -> Grid:
    """`axes` go by name in a dict, and otherwise in the order of the model's coordinates."""
    names = coordinates.names
    if len(names) == 1 and not isinstance(axes, Mapping) and np.ndim(axes[0]) == 0:
        axes = [axes]
    if len(axes) != len(names) or (isinstance(axes, Mapping) and set(axes) != set(names)):
        raise InputError(
            f"The grid needs one axis for each of {listing(names)}. To predict at scattered "
            "points, call the posterior's predict."
        )
    named = axes if isinstance(axes, Mapping) else dict(zip(names, axes, strict=True))
    centres = tuple(_axis(named[name], name) for name in coordinates.east_first)
    limits.GRID_CELLS.check(math.prod(map(len, centres)), "The grid")
    return Grid(coordinates.east_first, centres, coordinates.lonlat, coordinates.crs).upright()


def _axis(values: Any, name: str) -> np.ndarray:
    """A mesh varies along one of its dimensions alone."""
    array = np.atleast_1d(inputs.as_numbers(values, f"The grid's {name}"))
    varying = [axis for axis in range(array.ndim) if array.size and np.ptp(array, axis=axis).any()]
    along = array[
        tuple(slice(None) if axis in varying[:1] else slice(1) for axis in range(array.ndim))
    ].ravel()
    steps = np.diff(along)
    if (
        len(varying) > 1
        or not array.size
        or np.isnan(along).any()
        or not ((steps > 0).all() or (steps < 0).all())
    ):
        raise InputError(
            f"The grid's {name} must be values that rise or fall throughout, or a mesh of them. "
            "To predict at other points, call the posterior's predict."
        )
    return along
