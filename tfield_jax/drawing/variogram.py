"""The sample semivariogram with its fitted curve."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from tfield_jax.drawing.style import BLUE, MUTED, ORANGE, new_panels


def variogram_figure(panels: Mapping[str, tuple[Any, Any]], distance: str) -> Figure:
    """For each title, a `Variogram` and its fit or None. A marker grows with its class's pairs."""
    figure, grid = new_panels(
        len(panels), alone=(6.4, 4.4), panel=(4.6, 3.6), sharex=True, sharey=True
    )
    most = max(sample.pairs.max() for sample, _ in panels.values())
    reach = 1.04 * max(sample.distance.max() for sample, _ in panels.values()) or 1
    along = np.linspace(1e-6, 1, 200) * reach
    for axes, (title, (sample, fit)) in zip(grid, panels.items(), strict=True):
        area = 10 + 60 * sample.pairs / most
        axes.scatter(sample.distance, sample.semivariance, area, BLUE, label="classes", zorder=3)
        if fit is not None:
            axes.plot(along, fit(along), color=ORANGE, label=f"{fit.model} model")
        axes.axhline(sample.variance, color=MUTED, lw=0.8, ls="--", label="sample variance")
        axes.set(title=title, xlabel=distance, ylabel="semivariance")
        axes.legend(loc="lower right")
    grid[0].set(xlim=(0, reach), ylim=(0, None))
    return figure
