"""Draw docs/figures/benchmarks-*.png, from the tables on the pages in docs/benchmarks."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bench.pages import BLOCK, page_of
from docs.figures import save
from tfield_jax.drawing.style import BLUE, FAINT, GREEN, INK, MUTED, ORANGE, new_figure

OURS = "tfield-jax"
MARKS = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^")]


def tables(topic: str) -> list[pd.DataFrame]:
    """A topic's tables as text, each indexed by its first column."""
    block = dict(BLOCK.findall(page_of(topic).read_text("utf-8")))[topic]
    frames = []
    for table in re.findall(r"(?:^\|.*\n)+", block, re.MULTILINE):
        heads, _, *rows = (
            [re.sub(r"[*\\]", "", cell).strip() for cell in line.split("|")[1:-1]]
            for line in table.splitlines()
        )
        frames.append(pd.DataFrame(rows, columns=heads).set_index(heads[0]))
    return frames


def numbers(cells: pd.Series) -> pd.Series:
    """The first number in each cell, or NaN in an empty one."""
    return cells.str.replace(",", "").str.extract(r"([\d.]+(?:e[-+]\d+)?)")[0].astype(float)


def dots(axes: Axes, series: dict[str, pd.Series], ideal: float | None = None) -> None:
    """A row for each case, and a mark in it for each method."""
    cases = next(iter(series.values())).index
    rows = np.arange(len(cases))
    for order, (name, values) in enumerate(series.items()):
        colour, marker = MARKS[order]
        shift = (
            0.018 * len(cases) * (order - (len(series) - 1) / 2)
        )  # so that equal values both show
        axes.scatter(values, rows + shift, s=30, color=colour, marker=marker, label=name, zorder=3)
    if ideal is not None:
        axes.axvline(ideal, color=MUTED, lw=0.9, ls="--")
    axes.set_yticks(rows, cases, color=INK)
    axes.set_ylim(len(cases) - 0.5, -0.5)
    axes.grid(axis="y", color=FAINT)
    axes.legend(loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=3, handletextpad=0.1)


def intervals() -> Figure:
    figure, (left, right) = new_figure(1, 2, panel=(4.7, 4.2))
    few = tables("few_data")[0]
    few.index = few.index + "\n" + few["points"] + " points"
    libraries = OURS, "PyKrige", "scikit-learn"
    dots(left, {name: numbers(few[f"coverage, {name}"]) for name in libraries}, ideal=95)
    left.set(title="Coverage with few points", xlabel="values inside their 95% interval (%)")
    ratios = numbers(tables("adaptive")[0]["interval score ratio"]).drop("all").sort_values()
    dots(right, {f"{OURS}, on the sets that tuned its defaults": ratios}, ideal=1)
    right.set(title="Interval score on fourteen data sets")
    right.set(xlabel="score ÷ the best peer's (lower is better)")
    return figure


def speed() -> Figure:
    small_maps, large_map, scattered, small_sets = tables("default_speed")

    def fit_and_predict(table: pd.DataFrame, task: str) -> dict[str, list[float]]:
        seconds = pd.DataFrame(
            numbers(table[f"fit, {name} (s)"]) + numbers(table[f"predict, {name} (s)"])
            for name in (OURS, "scikit-learn")
        )
        return {f"Fit {points} points, {task}": list(seconds[points]) for points in seconds}

    command = tables("command_line")[0].query("cache == 'empty'")
    many = numbers(tables("small_problems")[0]["time (s)"])
    tasks = {
        "tfield map on 155 points": [
            numbers(command[f"{name} (s)"]).item() for name in (OURS, "scikit-learn")
        ],
        **fit_and_predict(small_maps, "map a million cells"),
        "Fit 2,000 points, map a million cells": list(
            numbers(large_map["fit (s)"]) + numbers(large_map["map (s)"])
        ),
        **fit_and_predict(scattered, "predict 100,000 scattered targets"),
        "20 small data sets, one after another": list(numbers(small_sets["time (s)"])),
        "1,000 small data sets, with tj.fit_many": [
            many["`tj.fit_many`, first call"],
            many["scikit-learn, no restarts"],
        ],
    }
    ours, peer = np.transpose(list(tasks.values()))
    ratios = ours / peer
    figure, (axes,) = new_figure(panel=(8.4, 4.0))
    axes.barh(list(tasks), ratios - 1, 0.6, left=1, color=np.where(ratios < 1, BLUE, ORANGE))
    for row, (ratio, a, b) in enumerate(zip(ratios, ours, peer, strict=True)):
        label, place = f"{a:.1f} s against {b:.1f} s", (max(ratio, 1), row)
        axes.annotate(label, place, (5, 0), textcoords="offset points", va="center", size=8)
    axes.axvline(1, color=MUTED, lw=0.9)
    axes.set(
        xscale="log", xlim=(ratios.min() / 1.4, ratios.max() * 4), ylim=(len(tasks) - 0.5, -0.5)
    )
    axes.set(title="Time beside scikit-learn, with the first call included")
    axes.set(xlabel=f"time of {OURS} ÷ time of scikit-learn (below 1, {OURS} is faster)")
    axes.tick_params(axis="y", labelcolor=INK)
    return figure


def large_data() -> Figure:
    clouds = tables("large_data")[0]
    measures = {
        "Time to fit and predict (s)": numbers(clouds["fit (s)"]) + numbers(clouds["predict (s)"]),
        "RMSE (°C)": numbers(clouds["RMSE"]),
        "CRPS (°C)": numbers(clouds["CRPS"]),
    }
    names = [*clouds.index[:-1], f"{clouds.index[-1]} (published)"]
    figure, panels = new_figure(1, 3, panel=(2.9, 1.9), sharey=True)
    for axes, (title, values) in zip(panels, measures.items(), strict=True):
        bars = axes.barh(names, values.fillna(0), 0.6, color=[colour for colour, _ in MARKS])
        labels = ["not run here" if np.isnan(value) else f"{value:.3g}" for value in values]
        axes.bar_label(bars, labels, padding=3, size=8)
        axes.set(title=title, xlim=(0, 1.2 * values.max()))
        axes.tick_params(axis="y", labelcolor=INK)
    panels[0].invert_yaxis()
    figure.supxlabel("Filling the clouds from 105,569 satellite pixels. Lower is better.", size=9)
    return figure


def decisions() -> Figure:
    figure, (left, right) = new_figure(1, 2, panel=(4.7, 4.0))
    risks, regrets = tables("reliability")[0], tables("design")[0]
    models = {"default": OURS, "plain": "its plain model, with no transformation"}
    dots(left, {name: numbers(risks[f"coverage, {key}"]) for key, name in models.items()}, ideal=90)
    left.set(title="Coverage of a failure probability")
    left.set(xlabel="90% intervals that hold the truth (%)")
    libraries = {OURS: OURS, "BoTorch": "BoTorch, not tuned"}
    dots(right, {name: numbers(regrets[f"regret, {key}"]) for key, name in libraries.items()})
    right.set(title="Search for a minimum", xscale="log")
    right.set(xlabel="median regret (lower is better)")
    return figure


CHARTS = {"intervals": intervals, "speed": speed, "large-data": large_data, "decisions": decisions}


def draw(page: SimpleNamespace) -> None:
    name = Path(page.__file__).stem
    save(f"benchmarks-{name}.png", CHARTS[name])
