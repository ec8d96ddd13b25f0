"""Draw docs/paths.png."""

import jax
import numpy as np

import tfield_jax as tj
from docs.figures import MANUAL
from tfield_jax.drawing.style import BLUE, MUTED, ORANGE, new_figure


def main() -> None:
    key, line = jax.random.key(0), np.linspace(0, 1, 300)
    x = np.array([0.03, 0.2, 0.38, 0.55, 0.8, 0.97])
    y, slopes = np.sin(7 * x) + x, 7 * np.cos(7 * x) + 1
    field = tj.Field(tj.kernels.Matern52(0.25), nugget=1e-6, scale_prior=(5, 1.0))
    figure, (prior, *others) = new_figure(1, 3, panel=(3.7, 3.0))
    prior.plot(line, field.simulate(key, line, 8, latent=True).T, color=BLUE, lw=0.8)
    prior.set(title="The prior", xlabel="x")
    titles = {"Given six values": None, "Given their slopes too": slopes}
    for axes, (title, gradients) in zip(others, titles.items(), strict=True):
        posterior = field.condition(x, y, gradients=gradients)
        band = posterior.predict(line, latent=True).interval()
        axes.fill_between(line, *band, color=BLUE, alpha=0.2, lw=0, label="95% interval")
        axes.plot(line, posterior.sample_paths(key, 8)(line).T, color=BLUE, lw=0.6)
        axes.plot(line, np.sin(7 * line) + line, color=ORANGE, ls="--", label="truth")
        axes.scatter(x, y, s=16, color=MUTED, zorder=3)
        axes.set(title=title, xlabel="x", ylim=(-1.2, 2.2))
    others[0].legend(loc="lower left")
    figure.savefig(MANUAL / "paths.png", dpi=110)
