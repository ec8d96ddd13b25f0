"""Held-out values against their predictions."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike
from scipy import special

from tfield_jax.drawing.style import BLUE, FAINT, MUTED, ORANGE, is_skewed, new_figure, some_rows


def validation_figure(
    observed: np.ndarray,
    median: np.ndarray,
    covered: np.ndarray,
    pit: np.ndarray,
    level: float,
    quantity: str,
) -> Figure:
    """Observed against predicted, the PIT histogram, and coverage at every level."""
    return validations_figure([(observed, median, covered, pit, level, quantity)])


def validations_figure(each: Sequence[tuple[Any, ...]]) -> Figure:
    """A row of those panels for each set of `validation_figure`'s arguments."""
    figure, panels = new_figure(len(each), 3, panel=(3.7, 3.5 if len(each) == 1 else 3.0))
    for row, (observed, median, covered, pit, level, quantity) in enumerate(each):
        (scatter, histogram, coverage), shown = panels[3 * row : 3 * row + 3], some_rows(len(pit))
        _draw_predictions(scatter, observed[shown], median[shown], covered[shown], level, quantity)
        _draw_histogram(histogram, pit)
        _draw_coverage(coverage, pit)
    entries = panels[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside upper left", ncols=2, handletextpad=0)
    return figure


def _draw_predictions(
    axes: Axes,
    observed: np.ndarray,
    median: np.ndarray,
    covered: np.ndarray,
    level: float,
    quantity: str,
) -> None:
    style = {"s": np.clip(4000 / len(observed), 3, 18), "linewidths": 0, "alpha": 0.75}
    for chosen, colour, where in ((covered, BLUE, "inside"), (~covered, ORANGE, "outside")):
        label = f"{where} its {100 * level:g}% interval"
        axes.scatter(median[chosen], observed[chosen], c=colour, label=label, **style)
    ends = np.array([observed.min(), observed.max()])
    axes.plot(ends, ends, color=MUTED, lw=0.8)
    if median.min() > 0 and is_skewed(observed):
        axes.set(xscale="log", yscale="log")
    axes.set(title="Held-out values", xlabel=f"predicted {quantity}", ylabel=f"observed {quantity}")


def _by_chance(count: int, probability: ArrayLike) -> np.ndarray:
    """The central 95% of a binomial law, without the second that scipy.stats takes to import."""
    return np.ceil([special.bdtrik(tail, count, probability) for tail in (0.025, 0.975)])


def _draw_histogram(axes: Axes, pit: np.ndarray) -> None:
    bins = 5 if len(pit) < 50 else 10 if len(pit) < 2000 else 20
    counts, edges = np.histogram(pit, bins, range=(0, 1))
    axes.axhspan(*_by_chance(len(pit), 1 / bins), color=FAINT, zorder=0)
    axes.bar(edges[:-1], counts, 0.94 / bins, align="edge", color=BLUE, alpha=0.8)
    axes.axhline(len(pit) / bins, color=MUTED, lw=0.8)
    axes.set(title="PIT histogram", xlabel="predicted chance of a lower value", ylabel="values")
    axes.set_xlim(0, 1)


def _draw_coverage(axes: Axes, pit: np.ndarray) -> None:
    levels = np.linspace(0.001, 0.999, 200)
    needed = np.sort(2 * np.abs(pit - 0.5))
    band = _by_chance(len(pit), levels) / len(pit)
    axes.fill_between(levels, *band, color=FAINT)
    axes.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
    axes.plot(levels, np.searchsorted(needed, levels) / len(pit), color=BLUE)
    axes.text(0.04, 0.92, "too wide", color=MUTED)
    axes.text(0.96, 0.04, "too narrow", color=MUTED, ha="right")
    axes.set(title="Coverage", xlabel="level of the interval", ylabel="share of values inside")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
