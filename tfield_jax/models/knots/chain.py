"""A Gaussian chain of states, one for each slice, conditioned in time linear in its length.

The prior is xₜ = decayₜ·xₜ₋₁ + spreadₜ·εₜ from x₀ = 0, elementwise, with standard normal εₜ. The
data add −½xₜ'·informationₜ·xₜ + shiftₜ'xₜ to the log density. Working with the innovations ε, and
never dividing by a spread, keeps zero decay and zero spread ordinary cases.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from tfield_jax.numerics.linalg import log_determinant
from tfield_jax.numerics.precision import Array


class Chain(NamedTuple):
    """Slices are on axis 0. Each column of `shift` is a separate right-hand side."""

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


def condition(chain: Chain) -> Conditional:
    """From the last slice back, integrate out each innovation and pass on what is left."""

    def step(later: tuple[Array, Array], link: Chain) -> tuple[tuple[Array, Array], Conditional]:
        information, shift = link.information + later[0], link.shift + later[1]
        decay, spread = link.decay[:, None], link.spread[:, None]
        covariance, log_det = _inverse(jnp.eye(len(spread)) + spread * information * spread.T)
        coupling = spread * information * decay.T
        mean, gain = covariance @ (spread * shift), covariance @ coupling
        left = decay * information * decay.T - coupling.T @ gain, decay * shift - coupling.T @ mean
        return left, Conditional(mean, gain, covariance, log_det)

    nothing = jnp.zeros_like(chain.information[0]), jnp.zeros_like(chain.shift[0])
    return jax.lax.scan(step, nothing, chain, reverse=True)[1]


def smooth(chain: Chain, conditional: Conditional) -> Smoothed:
    """From the first slice on, carry the state's mean and covariance through the conditionals."""

    def step(
        earlier: tuple[Array, Array], inputs: tuple[Array, Array, Conditional]
    ) -> tuple[tuple[Array, Array], Smoothed]:
        (mean, covariance), (decay, spread, given) = earlier, inputs
        decay, spread = decay[:, None], spread[:, None]
        explained = given.gain @ covariance
        innovation_mean = given.mean - given.gain @ mean
        innovation_covariance = given.covariance + explained @ given.gain.T
        lagged = decay * covariance - spread * explained
        with_innovation = spread * innovation_covariance - decay * explained.T
        state = (
            decay * mean + spread * innovation_mean,
            lagged * decay.T + with_innovation * spread.T,
        )
        return state, Smoothed(*state, lagged, innovation_mean, innovation_covariance)

    origin = jnp.zeros_like(chain.shift[0]), jnp.zeros_like(chain.information[0])
    return jax.lax.scan(step, origin, (chain.decay, chain.spread, conditional))[1]


def draw(chain: Chain, normals: Array) -> Array:
    """States drawn given the data, from standard normals shaped like `shift`."""

    def step(state: Array, inputs: tuple[Array, Array, Conditional, Array]) -> tuple[Array, Array]:
        decay, spread, given, normal = inputs
        innovation = (
            given.mean - given.gain @ state + jnp.linalg.cholesky(given.covariance) @ normal
        )
        state = decay[:, None] * state + spread[:, None] * innovation
        return state, state

    inputs = chain.decay, chain.spread, condition(chain), normals
    return jax.lax.scan(step, jnp.zeros_like(normals[0]), inputs)[1]


@jax.custom_jvp
def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse and log determinant of a positive definite matrix."""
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
