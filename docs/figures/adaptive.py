from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

from docs.figures import save
from tfield_jax.drawing.style import BLUE, INK, ORANGE, new_figure, shared_legend


def draw(page: SimpleNamespace) -> None:
    unseen = page.unseen.iloc[np.argsort(page.default.predict(page.unseen).median)]
    rank, nickel = np.arange(len(unseen)), unseen.Ni.to_numpy()

    def figure() -> Figure:
        drawn, panels = new_figure(1, 2, sharey=True)
        for axes, name in zip(panels, ("plain", "default"), strict=True):
            lower, upper = getattr(page, name).predict(unseen).interval()
            missed = (nickel < lower) | (nickel > upper)
            axes.vlines(rank, lower, upper, color=BLUE, alpha=0.3, lw=0.9, label="95% interval")
            axes.scatter(rank[~missed], nickel[~missed], s=3, color=INK, label="measured", zorder=3)
            axes.scatter(rank[missed], nickel[missed], s=12, color=ORANGE, label="missed", zorder=3)
            axes.set_yscale("symlog", linthresh=1, linscale=0.4)
            axes.set_yticks(ticks := [-100, -10, 0, 10, 100, 1000], map(str, ticks))
            axes.set(title=name.capitalize(), xlabel="unseen sites, by predicted nickel")
        panels[0].set(ylabel="nickel (mg/kg)")
        shared_legend(drawn, panels)
        return drawn

    save("adaptive.png", figure)
