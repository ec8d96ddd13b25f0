"""A fitted `KnotField` in plain words and in pictures."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from tfield_jax.core.description import TextTable, number, percent, span
from tfield_jax.core.errors import listing
from tfield_jax.models.knots import KnotPosterior
from tfield_jax.models.knots.description import ByTime, Index
from tfield_jax.models.knots.random_terms import Smooth
from tfield_jax.models.knots.survey import Samples
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from tfield_jax.drawing.maps import Layer

_MOST_PANELS = 30


def scales_sections(posterior: KnotPosterior, time: str) -> list[Section]:
    """Which slices were extreme, if any can be."""
    if np.isinf(posterior.model.df) or len(posterior.times) == 1:
        return []
    return [_scales_section(posterior.slice_scales(), time, posterior.model.ar1)]


def _scales_section(scales: ByTime, time: str, ar1: bool) -> Section:
    extreme = [f"{when:g}" for when in scales.time[scales.lower > 1.5]]
    verdict = (
        "The spatial field varied clearly more than usual (over 1.5 times as much) in: "
        f"{listing(extreme, 12)}."
        if extreme
        else "No time step stands out: in none did the spatial field clearly vary over 1.5 times "
        "as much as usual."
    )
    if ar1 and scales.lower[0] > 1.5:
        verdict += (
            " The first time step stands out because it also carries all the variation that built "
            "up before it."
        )
    largest = np.sort(np.argsort(-scales.median)[:_MOST_PANELS])
    table = _table(ByTime(*(column[largest] for column in vars(scales).values())), time, "scale")
    draw = functools.partial(_series_figure, scales, time, "multiple of the usual variation", True)
    caption = (
        "How strongly the spatial field varied in each time step, with 95% intervals. 1 is usual. "
        "Only the part that is new in that time step counts."
    )
    return Section("Unusual time steps", [verdict], [table], [Picture(caption, draw)])


def totals_section(totals: Index, time: str, label: str, level: float) -> Section:
    draw = functools.partial(_series_figure, totals, time, f"total {label}", False)
    line = (
        f"Each total is the expected {label} in every cell, times the cell's area, summed over the "
        "cells. For a survey, this is the abundance index. The estimate is the median, and the CV "
        "is its relative standard error."
    )
    picture = Picture(
        f"The estimated total in each time step, with its {percent(level)} interval.", draw
    )
    table = _table(totals, time, "total", level, CV=totals.cv)
    return Section("Area totals", [line], [table], [picture])


def _table(series: ByTime, time: str, name: str, level: float = 0.95, **more: Any) -> TextTable:
    columns = zip(
        series.time, series.lower, series.upper, series.median, *more.values(), strict=True
    )
    rows = [[f"{when:g}", *map(float, rest), span(low, high)] for when, low, high, *rest in columns]
    return TextTable([time, name, *more, f"{percent(level)} interval"], rows)


def _series_figure(series: ByTime, time: str, label: str, relative: bool) -> "Figure":
    from tfield_jax.drawing.style import BLUE, MUTED, new_figure

    figure, [axes] = new_figure(panel=(8.0, 3.2))
    axes.vlines(series.time, series.lower, series.upper, color=BLUE, alpha=0.5)
    axes.plot(series.time, series.median, "o", color=BLUE, markersize=4.5)
    axes.set(xlabel=time, ylabel=label, yscale="log" if relative else "linear")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    if relative:
        axes.axhline(1, color=MUTED, linewidth=0.8, linestyle="--")
    elif series.lower.min() >= 0:
        axes.set_ylim(bottom=0)
    return figure


def maps_section(
    posterior: KnotPosterior, grid: np.ndarray, coords: Sequence[str], label: str
) -> Section:
    """The expected response in each slice, at the cells of `grid` that lie near the data."""
    survey, family = posterior.survey, posterior.model.family
    offset = np.median(survey.samples.offset)

    def draw() -> "Figure":
        from tfield_jax.drawing.ground import remoteness
        from tfield_jax.drawing.maps import Layer

        cells = grid[remoteness(grid, np.asarray(posterior.x), posterior.model.lonlat) == 0]
        ones, times = np.ones(len(cells)), posterior.times[-_MOST_PANELS:]

        def median_at(time: float) -> Any:
            design, random = (np.outer(ones, mean) for mean in survey.average_terms(time))
            targets = Samples(cells, time * ones, design, offset * ones, ones, random)
            return posterior.predict_at(targets, latent=True).median

        medians = np.array([median_at(time) for time in times])
        low, high = np.quantile(medians, [0.005, 0.995])
        shared: dict[str, Any] = {"limits": (low, high), "log": family.link_name == "log"}
        name = f"chance of {label}" if family.has_trials else f"expected {label}"
        layers = [
            Layer(f"{t:g}", each, name, **shared) for t, each in zip(times, medians, strict=True)
        ]
        return _panels([(cells, layer) for layer in layers], posterior, coords)

    held = [
        *(["the covariates at their means"] if survey.covariates.needed else []),
        *([f"an offset of {number(offset)}"] if offset else []),
    ]
    caption = (
        f"The expected {label} in each time step{', with ' * bool(held)}{' and '.join(held)}. All "
        "the maps share one colour scale, and places far from the data are left blank."
    )
    return Section("Maps", pictures=[Picture(caption + _cut_short(posterior), draw)])


def smooths_sections(posterior: KnotPosterior) -> list[Section]:
    """Each smooth's curve, for each linear predictor."""
    covariates, family = posterior.survey.covariates, posterior.model.family
    if not covariates.random.smooths:
        return []

    def draw() -> "Figure":
        from tfield_jax.drawing.style import BLUE, MUTED, new_panels

        names = (
            ["log of a positive catch", "logit of presence"]
            if family.is_delta
            else [family.link_name]
        )
        curves = [
            (smooth.variable, name, curve)
            for smooth in covariates.random.smooths
            for name, curve in zip(names, smooth_curves(posterior, smooth), strict=True)
        ]
        figure, panels = new_panels(len(curves), alone=(5.5, 3.4), panel=(4.2, 3.0))
        for axes, (variable, name, (values, mean, sd)) in zip(panels, curves, strict=True):
            axes.fill_between(
                values, mean - 1.96 * sd, mean + 1.96 * sd, color=BLUE, alpha=0.2, lw=0
            )
            axes.plot(values, mean, color=BLUE)
            data = np.quantile(posterior.columns[variable.column], np.linspace(0, 1, 101))
            axes.plot(data, 0.02 + 0 * data, "|", color=MUTED, transform=axes.get_xaxis_transform())
            axes.set(xlabel=variable.column, ylabel=f"effect ({name})")
            axes.set_xscale("log" if variable.function == "log" else "linear")
        return figure

    caption = (
        "The effect of each smoothed covariate, relative to its average effect, with a 95% "
        "interval. Ticks mark the percentiles of the data."
    )
    return [Section("Effects of the covariates", pictures=[Picture(caption, draw)])]


def smooth_curves(posterior: KnotPosterior, smooth: Smooth) -> Iterator[tuple[np.ndarray, ...]]:
    """For each linear predictor: values of the covariate, and the effect's mean and sd at them."""
    survey, variable = posterior.survey, smooth.variable
    data, terms = survey.numbers[variable.column], survey.design.terms
    spaced: Any = np.geomspace if variable.function == "log" else np.linspace
    values, span = spaced(data.min(), data.max(), 120), survey.covariates.random.spans[smooth.name]
    at_values, at_data = (
        np.column_stack([variable.applied(each), smooth.columns({variable.column: each})])
        for each in (values, data)
    )
    columns = at_values - at_data.mean(axis=0)
    for part, effects in zip(posterior.model.parts(survey), posterior.effects, strict=True):
        fixed, shared = np.split(effects.regression, [len(terms)])
        line = (np.array(terms) == variable.text) @ fixed  # zeros if other terms imply it
        moves = columns @ np.vstack(
            [line, (part.link.term_scales or {})[smooth.name] * shared[span]]
        )
        yield values, moves[:, 0], np.linalg.norm(moves[:, 1:], axis=1)


def residuals_section(
    posterior: KnotPosterior, residuals: np.ndarray, coords: Sequence[str]
) -> Section:
    x, slices = np.asarray(posterior.x), posterior.survey.samples.time

    def quantile_plot() -> "Figure":
        from tfield_jax.drawing.style import BLUE, MUTED, new_figure

        figure, [axes] = new_figure(panel=(4.6, 3.8))
        normal = special.ndtri((np.arange(len(residuals)) + 0.5) / len(residuals))
        axes.axline((0, 0), slope=1, color=MUTED, linewidth=0.8)
        axes.plot(normal, np.sort(residuals), ".", color=BLUE, markersize=3, rasterized=True)
        axes.set(xlabel="standard normal quantile", ylabel="quantile residual")
        return figure

    def maps() -> "Figure":
        from tfield_jax.drawing.maps import Layer
        from tfield_jax.drawing.style import DIVERGING

        panels = [
            (x[rows], Layer(f"{time:g}", residuals[rows], "residual", DIVERGING, (-3, 3)))
            for time in posterior.times[-_MOST_PANELS:]
            for rows in [slices == time]
        ]
        return _panels(panels, posterior, coords)

    line = (
        "If the model is right, its quantile residuals are standard normal: their mean is 0, "
        "their standard deviation is 1, and 0.3% lie beyond ±3. Here the mean is "
        f"{residuals.mean():.2f}, the standard deviation is {residuals.std():.2f}, and "
        f"{np.mean(np.abs(residuals) > 3):.1%} lie beyond ±3."
    )
    pictures = [
        Picture(
            "A normal Q-Q plot of the residuals. If the response distribution (the family) suits "
            "the data, the points follow the line.",
            quantile_plot,
        )
    ]
    if len(coords) == 2:
        caption = (
            "The residuals in each time step. The colours should be well mixed. Patches of one "
            "colour are spatial pattern that the model misses: try more knots."
        )
        pictures.append(Picture(caption + _cut_short(posterior), maps))
    return Section("Residuals", [line], pictures=pictures)


def _cut_short(posterior: KnotPosterior) -> str:
    return f" The last {_MOST_PANELS} time steps are shown." * (len(posterior.times) > _MOST_PANELS)


def _panels(
    panels: Sequence[tuple[np.ndarray, "Layer"]], posterior: KnotPosterior, coords: Sequence[str]
) -> "Figure":
    """Small maps that share their axes, and a colour bar to a row."""
    from tfield_jax.drawing.maps import draw_map
    from tfield_jax.drawing.style import new_figure

    columns = min(math.ceil(len(panels) ** 0.5), 5) if len(panels) > 3 else len(panels)
    rows, survey = math.ceil(len(panels) / columns), posterior.survey
    width, height = survey.frame.extent(survey.points)
    inches, shape = min(9.5 / columns, 4.5), float(np.clip(height / width, 0.4, 1.3))
    size = inches + 1 / columns, inches * shape + 0.3
    figure, every = new_figure(rows, columns, panel=size, sharex=True, sharey=True)
    for index, (axes, (points, layer)) in enumerate(zip(every, panels, strict=False)):
        last = (index + 1) % columns == 0
        draw_map(axes, points, layer, coords=coords, lonlat=posterior.model.lonlat, colour_bar=last)
        axes.locator_params(axis="x", nbins=2 if columns > 3 else 3)
        axes.label_outer()
    for axes in every[len(panels) :]:
        axes.set_visible(False)
    return figure
