"""Distributions of which some stand for rows that hold no value."""

from typing import Any, final

import numpy as np
from jaxtyping import Bool

from tfield_jax.core.distribution import Distribution
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import take, xp


@final
class Masked(Distribution):
    """`base` where `observed`. Elsewhere scores are 0, and all else is NaN.

    A plain call drops such rows. A traced one cannot, but a sum of scores is then the same.
    """

    base: Distribution
    observed: Bool[Array, " rows"]

    def __getattr__(self, name: str) -> Array:
        if name not in ("loc", "scale", "df", "mean", "sd"):
            raise AttributeError(name)
        value = getattr(self.base, name)
        return value if name == "df" else self._kept(value)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    def __getitem__(self, index: Any) -> "Masked":
        return Masked(self.base[index], take(self.observed, index))

    def log_prob(self, value: ArrayLike) -> Array:
        return self._kept(self.base.log_prob(self._kept(value, self.base.median)), 0)

    def crps(self, value: ArrayLike) -> Array:
        return self._kept(self.base.crps(self._kept(value, self.base.median)), 0)

    def mass(self, value: ArrayLike) -> Array:
        return self._kept(self.base.mass(value))

    def cdf(self, value: ArrayLike) -> Array:
        return self._kept(self.base.cdf(value))

    def sf(self, value: ArrayLike) -> Array:
        return self._kept(self.base.sf(value))

    def quantile(self, probability: ArrayLike) -> Array:
        return self._kept(self.base.quantile(probability))

    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        return self._kept(self.base.sample(key, shape))

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        return self._kept(self.base._log_improvement(best, side, transform))

    def _kept(self, values: ArrayLike, otherwise: ArrayLike = np.nan) -> Array:
        return xp.where(self.observed, values, otherwise)
