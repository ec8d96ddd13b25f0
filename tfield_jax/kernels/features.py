"""Functions φ with E[φ(a)·φ(b)] = k(a, b), so that φ times normal amplitudes is a path of a field.

A stationary kernel's are its `Waves`. Those here are for the kernels that have no spectrum.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
from jaxtyping import Float

from tfield_jax.kernels.spectra import Waves
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp


class Features(Protocol):
    """A pytree that can be evaluated anywhere."""

    def at(self, points: Float[Array, "points axes"]) -> Float[Array, "points features"]: ...


class Planes(NamedTuple):
    """Linear functions of the inputs."""

    slopes: Float[Array, "features axes"]
    intercepts: Float[Array, " features"]

    def at(self, points: Array) -> Array:
        return points @ self.slopes.T + self.intercepts


class Joined(NamedTuple):
    """Of weight·left + (1 − weight)·right."""

    left: Features
    right: Features
    weight: Array

    def at(self, points: Array) -> Array:
        left, right = self.left.at(points), self.right.at(points)
        return xp.hstack([self.weight**0.5 * left, (1 - self.weight) ** 0.5 * right])


class Crossed(NamedTuple):
    """Of left·right: every product of one from each."""

    left: Features
    right: Features

    def at(self, points: Array) -> Array:
        products = self.left.at(points)[:, :, None] * self.right.at(points)[:, None, :]
        return products.reshape(points.shape[0], products.shape[1] * products.shape[2])


def map_parts(function: Callable[[Any], Any], features: Features) -> Features:
    """The same combination, with `function` applied to each of its `Waves` and `Planes`."""
    return jax.tree.map(
        lambda part: function(part) if _is_part(part) else part, features, is_leaf=_is_part
    )


def _is_part(node: Any) -> bool:
    return isinstance(node, Waves | Planes)
