from types import SimpleNamespace

import numpy as np
import pytest

import tfield_jax as tj

ROWS = 60  # one shape throughout, so that tests share their compilations


def hills(x):
    return np.sin(x[:, 0] / 170) + np.cos(x[:, 1] / 220)


@pytest.fixture(scope="session")
def survey():
    """Sites and targets, the field at each, and standard normal errors."""
    random = np.random.default_rng(0)
    x, new = random.uniform(0, 1000, (ROWS, 2)), random.uniform(0, 1000, (400, 2))
    noise, new_noise = random.normal(size=ROWS), random.normal(size=400)
    return SimpleNamespace(
        x=x, new=new, field=hills(x), new_field=hills(new), noise=noise, new_noise=new_noise
    )


@pytest.fixture(scope="session")
def skewed(survey):
    return tj.krige(survey.x, np.exp(1.2 * survey.field + 0.4 * survey.noise))


@pytest.fixture(scope="session")
def level(survey):
    return tj.krige(survey.x, 10 + 2 * survey.field + 0.2 * survey.noise)
