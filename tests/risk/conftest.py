import numpy as np
import pytest

import tfield_jax as tj
from tfield_jax.models.field import AveragedPosterior


@pytest.fixture(scope="session")
def data():
    x = np.random.default_rng(0).random((20, 2))
    return x, np.exp(np.sin(4 * x[:, 0]) + x[:, 1] ** 2)


@pytest.fixture(scope="session")
def condition(data):
    """A posterior on columns a and b. Tests share its shapes, and so its compilations."""

    def conditioned(nugget=1e-3, length=0.4, kernel=tj.kernels.Matern32, **options):
        x, y = data
        return tj.Field(kernel(length), nugget, **options).condition(
            {"a": x[:, 0], "b": x[:, 1]}, y
        )

    return conditioned


@pytest.fixture(scope="session")
def posterior(condition):
    return condition()


@pytest.fixture(scope="session")
def averaged(condition):
    """Two very different members, on the log scale."""
    members = condition(0.2, 0.1, transform="log"), condition(1e-3, 0.8, transform="log")
    models = [member.model for member in members]
    return AveragedPosterior.of(np.array([0.3, 0.7]), models, models[1], members[1].data, 2.0, 1.0)
