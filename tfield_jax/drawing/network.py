"""What new sites would do for a network."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from tfield_jax.drawing.ground import unwrapped
from tfield_jax.drawing.maps import Layer, map_figure
from tfield_jax.drawing.style import (
    BLUE,
    INK,
    MUTED,
    ORANGE,
    SPREAD,
    mark_axis,
    new_figure,
    shared_legend,
    some_rows,
)
from tfield_jax.drawing.view import Axis

_MOST_NUMBERED = 30
_LABEL = "relative standard deviation"


def network_figure(design: Any, axes: Sequence[Axis]) -> Figure:
    """`SuggestedSites` on maps or curves, or else the share that more and more of them remove."""
    if len(axes) == 2:
        return _maps(design, axes)
    return _curves(design, axes[0]) if len(axes) == 1 else _shares(design.shares)


def _maps(design: Any, axes: Sequence[Axis]) -> Figure:
    before, after, lonlat = np.sqrt(design.before), np.sqrt(design.after), design.schema.lonlat
    limits = np.nanmin(after), np.nanquantile(before, 0.99)
    layers = [
        Layer(title, values, _LABEL, SPREAD, limits)
        for title, values in (("Now", before), ("With the new sites", after))
    ]
    names = [axis.name for axis in axes]
    figure = map_figure(design.targets, layers, coords=names, lonlat=lonlat, sites=design.sites)
    places = unwrapped(design.places, design.targets) if lonlat else design.places
    for panel in figure.axes[:2]:
        for limit, drawn, axis, along in zip(
            ("xlim", "ylim"), (panel.xaxis, panel.yaxis), axes, places.T, strict=True
        ):
            low, high = drawn.get_view_interval()  # a candidate may lie outside the targets
            margin = (high - low) / 25
            panel.set(**{limit: (min(low, along.min() - margin), max(high, along.max() + margin))})
            if axis.dates:
                mark_axis(drawn, axis)
    _mark_new(figure.axes[1], places)
    return figure


def _mark_new(panel: Axes, places: np.ndarray) -> None:
    numbered = len(places) <= _MOST_NUMBERED
    east, north = places.T
    panel.scatter(east, north, 130 if numbered else 25, BLUE, edgecolors="white", zorder=4)
    for rank, place in enumerate(places if numbered else [], start=1):
        style: dict[str, Any] = {"ha": "center", "va": "center_baseline", "size": 7, "zorder": 5}
        panel.text(place[0], place[1], str(rank), color="white", weight="bold", **style)


def _curves(design: Any, axis: Axis) -> Figure:
    figure, [panel] = new_figure(panel=(8.0, 3.6))
    order = np.argsort(design.targets[:, 0])
    along, marker = design.targets[order, 0], "o" if len(order) < 15 else ""
    panel.plot(along, np.sqrt(design.before[order]), color=MUTED, marker=marker, label="now")
    panel.plot(along, np.sqrt(design.after[order]), marker=marker, label="with the new sites")
    present = design.sites[some_rows(len(design.sites)), 0]
    for sites, sign, colour, label in (
        (present, "|", INK, "present sites"),
        (design.places[:, 0], "^", ORANGE, "new sites"),
    ):
        panel.plot(sites, 0 * sites, sign, color=colour, ms=8, clip_on=False, label=label)
    panel.set(xlabel=axis.name, ylabel=_LABEL, ylim=(0, None))
    mark_axis(panel.xaxis, axis)
    shared_legend(figure, [panel])
    return figure


def _shares(shares: np.ndarray) -> Figure:
    figure, [panel] = new_figure(panel=(6.0, 3.6))
    panel.plot(np.cumsum([0, *shares]), "o-", ms=4)
    panel.set(xlabel="new sites", ylabel="share of the variance removed", ylim=(0, None))
    panel.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    panel.yaxis.set_major_formatter(PercentFormatter(1))
    return figure
