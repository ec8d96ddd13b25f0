"""Draw docs/design.png and docs/design_sites.png, by running the page's own examples."""

import re
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import tfield_jax as tj
from docs.figures import MANUAL
from tfield_jax.drawing.style import BLUE, INK, MUTED, ORANGE, SPREAD, new_figure, render

PAGE = MANUAL / "design.md"
FIRST, MIDWAY = 6, 14  # runs


def example(containing: str) -> dict[str, Any]:
    blocks = re.findall(r"^```python\n(.*?)^```", PAGE.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    names: dict[str, Any] = {"np": np, "tj": tj}
    exec(next(block for block in blocks if containing in block), names)
    return names


def search() -> Figure:
    x, y, cost, bounds = map(example("def cost").get, ("x", "y", "cost", "bounds"))
    grid = np.meshgrid(*np.linspace(*bounds.T, 61).T)
    cells = np.column_stack([axis.ravel() for axis in grid])
    figure, (runs, promise, progress) = new_figure(1, 3, panel=(3.7, 3.2))

    costs, levels = cost(cells).reshape(grid[0].shape), np.geomspace(1, 250, 9)
    runs.contour(*grid, costs, levels, colors=MUTED, linewidths=0.5, alpha=0.6)
    runs.scatter(*x[:FIRST].T, s=22, color=INK, marker="s", label="first runs", zorder=3)
    runs.scatter(*x[FIRST:].T, s=22, color=ORANGE, label="suggested", zorder=3, clip_on=False)
    runs.set(title="The true cost, and the runs", xlabel="heat", ylabel="time")
    runs.legend(loc="upper right", frameon=True)

    prediction = tj.krige(x[:MIDWAY], y[:MIDWAY]).predict(cells, latent=True)
    gains = prediction.expected_improvement(y[:MIDWAY].min()).reshape(costs.shape)
    figure.colorbar(promise.contourf(*grid, gains, 12, cmap=SPREAD))
    promise.scatter(*x[:MIDWAY].T, s=12, color=INK, clip_on=False)
    promise.scatter(*x[MIDWAY], s=150, marker="*", color="white", edgecolor=INK, clip_on=False)
    promise.set(title=f"Expected improvement after {MIDWAY}", xlabel="heat", ylabel="time")

    count = 1 + np.arange(len(y))
    progress.scatter(count, y, s=14, color=np.where(count <= FIRST, INK, ORANGE), zorder=3)
    progress.step(count, np.minimum.accumulate(y), where="post", color=BLUE, label="best so far")
    progress.axhline(0.398, color=MUTED, lw=0.8, ls="--", label="least possible")
    progress.set(title="Each run's cost", xlabel="run", yscale="log")
    progress.legend(loc="lower left", bbox_to_anchor=(0, 0.06))
    return figure


def main() -> None:
    PAGE.with_name("design.png").write_bytes(render(search))
    example("suggest_sites(")["figure"].savefig(PAGE.with_name("design_sites.png"), dpi=110)
