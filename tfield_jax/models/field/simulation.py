"""Conditional simulation: which method draws which fields."""

from collections.abc import Iterator
from typing import Literal, get_args

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, check_choice, note
from tfield_jax.core.precision import require_host
from tfield_jax.core.progress import task
from tfield_jax.distributions.joint import mixture_draws
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import is_concrete, under_transform

Method = Literal["auto", "exact", "spectral"]

EXACT_TARGETS = 2048  # the most that "auto" draws exactly
_BATCH_NUMBERS = 2**24


def choose_method(method: Method, kernel: Kernel, targets: int) -> Method:
    """ "exact" or "spectral", or an error if the one asked for cannot serve."""
    check_choice(method, get_args(Method), "method")
    if method == "spectral":
        require_host("Spectral simulation", "Inside them, use method='exact'.")
        if not kernel.has_spectrum:
            raise InputError(
                "Spectral simulation needs built-in stationary kernels, and no observed gradients. "
                "Use method='exact'."
            )
        return method
    if not is_concrete(targets):
        raise InputError("Joint draws need a fixed number of targets. Export them at that size.")
    if method == "auto" and kernel.has_spectrum and targets > EXACT_TARGETS:
        if not under_transform():
            note(f"Simulated {targets:,} points by the spectral method, which suits large sets.")
            return "spectral"
        note(f"Simulated {targets:,} points exactly, as the spectral method cannot be traced.")
    limits.EXACT_SIMULATION.check(targets, "x")
    return "exact"


def exact_draws(
    members: Kriging, weights: Array, key: Key, draws: int, targets: FieldTargets, latent: bool
) -> Iterator[Float[Array, "batch targets"]]:
    """Independent draws from a stack of members, in batches of bounded size."""
    batches = -(-draws * len(targets.points) // _BATCH_NUMBERS)
    size = -(-draws // batches)
    with task("Simulating", draws) as advance:
        for start in range(0, draws, size):
            own = jax.random.fold_in(key, start)
            batch = mixture_draws(Kriging.draws, members, weights, own, size, targets, latent)
            yield (batch if under_transform() else np.asarray(batch))[: draws - start]
            advance(min(size, draws - start))
