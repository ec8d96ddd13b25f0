"""A failure risk in words, tables and pictures."""

from typing import TYPE_CHECKING

import numpy as np

from tfield_jax.analysis.risk import FailureRisk
from tfield_jax.core.description import TextTable, percent
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_INPUTS_SHOWN = 12


def risk_sections(risk: FailureRisk, failure: str) -> list[Section]:
    """`failure` says when a part fails, as in "stress is above 400"."""
    pictures = [
        Picture(
            "The distribution of the failure probability. The pointwise bound has the same mean, "
            "but treats all inputs as failing together.",
            lambda: _distribution_figure(risk),
        ),
        Picture("The inputs of all parts, and of those that fail.", lambda: _inputs_figure(risk)),
    ]
    if not risk.resolved:
        verdict = (
            f"A part fails when {failure}. The probability of that is below {risk.upper:.2g}: "
            f"too small for {risk.samples:,} sampled inputs to resolve."
        )
        return [Section("Failure risk", [verdict], [], pictures[:1]), *_runs_sections(risk)]
    start = f"between {risk.lower:.3g} and" if risk.lower else "below"
    verdict = (
        f"A part fails when {failure}. The probability of that is {risk.mean:.3g}, about 1 in "
        f"{_rounded(1 / risk.mean, 2):,.10g}. With {percent(risk.level)} probability it is "
        f"{start} {risk.upper:.3g}."
    )
    return [Section("Failure risk", [verdict], [_table(risk)], pictures), *_runs_sections(risk)]


def _table(risk: FailureRisk) -> TextTable:
    level = percent(risk.level)
    joint = {
        "mean": risk.mean,
        "lower": risk.lower,
        "median": float(risk.quantile(0.5)),
        "upper": risk.upper,
    }
    pointwise = (
        risk.pointwise_lower,
        float(risk.quantile(0.5, pointwise=True)),
        risk.pointwise_upper,
    )
    errors = [_rounded(risk.errors[name], 2) if joint[name] else None for name in joint]
    rows: list[list[object]] = [
        ["Joint draws", *map(_share, joint.values())],
        ["Pointwise bound", *map(_share, (risk.mean, *pointwise))],
        ["Monte Carlo error", *errors],
    ]
    return TextTable(["Method", "Mean", f"Lower ({level})", "Median", f"Upper ({level})"], rows)


def _rounded(value: float, digits: int) -> float:
    return float(f"{value:.{digits}g}")


def _share(value: float) -> float | str:
    return _rounded(value, 3) if value else "unresolved"


def _runs_sections(risk: FailureRisk) -> list[Section]:
    if not len(risk.runs):
        return []
    advice = "These runs would narrow the interval most, the most useful first."
    return [Section("Proposed runs", [advice], [TextTable(risk.names, risk.runs.tolist())])]


def _distribution_figure(risk: FailureRisk) -> "Figure":
    from tfield_jax.report.style import BLUE, FAINT, INK, ORANGE, new_figure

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
        band = f"{percent(risk.level)} interval" if risk.resolved else "below the bound"
        axes.axvspan(risk.lower, risk.upper, color=FAINT, zorder=0, label=band)
        if risk.resolved:
            axes.axvline(risk.mean, color=INK, linewidth=1, linestyle="--", label="mean")
        axes.set(xlabel="failure probability", xlim=(low - (high - low) / 100, high))
        axes.locator_params(axis="x", nbins=6)
    figure.legend(*cumulative.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def _inputs_figure(risk: FailureRisk) -> "Figure":
    from tfield_jax.report.style import FAINT, INK, ORANGE, new_figure

    shown = (np.flatnonzero(np.ptp(risk.inputs, axis=0)).tolist() or [0])[:_MOST_INPUTS_SHOWN]
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    figure, panels = new_figure(-(-len(shown) // columns), columns, panel=(3.1, 2.3))
    failing = risk.weights * risk.chances / risk.mean
    for axes, column in zip(panels, shown, strict=False):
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
    for axes in panels[len(shown) :]:
        axes.remove()
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure
