"""Pictures of predictions and their uncertainty, in any number of dimensions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tfield_jax.core.schema import Schema
from tfield_jax.drawing.maps import Layer, map_figure
from tfield_jax.drawing.style import BLUE, INK, MUTED, SPREAD, is_skewed, new_figure

Columns = Mapping[str, Any]


def prediction_maps(
    schema: Schema,
    sites: np.ndarray,
    observed: np.ndarray | None,
    interval: str,
    points: np.ndarray,
    columns: Columns,
    exceedance: str,
    remote: np.ndarray | None,
) -> Figure:
    """The median, the width of the interval and, if there is one, the chance of exceedance."""
    median, width = columns["median"], columns["upper"] - columns["lower"]
    lopsided = np.nanmedian(columns["upper"] - median - 0.55 * width) > 0  # so it was transformed
    log = bool(lopsided) and is_skewed(median)
    layers = [
        Layer("Median", median, schema.label, log=log, site_values=observed),
        Layer(f"Width of the {interval}", width, schema.label, SPREAD, log=log),
    ]
    if "exceedance" in columns:
        layers.append(Layer(exceedance, columns["exceedance"], "probability", "Reds", (0, 1)))
    coords, lonlat = schema.coordinates, schema.lonlat
    layers = [replace(layer, remote=remote) for layer in layers]
    return map_figure(points, layers, coords=coords, lonlat=lonlat, sites=sites)


def truth_figure(
    schema: Schema, points: np.ndarray, truth: np.ndarray, columns: Columns, samples: int
) -> Figure:
    """A map beside the truth that it should match, on one colour scale."""
    limits, label = (truth.min(), truth.max()), schema.label
    layers = [
        Layer("The truth", truth, label, limits=limits),
        Layer(f"Mapped from {samples:,} samples", columns["median"], label, limits=limits),
        Layer("Width of the 95% interval", columns["upper"] - columns["lower"], label, SPREAD),
    ]
    return map_figure(points, layers, coords=schema.coordinates, lonlat=schema.lonlat)


def profile_figure(
    schema: Schema,
    sites: np.ndarray,
    observed: np.ndarray | None,
    interval: str,
    profiles: Sequence[tuple[np.ndarray, Columns]],
) -> Figure:
    """For each input, the predictions along it, over the data."""
    count = len(profiles)
    across = 2 if count == 4 else min(count, 3)
    size = (8.0, 3.8) if count == 1 else (3.3, 2.6)
    figure, panels = new_figure(math.ceil(count / across), across, panel=size, sharey=True)
    for index, (positions, columns) in enumerate(profiles):
        axes = panels[index]
        _draw_band(axes, positions, columns, interval)
        if observed is not None:
            # With several inputs the data lie off the line shown, so they are only a backdrop.
            colour, opacity = (INK, 1.0) if count == 1 else (MUTED, 0.45)
            axes.scatter(sites[:, index], observed, 12, colour, alpha=opacity, lw=0, label="data")
        axes.set(xlabel=schema.coordinates[index], ylabel="" if index % across else schema.label)
    for axes in panels[count:]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3)
    return figure


def _draw_band(axes: Axes, positions: np.ndarray, columns: Columns, interval: str) -> None:
    order = np.argsort(positions)
    median, lower, upper = (columns[name][order] for name in ("median", "lower", "upper"))
    axes.plot(positions[order], median, color=BLUE, label="median")
    axes.fill_between(positions[order], lower, upper, color=BLUE, alpha=0.18, lw=0, label=interval)
