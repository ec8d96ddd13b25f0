import numpy as np
import pytest

import tfield_jax as tj
from tests.cli.running import tfield  # noqa: F401
from tests.cokriging.cases import related_pair


@pytest.fixture(scope="session")
def pair():
    """A cheap output in 60 rows, and a skewed, costly one in the first 20; and the whole truth."""
    x, truth = related_pair(0, 60)
    truth[:, 1] = np.exp(truth[:, 1])
    costly = np.where(np.arange(60) < 20, truth[:, 1], np.nan)
    return x, {"costly": costly, "cheap": truth[:, 0]}, truth[:, ::-1]


@pytest.fixture(scope="session")
def fitted(pair):
    return tj.krige(*pair[:2])
