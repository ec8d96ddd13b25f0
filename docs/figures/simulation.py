from types import SimpleNamespace

from matplotlib.figure import Figure

from docs.figures import save
from tfield_jax.drawing.maps import Layer, draw_map
from tfield_jax.drawing.style import BLUE, new_figure


def draw(page: SimpleNamespace) -> None:
    def figure() -> Figure:
        drawn, (*maps, areas) = new_figure(1, 3, panel=(3.3, 3.6))
        places = page.cells[["x", "y"]].to_numpy() / 1000
        for index, axes in enumerate(maps):
            title = f"Realisation {index + 1}"
            layer = Layer(title, page.maps[index], "zinc (mg/kg)", limits=(100, 2000), log=True)
            draw_map(axes, places, layer, coords=("x (km)", "y (km)"), colour_bar=index == 1)
        areas.hist(page.hectares, 20, color=BLUE)
        areas.set(title="Area above 500 mg/kg", xlabel="hectares", ylabel="realisations")
        return drawn

    save("simulation.png", figure)
