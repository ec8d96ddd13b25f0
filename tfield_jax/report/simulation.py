"""Simulated fields in a summary and in pictures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfield_jax.core.description import TextTable, percent
from tfield_jax.core.errors import warn
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPS, _CURVES = 4, 20


def simulation_summary(
    fields: np.ndarray, label: str, level: float, above: float | None
) -> tuple[Section, dict[str, Any]]:
    """How the mean over the targets, and the share of them `above` a value, vary between draws."""
    draws, targets = fields.shape
    located = ~np.isnan(fields[0])
    quantities = {"mean": (f"Mean {label}", fields.mean(axis=1, where=located))}
    if above is not None:
        shares = (fields > above).mean(axis=1, where=located)
        quantities["share_above"] = f"Share of targets above {above:g}", shares
    needed = int(np.ceil(round(2 / (1 - level), 6)))
    ends = ("lower", "upper") if draws >= needed else ()
    if above is not None and not ends:
        warn(
            f"A {percent(level)} interval needs at least {needed} draws. Raise --draws to get one."
        )
    values: dict[str, Any] = {"draws": draws, "targets": targets, "level": level}
    rows = []
    for key, (name, each) in quantities.items():
        quantiles = np.quantile(each, [0.5, (1 - level) / 2, (1 + level) / 2]).tolist()
        values[key] = dict(zip(("median", *ends), quantiles, strict=False))
        rows.append([name, *values[key].values()])
    header = ["Over the draws", "Median", *(f"{end.title()} ({percent(level)})" for end in ends)]
    line = f"{draws:,} joint draw{'s' * (draws != 1)} of {label} at {targets:,} targets."
    return Section("Simulation", [line], [TextTable(header, rows)]), values


def draws_section(
    points: np.ndarray,
    fields: np.ndarray,
    *,
    coords: Sequence[str],
    lonlat: bool,
    sites: np.ndarray,
    label: str,
) -> Section:
    """The first few draws, as maps or as curves. Other dimensions get no picture."""

    def maps() -> "Figure":
        from tfield_jax.report.maps import Layer, map_figure

        low, middle, high = np.nanquantile(fields[:_MAPS], [0.002, 0.5, 0.998])
        skewed = bool(low > 0 and middle - low < (high - low) / 4)
        layers = [
            Layer(f"Draw {number}", field, label, limits=(low, high), log=skewed)
            for number, field in enumerate(fields[:_MAPS], start=1)
        ]
        return map_figure(points, layers, coords=coords, lonlat=lonlat, sites=sites)

    def curves() -> "Figure":
        from tfield_jax.report.style import BLUE, new_figure

        figure, [axes] = new_figure(panel=(8.0, 3.8))
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], fields[:_CURVES, order].T, color=BLUE, alpha=0.4, linewidth=0.8)
        axes.set(xlabel=coords[0], ylabel=label)
        return figure

    draw = {1: curves, 2: maps}.get(len(coords))
    caption = "Each draw is a field that the data allow. They differ where the data say little."
    return Section("Draws", pictures=[Picture(caption, draw)] if draw else [])
