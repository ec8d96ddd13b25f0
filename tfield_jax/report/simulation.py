"""Simulated fields in a summary and in pictures."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

import numpy as np

from tfield_jax.core.description import TextTable, percent
from tfield_jax.core.errors import warn
from tfield_jax.core.schema import Schema
from tfield_jax.core.times import DURATION
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPS, _CURVES = 4, 20


@final
class Tally:
    """Each draw's mean over the targets, and the share of them `above` a value, part by part."""

    def __init__(self, above: float | None) -> None:
        self.above, self.targets, self.sums = above, 0, np.zeros((3, 1, 1))

    def add(self, fields: np.ndarray) -> None:
        """Count in some targets' draws, of shape (draws, targets, quantities)."""
        located, high = ~np.isnan(fields), fields > (self.above or 0)
        self.sums = self.sums + np.stack(
            [located.sum(1), fields.sum(1, where=located), high.sum(1)]
        )
        self.targets += fields.shape[1]

    def summary(
        self, quantities: Mapping[str, Schema], level: float
    ) -> tuple[list[Section], dict[str, Any]]:
        """How they vary between draws. `quantities` go by the suffix of their keys."""
        means, shares = self.sums[1:] / np.where(self.sums[0], self.sums[0], np.nan)
        draws, needed = len(means), int(np.ceil(round(2 / (1 - level), 6)))
        ends = ("lower", "upper") if draws >= needed else ()
        if self.above is not None and not ends:
            warn(f"A {percent(level)} interval needs at least {needed} draws. Raise --draws.")
        values: dict[str, Any] = {"draws": draws, "targets": self.targets, "level": level}
        rows = []
        for (suffix, schema), mean, share in zip(
            quantities.items(), means.T, shares.T, strict=True
        ):
            found = {"mean": (f"Mean {schema.label}", mean)}
            if self.above is not None:
                found["share_above"] = f"Share of {schema.value} above {self.above:g}", share
            for key, (name, each) in found.items():
                quantiles = np.quantile(each, [0.5, (1 - level) / 2, (1 + level) / 2]).tolist()
                values[key + suffix] = dict(zip(("median", *ends), quantiles, strict=False))
                rows.append([name, *values[key + suffix].values()])
        header = [
            "Over the realisations",
            "Median",
            *(f"{e.title()} ({percent(level)})" for e in ends),
        ]
        label = ", ".join(schema.label for schema in quantities.values())
        line = (
            f"Simulated {draws:,} realisation{'s' * (draws != 1)} of {label} at {self.targets:,} "
            "targets."
        )
        return [Section("Simulation", [line], [TextTable(header, rows)])], values


def draws_section(
    points: np.ndarray, fields: np.ndarray, schema: Schema, sites: np.ndarray
) -> Section:
    """The first few draws, as maps or as curves. Other dimensions get no picture."""
    coords, label = schema.coordinates, schema.label
    if len(coords) > 2 and (points[:, 2:] == points[:1, 2:]).all():  # a map at one time or depth
        coords, points, sites = coords[:2], points[:, :2], sites[:, :2]

    def maps() -> "Figure":
        from tfield_jax.drawing.maps import Layer, map_figure

        low, middle, high = np.nanquantile(fields[:_MAPS], [0.002, 0.5, 0.998])
        skewed = bool(low > 0 and middle - low < (high - low) / 4)
        layers = [
            Layer(f"Realisation {number}", field, label, limits=(low, high), log=skewed)
            for number, field in enumerate(fields[:_MAPS], start=1)
        ]
        marked = None if np.array_equal(points, sites) else sites  # marks would hide the draws
        return map_figure(points, layers, coords=coords, lonlat=schema.lonlat, sites=marked)

    def curves() -> "Figure":
        from tfield_jax.drawing.style import BLUE, new_figure

        figure, [axes] = new_figure(panel=(8.0, 3.8))
        order = np.argsort(points[:, 0])
        axes.plot(points[order, 0], fields[:_CURVES, order].T, color=BLUE, alpha=0.4, linewidth=0.8)
        axes.set(xlabel=coords[0], ylabel=label)
        if schema.times.get(coords[0], DURATION) != DURATION:
            axes.xaxis_date()
        return figure

    draw = {1: curves, 2: maps}.get(len(coords))
    caption = (
        "Each realisation is one possible field that agrees with the data. The realisations "
        "differ most where the data say least."
    )
    return Section("Realisations", pictures=[Picture(caption, draw)] if draw else [])
