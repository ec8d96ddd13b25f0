"""Pictures of a `FailureRisk`."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tfield_jax.drawing.style import BLUE, FAINT, INK, ORANGE, new_figure, new_panels

_MOST_INPUTS_SHOWN = 12


def distribution_figure(risk: Any) -> Figure:
    figure, (histogram, cumulative) = new_figure(1, 2, sharex=True)
    low, high = np.quantile(risk.draws, [0.002, 0.995])
    high = max(high, risk.upper, min(risk.pointwise_upper, 3 * risk.upper)) * 1.02
    low = min(low, risk.pointwise_lower, 0.95 * high)
    share = np.full(len(risk.draws), 1 / len(risk.draws))
    histogram.hist(risk.draws, 50, range=(low, high), weights=share, color=BLUE)
    histogram.set(title="Joint draws", ylabel="share of the draws")
    levels = np.linspace(0.001, 0.999, 999)
    cumulative.plot(risk.quantile(levels), levels, color=BLUE, label="joint draws")
    bound = risk.quantile(levels, pointwise=True)
    cumulative.plot(bound, levels, color=ORANGE, label="pointwise bound")
    cumulative.set(title="Cumulative", ylabel="probability of being below", ylim=(0, 1.01))
    for axes in (histogram, cumulative):
        band = f"{100 * risk.level:.10g}% interval" if risk.resolved else "below the bound"
        axes.axvspan(risk.lower, risk.upper, color=FAINT, zorder=0, label=band)
        if risk.resolved:
            axes.axvline(risk.mean, color=INK, linewidth=1, linestyle="--", label="mean")
        axes.set(xlabel="failure probability", xlim=(low - (high - low) / 100, high))
        axes.locator_params(axis="x", nbins=6)
    figure.legend(*cumulative.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def inputs_figure(risk: Any) -> Figure:
    shown = (np.flatnonzero(np.ptp(risk.inputs, axis=0)).tolist() or [0])[:_MOST_INPUTS_SHOWN]
    figure, panels = new_panels(len(shown), alone=(5.0, 3.0), panel=(3.1, 2.3))
    failing = risk.weights * risk.chances / risk.mean
    for axes, column in zip(panels, shown, strict=True):
        values = risk.inputs[:, column]
        ends = np.quantile(
            values,
            [1e-3, 1 - 1e-3],
            weights=risk.weights + failing,
            method="inverted_cdf",
        )
        edges = np.histogram_bin_edges(ends, 20).tolist()
        axes.hist(values, edges, weights=risk.weights, color=FAINT, label="all parts")
        shares = np.histogram(values, edges, weights=failing)[0]
        axes.stairs(shares, edges, color=ORANGE, linewidth=1.6, label="failing parts")
        if len(risk.runs):
            runs = risk.runs[:, column]
            axes.plot(
                runs, 0 * runs, "^", color=INK, markersize=4, clip_on=False, label="proposed runs"
            )
        axes.set(xlabel=risk.names[column], yticks=[])
        axes.spines["left"].set_visible(False)
        axes.locator_params(axis="x", nbins=4)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
