"""The sample semivariogram with its fitted curve."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from tfield_jax.fitting.variogram import Variogram
from tfield_jax.fitting.variogram_models import VariogramFit
from tfield_jax.report.style import BLUE, MUTED, ORANGE, new_figure


def variogram_figure(panels: Mapping[str, tuple[Variogram, VariogramFit]], distance: str) -> Figure:
    """A panel for each title. A class's marker grows with its number of pairs."""
    columns = 2 if len(panels) in (2, 4) else min(len(panels), 3)
    size = (6.4, 4.4) if len(panels) == 1 else (4.6, 3.6)
    rows = -(-len(panels) // columns)
    figure, grid = new_figure(rows, columns, panel=size, sharex=True, sharey=True)
    most = max(sample.pairs.max() for sample, _ in panels.values())
    reach = 1.04 * max(sample.distance.max() for sample, _ in panels.values())
    along = np.linspace(1e-6, 1, 200) * reach
    for axes, (title, (sample, fit)) in zip(grid, panels.items(), strict=False):
        area = 10 + 60 * sample.pairs / most
        axes.scatter(sample.distance, sample.semivariance, area, BLUE, label="classes", zorder=3)
        axes.plot(along, fit(along), color=ORANGE, label=f"{fit.model} model")
        axes.axhline(sample.variance, color=MUTED, lw=0.8, ls="--", label="sample variance")
        axes.set(title=title, xlabel=distance, ylabel="semivariance")
        axes.legend(loc="lower right")
    grid[0].set(xlim=(0, reach), ylim=(0, None))
    for axes in grid[len(panels) :]:
        axes.remove()
    return figure
