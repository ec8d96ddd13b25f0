"""The look that all figures share. It leaves the user's settings as they were."""

import io
import math
import textwrap
import warnings
from collections.abc import Callable, Sequence
from typing import Any, final

import matplotlib as mpl
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.axis import Axis as DrawnAxis
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, LogLocator, MaxNLocator, NullFormatter

from tfield_jax.drawing.view import Axis

INK, MUTED, FAINT = "#1f2933", "#6b7785", "#e4e8ec"
# Told apart with any common colour blindness.
BLUE, ORANGE, GREEN, PURPLE, GOLD = "#1f6fb2", "#d9622b", "#1b9e77", "#8e5ea2", "#e0a800"
VALUES, SPREAD, DIVERGING = "viridis", "magma_r", "RdBu_r"

_SETTINGS: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": MUTED,
    "axes.facecolor": "white",
    "axes.formatter.limits": (-4, 8),
    "axes.formatter.useoffset": False,
    "axes.grid": False,
    "axes.labelcolor": INK,
    "axes.linewidth": 0.6,
    "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, PURPLE, GOLD, MUTED]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 10.5,
    "axes.titleweight": "bold",
    "axes.titley": 1.0,  # left open, it costs a search for what a title might hit
    "figure.facecolor": "white",
    "font.size": 9,
    "grid.color": FAINT,
    "legend.frameon": False,
    "lines.linewidth": 1.6,
    "text.color": INK,
    "text.parse_math": False,  # a column named "cost in $ or $k" is text, not a formula
    "text.usetex": False,
    "xtick.color": MUTED,
    "xtick.labelsize": 8,
    "ytick.color": MUTED,
    "ytick.labelsize": 8,
}
_MOST_POINTS, _MOST_NAMED_TICKS = 5000, 30
_LETTERS_PER_INCH = 15


@final
class StyledFigure(Figure):
    """A figure that shows itself in a notebook. pyplot does not hold it, so it cannot leak."""

    def draw(self, renderer: Any) -> None:
        with mpl.rc_context(_SETTINGS):  # most ticks are made only now
            super().draw(renderer)

    def show(self, warn: bool = True) -> None:
        """Open it in a window, as `pyplot.show` does for pyplot's own figures."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *_, **__: self)  # type: ignore[arg-type]
        pyplot.show()
        if not pyplot.isinteractive():
            pyplot.close(self)

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png", dpi=100, **_SAVING["png"])
        return content.getvalue()


def styled(draw: Callable[[], Figure], caption: str = "") -> Figure:
    """The figure that `draw` makes in the shared style, with a caption beneath it."""
    with mpl.rc_context(_SETTINGS):
        figure = draw()
        for axes in figure.axes:
            _plain_log_labels(axes)
        if caption:
            lines = textwrap.wrap(caption, int(_LETTERS_PER_INCH * figure.get_figwidth()))
            figure.set_figheight(figure.get_figheight() + (room := 0.15 * len(lines) + 0.1))
            share, layout = room / figure.get_figheight(), figure.get_layout_engine()
            layout.set(rect=(0, share, 1, 1 - share))  # type: ignore[union-attr, call-arg]
            figure.text(0.01, share - 0.01, "\n".join(lines), va="top", size=8, color=MUTED)
    return figure


def new_figure(
    rows: int = 1, columns: int = 1, *, panel: tuple[float, float] = (4.6, 3.6), **options: Any
) -> tuple[Figure, list[Axes]]:
    """A figure of panels, each `panel` inches in size. `options` go to `Figure.subplots`."""
    figure = StyledFigure(figsize=(panel[0] * columns, panel[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def new_panels(
    count: int,
    *,
    alone: tuple[float, float],
    panel: tuple[float, float] = (3.3, 2.6),
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """Just so many panels, up to three across. A single one has the size `alone`."""
    across = 2 if count == 4 else min(count, 3)
    size = alone if count == 1 else panel
    figure, panels = new_figure(math.ceil(count / across), across, panel=size, **options)
    for axes in panels[count:]:
        axes.remove()
    return figure, panels[:count]


def shared_legend(figure: Figure, panels: Sequence[Axes], most_across: int = 12) -> None:
    """One legend above the panels, with each label once."""
    entries: dict[str, Any] = {}
    for axes in panels:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(label, handle)
    across = min(len(entries), most_across)
    figure.legend(entries.values(), entries, loc="outside upper right", ncols=across)


def mark_axis(drawn: DrawnAxis, axis: Axis) -> None:
    """Give an axis the ticks that suit its input: dates, names or a few numbers."""
    if axis.dates:
        locator = AutoDateLocator(minticks=3, maxticks=7)
        drawn.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    elif axis.ticks:
        places = range(0, len(axis.ticks), math.ceil(len(axis.ticks) / _MOST_NAMED_TICKS))
        names = [axis.ticks[place] for place in places]
        drawn.set_ticks(places, names, rotation=90 * (len(" ".join(names)) > 30))
    else:
        ends, inches = drawn.get_data_interval(), drawn.axes.bbox.width / drawn.figure.dpi
        letters = max(len(f"{np.abs(ends).max():.0f}"), 4) + 4  # of a label, and the gap after it
        bins = np.clip(_LETTERS_PER_INCH * inches // letters, 2, 8)
        whole = bool(np.ptp(ends) >= 2)  # so no tick falls between two targets
        drawn.set_major_locator(MaxNLocator(int(bins), steps=[1, 2, 5, 10], integer=whole))


def some_rows(count: int) -> np.ndarray:
    """All the positions, or a fair sample of as many as a panel can show."""
    return np.sort(np.random.default_rng(0).permutation(count)[:_MOST_POINTS])


def is_skewed(values: np.ndarray) -> bool:
    """Whether a linear scale would spend most of its length on a few high values."""
    values = values[np.isfinite(values)]
    if not values.size:
        return False
    low, middle, high = np.quantile(values, [0, 0.5, 1])
    return bool(0 < 5 * low < high and middle - low < (high - low) / 3)


def render(draw: Callable[[], Figure], file_format: str = "png", dpi: int = 130) -> bytes:
    """Draw a figure in the shared style and return the file's content."""
    content = io.BytesIO()
    with mpl.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure = styled(draw)
        if (layout := figure.get_layout_engine()) and file_format == "png":
            # Left to `savefig`, laying out would cost a whole second drawing.
            figure.set_dpi(dpi)
            layout.execute(figure)
            figure.set_layout_engine(None)
        figure.savefig(content, format=file_format, dpi=dpi, **_SAVING.get(file_format, {}))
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
