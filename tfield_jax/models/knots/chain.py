"""A Gaussian chain of states, one for each slice, conditioned in time linear in its length.

The prior is xₜ = decayₜ·xₜ₋₁ + spreadₜ·εₜ from x₀ = 0, elementwise, with standard normal εₜ. The
data add −½xₜ'·informationₜ·xₜ + shiftₜ'xₜ to the log density. Working with the innovations ε, and
never dividing by a spread, keeps zero decay and zero spread ordinary cases.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import either, is_concrete, map_rows, scan, xp
from tfield_jax.numerics.linalg import log_determinant


class Chain(NamedTuple):
    """Slices are on axis 0. Each column of `shift` is a separate right-hand side.

    `spread` and `shift` may have a batch of chains on axis 1.
    """

    decay: Array  # (slices, size)
    spread: Array  # (slices, size)
    information: Array  # (slices, size, size)
    shift: Array  # (slices, size, columns)


class Conditional(NamedTuple):
    """Given all the data and the state before it, εₜ is N(mean − gain·xₜ₋₁, covariance)."""

    mean: Array
    gain: Array
    covariance: Array
    log_determinant: Array  # of the precision


class Smoothed(NamedTuple):
    """Moments given all the data."""

    mean: Array
    covariance: Array
    lagged_covariance: Array  # of xₜ with xₜ₋₁
    innovation_mean: Array
    innovation_covariance: Array


class Solution(NamedTuple):
    """What the likelihood needs of those."""

    mean: Array
    innovation_mean: Array
    innovation_covariance: Array
    log_determinant: Array


def condition(chain: Chain) -> Conditional:
    """From the last slice back, integrate out each innovation and pass on what is left."""

    def step(later: tuple[Array, Array], link: Chain) -> tuple[tuple[Array, Array], Conditional]:
        information, shift = link.information + later[0], link.shift + later[1]
        decay, spread = link.decay[:, None], link.spread[..., None]
        precision = xp.eye(len(decay)) + spread * information * spread.mT
        covariance, log_det = _each(inverse, precision)
        coupling = spread * information * decay.T
        mean, gain = covariance @ (spread * shift), covariance @ coupling
        kept = decay * information * decay.T - coupling.mT @ gain
        return (kept, decay * shift - coupling.mT @ mean), Conditional(
            mean, gain, covariance, log_det
        )

    return scan(step, _zeros(chain)[::-1], chain, reverse=True)


def smooth(chain: Chain, conditional: Conditional) -> Smoothed:
    """From the first slice on, carry the state's mean and covariance through the conditionals."""

    def step(
        earlier: tuple[Array, Array], inputs: tuple[Array, Array, Conditional]
    ) -> tuple[tuple[Array, Array], Smoothed]:
        (mean, covariance), (decay, spread, given) = earlier, inputs
        explained = given.gain @ covariance
        innovation_mean = given.mean - given.gain @ mean
        innovation_covariance = given.covariance + explained @ given.gain.mT
        lagged = decay * covariance - spread * explained
        shared = spread * innovation_covariance - decay * explained.mT
        state = decay * mean + spread * innovation_mean, lagged * decay.T + shared * spread.mT
        return state, Smoothed(*state, lagged, innovation_mean, innovation_covariance)

    return scan(step, _zeros(chain), (chain.decay[..., None], chain.spread[..., None], conditional))


def solve(chain: Chain, *, independent: bool) -> Solution:
    """If no state depends on the one before, there is far less to compile and to compute."""
    if not independent:
        conditional = condition(chain)
        found = smooth(chain, conditional)
        innovations = found.innovation_mean, found.innovation_covariance
        return Solution(found.mean, *innovations, conditional.log_determinant)
    spread = chain.spread[..., None]
    precision = xp.eye(spread.shape[1])[None] + spread * chain.information * spread.mT
    covariance, log_det = _each(inverse, precision)
    mean = covariance @ (spread * chain.shift)
    return Solution(spread * mean, mean, covariance, log_det)


def draw(chain: Chain, noise: Array) -> Array:
    """States drawn given the data, from standard normal `noise` that is shaped like the shifts."""

    def step(state: Array, inputs: tuple[Array, Array, Conditional, Array]) -> tuple[Array, Array]:
        decay, spread, given, noise = inputs
        noise = _each(xp.linalg.cholesky, given.covariance) @ noise
        state = decay * state + spread * (given.mean - given.gain @ state + noise)
        return state, state

    inputs = chain.decay[..., None], chain.spread[..., None], condition(chain), noise
    return scan(step, _zeros(chain)[0], inputs)


def inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log determinant of a positive definite matrix."""
    return either(_host_inverse, _inverse)(matrix)


def _zeros(chain: Chain) -> tuple[Array, Array]:
    batch = chain.spread.shape[1:-1]
    return xp.zeros(batch + chain.shift.shape[-2:]), xp.zeros(batch + chain.information.shape[1:])


def _each(function: Callable[[Array], Any], matrices: Array) -> Any:
    """NumPy takes a batch of matrices at once. JAX takes them in turn, lest LAPACK calls hang."""
    one_call = matrices.ndim == 2 or is_concrete(matrices)
    return function(matrices) if one_call else map_rows(function, matrices)


def _host_inverse(matrix: Array) -> tuple[Array, Array]:
    factor = np.linalg.cholesky(matrix)
    root = np.linalg.inv(factor)
    return root.mT @ root, log_determinant(factor)


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    factor = jnp.linalg.cholesky(matrix)
    root = solve_triangular(factor, jnp.eye(len(matrix)), lower=True)
    return root.T @ root, log_determinant(factor)


@_inverse.defjvp
def _inverse_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """Two products, where differentiating the factorisation takes several triangular solves."""
    inverse, log_det = _inverse(*primals)
    (change,) = tangents
    return (inverse, log_det), (-inverse @ change @ inverse, jnp.sum(inverse * change))
