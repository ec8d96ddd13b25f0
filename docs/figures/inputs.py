from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import tfield_jax as tj
from docs.figures import save
from tfield_jax.drawing.style import new_figure


def draw(page: SimpleNamespace) -> None:
    east, up = np.meshgrid(np.linspace(0, 200, 80), np.linspace(-24, 0, 40))
    section = np.column_stack([east.ravel(), np.full(east.size, 100), up.ravel()])
    upright = tj.krige(page.holes, page.grade, kernel=tj.kernels.Matern32([1.0, 1.0, 1.0]))
    panels = {
        "The true ground": page.ground(section),
        "The default": page.layered.predict(section).median,
        "A model with no dip": upright.predict(section).median,
    }

    def figure() -> Figure:
        drawn, row = new_figure(1, 3, panel=(3.2, 2.4), sharey=True)
        for axes, (title, values) in zip(row, panels.items(), strict=True):
            axes.pcolormesh(east, up, values.reshape(east.shape), vmin=-2, vmax=2)
            axes.set(title=title, xlabel="east (m)")
        row[0].set(ylabel="height (m)")
        return drawn

    save("layers.png", figure)
