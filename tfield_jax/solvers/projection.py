"""A factor's projection onto any number of targets, by the fastest path that applies."""

from collections.abc import Callable
from typing import Any

from tfield_jax.core.errors import InputError
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.batching import map_on_devices

DEFAULT_TOLERANCE = 1e-3


def project(
    factor: Factor, targets: Array, tolerance: float = DEFAULT_TOLERANCE, noise: Scalar = 0.0
) -> tuple[Array, Array]:
    """`Factor.project`, in memory that does not grow with the targets beyond the outputs.

    Args:
        tolerance: The error allowed in location and scale, as a share of the predictive scale.
        noise: What the caller will add to each variance, and so to that scale.
    """
    check_projection(factor, targets, tolerance)
    return factor.project_many(targets, tolerance, noise)


def map_targets(function: Callable[..., Any], shared: Any, factors: Factor, targets: Any) -> Any:
    """`function(shared, batch)` for batches of `targets` that a stack of `factors` projects."""
    members, rows = factors.points.shape[:2]
    return map_on_devices(
        function, shared, targets, width=rows * (1 if devices.on_cpu() else members)
    )


def check_projection(factor: Factor, targets: Array, tolerance: float) -> None:
    if not tolerance >= 0:
        raise InputError(f"tolerance must be zero or positive, but is {tolerance}.")
    devices.require_same_everywhere(factor.points, factor.gram, targets)
