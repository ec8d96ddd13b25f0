import numpy as np
import pandas as pd
import pytest

from tests.cli.running import tfield  # noqa: F401

SOILS = {"clay": 0.0, "peat": 3.0, "sand": -2.0}


@pytest.fixture(scope="session")
def samples():
    """60 rows whose value follows the place, the season, the soil and the root of a distance."""
    random = np.random.default_rng(0)
    hours = random.choice(24 * 60, 60, replace=False)
    rows = pd.DataFrame(
        {
            "lon": random.uniform(10, 14, 60),
            "lat": random.uniform(50, 52, 60),
            "time": pd.Timestamp("2024-01-13") + pd.to_timedelta(hours, "h"),
            "soil": random.choice(list(SOILS), 60),
            "dist": random.uniform(0, 4, 60),
        }
    )
    field = np.sin(rows.lon) + np.cos(2 * rows.lat) + np.sin(hours / 200)
    value = field + rows.soil.map(SOILS) + 2 * np.sqrt(rows.dist) + random.normal(0, 0.05, 60)
    return rows.assign(v=value, days=19735 + hours / 24)
