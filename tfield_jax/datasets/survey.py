"""A simulated longline survey."""

import jax
import numpy as np
import pandas as pd

from tfield_jax.kernels import Gaussian
from tfield_jax.models.knots import KnotField, families

_YEARS, _SETS_A_YEAR = range(2005, 2025), 60
TRUTH = "df 3, a range of 25 km, a scale of 0.4 and an autocorrelation of 0.6"


def survey(seed: int) -> dict[str, pd.DataFrame]:
    """A simulated longline survey: 20 years of counts, with hooks as the effort, and depth and
    gear as covariates. A fifth of the rows are kept for testing, and the grid has 4 km cells.
    """
    generator, years = np.random.default_rng(seed), np.repeat(_YEARS, _SETS_A_YEAR)
    sets = _places(generator.uniform(0, [120, 80], (len(years), 2)).round(2)).assign(
        year=years,
        gear=generator.choice(["circle", "straight"], len(years)),
        hooks=generator.choice([100, 200, 400], len(years)),
    )
    truth = KnotField(
        Gaussian(25.0),
        family=families.NegativeBinomial(4.0),
        knots=15,
        df=3.0,
        scale=0.4,
        autocorrelation=0.6,
        formula="depth + gear",
        coefficients=[-1.5, -0.008, -0.4],
    )
    [catch] = truth.simulate(
        jax.random.key(seed), sets[["x", "y"]], years, covariates=sets, offset=np.log(sets.hooks)
    )
    sets, held_out = sets.assign(catch=catch.astype(int)), np.arange(len(years)) % 5 == 0
    cells = _places(np.mgrid[2:120:4, 2:80:4].reshape(2, -1).T.astype(float))
    grid = cells.assign(gear="circle", hooks=100)
    return {"survey.csv": sets[~held_out], "test.csv": sets[held_out], "grid.csv": grid}


def _places(points: np.ndarray) -> pd.DataFrame:
    x, y = points.T
    return pd.DataFrame({"x": x, "y": y, "depth": np.round(60 + x + 30 * np.sin(y / 12), 1)})
