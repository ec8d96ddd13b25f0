"""Draw docs/pictures.png: a gallery of what `plot` gives, each figure as it comes."""

import io
import warnings

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

import tfield_jax as tj
from docs.figures import MANUAL

WIDTH = 1300


def figures() -> list[list[Figure]]:
    random = np.random.default_rng(0)
    x = pd.DataFrame(random.uniform(0, 10, (90, 2)), columns=["east (km)", "north (km)"])
    east, north = x.to_numpy().T
    logs = np.sin(east / 1.5) * np.cos(north / 2.5) + random.normal(0, 0.1, 90)
    zinc = pd.Series(200 * np.exp(logs), name="zinc")
    soil = tj.krige(x, zinc).labelled(units="mg/kg")
    days = np.sort(random.choice(240, 30, replace=False))
    dates = pd.DataFrame({"date": pd.Timestamp("2024-03-01") + pd.to_timedelta(days, "D")})
    well = tj.krige(dates, 12 + np.sin(days / 25) + random.normal(0, 0.1, 30))
    storms = random.normal(0, 0.25, (40, 1)) + random.normal(0, 0.2, (40, 12))
    gauges = tj.WishartField(transform="log").condition(x[:12], 40 * np.exp(storms))
    gauges = gauges.labelled(value="rain", units="mm")
    return [
        [soil.plot()],
        [well.labelled(value="water level", units="m").plot(), tj.variogram(x, zinc).plot()],
        [tj.validate(soil).plot()],
        [tj.return_levels(gauges, np.geomspace(1.1, 200, 30), sites=[0, 1, 2]).plot()],
    ]


def strip(row: list[Figure]) -> np.ndarray:
    """The figures side by side at one height, `WIDTH` pixels across."""
    height = WIDTH / sum(figure.get_figwidth() / figure.get_figheight() for figure in row)
    pixels = np.full((int(height) + 25, WIDTH, 3), 255, np.uint8)
    left = 0
    for figure in row:
        figure.savefig(content := io.BytesIO(), dpi=int(height / figure.get_figheight()))
        image = np.asarray(Image.open(content).convert("RGB"))
        pixels[: image.shape[0], left : left + image.shape[1]] = image
        left += image.shape[1]
    return pixels


def main() -> None:
    with warnings.catch_warnings(action="ignore", category=tj.TFieldWarning):
        gallery = np.vstack([strip(row) for row in figures()])
    Image.fromarray(gallery).save(MANUAL / "pictures.png", optimize=True)
