"""The joint law of a field at several points, with parameters averaged over or a transform."""

from typing import Any, final

import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.distribution import Distribution, as_shape
from tfield_jax.core.module import Module
from tfield_jax.core.precision import precise
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.distributions.multivariate import MultivariateT
from tfield_jax.distributions.transformed import Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, xp


@final
class JointMixture(Module):
    """The law of a vector Y, where T(Y) follows a weighted mixture of multivariate t's.

    As for `MultivariateT`, `log_prob`, `cdf`, `sf` and `sample` are joint.
    """

    weights: Array
    components: tuple[MultivariateT, ...]
    transform: Transform | None = None

    def __repr__(self) -> str:
        return f"JointMixture({len(self.components)} t's, shape {self.shape}, {self.transform})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.components[0].shape

    @property
    def marginals(self) -> Distribution:
        """Each entry alone."""
        parts = [(t.df, t.loc, t.marginals.scale) for t in self.components]
        df, loc, scale = (xp.stack(column) for column in zip(*parts, strict=True))
        mixture = StudentTMixture(self.weights, df, loc, scale)
        return mixture if self.transform is None else Transformed(mixture, self.transform)

    def quantile(self, probability: Array) -> Array:
        return self.marginals.quantile(probability)

    def interval(self, level: Array = 0.95) -> tuple[Array, Array]:
        return self.marginals.interval(level)

    @precise
    def log_prob(self, value: Array) -> Array:
        z = self._forward(value)
        outside = xp.isinf(z)
        each = xp.stack([t.log_prob(xp.where(outside, 0, z)) for t in self.components], axis=-1)
        density = jax.nn.logsumexp(each + xp.log(self.weights), axis=-1)
        if self.transform is not None:
            density += self.transform.log_derivative(xp.where(outside, 1, value)).sum(axis=-1)
        return xp.where(outside.any(axis=-1), -np.inf, density)

    @precise
    def cdf(self, value: Array, **options: Any) -> Array:
        """P(every entry ≤ value)."""
        return self._average([t.cdf(self._forward(value), **options) for t in self.components])

    @precise
    def sf(self, value: Array, **options: Any) -> Array:
        """P(every entry > value)."""
        return self._average([t.sf(self._forward(value), **options) for t in self.components])

    @precise
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Joint draws of shape `shape + (n,)`, each from one component."""
        choice_key, draw_key = jax.random.split(key)
        size = (*as_shape(shape), 1)
        chosen = jax.random.categorical(choice_key, jnp.log(self.weights), shape=size)
        draws = self.components[0].sample(draw_key, shape)
        for index, component in enumerate(self.components[1:], start=1):
            draws = jnp.where(chosen == index, component.sample(draw_key, shape), draws)
        return draws if self.transform is None else self.transform.inverse(draws)

    def _forward(self, value: Array) -> Array:
        return as_real(value) if self.transform is None else self.transform.forward(as_real(value))

    def _average(self, values: list[Array]) -> Array:
        return sum(weight * value for weight, value in zip(self.weights, values, strict=True))
