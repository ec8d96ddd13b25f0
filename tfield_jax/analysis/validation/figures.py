"""Held-out values against their predictions."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from numpy.typing import ArrayLike
from scipy import special

from tfield_jax.analysis.validation import Validation
from tfield_jax.report.style import BLUE, FAINT, MUTED, ORANGE, is_skewed, new_figure

_MOST_POINTS = 5000


def validation_figure(validation: Validation, quantity: str = "value") -> Figure:
    """Observed against predicted, the PIT histogram, and coverage at every level."""
    figure, (scatter, histogram, coverage) = new_figure(1, 3, panel=(3.7, 3.5))
    _draw_predictions(scatter, validation, quantity)
    _draw_histogram(histogram, validation)
    _draw_coverage(coverage, validation)
    return figure


def _draw_predictions(axes: Axes, validation: Validation, quantity: str) -> None:
    shown = np.random.default_rng(0).permutation(validation.count)[:_MOST_POINTS]
    cases = validation.cases.select(shown)
    style = {"s": np.clip(4000 / len(shown), 3, 18), "linewidths": 0, "alpha": 0.75}
    for chosen, colour, where in (
        (cases.covered, BLUE, "inside"),
        (~cases.covered, ORANGE, "outside"),
    ):
        label = f"{where} its {100 * validation.level:g}% interval"
        axes.scatter(cases.median[chosen], cases.observed[chosen], c=colour, label=label, **style)
    ends = np.array([cases.observed.min(), cases.observed.max()])
    axes.plot(ends, ends, color=MUTED, lw=0.8)
    if cases.median.min() > 0 and is_skewed(cases.observed):
        axes.set(xscale="log", yscale="log")
    axes.set(title="Held-out values", xlabel=f"predicted {quantity}", ylabel=f"observed {quantity}")
    axes.legend(loc="lower right", handletextpad=0, borderaxespad=0)


def _by_chance(count: int, probability: ArrayLike) -> np.ndarray:
    """The central 95% of a binomial law, without the second that scipy.stats takes to import."""
    return np.ceil([special.bdtrik(tail, count, probability) for tail in (0.025, 0.975)])


def _draw_histogram(axes: Axes, validation: Validation) -> None:
    bins = 5 if validation.count < 50 else 10 if validation.count < 2000 else 20
    edges, counts = np.linspace(0, 1, bins + 1), validation.pit_histogram(bins)
    axes.axhspan(*_by_chance(validation.count, 1 / bins), color=FAINT, zorder=0)
    axes.bar(edges[:-1], counts, 0.94 / bins, align="edge", color=BLUE, alpha=0.8)
    axes.axhline(validation.count / bins, color=MUTED, lw=0.8)
    axes.set(title="PIT histogram", xlabel="predicted chance of a lower value", ylabel="values")
    axes.set_xlim(0, 1)


def _draw_coverage(axes: Axes, validation: Validation) -> None:
    levels = np.linspace(0.001, 0.999, 200)
    needed = np.sort(2 * np.abs(validation.cases.pit - 0.5))
    band = _by_chance(validation.count, levels) / validation.count
    axes.fill_between(levels, *band, color=FAINT)
    axes.plot([0, 1], [0, 1], color=MUTED, lw=0.8)
    axes.plot(levels, np.searchsorted(needed, levels) / validation.count, color=BLUE)
    axes.text(0.04, 0.92, "too wide", color=MUTED)
    axes.text(0.96, 0.04, "too narrow", color=MUTED, ha="right")
    axes.set(title="Coverage", xlabel="level of the interval", ylabel="share of values inside")
    axes.set(xlim=(0, 1), ylim=(0, 1))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
