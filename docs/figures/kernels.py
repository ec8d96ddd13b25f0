from types import SimpleNamespace

import jax
import numpy as np
from matplotlib.figure import Figure

import tfield_jax as tj
from docs.figures import save
from tfield_jax.drawing.style import new_figure

ROUGH_TO_SMOOTH = ["exponential", "matern32", "gaussian"]


def figure() -> Figure:
    drawn, (variograms, paths) = new_figure(1, 2)
    lags, line = np.linspace(0, 5, 200)[:, None], np.linspace(0, 8, 400)
    for name in [*ROUGH_TO_SMOOTH, "matern52", "spherical", "wave"]:
        variograms.plot(lags, 1 - tj.kernels.named(name).matrix(lags, lags[:1]), label=name)
    for place, name in enumerate(ROUGH_TO_SMOOTH):
        [path] = tj.Field(name, nugget=1e-6).simulate(jax.random.key(3), line)
        paths.plot(line, path - 4 * place, lw=1)
    variograms.set(title="Variograms", xlabel="distance / length_scale", ylabel="1 − correlation")
    variograms.legend()
    paths.set(title="Realisations", xlabel="position / length_scale", yticks=[])
    return drawn


def draw(_: SimpleNamespace) -> None:
    save("kernels.png", figure)
