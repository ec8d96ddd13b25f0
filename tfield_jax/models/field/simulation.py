"""Conditional simulation: which method draws which fields."""

from collections.abc import Iterator
from typing import Literal, get_args

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, check_choice, note
from tfield_jax.core.posterior import Posterior, Targets
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.progress import task
from tfield_jax.distributions.joint import mixture_draws
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import is_concrete, take, to_host, under_transform, xp

Method = Literal["auto", "exact", "spectral"]

EXACT_TARGETS = 2048  # the most that "auto" draws exactly
_BATCH_NUMBERS = 2**24


class KrigedPosterior(Posterior[Targets]):
    """A posterior of one output or several, whose targets are places with their covariates."""

    @precise
    def simulate(
        self,
        key: Key,
        x: Data,
        *,
        draws: int = 1,
        covariates: Data = None,
        latent: bool = False,
        method: Method = "auto",
    ) -> Float[Array, "draws targets *outputs"]:
        """Simulate realisations that agree with the data (conditional simulation).

        They are in the data's units. Each realisation has its own sill, and its own covariance
        model if the fit averages over several, so together they show that uncertainty too.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            x: The points at which to simulate, as for `predict`.
            draws: The number of realisations.
            covariates: Their values at the points, if the model has any and `x` does not hold them.
            latent: Whether to simulate the noise-free field, without the nugget.
            method: "exact" factorises the covariance matrix of all the points. "spectral" takes a
                time in proportion to their number, and has the exact mean and covariance. "auto" is
                exact up to 2,048 values, and under `jit`, `vmap` or `grad`.

        Returns:
            An array of shape (draws, points), or (draws, points, variables) after cokriging.

        Example:
            >>> fields = tj.krige(x, y).simulate(jax.random.key(0), x[:5], draws=100)
            >>> posterior = tj.Field("matern32").condition(x, np.column_stack([y, y + x[:, 0]]))
            >>> posterior.simulate(jax.random.key(0), x[:5], draws=100).shape
            (100, 5, 2)
        """
        targets = self.targets(x, covariates=covariates)
        return self.sampler(key, draws, latent=latent, method=method)(targets)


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
            note(
                f"Simulated {targets:,} points by the spectral method, a fast approximation for "
                "many points."
            )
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


def gathered(key: Key, batches: Iterator[Array]) -> Float[Array, "draws targets"]:
    """Batches may come member by member; shuffled, any of the draws are a fair sample."""
    held = list(batches)
    if len(held) == 1:
        return held[0]
    joined = xp.concatenate(held)
    held.clear()  # a large simulation should not be held three times
    return take(joined, to_host(jax.random.permutation(key, len(joined))))
