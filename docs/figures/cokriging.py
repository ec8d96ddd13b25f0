from types import SimpleNamespace

from matplotlib.figure import Figure

from docs.figures import save
from tfield_jax.drawing.style import BLUE, MUTED, new_figure


def draw(page: SimpleNamespace) -> None:
    truth, ends = page.moss.As[~page.analysed], (0.03, 5)

    def figure() -> Figure:
        drawn, panels = new_figure(1, 2, sharex=True, sharey=True)
        titles = {"Arsenic alone": page.alone, "With nickel and lead": page.together}
        for axes, (title, prediction) in zip(panels, titles.items(), strict=True):
            axes.vlines(truth, *prediction.interval(), color=BLUE, alpha=0.15, lw=1)
            axes.scatter(truth, prediction.median, s=8, color=BLUE, zorder=3)
            axes.plot(ends, ends, color=MUTED, lw=0.8)
            axes.set(title=title, xlabel="true arsenic (mg/kg)", xscale="log", yscale="log")
        panels[0].set(ylabel="median and 95% interval (mg/kg)", xlim=ends, ylim=ends)
        return drawn

    save("cokriging.png", figure)
