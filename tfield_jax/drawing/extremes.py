"""Pictures of return levels and of joint exceedance."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tfield_jax.drawing.maps import Layer, map_figure
from tfield_jax.drawing.prediction import Band, draw_band, draw_intervals
from tfield_jax.drawing.style import (
    BLUE,
    INK,
    ORANGE,
    SPREAD,
    mark_axis,
    new_figure,
    new_panels,
    shared_legend,
)
from tfield_jax.drawing.view import Axis

_LEAST_CHANCE = 1e-4


def level_maps(
    points: np.ndarray,
    periods: Iterable[float],
    band: Band,
    label: str,
    interval: str,
    **frame: Any,
) -> Figure:
    """For each period, the level and the width of its interval. `band` is (periods, points)."""
    layers = []
    for period, level, lower, upper in zip(periods, *band, strict=True):
        layers.append(Layer(f"{period:g}-year level", level, label))
        layers.append(Layer(f"Width of its {interval}", upper - lower, label, SPREAD))
    return map_figure(points, layers, columns=2, **frame)


def level_curves(
    periods: np.ndarray,
    band: Band,
    label: str,
    interval: str,
    names: Sequence[str],
    records: Sequence[np.ndarray] = (),
) -> Figure:
    """Each site's level against the period, over its record, which has the rarest value first."""
    figure, panels = new_panels(len(names), alone=(6.0, 4.0), panel=(3.3, 2.9))
    for index, (name, axes) in enumerate(zip(names, panels, strict=True)):
        draw_band(axes, periods, [part[:, index] for part in band], ("return level", interval))
        if len(records):
            years = len(records[index])
            gringorten = (years + 0.12) / (np.arange(years) + 0.56)
            axes.scatter(gringorten, records[index], 10, INK, lw=0, label="record", zorder=3)
            name = f"{name}: {years} years"
        axes.set(title=name, xscale="log", xlabel="return period (years)")
        if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            axes.set_ylabel(label)
    shared_legend(figure, panels)
    return figure


def levels_by_site(
    positions: np.ndarray, periods: np.ndarray, band: Band, label: str, interval: str, axis: Axis
) -> Figure:
    """A panel for each period, for sites that make no map."""
    figure, panels = new_figure(len(periods), panel=(8.0, 2.8), sharex=True)
    for axes, period, *own in zip(panels, periods, *band, strict=True):
        draw_intervals(axes, positions, own, ("return level", interval))
        axes.set(title=f"{period:g}-year level", ylabel=label)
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
