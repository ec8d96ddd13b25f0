"""The terrain demonstration, on the real elevation model that matplotlib ships."""

import functools
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.output import Summary
from tfield_jax.core.description import TextTable
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    import numpy as np
    import pandas as pd

_COORDS, _VALUE = ["lon", "lat"], "height"


def demo(
    folder: Path,
    *,
    samples: Annotated[
        int, Option(min=10, max=100_000, help="How many of the heights the model may see.")
    ] = 1000,
    seed: options.Seed = 0,
) -> Summary:
    from tfield_jax.report.prediction import truth_figure

    cells = _elevation_model()
    points, truth = cells[_COORDS].to_numpy(), cells[_VALUE].to_numpy()
    seen = _sampled(len(cells), samples, seed)

    start = time.perf_counter()
    posterior = tj.krige(points[seen], truth[seen], lonlat=True, seed=seed)
    prediction = posterior.predict(points)
    median, (lower, upper) = prediction.median, prediction.interval(0.95)
    seconds = time.perf_counter() - start

    rmse = ((median - truth)[~seen] ** 2).mean() ** 0.5
    coverage = ((lower <= truth) & (truth <= upper))[~seen].mean()
    story = (
        f"The terrain around the Jacksboro fault in Tennessee has {len(cells):,} known heights. "
        f"The model saw {samples:,} of them, picked at random, and mapped all the cells. "
        f"Fitting and mapping took {seconds:.1f} s."
    )
    scores = [
        ["Error of the map (RMSE)", f"{rmse:.1f} m"],
        ["Error of a flat map at the mean height", f"{truth[~seen].std():.1f} m"],
        ["True heights inside their 95% interval", f"{coverage:.1%}"],
    ]
    columns = {"median": median, "lower": lower, "upper": upper}
    draw = functools.partial(
        truth_figure, points, truth, columns, samples, coords=_COORDS, label="height (m)"
    )
    sections = [
        Section(
            "Mapping real terrain",
            [story],
            [TextTable([f"On the {(~seen).sum():,} unseen cells", ""], scores)],
            [Picture("The true terrain, the map, and the map's uncertainty.", draw)],
        ),
        Section("Your turn", ["tfield map DATA.csv --coords x,y --value COLUMN -o FOLDER"]),
    ]
    sizes = {"samples": samples, "cells": len(cells), "seconds": seconds}
    return Summary(sections, {"rmse": rmse, "coverage": coverage, "level": 0.95, **sizes})


def _elevation_model() -> "pd.DataFrame":
    import numpy as np
    import pandas as pd
    from matplotlib import cbook

    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as model:
        heights = model["elevation"].astype(float)
        row, column = np.indices(heights.shape).reshape(2, -1) + 0.5
        # The file's "ymin" is its first row's edge, which is the northern one.
        lon, lat = model["xmin"] + column * model["dx"], model["ymin"] - row * model["dy"]
    return pd.DataFrame(dict(zip([*_COORDS, _VALUE], [lon, lat, heights.ravel()], strict=True)))


def _sampled(cells: int, samples: int, seed: int) -> "np.ndarray":
    import numpy as np

    return np.random.default_rng(seed).permutation(cells) < samples


def terrain(seed: int) -> dict[str, "pd.DataFrame | str"]:
    """Real heights in metres near the Jacksboro fault, Tennessee: 400 to fit and 1,000 to test."""
    cells = _elevation_model().sample(1400, random_state=seed).round(6)
    return {"heights.csv": cells[:400], "test.csv": cells[400:]}


EXAMPLES = {"terrain": terrain}
