"""Figures that check a model of replicated years: ellipsoids, records, pairs and surfaces."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from matplotlib.tri import Triangulation
from scipy import special

from tfield_jax.analysis.replicates.fitted_years import ELLIPSOID_LEVELS, FittedYears
from tfield_jax.analysis.replicates.records import PairExceedance, standardised
from tfield_jax.core.description import percent
from tfield_jax.drawing.style import (
    BLUE,
    FAINT,
    GOLD,
    GREEN,
    INK,
    MUTED,
    ORANGE,
    PURPLE,
    VALUES,
    new_figure,
)
from tfield_jax.numerics.arrays import Array


def ellipsoid_figure(checks: FittedYears) -> Figure:
    """A histogram of the runs' coverage at each level, then coverage by the number removed."""
    removals, by_count, level = checks.removals, checks.coverage_by_count, checks.level
    figure, (*panels, last) = new_figure(1, len(ELLIPSOID_LEVELS) + 1, panel=(2.9, 3.0))
    step = 1 / np.isfinite(removals.boundary).sum(axis=1).max()
    for axes, nominal in zip(panels, ELLIPSOID_LEVELS, strict=True):
        coverage = removals.coverage(nominal)
        width = step * np.ceil((np.ptp(coverage) / step + 1) / 20)  # a whole number of years
        edges = np.arange(coverage.min() - step / 2, coverage.max() + width, width)
        axes.hist(coverage, edges.tolist(), color=BLUE, rwidth=0.9)
        axes.axvline(nominal, color=ORANGE)
        axes.set(title=f"{percent(nominal)} ellipsoids", xlabel="years covered", ylabel="runs")
        axes.xaxis.set(major_locator=MaxNLocator(4), major_formatter=PercentFormatter(1))
    last.plot(list(by_count), list(by_count.values()), "o-", color=BLUE, ms=3)
    last.axhline(level, color=ORANGE)
    last.set(title=f"{percent(level)}, by size", xlabel="sites removed", ylabel="years covered")
    last.set_ylim(min(level, *by_count.values()) - 0.05, 1)
    last.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return figure


def records_figure(values: Array, transformed: Array, correlations: Array) -> Figure:
    """Normal Q-Q plots of every site before and after the transform, and the autocorrelation."""
    figure, (before, after, lagged) = new_figure(1, 3, panel=(3.7, 3.4))
    after.sharey(before)
    for axes, table, title in (
        (before, values, "as measured"),
        (after, transformed, "transformed"),
    ):
        ordered = np.sort(standardised(table), axis=0)
        years = np.isfinite(ordered).sum(axis=0)
        expected = special.ndtri((np.arange(len(table))[:, None] + 0.625) / (years + 0.25))
        axes.plot(expected, ordered, color=BLUE, lw=0.6, alpha=min(0.8, 2 / len(years) ** 0.5))
        axes.axline((0, 0), slope=1, color=ORANGE)
        axes.set(title=f"Q-Q, {title}", xlabel="normal quantile", ylabel="standardised value")
    sites = [row[np.isfinite(row)] for row in correlations]
    noise = 1.96 / np.sqrt(np.median(np.isfinite(values).sum(axis=0)))
    lagged.axhspan(-noise, noise, color=FAINT)
    lagged.axhline(0, color=MUTED, lw=0.8)
    lagged.boxplot(sites, whis=(2.5, 97.5), showfliers=False, medianprops={"color": ORANGE})
    lagged.set(title="Autocorrelation", xlabel="years apart", ylabel="correlation at a site")
    return figure


def pairs_figure(panels: Sequence[PairExceedance], distance: str) -> Figure:
    figure, grid = new_figure(1, len(panels), panel=(5.2, 3.9), sharey=True)
    for axes, pairs in zip(grid, panels, strict=True):
        curves = dict(pairs.curves)
        axes.plot(pairs.distance, curves.pop("data"), "o", color=INK, label="data", zorder=3)
        axes.plot(pairs.distance, curves.pop("model"), color=BLUE, lw=2.4, label="this model")
        for (name, curve), colour in zip(curves.items(), (GOLD, GREEN, PURPLE), strict=True):
            axes.plot(pairs.distance, curve, "--", color=colour, lw=1.2, label=name)
        axes.axhline(1 / pairs.period, color=MUTED, lw=0.8, label="independent sites")
        axes.set(title=f"Above the {pairs.period:g}-year level", xlabel=distance, xlim=(0, None))
    grid[0].set(ylabel="chance at one site, given the other", ylim=(0, None))
    grid[-1].legend()
    return figure


def surface_figure(sites: Array, levels: Array, coords: Sequence[str], title: str) -> Figure:
    """Contour and perspective plots of one value a site, interpolated linearly between them."""
    figure, (contours, unused) = new_figure(1, 2, panel=(5.4, 4.2))
    unused.remove()
    triangles = Triangulation(*sites.T)
    filled = contours.tricontourf(triangles, levels, 10, cmap=VALUES)
    contours.tricontour(
        triangles, levels, np.asarray(filled.levels), colors="white", linewidths=0.4
    )
    contours.plot(*sites.T, ".", color=INK, ms=2)
    contours.set(title=title, xlabel=coords[0], ylabel=coords[1])
    figure.colorbar(filled, ax=contours)
    perspective = figure.add_subplot(1, 2, 2, projection="3d")
    perspective.plot_trisurf(triangles, levels, cmap=VALUES, norm=filled.norm, linewidth=0)
    perspective.set(xlabel=coords[0], ylabel=coords[1])
    perspective.locator_params(nbins=5)
    return figure
