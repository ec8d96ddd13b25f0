"""Pictures of predictions and their uncertainty, in any number of dimensions."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tfield_jax.drawing.maps import Layer, map_figure, mark_non_detects
from tfield_jax.drawing.style import (
    BLUE,
    INK,
    MUTED,
    SPREAD,
    is_skewed,
    mark_axis,
    new_figure,
    new_panels,
    shared_legend,
    some_rows,
)
from tfield_jax.drawing.view import Columns, Quantity, View

Band = Sequence[np.ndarray]  # the middle, the lower end and the upper end


def view_figure(view: View) -> Figure:
    return _maps(view) if view.kind == "maps" else _panels(view)


def truth_figure(
    points: np.ndarray, truth: np.ndarray, columns: Columns, samples: int, label: str, **frame: Any
) -> Figure:
    """A map beside the truth that it should match, on one colour scale."""
    limits = truth.min(), truth.max()
    layers = [
        Layer("The truth", truth, label, limits=limits),
        Layer(f"Mapped from {samples:,} samples", columns["median"], label, limits=limits),
        Layer("Width of the 95% interval", columns["upper"] - columns["lower"], label, SPREAD),
    ]
    return map_figure(points, layers, **frame)


def _maps(view: View) -> Figure:
    layers = [layer for each in view.quantities for layer in _layers(view, each)]
    count = len(view.quantities)
    figure = map_figure(
        view.quantities[0].points,
        layers,
        coords=[axis.name for axis in view.axes],
        lonlat=view.lonlat,
        columns=len(layers) // count if count > 1 else None,
    )
    for axes in figure.axes[: len(layers)]:
        for drawn, axis in zip((axes.xaxis, axes.yaxis), view.axes, strict=True):
            if axis.dates:
                mark_axis(drawn, axis)
                axes.set_aspect("auto")
    return figure


def _layers(view: View, quantity: Quantity) -> Iterator[Layer]:
    """The median, the width of the interval and, if there is one, the chance of exceedance."""
    columns, label = quantity.columns, quantity.label
    median, width = columns["median"], columns["upper"] - columns["lower"]
    if quantity.observed is not None and np.nanmin(quantity.observed) > 0 and (median == 0).any():
        # Among non-detects a median rests on its floor, which a log scale could not show.
        raised = np.maximum(median, np.nanmin(quantity.observed) / 2)
        median = raised if raised[np.isfinite(raised)].max() > 100 * np.nanmin(raised) else median
    log = _is_lopsided(columns) and is_skewed(median)
    shared = "points", "sites", "non_detects", "remote"
    place: dict[str, Any] = {key: getattr(quantity, key) for key in shared}
    observed = None if quantity.backdrop else quantity.observed
    title = f"{quantity.name}: median" if quantity.name else "Median"
    yield Layer(title, median, label, log=log, site_values=observed, **place)
    yield Layer(f"Width of the {view.interval}", width, label, SPREAD, log=log, **place)
    if "exceedance" in columns:
        yield Layer(view.exceedance, columns["exceedance"], "probability", "Reds", (0, 1), **place)


def _is_lopsided(columns: Columns) -> bool:
    """Whether the intervals mostly reach further up than down, as after a transform."""
    above, width = columns["upper"] - columns["median"], columns["upper"] - columns["lower"]
    return bool(np.sum(above > 0.55 * width) > np.sum(np.isfinite(width)) / 2)


def _panels(view: View) -> Figure:
    """A panel for each quantity and input."""
    inputs, quantities = len(view.axes), view.quantities
    if len(quantities) == 1:
        figure, panels = new_panels(inputs, alone=(8.0, 3.8), sharey=True)
    elif inputs == 1:
        figure, panels = new_figure(len(quantities), panel=(8.0, 2.2), sharex=True)
    else:
        figure, panels = new_figure(len(quantities), inputs, panel=(2.3, 2.1), sharey="row")
    for row, quantity in enumerate(quantities):
        own = panels[row * inputs : (row + 1) * inputs]
        for index, axes in enumerate(own):
            _draw_along(axes, view, quantity, index)
            if row == len(quantities) - 1:
                axes.set_xlabel(view.axes[index].name)
            if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
                axes.set_ylabel(quantity.label)
        own[0].set_title(quantity.name)
        _fit_values(own, quantity)
    shared_legend(figure, panels)
    return figure


def _draw_along(axes: Axes, view: View, quantity: Quantity, index: int) -> None:
    positions, axis = quantity.points[:, index], view.axes[index]
    columns = [quantity.columns[name] for name in ("median", "lower", "upper")]
    band = [column if column.ndim == 1 else column[:, index] for column in columns]
    draw = draw_band if view.kind == "curves" and not axis.ticks else draw_intervals
    draw(axes, positions, band, ("median", view.interval))
    if quantity.sites is not None and quantity.observed is not None:
        shown = some_rows(len(quantity.sites))
        colour, opacity = (MUTED, 0.45) if quantity.backdrop else (INK, 1.0)
        data = np.column_stack([quantity.sites[shown, index], quantity.observed[shown]])
        size = np.clip(4000 / max(len(shown), 1), 2, 12)
        below = (
            np.zeros(len(shown), bool)
            if quantity.non_detects is None
            else quantity.non_detects[shown]
        )
        axes.scatter(
            data[~below, 0], data[~below, 1], size, colour, alpha=opacity, lw=0, label="data"
        )
        if below.any():
            mark_non_detects(axes, data[below], size)
    mark_axis(axes.xaxis, axis)


def draw_band(axes: Axes, positions: np.ndarray, columns: Band, labels: tuple[str, str]) -> None:
    order = np.argsort(positions)
    middle, lower, upper = (column[order] for column in columns)
    axes.plot(positions[order], middle, color=BLUE, label=labels[0])
    axes.fill_between(positions[order], lower, upper, color=BLUE, alpha=0.18, lw=0, label=labels[1])


def draw_intervals(
    axes: Axes, positions: np.ndarray, columns: Band, labels: tuple[str, str]
) -> None:
    """As `draw_band`, for targets that no curve joins."""
    shown = some_rows(len(positions))
    middle, lower, upper = (column[shown] for column in columns)
    size = float(np.clip(60 / len(shown) ** 0.5, 1.2, 4.5))
    axes.plot(positions[shown], middle, "o", color=BLUE, ms=size, mew=0, label=labels[0])
    axes.vlines(positions[shown], lower, upper, BLUE, lw=size / 3, alpha=0.4, label=labels[1])


def _fit_values(panels: Sequence[Axes], quantity: Quantity) -> None:
    """Use a log scale where a few wide intervals would flatten all the rest."""
    columns = quantity.columns
    values = [columns["lower"], columns["upper"], quantity.observed]
    drawn = np.concatenate([np.ravel(each) for each in values if each is not None])
    drawn = drawn[np.isfinite(drawn)]
    if _is_lopsided(columns) and is_skewed(drawn) and drawn.max() > 10 * np.median(drawn):
        panels[0].set_yscale("log")
