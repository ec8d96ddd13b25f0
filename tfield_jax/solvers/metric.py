"""What "near" means for a kernel."""

import numpy as np

from tfield_jax.kernels import Kernel, Radial
from tfield_jax.kernels.base import Combination

FLATTEST = 1e-6  # an axis with an endless length-scale keeps this share of the steepest one
LOG_STEP = 0.4


def metric_of(kernel: Kernel, dimension: int) -> np.ndarray:
    """A square matrix M such that the kernel is about isotropic in `points @ M`.

    In a sum or product the part with the shortest range counts most.
    """
    steepness, directions = np.linalg.eigh(_squared_metric(kernel, dimension))
    if not steepness[-1] > 0:
        return np.eye(dimension)
    return directions * np.sqrt(np.maximum(steepness, FLATTEST**2 * steepness[-1])) @ directions.T


def rough_metric_of(kernel: Kernel, dimension: int) -> np.ndarray:
    """The shape of `metric_of` alone, in coarse steps, so that a search seldom changes it."""
    steepness, directions = np.linalg.eigh(metric_of(kernel, dimension))
    logs = np.log(steepness) - np.log(steepness).mean()
    rounded = LOG_STEP * np.round(directions * logs @ directions.T / LOG_STEP)
    logs, directions = np.linalg.eigh(rounded)
    return directions * np.exp(logs) @ directions.T


def _squared_metric(kernel: Kernel, dimension: int) -> np.ndarray:
    if isinstance(kernel, Combination):
        return _squared_metric(kernel.left, dimension) + _squared_metric(kernel.right, dimension)
    if isinstance(kernel, Radial):
        scaling = np.asarray(kernel.scaled(np.eye(dimension)), dtype=float)
        return scaling @ scaling.T
    return np.zeros((dimension, dimension))
