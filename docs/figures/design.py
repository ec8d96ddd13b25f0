from types import SimpleNamespace

import numpy as np
from matplotlib.figure import Figure

import tfield_jax as tj
from docs.figures import save
from tfield_jax.drawing.style import BLUE, INK, MUTED, ORANGE, SPREAD, new_figure

FIRST, MIDWAY = 6, 14  # runs


def draw(page: SimpleNamespace) -> None:
    save("search.png", lambda: figure(page))


def figure(page: SimpleNamespace) -> Figure:
    x, y, cost, bounds = page.x, page.y, page.cost, page.bounds
    grid = np.meshgrid(*np.linspace(*bounds.T, 61).T)
    cells = np.column_stack([axis.ravel() for axis in grid])
    drawn, (runs, promise, progress) = new_figure(1, 3, panel=(3.4, 3.1))

    costs, levels = cost(cells).reshape(grid[0].shape), np.geomspace(1, 250, 9)
    runs.contour(*grid, costs, levels, colors=MUTED, linewidths=0.5, alpha=0.6)
    runs.scatter(*x[:FIRST].T, s=22, color=INK, marker="s", label="first runs", zorder=3)
    runs.scatter(*x[FIRST:].T, s=22, color=ORANGE, label="suggested", zorder=3, clip_on=False)
    runs.set(title="The true cost, and the runs", xlabel="heat", ylabel="time")
    runs.legend(loc="upper right", frameon=True)

    prediction = tj.krige(x[:MIDWAY], y[:MIDWAY]).predict(cells, latent=True)
    gains = prediction.expected_improvement(y[:MIDWAY].min()).reshape(costs.shape)
    drawn.colorbar(promise.contourf(*grid, gains, 12, cmap=SPREAD))
    promise.scatter(*x[:MIDWAY].T, s=12, color=INK, clip_on=False)
    promise.scatter(*x[MIDWAY], s=150, marker="*", color="white", edgecolor=INK, clip_on=False)
    promise.set(title=f"Expected improvement after {MIDWAY}", xlabel="heat", ylabel="time")

    count = 1 + np.arange(len(y))
    progress.scatter(count, y, s=14, color=np.where(count <= FIRST, INK, ORANGE), zorder=3)
    progress.step(count, np.minimum.accumulate(y), where="post", color=BLUE, label="best so far")
    progress.axhline(0.398, color=MUTED, lw=0.8, ls="--", label="least possible")
    progress.set(title="Each run's cost", xlabel="run", yscale="log", ylim=(0.3, 3000))
    progress.legend(loc="upper right")
    return drawn
