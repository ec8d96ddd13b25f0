"""The joint law of a field at several points, with parameters averaged over or a transform."""

import math
from collections.abc import Callable, Sequence
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core.distribution import Distribution, JointDistribution, as_shape
from tfield_jax.core.precision import precise
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.distributions.multivariate import MultivariateT
from tfield_jax.distributions.student import StudentT
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warped import Warped, transformed
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, map_rows, row_of, special, stack, xp
from tfield_jax.numerics.linalg import safe_sqrt


class JointMixture(JointDistribution):
    """The law of a vector Y, where T(Y) follows a weighted mixture of multivariate t's.

    As for `MultivariateT`, `log_prob`, `cdf`, `sf` and `sample` are joint. `log_prob` takes a
    value at a floor or a ceiling as exact.
    """

    weights: Float[Array, " components"]
    stacked: MultivariateT  # each of its arrays has a leading axis of components
    transform: Transform | None

    def __init__(
        self,
        weights: Array,
        components: Sequence[MultivariateT] | MultivariateT,
        transform: Transform | None = None,
    ) -> None:
        self.weights, self.transform = weights, transform
        self.stacked = components if isinstance(components, MultivariateT) else stack(components)

    def __repr__(self) -> str:
        return f"JointMixture({len(self.weights)} t's, shape {self.shape}, {self.transform})"

    @property
    def components(self) -> tuple[MultivariateT, ...]:
        """The t's, on the transformed scale."""
        return tuple(row_of(self.stacked, index) for index in range(len(self.weights)))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stacked.loc.shape[1:]

    @property
    @precise
    def marginals(self) -> Distribution:
        """Each entry alone."""
        t = self.stacked
        scale = safe_sqrt(xp.diagonal(t.scale_matrix, axis1=1, axis2=2))
        return transformed(StudentTMixture(self.weights, t.df, t.loc, scale), self.transform)

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        z = self._forward(value)
        outside = xp.isinf(z)
        each = map_rows(lambda t: t.log_prob(xp.where(outside, 0, z)), self.stacked)
        density = special.logsumexp(xp.moveaxis(each, 0, -1) + xp.log(self.weights), axis=-1)
        if self.transform is not None:
            density += self.transform.log_derivative(xp.where(outside, 1, value)).sum(axis=-1)
        return xp.where(outside.any(axis=-1), -np.inf, density)

    @precise
    def cdf(self, value: ArrayLike, **options: Any) -> Array:
        """P(every entry ≤ value)."""
        return self._average(lambda t: t.cdf(self._threshold(value), **options))

    @precise
    def sf(self, value: ArrayLike, **options: Any) -> Array:
        """P(every entry > value)."""
        return self._average(lambda t: t.sf(self._threshold(value), **options))

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        """Joint draws of shape `shape + (n,)`, each from one component."""
        count = math.prod(shape := as_shape(shape))
        draws = mixture_draws(MultivariateT.sample, self.stacked, self.weights, key, count)
        draws = draws.reshape(*shape, *self.shape)
        return draws if self.transform is None else self.transform.inverse(draws)

    def _forward(self, value: ArrayLike) -> Array:
        return as_real(value) if self.transform is None else self.transform.forward(as_real(value))

    def _threshold(self, value: ArrayLike) -> Array:
        value = as_real(value)
        return value if self.transform is None else self.transform.threshold(value)

    def _average(self, chance: Callable[[MultivariateT], Array]) -> Array:
        return xp.tensordot(self.weights, map_rows(chance, self.stacked), axes=1)


@final
class WarpedMultivariateT(JointMixture):
    """One multivariate t under a warp or a floor, with all that a `MultivariateT` offers.

    `loc`, `scale_matrix`, `covariance` and `linear` join each entry's own figures, in the data's
    units, by the correlations of the warped values. The rest is exact.
    """

    transform: Transform

    @classmethod
    def of(cls, t: MultivariateT, transform: Transform) -> "WarpedMultivariateT":
        return cls(np.ones(1), stack([t]), transform)

    @property
    @precise
    def marginals(self) -> Warped:
        return Warped(self._t.marginals, self.transform)

    @property
    def df(self) -> Array:
        return self._t.df

    @property
    def loc(self) -> Array:
        return self.marginals.loc

    @property
    def scale_matrix(self) -> Array:
        return with_scales(self._t.scale_matrix, self.marginals.scale)

    @property
    def covariance(self) -> Array:
        return with_scales(self._t.scale_matrix, self.marginals.sd)

    def __getitem__(self, index: Any) -> "WarpedMultivariateT | Warped":
        t = self._t[index]
        return Warped(t, self.transform) if isinstance(t, StudentT) else self.of(t, self.transform)

    def linear(self, weights: ArrayLike) -> MultivariateT | StudentT:
        """The t with the mean of `weights @ Y`, and its variance under `covariance`."""
        shrinkage = xp.where(self.df > 2, 1 - 2 / self.df, 1)
        return MultivariateT(self.df, self.mean, self.covariance * shrinkage).linear(weights)

    def conditional(self, index: Any, values: ArrayLike) -> "WarpedMultivariateT":
        """The other entries, given that those at `index` equal `values`."""
        return self.of(self._t.conditional(index, self._forward(values)), self.transform)

    @property
    def _t(self) -> MultivariateT:
        return row_of(self.stacked, 0)


def with_scales(matrix: Float[Array, "entries entries"], scales: Array) -> Array:
    """The matrix with the same correlations, and these square roots on its diagonal."""
    own = safe_sqrt(xp.diagonal(matrix))
    factors = scales / xp.where(own > 0, own, 1)
    return matrix * xp.outer(factors, factors)


@eqx.filter_jit
def mixture_draws(
    draw: Callable[..., Array],
    stacked: Any,
    weights: Float[Array, " components"],
    key: Key,
    count: int,
    *shared: Any,
) -> Float[Array, "count entries"]:
    """Independent draws from a mixture, where `draw(component, key, size, *shared)` makes its own.

    Each component costs a factorisation, so its draws are made together. Their number is random,
    so they come in blocks of one size: enough for any outcome, and the spare ones are skipped.
    """
    components = len(weights)
    if components == 1 or count == 0:
        return draw(row_of(stacked, 0), key, count, *shared)
    size, blocks = -(-2 * count // components), min(count, 3 * components // 2)
    choice_key, block_key = jax.random.split(key)
    chosen = jax.random.choice(choice_key, components, (count,), p=jnp.asarray(weights))
    so_far = jnp.cumsum(chosen[:, None] == jnp.arange(components), axis=0)
    taken = -(-so_far[-1] // size)
    ends = jnp.cumsum(taken)
    slots = (ends - taken)[chosen] * size + so_far[jnp.arange(count), chosen] - 1

    @jax.jit
    def filled(owner: Array, key: Key) -> Array:
        return draw(row_of(stacked, owner), key, size, *shared)

    def block(job: tuple[Array, Key]) -> Array:
        blank = jnp.zeros_like(jax.eval_shape(filled, *job))
        return jax.lax.cond(job[0] < components, filled, lambda *_: blank, *job)

    owners = jnp.sum(jnp.arange(blocks)[:, None] >= ends, axis=1)
    made = jax.lax.map(block, (owners, jax.random.split(block_key, blocks)))
    return made.reshape(blocks * size, made.shape[-1])[slots]
