"""Pictures of return levels and of joint exceedance."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from tfield_jax.drawing.ground import unwrapped
from tfield_jax.drawing.levels import Levels, SiteMap, spans_decades
from tfield_jax.drawing.maps import Layer, map_figure
from tfield_jax.drawing.prediction import draw_intervals
from tfield_jax.drawing.style import (
    BLUE,
    ORANGE,
    SPREAD,
    mark_axis,
    new_figure,
    shared_legend,
)
from tfield_jax.drawing.view import Axis

_LEAST_CHANCE = 1e-4
_MOST_NAMED, _MOST_NAMED_ON_A_SURFACE = 60, 20
_MOST_LETTERS, _ID_SIZE = 16, 6
_SIDES = np.array([(1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (-1, 1), (1, -1)])
_ID_STYLE: dict[str, Any] = {
    "textcoords": "offset points",
    "ha": "center",
    "va": "center",
    "size": _ID_SIZE,
    "path_effects": [withStroke(linewidth=1.2, foreground="white")],
}


def level_maps(levels: Levels, where: SiteMap) -> Figure:
    """For each period: the level, away from the gauges its median too, and how uncertain it is."""
    layers = []
    for index in range(len(levels.periods)):
        layer, lower, upper = level_layer(levels, index), levels.lower[index], levels.upper[index]
        if where.gauged or levels.median is None:
            layers.append(layer)
        else:
            both = np.append(layer.values, levels.median[index])
            limits = (np.nanmin(both), np.nanmax(both)) if np.isfinite(both).any() else None
            layer = replace(layer, limits=limits, log=spans_decades(both))
            layers += [layer, replace(layer, title="Its median", values=levels.median[index])]
        title = f"Width of its {levels.interval}"
        if layer.log and np.nanmin(lower) > 0:  # a width would only repeat the rivers' sizes
            layers.append(Layer(title, upper / lower, "upper end over lower", SPREAD))
        else:
            layers.append(Layer(title, upper - lower, levels.label, SPREAD))
    columns = len(layers) // len(levels.periods)
    figure = map_figure(
        where.points,
        layers,
        coords=where.coords,
        lonlat=where.lonlat,
        sites=None if where.gauged else where.gauges,
        columns=columns,
    )
    for axes in figure.axes[: len(layers) : columns]:
        name_sites(axes, where)
    return figure


def level_layer(levels: Levels, index: int) -> Layer:
    values = levels.level[index]
    title = f"{levels.periods[index]:g}-year level"
    return Layer(title, values, levels.label, log=spans_decades(values))


def name_sites(axes: Axes, where: SiteMap) -> None:
    """Write each site's id on a side of it where there is room. In a crowd, some go without."""
    names, sites = (
        (where.point_names, where.points) if where.point_names else (where.names, where.gauges)
    )
    if len(names) > (
        _MOST_NAMED if where.gauged or where.point_names else _MOST_NAMED_ON_A_SURFACE
    ):
        return
    sites = unwrapped(sites, where.points) if where.lonlat else sites
    axes.apply_aspect()
    spots = axes.transData.transform(sites) * 72 / axes.figure.dpi
    frame = axes.bbox.get_points() * 72 / axes.figure.dpi
    taken = np.hstack([spots - 2, spots + 2])
    for name, site, spot in zip(names, sites, spots, strict=True):
        size = np.array([0.62 * len(name[:_MOST_LETTERS]), 1]) * _ID_SIZE
        for side in _SIDES:
            shift = side * (size / 2 + 3.2)
            low, high = spot + shift - size / 2, spot + shift + size / 2
            inside = np.all(low > frame[0]) and np.all(high < frame[1])
            if inside and not np.all((low < taken[:, 2:]) & (high > taken[:, :2]), axis=1).any():
                taken = np.vstack([taken, [*low, *high]])
                text = axes.annotate(name[:_MOST_LETTERS], site, shift, **_ID_STYLE)
                text.set_in_layout(False)
                break


def levels_by_site(levels: Levels, positions: np.ndarray, axis: Axis, gauged: bool) -> Figure:
    """A panel for each period, for sites that make no map."""
    figure, panels = new_figure(len(levels.periods), panel=(8.0, 2.8), sharex=True)
    for index, axes in enumerate(panels):
        band = [part[index] for part in (levels.level, levels.lower, levels.upper)]
        draw_intervals(axes, positions, band, ("return level", levels.interval))
        if not gauged and levels.median is not None:
            axes.plot(positions, levels.median[index], "_", color=ORANGE, label="median level")
        axes.set(title=f"{levels.periods[index]:g}-year level", ylabel=levels.label)
        if spans_decades(np.ravel(band)):
            axes.set_yscale("log")
    panels[-1].set_xlabel(axis.name)
    mark_axis(panels[-1].xaxis, axis)
    shared_legend(figure, panels)
    return figure


def counts_figure(counts: Any) -> Figure:
    """`ExceedanceCounts`: the law of the number of sites, and its tail, beside independence."""
    figure, (bars, tail) = new_figure(1, 2, panel=(4.6, 3.3))
    numbers = np.arange(len(counts.probability))
    independent_tail = np.cumsum(counts.independent[::-1])[::-1]
    most = max(np.sum(counts.at_least > 0.01), np.sum(independent_tail > 0.001), 2)
    bars.bar(numbers[:most], counts.probability[:most], 0.85, color=BLUE, label="this model")
    bars.plot(
        numbers[:most],
        counts.independent[:most],
        ".-",
        color=ORANGE,
        lw=1,
        label="independent sites",
    )
    bars.set(title="Exactly this many", xlabel="sites", ylabel="chance in a year")
    bars.legend()

    lowest = _LEAST_CHANCE * min(10 * counts.at_least[1], 1) or _LEAST_CHANCE
    shown = slice(1, max(np.sum(counts.at_least > lowest) + 1, 2))
    chances, reach = counts.at_least[shown], 2 * counts.at_least_error[shown]
    tail.plot(numbers[shown], chances, ".-", color=BLUE, ms=3)
    tail.fill_between(
        numbers[shown], chances - reach, chances + reach, color=BLUE, alpha=0.18, lw=0
    )
    tail.plot(numbers[shown], independent_tail[shown], ".-", color=ORANGE, lw=1, ms=3)
    tail.set(title="At least this many", xlabel="sites", ylim=(lowest, 1.2), yscale="log")
    for axes in (bars, tail):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
