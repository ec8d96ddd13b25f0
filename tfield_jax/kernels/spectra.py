"""Weighted frequencies f with E[Σ weight·cos(f·h)] equal to a kernel's correlation at lag h.

What the data leave unknown lies in the far tail of the spectrum, where plain sampling would put
few frequencies or none. So the tail is oversampled, and the weights make up for it.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from tfield_jax import kernels
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.quadrature import sobol

_SMOOTHNESS = {kernels.Exponential: 0.5, kernels.Matern32: 1.5, kernels.Matern52: 2.5}
_ANY_DIMENSION = (
    *_SMOOTHNESS,
    kernels.Matern,
    kernels.Gaussian,
    kernels.PowerExponential,
    kernels.RationalQuadratic,
)
_THREE_DIMENSIONS = (kernels.Spherical, kernels.Wave)
# Faster waves are white noise on any grid, and their phases would be lost to rounding.
_HIGHEST = 1e9


class Waves(NamedTuple):
    frequencies: Array  # (waves, dimension), in radians per unit of length
    weights: Array


def has_spectrum(kernel: kernels.Kernel) -> bool:
    if isinstance(kernel, kernels.Sum | kernels.Product):
        return has_spectrum(kernel.left) and has_spectrum(kernel.right)
    return isinstance(kernel, _ANY_DIMENSION + _THREE_DIMENSIONS)


def draw_waves(
    kernel: kernels.Kernel, dimension: int, count: int, emphasis: float, random: np.random.Generator
) -> Waves:
    """Waves whose spectral tail probability is u^emphasis, with u uniform."""
    if isinstance(kernel, kernels.Sum):
        left = draw_waves(kernel.left, dimension, count, emphasis, random)
        right = draw_waves(kernel.right, dimension, count, emphasis, random)
        weights = [kernel.weight * left.weights, (1 - kernel.weight) * right.weights]
        return Waves(np.vstack([left.frequencies, right.frequencies]), np.concatenate(weights))
    if isinstance(kernel, kernels.Product):
        left, right = (
            draw_waves(part, dimension, 2 * count, max(emphasis / 2, 1), random)
            for part in (kernel.left, kernel.right)
        )
        size = max(len(left.weights), len(right.weights))
        # Each part is equally likely to give any of its waves to any wave of the product.
        i, j = (np.resize(random.permutation(len(w.weights)), size) for w in (left, right))
        weights = left.weights[i] * right.weights[j] * len(left.weights) * len(right.weights) / size
        return Waves(left.frequencies[i] + right.frequencies[j], weights)
    assert isinstance(kernel, kernels.Radial)
    space = 3 if isinstance(kernel, _THREE_DIMENSIONS) else max(dimension, 2)
    uniforms = sobol(count, space + 1, int(random.integers(2**32)))
    with np.errstate(divide="ignore", over="ignore"):
        radii, ratio = _radii(kernel, space, uniforms[:, 0] ** emphasis, random)
    scaled = np.minimum(radii, _HIGHEST)[:, None] * _directions(uniforms[:, 1:])[:, :dimension]
    weights = ratio * emphasis * uniforms[:, 0] ** (emphasis - 1) / count
    return Waves(scaled @ kernel.scaled(np.eye(dimension)).T, weights)


def _directions(uniforms: Array) -> Array:
    """Unit vectors. One column alone sets the angle in the plane, which spreads it evenly."""
    angle, length = 2 * np.pi * uniforms[:, :1], np.sqrt(-2 * np.log(uniforms[:, -1:]))
    normal = np.hstack(
        [length * np.cos(angle), length * np.sin(angle), special.ndtri(uniforms[:, 1:-1])]
    )
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def _radii(
    kernel: kernels.Radial, space: int, tail: Array, random: np.random.Generator
) -> tuple[Array, Array]:
    """|f| at unit length-scale, growing as the uniform `tail` shrinks, and an importance ratio."""
    half, count = space / 2, len(tail)
    if isinstance(kernel, kernels.Wave):
        return np.ones(count), 1.0
    if isinstance(kernel, kernels.Spherical):
        # |f|/2 has density 6/π·j₁(x)², which a half-Cauchy of scale 2 covers.
        x = np.minimum(2 / np.tan(np.pi / 2 * tail), _HIGHEST)
        return 2 * x, 1.5 * special.spherical_jn(1, x) ** 2 * (4 + x**2)
    if isinstance(kernel, kernels.RationalQuadratic):
        # |f|² is a product of two gamma variables, written through their sum and their ratio.
        share = random.beta(half, kernel.alpha, count)
        total = special.gammainccinv(half + kernel.alpha, tail)
        return total * np.sqrt(2 * share * (1 - share) / kernel.alpha), 1.0
    if isinstance(kernel, kernels.PowerExponential) and kernel.power < 2:
        mixing = _positive_stable(kernel.power / 2, tail, random)
        return np.sqrt(2 * mixing * random.chisquare(space, count)), 1.0
    if isinstance(kernel, kernels.Gaussian | kernels.PowerExponential):
        factor = 2 if isinstance(kernel, kernels.Gaussian) else 4
        return np.sqrt(factor * special.gammainccinv(half, tail)), 1.0
    # A Matérn's frequencies are multivariate t with 2ν degrees of freedom.
    smoothness = getattr(kernel, "smoothness", None) or _SMOOTHNESS[type(kernel)]
    return np.sqrt(2 * smoothness * (1 / special.betaincinv(smoothness, half, tail) - 1)), 1.0


def _positive_stable(index: Array, tail: Array, random: np.random.Generator) -> Array:
    """Kanter's construction of A with E[exp(−s·A)] = exp(−s^index)."""
    angle = np.pi * (1 - tail)
    rest = np.sin((1 - index) * angle) / random.exponential(size=len(tail))
    return np.sin(index * angle) / np.sin(np.pi * tail) ** (1 / index) * rest ** (1 / index - 1)
