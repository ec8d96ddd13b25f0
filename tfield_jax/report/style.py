"""The look that all figures share. Nothing here touches pyplot or the user's settings."""

import io
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullFormatter

INK, MUTED, FAINT = "#1f2933", "#6b7785", "#e4e8ec"
# Told apart with any common colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GOLD = "#1f6fb2", "#d9622b", "#1b9e77", "#8e5ea2", "#e0a800"
VALUES, SPREAD, DIVERGING = "viridis", "magma_r", "RdBu_r"

_SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.useoffset": False,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, PURPLE, GOLD, MUTED]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titley": 1.0,  # left open, it costs a search for what a title might hit
    "font.size": 9,
    "grid.color": FAINT,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "savefig.dpi": 130,
    "text.color": INK,
    "text.parse_math": False,  # a column named "cost in $ or $k" is text, not a formula
    "text.usetex": False,
    "xtick.color": MUTED,
    "xtick.labelsize": 8,
    "ytick.color": MUTED,
    "ytick.labelsize": 8,
}


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.6, 3.6), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of panels, each `panel` inches in size. `options` go to `Figure.subplots`."""
    figure = Figure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def is_skewed(values: np.ndarray) -> bool:
    """Whether a linear scale would spend most of its length on a few high values."""
    values = values[np.isfinite(values)]
    if not values.size:
        return False
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 5 * low < high and middle - low < (high - low) / 3)


def render(draw: Callable[[], Figure], file_format: str = "png") -> bytes:
    """Draw a figure in the shared style and return the file's content."""
    content = io.BytesIO()
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = draw()
        for axes in figure.axes:
            _plain_log_labels(axes)
        if (layout := figure.get_layout_engine()) and file_format == "png":
            # Left to `savefig`, laying out would cost a whole second drawing.
            figure.set_dpi(_SETTINGS["savefig.dpi"])
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(content, format=file_format, **_SAVING.get(file_format, {}))
    return content.getvalue()


# Without a date or a version inside, the same job writes the same bytes.
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": None}, "pil_kwargs": {"compress_level": 4}},
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


def _plain_log_labels(axes: Axes) -> None:
    """Label log axes 20, 50, 100: the default labels are formulas, which are switched off."""
    for axis in (axes.xaxis, axes.yaxis):
        if isinstance(axis.get_major_formatter(), LogFormatter):
            low, high = sorted(axis.get_view_interval())
            if axis.get_scale() == "log" and high < 1e3 * low:
                steps = LogLocator(subs=(1, 2, 5)) if high > 6 * low else MaxNLocator(5)
                axis.set_major_locator(steps)
            axis.set_major_formatter("{x:,g}")
        if isinstance(axis.get_minor_formatter(), LogFormatter):
            axis.set_minor_formatter(NullFormatter())
