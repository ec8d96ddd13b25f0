from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from docs.figures import band, save
from tfield_jax.drawing.style import BLUE, INK, MUTED, ORANGE, new_figure


def draw(page: SimpleNamespace) -> None:
    def figure() -> Figure:
        drawn, (heights, slopes) = new_figure(1, 2)
        heights.plot(page.km, page.paths(page.km)[:12].T, color=BLUE, lw=0.6, alpha=0.6)
        heights.plot(page.km, page.profile, color=INK, lw=1, label="true profile")
        data = np.ravel(page.posterior.x), page.posterior.y
        heights.scatter(*data, color=ORANGE, s=22, zorder=3, label="measured")
        heights.set(title="Twelve paths", xlabel="distance (km)", ylabel="height (m)")
        heights.legend()
        band(slopes, page.km, page.slope[:, 0])
        slopes.axhline(0, color=MUTED, lw=0.8)
        slopes.set(title="The slope", xlabel="distance (km)", ylabel="slope (m/km)")
        slopes.legend()
        return drawn

    save("paths.png", figure)
