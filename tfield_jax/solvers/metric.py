"""What "near" means for a kernel."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import stop_gradient, xp

FLATTEST = 1e-6  # an axis with an endless length-scale keeps this share of the steepest one
LOG_STEP = 0.4


def metric_of(kernel: Kernel, axes: int) -> Float[Array, "axes axes"]:
    """A matrix M such that the kernel is about isotropic in `points @ M`.

    In a sum or product the part with the shortest range counts most.
    """
    return _applied(_roots, kernel.steepness(axes))


def rough_metric_of(kernel: Kernel, axes: int) -> Float[Array, "axes axes"]:
    """The shape of `metric_of` alone, in coarse steps, so that a search seldom changes it."""
    if kernel.is_isotropic:
        return np.eye(axes)

    def centred_logs(steepness: Array) -> Array:
        logs = xp.log(_roots(steepness))
        return logs - logs.mean()

    logs = _applied(centred_logs, stop_gradient(kernel.steepness(axes)))
    return _applied(xp.exp, LOG_STEP * xp.round(logs / LOG_STEP))


def _roots(steepness: Array) -> Array:
    return xp.where(
        steepness[-1] > 0, xp.sqrt(xp.maximum(steepness, FLATTEST**2 * steepness[-1])), 1
    )


def _applied(function: Callable[[Array], Array], matrix: Array) -> Array:
    """A function of a symmetric matrix, through its eigenvalues."""
    values, directions = xp.linalg.eigh(matrix)
    return directions * function(values) @ directions.T
