from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from docs.figures import band, save
from tfield_jax.drawing.style import BLUE, INK, ORANGE, new_figure


def draw(page: SimpleNamespace) -> None:
    def figure() -> Figure:
        drawn, (variograms, line) = new_figure(1, 2, width_ratios=[2, 3])
        lags = np.linspace(1e-6, 1.5, 200)[:, None]
        for _, member in page.posterior.members():
            model = member.model
            correlation = model.kernel.matrix(lags, np.zeros((1, 1)))[:, 0]
            semivariance = member.scale**2 * (model.nugget + 1 - correlation)
            variograms.plot(lags, semivariance, color=BLUE, lw=1, alpha=0.7)
        variograms.set(title="Plausible variograms", xlabel="distance (km)", ylim=(0, 3e4))
        variograms.set(xlim=(0, 1.5), ylabel="semivariance (m²)")
        band(line, page.km, page.posterior.predict(page.km))
        line.plot(page.km, page.profile, color=INK, lw=0.8, label="true profile")
        data = page.km[page.measured], page.profile[page.measured]
        line.scatter(*data, color=ORANGE, s=22, zorder=3, label="measured")
        line.set(title="The prediction", xlabel="distance (km)", ylabel="height (m)")
        line.legend()
        return drawn

    save("ideas.png", figure)
