"""scikit-learn and PyKrige as a careful user would set them up for a small data set."""

import warnings

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

import tfield_jax as tj


def fit_scikit_learn(x: np.ndarray, y: np.ndarray, restarts: int) -> Pipeline:
    """Matérn 3/2 with a length-scale per axis and a nugget, on standardised data."""
    kernel = ConstantKernel() * Matern(np.ones(x.shape[1]), (1e-2, 1e2)) + WhiteKernel(0.1)
    regressor = GaussianProcessRegressor(
        kernel, normalize_y=True, n_restarts_optimizer=restarts, random_state=0
    )
    with warnings.catch_warnings(action="ignore"):
        return make_pipeline(StandardScaler(), regressor).fit(x, y)


def scikit_learn(x: np.ndarray, y: np.ndarray, targets: np.ndarray, restarts: int) -> tj.StudentT:
    return tj.StudentT(np.inf, *fit_scikit_learn(x, y, restarts).predict(targets, return_std=True))


def pykrige(x: np.ndarray, y: np.ndarray, targets: np.ndarray, lonlat: bool) -> tj.StudentT:
    """Ordinary kriging with its fit of an exponential variogram."""
    from pykrige import OrdinaryKriging

    coordinates = "geographic" if lonlat else "euclidean"
    model = OrdinaryKriging(*x.T, y, variogram_model="exponential", coordinates_type=coordinates)
    mean, variance = map(np.asarray, model.execute("points", *targets.T))
    return tj.StudentT(np.inf, mean, np.sqrt(np.maximum(variance, 0)))
