"""Frequency curves: each gauge's return levels against the period, over its record."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from tfield_jax.drawing.extremes import level_layer, name_sites
from tfield_jax.drawing.ground import extent_of
from tfield_jax.drawing.levels import Levels, Record, SiteMap, gumbel_variate, period_of
from tfield_jax.drawing.maps import draw_map
from tfield_jax.drawing.prediction import draw_band
from tfield_jax.drawing.style import BLUE, INK, ORANGE, StyledFigure, shared_legend

_PERIODS = (1.1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 10_000)
_FEW_PERIODS = (2, 10, 100, 1000, 10_000)
_LOG_RATIO = 8  # if the values in a typical panel differ by more, all have a log scale


def frequency_figure(
    levels: Levels,
    names: Sequence[str],
    records: Sequence[Record | None],
    maps: tuple[Levels, SiteMap] | None = None,
) -> Figure:
    """A panel for each site, under any `maps` of the levels at the gauges."""
    count = len(names)
    across = 2 if count == 4 else min(count, 3 if count <= 9 else 4 if count <= 20 else 6)
    width, height = (6.8, 4.4) if count == 1 else (3.4, 2.8) if across <= 3 else (2.2, 1.75)
    rows, top = math.ceil(count / across), _map_height(across * width, *maps) if maps else 0
    figure = StyledFigure(figsize=(across * width, top + rows * height + 0.3), layout="constrained")
    below: Any = figure
    if maps:
        above, below = figure.subfigures(2, squeeze=False, height_ratios=[top, rows * height]).flat
        _draw_maps(above, *maps)
    grid = below.add_gridspec(rows, across)
    panels = [below.add_subplot(grid[divmod(index, across)]) for index in range(count)]
    spans = np.array([_span(levels.at(index), record) for index, record in enumerate(records)])
    log = bool(np.all(spans > 0) and np.median(spans[:, 1] / spans[:, 0]) > _LOG_RATIO)
    for index, (axes, name, record) in enumerate(zip(panels, names, records, strict=True)):
        _draw_site(axes, levels.at(index), name, record, log=log, roomy=across <= 3)
        if index % across == 0:
            axes.set_ylabel(levels.label)
        if index + across >= count:
            axes.set_xlabel("return period (years)")
    shared_legend(below, panels, most_across=4 if across < 3 else 8)
    return figure


def _map_height(width: float, levels: Levels, where: SiteMap) -> float:
    east, north = extent_of(where.points)
    return float(np.clip(0.8 * width / len(levels.periods) * north / east + 0.7, 3, 6))


def _draw_maps(part: SubFigure, levels: Levels, where: SiteMap) -> None:
    for index, axes in enumerate(part.subplots(1, len(levels.periods), squeeze=False).flat):
        layer = replace(level_layer(levels, index), limits=(levels.level.min(), levels.level.max()))
        order = np.argsort(layer.values)  # a main river is not hidden by the brook beside it
        layer = replace(layer, values=layer.values[order])
        draw_map(axes, where.points[order], layer, coords=where.coords, lonlat=where.lonlat)
        name_sites(axes, where)


def _span(levels: Levels, record: Record | None) -> tuple[float, float]:
    """The least and the greatest value in a panel. Zeros aside: they can be drawn at its foot."""
    drawn = np.concatenate([levels.lower, levels.upper, [] if record is None else record.values])
    drawn = drawn[np.isfinite(drawn) & (drawn != 0)]
    return (drawn.min(), drawn.max()) if drawn.size else (1, 1)


def _draw_site(
    axes: Axes, levels: Levels, name: str, record: Record | None, *, log: bool, roomy: bool
) -> None:
    band = levels.level, levels.lower, levels.upper
    draw_band(axes, levels.periods, band, ("return level", levels.interval))
    if levels.median is not None and (roomy or record is None):
        order = np.argsort(levels.periods)
        median = levels.periods[order], levels.median[order]
        axes.plot(*median, "--", color=BLUE, lw=1, label="median level")
    least, greatest = _span(levels, record)
    axes.set_xscale("function", functions=(gumbel_variate, period_of))
    axes.set_yscale("log" if log else "linear")
    shown = [levels.periods]
    if record is not None:
        shown.append(_draw_record(axes, record, least / 1.3 if log else -np.inf, roomy))
        length = record.summary if roomy else f"{len(record.values)} years"
        name = f"{name}: {length}" if name else length
    ends = gumbel_variate(np.array([min(map(min, shown)), max(map(max, shown))]))
    low, high = period_of(ends + np.array([-0.15, 0.15]))
    ticks = [period for period in (_PERIODS if roomy else _FEW_PERIODS) if low <= period <= high]
    axes.set_xticks(ticks, [f"{period:,g}" for period in ticks])
    axes.set_xlim(low, high)
    axes.set_title(name, size=10.5 if roomy else 9)
    axes.grid(lw=0.6)
    axes.yaxis.set_minor_locator(NullLocator())
    if log:
        steps = (1, 2, 5) if greatest < (1000 if roomy else 150) * least else (1,)
        axes.yaxis.set(
            major_locator=LogLocator(subs=steps, numticks=12), major_formatter="{x:,.10g}"
        )
    else:
        axes.yaxis.set_major_locator(MaxNLocator(6 if roomy else 4, steps=[1, 2, 5, 10]))


def _draw_record(axes: Axes, record: Record, floor: float, roomy: bool) -> np.ndarray:
    """Values as dots and limits as arrowheads, at no lower than `floor`. Gives their periods."""
    periods, values, size = record.periods(), np.maximum(record.values, floor), 14 if roomy else 7
    placed = ~np.isnan(periods)
    for index, threshold in enumerate(np.unique(values[~placed])):
        label = "perception threshold" if index == 0 else None
        axes.axhline(threshold, color=ORANGE, lw=1, ls=":", label=label)
    limit: dict[str, Any] = {"facecolors": "white", "edgecolors": ORANGE, "lw": 1, "zorder": 4}
    below = record.below | (record.values < floor)
    for chosen, marker, side in ((below, "v", "less than"), (record.above, "^", "greater than")):
        if (chosen := chosen & placed).any():
            marked = periods[chosen], values[chosen], 2 * size
            axes.scatter(*marked, marker=marker, label=side, **limit)
    exact = np.flatnonzero(placed & ~below & ~record.above)
    exact = exact[np.argsort(-periods[exact])]
    axes.scatter(periods[exact], values[exact], size, INK, lw=0, label="record", zorder=3)
    return periods[placed]
