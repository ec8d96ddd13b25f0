import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj

ROWS = 30  # one shape throughout, so that tests share their compilations


@pytest.fixture(scope="session")
def sample():
    """Thirty noisy values of a Matérn field on the unit square, and five targets."""
    rng = np.random.default_rng(3)
    x = rng.random((ROWS, 2))
    covariance = tj.kernels.Matern32(0.25).matrix(x, x) + 0.05 * np.eye(ROWS)
    y = 10 + 2 * np.linalg.cholesky(covariance) @ rng.standard_normal(ROWS)
    return x, y, rng.random((5, 2))


@pytest.fixture(scope="session")
def field():
    return tj.Field(tj.kernels.Matern32(0.3), nugget=0.1)


@pytest.fixture(scope="session")
def averaged(sample):
    return tj.krige(*sample[:2])


@pytest.fixture(scope="session")
def meuse(shared):
    return pd.read_csv(shared / "data/meuse/meuse.csv")


@pytest.fixture(scope="session")
def compilations():
    """A list that gains an entry whenever JAX lowers a program, cached on disk or not."""
    import jax

    events = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, seconds, **_: events.append(name) if "mlir_module" in name else None
    )
    return events
