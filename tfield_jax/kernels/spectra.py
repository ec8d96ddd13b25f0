"""Weighted frequencies f with E[Σ weight·cos(f·h)] equal to a kernel's correlation at lag h.

What the data leave unknown lies in the far tail of the spectrum, where plain sampling would put
few frequencies or none. So the tail is oversampled, and the weights make up for it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, UInt32
from scipy import special

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, xp
from tfield_jax.numerics.dispatch import called_on_host
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.numerics.quadrature import sobol
from tfield_jax.numerics.sine import sin_pi

# |f| at unit length-scale, growing as a uniform tail probability shrinks; and importance ratios.
Radii = tuple[np.ndarray, np.ndarray | float]

Seed = UInt32[Array, " words"]  # of NumPy's generator

# Faster waves are white noise on any grid, and their phases would be lost to rounding.
HIGHEST = 1e9


class Waves(NamedTuple):
    """Frequencies in radians per unit of length, and their weights."""

    frequencies: Float[Array, "waves axes"]
    weights: Float[Array, " waves"]

    def at(self, points: Float[Array, "points axes"]) -> Float[Array, "points features"]:
        """As `Features`: each wave's sine and cosine."""
        half_turns, heights = points @ (self.frequencies.T / np.pi), safe_sqrt(self.weights)
        return xp.hstack([sin_pi(half_turns) * heights, sin_pi(half_turns + 0.5) * heights])


def branch(seed: Seed, label: Array | int) -> Seed:
    """The seed of another stream."""
    return xp.append(seed, xp.asarray(label + 1, np.uint32))  # NumPy would ignore a trailing 0


def drawn_waves(
    draw: Callable[..., Waves], count: int, axes: int, seed: Seed, *inputs: Any
) -> Waves:
    """`draw(generator, *inputs)`, on the host even if the seed or the inputs are traced."""

    def rounded(seed: Seed, *inputs: Any) -> Waves:
        return Waves(
            *(np.asarray(part, np.float32) for part in draw(np.random.default_rng(seed), *inputs))
        )

    shapes = Waves(*(jax.ShapeDtypeStruct(s, np.float32) for s in [(count, axes), (count,)]))  # type: ignore[arg-type]
    return Waves(*map(as_real, called_on_host(rounded, shapes, seed, *inputs)))


def isotropic_waves(
    radii: Callable[[int, np.ndarray, np.random.Generator], Radii],
    space: int,
    count: int,
    emphasis: float,
    random: np.random.Generator,
) -> Waves:
    """Waves in `space` dimensions whose spectral tail probability is u^emphasis, with u uniform."""
    uniforms = sobol(count, space + 1, int(random.integers(2**32)))
    with np.errstate(divide="ignore", over="ignore"):
        lengths, ratio = radii(space, uniforms[:, 0] ** emphasis, random)
    frequencies = np.minimum(lengths, HIGHEST)[:, None] * _directions(uniforms[:, 1:])
    return Waves(frequencies, ratio * emphasis * uniforms[:, 0] ** (emphasis - 1) / count)


def _directions(uniforms: np.ndarray) -> np.ndarray:
    """Unit vectors. One column alone sets the angle in the plane, which spreads it evenly."""
    angle, length = 2 * np.pi * uniforms[:, :1], np.sqrt(-2 * np.log(uniforms[:, -1:]))
    normal = np.hstack(
        [length * np.cos(angle), length * np.sin(angle), special.ndtri(uniforms[:, 1:-1])]
    )
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def matern_radii(smoothness: Scalar, space: int, tail: np.ndarray) -> Radii:
    """A Matérn's frequencies are multivariate t with 2ν degrees of freedom."""
    return np.sqrt(2 * smoothness * (1 / special.betaincinv(smoothness, space / 2, tail) - 1)), 1.0


def positive_stable(index: Scalar, tail: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Kanter's construction of A with E[exp(−s·A)] = exp(−s^index)."""
    angle = np.pi * (1 - tail)
    rest = np.sin((1 - index) * angle) / random.exponential(size=len(tail))
    return np.sin(index * angle) / np.sin(np.pi * tail) ** (1 / index) * rest ** (1 / index - 1)
