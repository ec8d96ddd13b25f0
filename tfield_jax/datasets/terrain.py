"""The real elevation model that matplotlib ships."""

import numpy as np
import pandas as pd
from matplotlib import cbook


def elevation_model() -> pd.DataFrame:
    """The `lon`, `lat` and `height` of every cell."""
    with np.load(cbook.get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as model:
        heights = model["elevation"].astype(float)
        row, column = np.indices(heights.shape).reshape(2, -1) + 0.5
        # The file's "ymin" is its first row's edge, which is the northern one.
        lon, lat = model["xmin"] + column * model["dx"], model["ymin"] - row * model["dy"]
    return pd.DataFrame({"lon": lon, "lat": lat, "height": heights.ravel()})


def terrain(seed: int) -> dict[str, pd.DataFrame]:
    """Real heights in metres near the Jacksboro fault, Tennessee: 400 to fit and 1,000 to test."""
    cells = elevation_model().sample(1400, random_state=seed).round(6)
    return {"heights.csv": cells[:400], "test.csv": cells[400:]}
