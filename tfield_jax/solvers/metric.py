"""What "near" means for a kernel."""

import numpy as np

from tfield_jax.numerics.arrays import Array

FLATTEST = 1e-6  # an axis with an endless length-scale keeps this share of the steepest one
LOG_STEP = 0.4


def metric_of(squared: Array) -> np.ndarray:
    """A square matrix M such that a kernel of this `steepness` is about isotropic in `points @ M`.

    In a sum or product the part with the shortest range counts most.
    """
    steepness, directions = np.linalg.eigh(np.asarray(squared, float))
    if not steepness[-1] > 0:
        return np.eye(len(squared))
    return directions * np.sqrt(np.maximum(steepness, FLATTEST**2 * steepness[-1])) @ directions.T


def rough_metric_of(squared: Array) -> np.ndarray:
    """The shape of `metric_of` alone, in coarse steps, so that a search seldom changes it."""
    steepness, directions = np.linalg.eigh(metric_of(squared))
    logs = np.log(steepness) - np.log(steepness).mean()
    rounded = LOG_STEP * np.round(directions * logs @ directions.T / LOG_STEP)
    logs, directions = np.linalg.eigh(rounded)
    return directions * np.exp(logs) @ directions.T
