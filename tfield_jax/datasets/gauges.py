"""Simulated networks of rain gauges."""

import jax
import numpy as np
import pandas as pd

from tfield_jax.analysis.replicates import published
from tfield_jax.kernels import Exponential
from tfield_jax.models.wishart import WishartField

_SITES, _YEARS, _FIRST_YEAR = 50, 40, 1981
_LATER_YEARS = 2000  # of the same climate, to check the fit against


def simulate_network(seed: int) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """The sites, their gappy records, and many more years that the fit does not see."""
    random = np.random.default_rng(seed)
    names = pd.Index([f"{number:03}" for number in range(1, _SITES + 1)], name="site")
    places = random.uniform(0, [160, 110], (_SITES, 2)).round(1)
    sites = pd.DataFrame(places, names, ["x_km", "y_km"])
    truth = WishartField(
        Exponential(60.0),
        df=40,
        scale=0.3,
        mean_ratio=0.3,
        mean=3.4 + places[:, 0] / 400,  # wetter in the east
        transform="log",
    )
    years = pd.RangeIndex(_FIRST_YEAR, _FIRST_YEAR + _YEARS + _LATER_YEARS, name="year")
    values = pd.DataFrame(truth.simulate(jax.random.key(seed), places, len(years)), years, names)
    opened = np.arange(_YEARS)[:, None] >= random.integers(-10, _YEARS // 2, _SITES)
    working = opened & (random.random(opened.shape) > 0.05)
    return sites, values[:_YEARS].where(working).round(1), values[_YEARS:]


def gauges(seed: int) -> dict[str, pd.DataFrame]:
    """Simulated annual maxima of daily rain, in mm, at 50 gauges with gappy 40-year records."""
    sites, records, _ = simulate_network(seed)
    maxima = records.stack().dropna().rename("simulated_rain").reset_index()
    return {"maxima.csv": maxima, "sites.csv": sites.reset_index()}


def fu_le_zidek(seed: int) -> dict[str, pd.DataFrame]:
    """Simulated data in the setting of Fu, Le and Zidek (2003): 63 annual maxima in each of
    26 × 12 cells, from their wave model with m = 355 and c = 49. Not their climate-model data.
    """
    sites = pd.DataFrame(published.cells().astype(int), columns=["x", "y"])
    sites.insert(0, "site", [f"E{east}N{north}" for east, north in sites.to_numpy()])
    maxima = pd.DataFrame(published.simulate_maxima(seed), columns=sites.site)
    maxima = maxima.assign(year=maxima.index + 1).melt("year", value_name="simulated_rainfall")
    return {"maxima.csv": maxima, "sites.csv": sites}
