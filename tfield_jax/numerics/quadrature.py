"""Fixed quadrature rules. Fixed nodes keep an integral cheap to compile and differentiable.

Every call makes new arrays. JAX remembers the precision in which it first traced a NumPy array,
so a cached one would break a later float32 trace.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np
from scipy import special

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS, under_transform


def gauss_legendre(count: int, panels: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫₀¹ f(x) dx, with `count` nodes in each of `panels` equal parts."""
    nodes, weights = special.roots_legendre(count)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2) / panels
    return nodes.ravel(), np.tile(weights, panels) / (2 * panels)


def gauss_hermite(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for E[f(Z)], with Z standard normal."""
    nodes, weights = special.roots_hermitenorm(count)
    return nodes, weights / weights.sum()


def half_line(step: float = 0.14) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights for ∫₀^∞ f(x) dx, where f falls like exp(−x) or exp(−x²).

    The trapezoid rule after x = exp(u − exp(−u)), which makes both ends vanish at a double
    exponential rate.
    """
    u = np.arange(-3.5, 4.4, step)
    nodes = np.exp(u - np.exp(-u))
    return nodes, step * nodes * (1 + np.exp(-u))


def sobol(count: int, dimension: int, seed: int = 0) -> np.ndarray:
    """Scrambled Sobol points, (count, dimension), strictly inside the unit cube even in float32."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    points = qmc.Sobol(dimension, rng=seed).random_base2(max(count - 1, 0).bit_length())
    return points[:count].clip(2.0**-31, 1 - 2.0**-24)


def integrate(
    function: Callable[[Array], Array], nodes: Array, weights: Array, like: Array | None = None
) -> Array:
    """Σ weight · function(node), one node at a time, so memory is that of a single call.

    If the result will be `like` a small array, the host takes all nodes at once, on a first axis.
    """
    if under_transform():
        return jax.numpy.tensordot(weights, jax.lax.map(function, nodes), axes=1)
    if like is not None and np.size(like) * len(nodes) <= CACHED_NUMBERS:
        return np.tensordot(weights, function(nodes.reshape(-1, *(1,) * np.ndim(like))), axes=1)
    terms = (weight * function(node) for node, weight in zip(nodes, weights, strict=True))
    return functools.reduce(np.add, terms)
