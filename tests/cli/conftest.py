import numpy as np
import pandas as pd
import pytest

from tests.cli.running import tfield  # noqa: F401
from tfield_jax.cli import main


@pytest.fixture
def coarse_maps(monkeypatch):
    """Default grids of a hundred cells, and not ten thousand."""
    monkeypatch.setattr("tfield_jax.io.grids.layout.DEFAULT_SIDE", {1: 10, 2: 10, 3: 5})


@pytest.fixture(scope="session")
def survey(tmp_path_factory):
    """40 measurements that rise to the east, so a flipped or shuffled map shows."""
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 1000, 40), random.uniform(0, 600, 40)
    zinc = 200 + x / 2 + 60 * np.sin(y / 120) + random.normal(0, 8, 40)
    path = tmp_path_factory.mktemp("survey") / "survey.csv"
    pd.DataFrame({"x": x, "y": y, "zinc": zinc, "depth": x / 100 + y / 90}).to_csv(
        path, index=False
    )
    return path


@pytest.fixture(scope="session")
def mapped(survey):
    """The folder that `tfield map` writes with its default model."""
    folder = survey.parent / "mapped"
    flags = "--coords x,y --value zinc --units mg/kg --grid 30x20 --exceed 500"
    assert main(["map", survey, *flags.split(), "-o", folder]) == 0
    return folder


@pytest.fixture(scope="session")
def model(mapped):
    return mapped / "model.tfield"
