"""Maps of values on grids, on grids with holes, and at scattered points."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tfield_jax.drawing.ground import as_raster, extent_of, true_aspect, unwrapped
from tfield_jax.drawing.style import INK, VALUES, new_figure
from tfield_jax.drawing.view import MOST_MARKED_SITES

_VEIL = 0.8  # the opacity of the white over remote cells


@final
@dataclass(frozen=True)
class Layer:
    """One panel. `site_values` colour the sites on the panel's own scale.

    `points`, `sites` and `remote` are for a panel that does not share those of its figure.
    `non_detects` is True at the sites whose value is only a detection limit.
    """

    title: str
    values: np.ndarray
    label: str = ""
    colours: str = VALUES
    limits: tuple[float, float] | None = None
    log: bool = False
    site_values: np.ndarray | None = None
    points: np.ndarray | None = None
    sites: np.ndarray | None = None
    remote: np.ndarray | None = None
    non_detects: np.ndarray | None = None


def map_figure(
    points: np.ndarray,
    layers: Sequence[Layer],
    *,
    coords: Sequence[str],
    lonlat: bool = False,
    sites: np.ndarray | None = None,
    columns: int | None = None,
    remote: np.ndarray | None = None,
) -> Figure:
    """A panel for each layer of values at `points`, which has two columns."""
    shown = unwrapped(points, points) if lonlat else points
    width, height = extent_of(shown)
    shape = float(
        np.clip(height / width * (true_aspect(shown, lonlat) or width / height), 0.3, 1.4)
    )
    if columns is None:
        wide = shape < 0.55 and len(layers) == 2
        columns = 1 if wide else 2 if len(layers) == 4 else min(len(layers), 3)
    inches = {1: 4.6 / max(shape, 0.55), 2: 4.2 / max(shape, 1)}.get(columns, 3.1 / max(shape, 1))
    figure, panels = new_figure(
        math.ceil(len(layers) / columns), columns, panel=(inches + 1.3, inches * shape + 0.7)
    )
    figure.set_layout_engine("compressed")  # keeps each colour bar as tall as its map
    for index, (axes, layer) in enumerate(zip(panels, layers, strict=False)):
        draw_map(axes, points, layer, coords=coords, lonlat=lonlat, sites=sites, remote=remote)
        if index % columns:
            axes.set_ylabel("")
            axes.tick_params(labelleft=False)
        if index + columns < len(layers):
            axes.set_xlabel("")
    for axes in panels[len(layers) :]:
        axes.remove()
    return figure


def draw_map(
    axes: Axes,
    points: np.ndarray,
    layer: Layer,
    *,
    coords: Sequence[str],
    lonlat: bool = False,
    sites: np.ndarray | None = None,
    remote: np.ndarray | None = None,
    colour_bar: bool = True,
) -> None:
    """Draw one layer with its colour bar, as an image if the points lie on a lattice.

    `remote`, from `remoteness`, fades cells and keeps them from stretching the colour scale.
    """
    points = points if layer.points is None else layer.points
    sites = sites if layer.sites is None else layer.sites
    remote = remote if layer.remote is None else layer.remote
    located = np.isfinite(points).all(axis=1)
    points, values = points[located], np.asarray(layer.values, dtype=float)[located]
    remote = np.zeros(len(points)) if remote is None else remote[located]
    if lonlat:
        sites = None if sites is None else unwrapped(sites, points)
        points = unwrapped(points, points)
    scale = _colour_scale(layer, values[remote <= remote.min(initial=1)])
    paint: dict[str, Any] = {"cmap": layer.colours, "norm": scale}
    if raster := as_raster(points, np.column_stack([values, remote])):
        (image, veil), extent = raster
        # Few cells are shown as the blocks they are; many would only look jagged that way.
        smoothing = "bilinear" if max(image.shape) >= 100 else "nearest"
        place: dict[str, Any] = {"extent": extent, "origin": "lower", "interpolation": smoothing}
        axes.imshow(image, **place, **paint)
        if remote.any():
            white = np.ones((*veil.shape, 3))
            axes.imshow(np.dstack([white, _VEIL * np.nan_to_num(veil)]), **place)
    else:
        size = float(np.clip(20_000 / max(len(points), 1), 1, 36))
        axes.scatter(
            points[:, 0], points[:, 1], c=values, s=size, linewidths=0, rasterized=True, **paint
        )
    if sites is not None and 0 < len(sites) <= MOST_MARKED_SITES:
        _mark_sites(axes, sites, layer, paint)
    axes.set(title=layer.title, xlabel=coords[0], ylabel=coords[1])
    axes.set_aspect(true_aspect(points, lonlat) or "auto")
    width, height = extent_of(points)
    axes.xaxis.set_major_locator(MaxNLocator(2 if height > 1.8 * width else 4, steps=[1, 2, 5, 10]))
    axes.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    if colour_bar:
        bar = axes.figure.colorbar(ScalarMappable(**paint), ax=axes, label=layer.label, pad=0.02)
        bar.outline.set_visible(False)


def _mark_sites(axes: Axes, sites: np.ndarray, layer: Layer, paint: dict[str, Any]) -> None:
    axes.autoscale_view()
    axes.set_autoscale_on(False)  # a far site must not shrink the map
    size, values = float(np.clip(2500 / len(sites), 3, 22)), layer.site_values
    if (below := layer.non_detects) is not None and below.any():
        mark_non_detects(axes, sites[below], size)
        sites, values = sites[~below], None if values is None else values[~below]
    east, north = sites.T
    if values is None:
        axes.scatter(east, north, s=size / 2.5, c=INK, edgecolors="white", linewidths=size / 60)
    else:
        edge = max(size / 35, 0.25)
        axes.scatter(east, north, s=size, c=values, edgecolors="white", linewidths=edge, **paint)


def mark_non_detects(axes: Axes, points: np.ndarray, size: float) -> None:
    """Hollow, since a colour would show the detection limit as if it had been measured."""
    style: dict[str, Any] = {"marker": "v", "facecolors": "white", "edgecolors": INK}
    axes.scatter(
        points[:, 0], points[:, 1], s=1.4 * size, linewidths=0.6, label="non-detect", **style
    )


def _colour_scale(layer: Layer, values: np.ndarray) -> Normalize:
    values = values[np.isfinite(values)]
    low, high = layer.limits or ((values.min(), values.max()) if values.size else (0, 1))
    return LogNorm(low, high) if layer.log and 0 < low < high else Normalize(low, high)
