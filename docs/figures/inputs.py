"""Draw docs/inputs.png."""

import jax
import numpy as np

import tfield_jax as tj
from docs.figures import MANUAL
from tfield_jax.drawing.style import new_figure


def main() -> None:
    collars = np.random.default_rng(0).uniform(0, 200, (12, 2))
    holes = np.array([[*collar, -depth] for collar in collars for depth in range(30)])
    east, up = np.meshgrid(np.linspace(0, 200, 50), np.linspace(-29, 0, 32))
    section = np.column_stack([east.ravel(), np.full(east.size, 100), up.ravel()])
    kernel = tj.kernels.Matern32([300.0, 300.0, 3.0], azimuth=90, dip=10)
    field = tj.Field(kernel, nugget=1e-6, scale=1.0, trend="zero")
    [truth] = field.simulate(jax.random.key(0), np.vstack([holes, section]))
    y = truth[: len(holes)] + np.random.default_rng(1).normal(0, 0.14, len(holes))
    upright = tj.krige(holes, y, kernel=tj.kernels.Matern32([1.0, 1.0, 1.0]))
    panels = {
        "The ground": truth[len(holes) :],
        "krige": tj.krige(holes, y).predict(section).median,
        "A kernel with no dip": upright.predict(section).median,
    }
    figure, row = new_figure(1, 3, panel=(3.7, 2.6))
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        axes.pcolormesh(east, up, values.reshape(east.shape), vmin=y.min(), vmax=y.max())
        axes.set(title=title, xlabel="east (m)")
    row[0].set(ylabel="height (m)")
    figure.savefig(MANUAL / "inputs.png", dpi=110)
