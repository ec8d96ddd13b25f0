import jax
import numpy as np
import pandas as pd
import pytest

import tfield_jax as tj
from tests.cli.running import tfield  # noqa: F401


@pytest.fixture(scope="session")
def rows():
    """Twelve unevenly spaced years of unequal size, with sites that change; one year has 2 rows."""
    generator = np.random.default_rng(1)
    years = [2001, 2002, 2003, 2005, 2006, 2007, 2010, 2011, 2012, 2013, 2014, 2015]
    year = generator.permutation(np.repeat(years, [20, 30, 2, 25, 20, 40, 20, 15, 20, 20, 18, 10]))
    x, y = generator.uniform(0, 10, (2, len(year)))
    depth, gear = generator.normal(50, 10, len(year)), generator.choice(["net", "pot"], len(year))
    return pd.DataFrame({"x": x, "y": y, "year": year, "depth": depth, "gear": gear})


@pytest.fixture(scope="session")
def survey(rows):
    return rows[["x", "y"]].to_numpy(), rows.year.to_numpy()


@pytest.fixture(scope="session")
def make():
    """A model with five knots and known parameters."""

    def model(family="normal", **options):
        settings = {"knots": 5, "df": 3.0, "scale": 0.6, "coefficients": [0.5]} | options
        kernel = settings.pop("kernel", tj.kernels.Gaussian(3.0))
        return tj.KnotField(kernel, family=family, **settings)

    return model


@pytest.fixture(scope="session")
def draw(rows):
    """A response for `rows` from a model's prior."""

    def response(model, seed=0, **options):
        return model.simulate(jax.random.key(seed), rows[["x", "y"]], rows.year, **options)[0]

    return response


@pytest.fixture(scope="session")
def dense():
    """The covariance of the link between all pairs of rows given each w, written out in full."""

    def covariance(model, knots, x, time, slices, w=1.0):
        kernel, phi = model.kernel, model.autocorrelation or 0.0
        across = kernel.matrix(x, knots)
        spatial = across @ np.linalg.solve(kernel.matrix(knots, knots), across.T)
        gaps = np.diff(slices, prepend=slices[0] - 1)
        added = w * model.scale**2 * (1 - phi ** (2 * gaps)) / (1 - phi**2)
        lags = time[:, None] - slices
        carried = np.where(lags >= 0, phi ** np.abs(lags), 0)
        temporal = carried * added @ carried.T
        walk = (model.walk_scale or 0.0) ** 2 * (np.minimum.outer(time, time) - slices[0])
        lost = model.variance_correction * (1 - np.diag(spatial)) * np.diag(temporal)
        return spatial * temporal + walk + np.diag(lost)

    return covariance
