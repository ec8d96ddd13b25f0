"""A factor's projection onto any number of targets, by the fastest path that applies."""

import functools

import numpy as np

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.batching import map_on_devices
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.tiles import Tolerance, project_by_tiles, tiles_pay
from tfield_jax.solvers.vecchia import VecchiaFactor

DEFAULT_TOLERANCE = 1e-3


def project(
    factor: Factor, targets: Array, tolerance: float = DEFAULT_TOLERANCE, noise: Array = 0.0
) -> tuple[Array, Array]:
    """`Factor.project`, in memory that does not grow with the targets beyond the outputs.

    Args:
        tolerance: The error allowed in location and scale, as a share of the predictive scale.
        noise: What the caller will add to each variance, and so to that scale.
    """
    exact = functools.partial(
        map_on_devices, type(factor).project, factor, width=len(factor.points)
    )
    if under_transform():
        return factor.project(targets) if isinstance(factor, VecchiaFactor) else exact(targets)
    devices.require_same_everywhere(factor.points, factor.gram.astype(np.float32), targets)
    if isinstance(factor, VecchiaFactor):
        return factor.project(targets)
    if tolerance > 0 and isinstance(factor, DenseFactor) and tiles_pay(factor, targets):
        return project_by_tiles(factor, targets, Tolerance(tolerance, float(noise)), exact)
    return exact(targets)
