"""What every `plot` method shares. matplotlib loads only when something is drawn."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.encoding import Inputs
from tfield_jax.core.errors import InputError
from tfield_jax.core.overview import Overview
from tfield_jax.core.precision import require_host
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.view import Columns, View

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def require_host_to_plot() -> None:
    require_host("plot", "Return the result from them, and plot it outside.")


def band_of(prediction: Any, level: float) -> Columns:
    """A distribution's median and interval."""
    lower, upper = prediction.interval(level)
    return {"median": prediction.median, "lower": lower, "upper": upper}


def plotted(draw: Callable[[], "Figure"], caption: str = "") -> "Figure":
    from tfield_jax.drawing.style import styled

    return styled(draw, caption)


def plotted_view(view: View) -> "Figure":
    from tfield_jax.drawing.prediction import view_figure

    return plotted(functools.partial(view_figure, view), view.caption)


def plotted_prediction(
    prediction: Any, x: Any, level: float, label: str | Sequence[str], lonlat: bool
) -> "Figure":
    """A distribution, which knows nothing of its model: by target, or else at the rows of `x`."""
    require_host_to_plot()
    columns = {name: np.atleast_1d(part) for name, part in band_of(prediction, level).items()}
    shape = columns["median"].shape
    if 0 in shape:
        raise InputError("There is nothing to draw: the prediction has no targets.")
    labels = [label] if isinstance(label, str) else list(label)
    if not labels or (len(labels) > 1 and len(labels) not in shape):
        raise InputError(f"Give one label, or one for each column; the shape is {shape}.")
    if x is None:
        overview = Overview(Schema(value=labels[0]), level, labels=labels)
        return plotted_view(overview.by_target(columns))
    given = Inputs.of_coordinates(x, lonlat=lonlat)
    points = np.asarray(given.x)
    if points.ndim != 2 or len(points) not in (shape[0], shape[-1]):
        raise InputError(
            f"x has shape {points.shape}, but the prediction has shape {shape}. Give the "
            "coordinates at which it was made, a row for each target."
        )
    if len(points) != shape[0]:  # many fields put their targets last
        columns = {name: np.moveaxis(column, -1, 0) for name, column in columns.items()}
    names = given.coordinate_names or inputs.covariate_names(x)
    schema = given.encoding.described(Schema.of(points.shape[1], names, (), given.lonlat))
    named = dataclasses.replace(schema, value=labels[0])
    return plotted_view(Overview(named, level, labels=labels).at_points(points, columns))
