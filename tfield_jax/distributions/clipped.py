"""A floor and a ceiling, as part of the way from the model's scale to the data's units."""

import dataclasses
from typing import Any, Self, final

import numpy as np

from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import take, xp


@final
class Clipped(Transform):
    """`inner`, or no transform, with all that lies beyond a limit heaped on that limit."""

    inner: Transform | None
    floor: Array
    ceiling: Array

    @property
    def keeps_moments(self) -> bool:  # type: ignore[override]
        return self.inner is None or self.inner.keeps_moments

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.floor, self.ceiling

    @property
    def bends(self) -> tuple[Array, ...]:
        return () if self.inner is None else self.inner.bends

    def forward(self, y: Array) -> Array:
        z = y if self.inner is None else self.inner.forward(y)
        return xp.where(y < self.floor, -np.inf, xp.where(y > self.ceiling, np.inf, z))

    def inverse(self, z: Array) -> Array:
        return xp.clip(z if self.inner is None else self.inner.inverse(z), self.floor, self.ceiling)

    def log_derivative(self, y: Array) -> Array:
        return xp.zeros_like(y) if self.inner is None else self.inner.log_derivative(y)

    def at(self, index: Any) -> Self:
        inner = None if self.inner is None else self.inner.at(index)
        floor = take(self.floor, index) if np.ndim(self.floor) else self.floor
        return dataclasses.replace(self, inner=inner, floor=floor)
