"""A factor's projection onto any number of targets."""

import functools

import equinox as eqx
import jax

from tfield_jax.numerics.precision import Array
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.batching import map_batches

DEFAULT_TOLERANCE = 1e-3


def project(
    factor: Factor, targets: Array, tolerance: float = DEFAULT_TOLERANCE
) -> tuple[Array, Array]:
    """`Factor.project`, in memory that does not grow with the targets beyond the outputs."""
    on_device = jax.device_put(factor)
    return map_batches(functools.partial(_project, on_device), targets, width=len(factor.points))


@eqx.filter_jit
def _project(factor: Factor, targets: Array) -> tuple[Array, Array]:
    return factor.project(targets)
