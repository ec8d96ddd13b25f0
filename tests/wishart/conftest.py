from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import tfield_jax as tj


class Paper:
    """The paper's formulas in plain NumPy, with p × p matrices: the oracle for these tests."""

    def __init__(self, psi, df, mean, ratios=(0.5,)):
        self.psi, self.df, self.mean, self.ratios = psi, df, mean, np.array(ratios)

    @classmethod
    def exponential(cls, x, *, length=30.0, nugget=0.1, df=7.0, scale=2.0, mean=10.0, **options):
        shape = np.exp(-cdist(x, x) / length) + nugget * np.eye(len(x))
        return cls(df * scale**2 * shape, df, mean, **options)

    def next_year(self, past, design=None, row=(1.0,)):
        design, row = np.ones((len(past), 1)) if design is None else design, np.array(row)
        residuals, df = past - self.mean, self.df + len(past)
        years = np.eye(len(past)) + design @ np.diag(self.ratios) @ design.T
        doubt = np.linalg.inv(np.diag(1 / self.ratios) + design.T @ design)
        updated = self.psi + residuals.T @ np.linalg.solve(years, residuals)
        loc = self.mean + row @ doubt @ design.T @ residuals
        return stats.multivariate_t(loc, (1 + row @ doubt @ row) * updated / df, df)

    @staticmethod
    def given(t, seen, values):
        """The df, location and scale matrix of a t's other entries."""
        weights = np.linalg.solve(t.shape[np.ix_(seen, seen)], t.shape[np.ix_(seen, ~seen)])
        residual = values - t.loc[seen]
        distance = residual @ np.linalg.solve(t.shape[np.ix_(seen, seen)], residual)
        rest = t.shape[np.ix_(~seen, ~seen)] - t.shape[np.ix_(~seen, seen)] @ weights
        df = t.df + seen.sum()
        return df, t.loc[~seen] + residual @ weights, (t.df + distance) / df * rest


@pytest.fixture(scope="session")
def paper():
    return Paper


@pytest.fixture(scope="session")
def known():
    """A model with every parameter set, as `Paper.exponential` has them."""

    def build(**changes):
        settings = {"df": 7.0, "scale": 2.0, "mean": 10.0, "transform": None, **changes}
        return tj.WishartField(tj.kernels.Exponential(30.0), **settings)

    return build


@pytest.fixture(scope="session")
def net(known):
    """One shape for most tests, as each new one is compiled afresh: 20 years at 12 sites."""
    random = np.random.default_rng(0)
    x, new = random.uniform(0, 100, (12, 2)), random.uniform(0, 100, (4, 2))
    values = known().simulate(jax.random.key(0), x, 20)
    gappy = np.where(random.random(values.shape) < 0.35, np.nan, values)
    return SimpleNamespace(x=x, new=new, values=values, gappy=gappy, rain=np.exp(values / 6 + 2))
