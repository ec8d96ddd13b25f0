"""The manual's figures, and the scripts of those that an example does not save itself.

A module is named after its page. Its `draw` is given the names that the page's examples left.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tfield_jax.core.distribution import Distribution
from tfield_jax.drawing.style import BLUE, render


def save(name: str, draw: Callable[[], Figure]) -> None:
    """Write a figure in the package's own style."""
    Path(name).write_bytes(render(draw, dpi=110))


def band(axes: Axes, x: np.ndarray, prediction: Distribution) -> None:
    axes.fill_between(x, *prediction.interval(), color=BLUE, alpha=0.2, lw=0)
    axes.plot(x, prediction.median, color=BLUE, label="median and 95% interval")
