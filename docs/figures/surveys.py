"""Draw docs/surveys.png, from the dogfish survey in ../shared/data."""

import warnings

import numpy as np

import tfield_jax as tj
from bench.harness import read_data
from docs.figures import MANUAL
from tfield_jax.drawing.maps import Layer, draw_map
from tfield_jax.drawing.style import BLUE, new_figure, styled


def main() -> None:
    tows, grid = read_data("dogfish/dogfish.csv"), read_data("dogfish/grid.csv")
    formula, effort = "0 + C(year) + s(log(depth))", np.log(tows.area_swept)
    model = tj.KnotField(family="delta-lognormal", persistent=True, formula=formula)
    data = tows[["X", "Y"]], tows.catch_weight, tows.year
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        fit = tj.fit(model, *data, covariates=tows, offset=effort, standard_errors=False)
    index = tj.analysis.area_totals(fit.posterior, grid, areas=4 / 1000)

    def draw() -> object:
        figure, [series, *maps] = new_figure(1, 3, panel=(3.9, 3.2))
        series.vlines(index.time, index.lower, index.upper, color=BLUE, alpha=0.5)
        series.plot(index.time, index.median, "o", color=BLUE)
        series.set(title="Index, with 95% intervals", xlabel="year", ylabel="biomass (t)")
        series.set(ylim=0, xticks=range(2004, 2023, 6))
        for axes, year in zip(maps, (2004, 2022), strict=True):
            density = fit.posterior.predict(grid, year, latent=True).median
            layer = Layer(str(year), density, "kg/km²", limits=(20, 2e4), log=True)
            places = grid[["X", "Y"]].to_numpy()
            draw_map(axes, places, layer, coords=("X (km)", "Y (km)"), colour_bar=year == 2022)
        return figure

    styled(draw).savefig(MANUAL / "surveys.png", dpi=110)
