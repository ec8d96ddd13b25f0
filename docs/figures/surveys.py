from types import SimpleNamespace

from matplotlib.figure import Figure

from docs.figures import save
from tfield_jax.drawing.maps import Layer, draw_map
from tfield_jax.drawing.style import BLUE, new_figure


def draw(page: SimpleNamespace) -> None:
    index, places = page.index, page.cells[["X", "Y"]].to_numpy()

    def figure() -> Figure:
        drawn, [series, *maps] = new_figure(1, 3, panel=(3.5, 3.0))
        series.vlines(index.time, index.lower, index.upper, color=BLUE, alpha=0.5)
        series.plot(index.time, index.median, "o", color=BLUE)
        series.set(title="Index, with 95% intervals", xlabel="year", ylabel="biomass (t)")
        series.set(ylim=0, xticks=range(2004, 2023, 6))
        for axes, year in zip(maps, (2004, 2022), strict=True):
            density = page.posterior.predict(page.cells, year, latent=True).median
            layer = Layer(str(year), density, "kg/km²", limits=(20, 2e4), log=True)
            draw_map(axes, places, layer, coords=("X (km)", "Y (km)"), colour_bar=year == 2022)
        return drawn

    save("dogfish.png", figure)
