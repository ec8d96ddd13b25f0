"""The terrain demonstration, on the real elevation model that matplotlib ships."""

import time
from pathlib import Path
from typing import Annotated

import tfield_jax as tj
from tfield_jax.cli import options
from tfield_jax.cli.lazy import np
from tfield_jax.cli.options import flag
from tfield_jax.cli.output import Summary
from tfield_jax.core.description import TextTable
from tfield_jax.report.content import Picture, Section


def demo(
    folder: Path,
    *,
    samples: Annotated[
        int, flag("N", "How many of the heights the model may see.", min=10, max=100_000)
    ] = 1000,
    seed: options.Seed = 0,
) -> Summary:
    from tfield_jax.datasets.terrain import elevation_model
    from tfield_jax.drawing.prediction import truth_figure

    cells = elevation_model()
    points, truth = cells[["lon", "lat"]].to_numpy(), cells.height.to_numpy()
    seen = np.random.default_rng(seed).permutation(len(cells)) < samples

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
    frame = {"coords": posterior.schema.coordinates, "lonlat": True}
    picture = Picture(
        "The true terrain, the map, and the map's uncertainty.",
        lambda: truth_figure(points, truth, columns, samples, "height (m)", **frame),
    )
    table = TextTable([f"On the {(~seen).sum():,} unseen cells", ""], scores)
    sections = [
        Section("Mapping real terrain", [story], [table], [picture]),
        Section("Your turn", ["tfield map DATA.csv --coords x,y --value COLUMN -o FOLDER"]),
    ]
    sizes = {"samples": samples, "cells": len(cells), "seconds": seconds}
    return Summary(sections, {"rmse": rmse, "coverage": coverage, "level": 0.95, **sizes})
