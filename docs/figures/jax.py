from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from docs.figures import save
from tfield_jax.drawing.style import VALUES, new_figure


def draw(page: SimpleNamespace) -> None:
    drop = np.reshape(page.values - page.values.max(), (20, 20))
    uphill = page.slopes / np.linalg.norm(page.slopes, axis=1, keepdims=True)
    ranges, nuggets = np.exp(page.grid.T).reshape(2, 20, 20)

    def figure() -> Figure:
        drawn, [axes] = new_figure(panel=(7.5, 3.8))
        levels = [-32, -16, -8, -4, -2, -1, 0]
        filled = axes.contourf(ranges, nuggets, drop, levels, cmap=VALUES, extend="min")
        axes.quiver(ranges, nuggets, *uphill.T, color="white", scale=50, width=0.002)
        axes.set(xscale="log", yscale="log", xlabel="length_scale (km)", ylabel="nugget")
        drawn.colorbar(filled, label="log likelihood, less its maximum")
        return drawn

    save("likelihood.png", figure)
