"""Pictures of return levels and of joint exceedance."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tfield_jax.core.description import percent
from tfield_jax.models.wishart.exceedance import ExceedanceCounts
from tfield_jax.models.wishart.levels import return_levels
from tfield_jax.models.wishart.posterior import WishartPosterior
from tfield_jax.report.maps import Layer, map_figure
from tfield_jax.report.style import BLUE, INK, ORANGE, SPREAD, new_figure

_MOST_CURVES = 12
_LEAST_CHANCE = 1e-4


def level_maps(
    points: np.ndarray,
    columns: Mapping[str, np.ndarray],
    periods: Sequence[float],
    label: str,
    level: float,
    **frame: Any,
) -> Figure:
    """For each period, the level and the width of its interval."""
    layers = []
    for period in periods:
        width = columns[f"upper_{period:g}"] - columns[f"lower_{period:g}"]
        layers.append(Layer(f"{period:g}-year level", columns[f"level_{period:g}"], label))
        layers.append(Layer(f"Width of its {percent(level)} interval", width, label, SPREAD))
    return map_figure(points, layers, columns=2, **frame)


def curves_figure(
    posterior: WishartPosterior,
    sites: Sequence[str],
    label: str,
    *,
    level: float = 0.95,
    response: str | None = None,
    **when: Any,
) -> Figure:
    """Return level against period, over the record. By default, at records from long to short."""
    network = posterior.network
    values = network.values[..., network.find_response(response)]
    by_length = np.argsort(np.isnan(values).sum(axis=0), kind="stable")
    typical = by_length[np.unique(np.linspace(0, len(by_length) - 1, 3).astype(int))]
    chosen = network.find_sites(list(sites))[:_MOST_CURVES] if sites else typical
    periods = np.geomspace(1.02, max(500, 3 * len(values)), 60)
    found = return_levels(posterior, periods, sites=chosen, level=level, response=response, **when)

    across = min(len(chosen), 3)
    size = (6.0, 4.0) if len(chosen) == 1 else (3.3, 2.9)
    figure, panels = new_figure(math.ceil(len(chosen) / across), across, panel=size)
    for index, (site, axes) in enumerate(zip(chosen, panels, strict=False)):
        record = np.sort(values[~np.isnan(values[:, site]), site])
        record = record if posterior.model.minima else record[::-1]
        gringorten = (len(record) + 0.12) / (np.arange(len(record)) + 0.56)
        band = found.lower[:, index], found.upper[:, index]
        axes.plot(periods, found.level[:, index], color=BLUE, label="return level")
        axes.fill_between(
            periods, *band, color=BLUE, alpha=0.18, lw=0, label=f"{percent(level)} interval"
        )
        axes.scatter(gringorten, record, 10, INK, lw=0, label="record", zorder=3)
        axes.set(
            xscale="log", xlabel="return period (years)", ylabel="" if index % across else label
        )
        axes.set_title(f"{network.site_names[site]}: {len(record)} years")
    for axes in panels[len(chosen) :]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def counts_figure(counts: ExceedanceCounts) -> Figure:
    """The law of the number of sites, and its tail, each beside independence."""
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
