"""Draw docs/adaptive.png."""

import warnings

import numpy as np

import tfield_jax as tj
from docs.figures import MANUAL
from tfield_jax.drawing.style import BLUE, MUTED, ORANGE, new_figure


def main() -> None:
    random = np.random.default_rng(1)
    x, line = np.sort(random.uniform(0, 10, 50)), np.linspace(0, 10, 600)
    ground, noise = np.sin(x) + 0.5 * np.cos(x / 2), random.normal(size=50)
    panels = {
        "Skew": np.exp(1.3 * ground + 0.4 * noise),
        "Zeros": 5 * np.maximum(ground + 0.2 * noise, 0) ** 1.5,
        "A wild value": np.where(np.arange(50) == 22, 19, 10 + ground + 0.15 * noise),
    }
    figure, row = new_figure(1, 3, panel=(3.7, 3.0))
    for axes, (title, y) in zip(row, panels.items(), strict=True):
        with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
            default = tj.krige(x, y).predict(line)
            fit = tj.fit(tj.Field("matern32", scale_prior="reference"), x, y)
        plain = fit.posterior.predict(line)
        axes.fill_between(line, *default.interval(), color=BLUE, alpha=0.25, lw=0)
        axes.plot(line, default.median, color=BLUE, label="default: median and 95%")
        axes.plot(line, np.transpose(plain.interval()), color=ORANGE, lw=0.8, ls="--")
        axes.plot([], [], color=ORANGE, lw=0.8, ls="--", label="plain field: 95%")
        axes.scatter(x, y, s=9, color=MUTED, zorder=3)
        axes.set(title=title, xlabel="x")
    row[0].legend(loc="upper right")
    figure.savefig(MANUAL / "adaptive.png", dpi=110)
