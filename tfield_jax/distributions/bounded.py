"""Predictions when the field's mean μ and scale σ are uniform between finite bounds.

Given (μ, σ), targets are normal with mean `base + slope·μ` and covariance σ²·C. What remains is an
average over the posterior of (μ, σ), by quadrature.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float

from tfield_jax.core.distribution import (
    Distribution,
    JointDistribution,
    as_shape,
    as_vectors,
    common_shape,
    describe,
)
from tfield_jax.core.precision import precise
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.numerics.arrays import Array, ArrayLike, Key, Scalar
from tfield_jax.numerics.backend import (
    as_real,
    is_concrete,
    map_rows,
    special,
    stop_gradient,
    take,
    to_host,
    xp,
)
from tfield_jax.numerics.covariance import covariance_root
from tfield_jax.numerics.linalg import log_determinant, safe_sqrt
from tfield_jax.numerics.orthant import orthant_samples
from tfield_jax.numerics.quadrature import gauss_legendre, sobol

_NEGLIGIBLE = 30  # densities this far below the peak, in logarithms, are left out
_TARGETS_AT_ONCE = 256
_FAR = 1e9  # standard errors: as good as infinity


@final
class MeanAndScale(eqx.Module):
    """Within the bounds, p(μ, σ | y) ∝ σ^−n·exp(−(squares + precision·(μ − centre)²)/2σ²)."""

    count: int = eqx.field(static=True)
    precision: Scalar
    centre: Scalar
    squares: Scalar
    mean_bounds: tuple[float, float] = eqx.field(static=True)
    scale_bounds: tuple[float, float] = eqx.field(static=True)

    def log_integral(self) -> Scalar:
        """Of (2π)^(−n/2) times the density above: the data's density, bar |R| and the prior."""
        log_scale, weights = self._scale_rule()
        constant = (self.count - 1) * math.log(2 * math.pi) + xp.log(self.precision)
        return special.logsumexp(self._log_density(log_scale), b=weights) - constant / 2

    def updated(self, slope: Array, residual: Array) -> "MeanAndScale":
        """After more values, whitened so that residual = slope·μ + σ·(white noise)."""
        precision, misfit = self.precision + slope @ slope, residual - slope * self.centre
        shift = slope @ misfit / precision
        return dataclasses.replace(
            self,
            count=self.count + len(slope),
            precision=precision,
            centre=self.centre + shift,
            squares=self.squares + misfit @ misfit - precision * shift**2,
        )

    def rule(self) -> tuple[Array, Array, Array]:
        """Weights and nodes (μ, σ) for posterior means."""
        log_scale, weights = self._scale_rule()
        weights = weights * special.softmax(self._log_density(log_scale))
        low, high = self._standard_bounds(log_scale[:, None])
        nearest = xp.clip(0, low, high)
        reach = xp.sqrt(nearest**2 + 2 * _NEGLIGIBLE)
        low, high = xp.maximum(low, -reach), xp.minimum(high, reach)
        fractions, inner = gauss_legendre(36)
        z = low + (high - low) * fractions
        inner = inner * xp.exp((nearest**2 - z**2) / 2)
        weights = weights[:, None] * inner / inner.sum(axis=1, keepdims=True)
        scale = xp.exp(log_scale)[:, None] + 0 * z
        mean = self.centre + z * scale / self.precision**0.5
        return weights.ravel(), mean.ravel(), scale.ravel()

    def from_uniform(self, first: Array, second: Array) -> tuple[Array, Array]:
        """(μ, σ), by the inverse cdf of σ and then that of μ given σ."""
        edges = xp.linspace(*self._scale_range(), 8193)
        mass = special.softmax(self._log_density((edges[1:] + edges[:-1]) / 2))
        log_scale = xp.interp(first, xp.append(0, xp.cumsum(mass)), edges)
        low, high, side = _in_lower_tail(*self._standard_bounds(log_scale))
        z = special.ndtri(special.ndtr(low) * (1 - second) + special.ndtr(high) * second)
        shift = side * xp.clip(z, low, high) / self.precision**0.5
        return self.centre + shift * xp.exp(log_scale), xp.exp(log_scale)

    def draw(self, key: Key, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.from_uniform(*jax.random.uniform(key, (2, *shape), minval=1e-12))

    def _standard_bounds(self, log_scale: Array) -> tuple[Array, Array]:
        """In standard errors of μ. Infinity is kept out of the product, for the gradient's sake."""
        rate = self.precision**0.5 * xp.exp(-log_scale)
        low, high = (
            bound + 0 * rate if math.isinf(bound) else (bound - self.centre) * rate
            for bound in self.mean_bounds
        )
        return xp.clip(low, -_FAR, _FAR), xp.clip(high, -_FAR, _FAR)

    def _log_density(self, log_scale: Array) -> Array:
        """Of log σ, with μ integrated out, up to a constant."""
        low, high, _ = _in_lower_tail(*self._standard_bounds(log_scale))
        with np.errstate(divide="ignore", over="ignore"):
            ratio = special.log_ndtr(low) - special.log_ndtr(high)
            inside = special.log_ndtr(high) + xp.log(-xp.expm1(ratio))
        return inside - (self.count - 2) * log_scale - self.squares * xp.exp(-2 * log_scale) / 2

    def _scale_range(self) -> tuple[Array, Array]:
        """The part of the bounds on log σ that holds the posterior, found by zooming in."""
        fixed = stop_gradient(self)
        typical = xp.log(fixed.squares / self.count) / 2
        with np.errstate(divide="ignore"):
            least, most = np.log(self.scale_bounds)
        low = xp.maximum(least, xp.minimum(typical, most) - 40)
        high = xp.minimum(most, xp.maximum(typical, least) + 40)
        for _ in range(4):
            grid, step = xp.linspace(low, high, 257), (high - low) / 256
            density = fixed._log_density(grid)
            held = xp.where(density >= xp.nanmax(density) - _NEGLIGIBLE, grid, np.nan)
            low = xp.maximum(xp.nanmin(held) - step, low)
            high = xp.minimum(xp.nanmax(held) + step, high)
        return low, high

    def _scale_rule(self) -> tuple[Array, Array]:
        low, high = self._scale_range()
        # The density of log σ falls at a rate of count − 2, which bounds the width of that range.
        width = 2.5 + _NEGLIGIBLE / max(self.count - 2, 0.75)
        fractions, weights = gauss_legendre(16, max(3, math.ceil(width / 1.5)))
        return low + (high - low) * fractions, (high - low) * weights


def _in_lower_tail(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """An interval or its mirror image, whichever keeps the digits of Φ(high) − Φ(low); and ±1."""
    side = xp.where(low > 0, -1.0, 1.0)
    return xp.minimum(side * low, side * high), xp.maximum(side * low, side * high), side


@final
class BoundedT(Distribution):
    """Each target alone: base + slope·μ + σ·spread·N(0, 1). Without bounds it would be a t."""

    unknowns: MeanAndScale
    base: Array
    slope: Array
    spread: Array

    def __repr__(self) -> str:
        return describe(self, "mean", "sd")

    @property
    def shape(self) -> tuple[int, ...]:
        return np.shape(self.base)

    def __getitem__(self, index: Any) -> "BoundedT":
        return BoundedT(
            self.unknowns, *(take(p, index) for p in (self.base, self.slope, self.spread))
        )

    @property
    def mean(self) -> Array:
        weights, mean, _ = self.unknowns.rule()
        return self.base + self.slope * (weights @ mean / weights.sum())

    @property
    def sd(self) -> Array:
        return self._mixed(lambda mixture, _: mixture.sd, 0.0)

    def log_prob(self, value: ArrayLike) -> Array:
        return self._mixed(StudentTMixture.log_prob, value)

    def cdf(self, value: ArrayLike) -> Array:
        return self._mixed(StudentTMixture.cdf, value)

    def sf(self, value: ArrayLike) -> Array:
        return self._mixed(StudentTMixture.sf, value)

    def quantile(self, probability: ArrayLike) -> Array:
        return self._mixed(StudentTMixture.quantile, probability)

    def crps(self, value: ArrayLike) -> Array:
        return self._mixed(StudentTMixture.crps, value)

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        return self._mixed(lambda each, own: each._log_improvement(own, side, transform), best)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        unknowns_key, normal_key = jax.random.split(key)
        shape = as_shape(shape) + self.shape
        mean, scale = self.unknowns.draw(unknowns_key, shape)
        normal = jax.random.normal(normal_key, shape)
        return self.base + self.slope * mean + scale * self.spread * normal

    @precise
    def _mixed(
        self, method: Callable[[StudentTMixture, Array], Array], argument: ArrayLike
    ) -> Array:
        """Apply `method` to the mixture of normals that the quadrature gives, in bounded memory."""
        shape = common_shape(argument=np.shape(argument), targets=self.shape)
        parts = xp.broadcast_arrays(self.base, self.slope, self.spread, as_real(argument))
        weights, mean, scale = self.unknowns.rule()

        def mixed(base: Array, slope: Array, spread: Array, own: Array) -> Array:
            loc, spread = base + xp.outer(mean, slope), xp.outer(scale, spread)
            return method(StudentTMixture(weights, np.inf, loc, spread), own)

        flat = [part.reshape(math.prod(shape)) for part in parts]
        if not is_concrete(self, argument):
            return mixed(*flat).reshape(shape)
        blocks = (np.array_split(part, 1 + part.size // _TARGETS_AT_ONCE) for part in flat)
        return np.concatenate(list(map(mixed, *blocks))).reshape(shape)


@final
class BoundedMultivariateT(JointDistribution):
    """All targets together: base + slope·μ + σ·N(0, covariance), used as `MultivariateT` is."""

    unknowns: MeanAndScale
    base: Float[Array, " targets"]
    slope: Float[Array, " targets"]
    covariance: Float[Array, "targets targets"]

    def __repr__(self) -> str:
        return describe(self, "marginals")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def marginals(self) -> BoundedT:
        return BoundedT(self.unknowns, self.base, self.slope, safe_sqrt(self.covariance.diagonal()))

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        """The joint log density, as the ratio f(new values, data)/f(data)."""
        value = as_vectors(value, len(self.base))
        root = covariance_root(self.covariance)[0]
        columns = xp.vstack([self.slope, (value - self.base).reshape(-1, len(self.base))])
        white = to_host(solve_triangular(root, columns.T, lower=True).T)
        after = map_rows(lambda row: self.unknowns.updated(white[0], row).log_integral(), white[1:])
        before = self.unknowns.log_integral() + log_determinant(root) / 2
        return after.reshape(value.shape[:-1]) - before

    def cdf(self, value: ArrayLike, *, draws: int = 2**14) -> Array:
        """P(every entry ≤ value), from `draws` quasi-random points."""
        return self._orthant(value, 1, draws)

    def sf(self, value: ArrayLike, *, draws: int = 2**14) -> Array:
        """P(every entry > value)."""
        return self._orthant(value, -1, draws)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        """Joint draws of shape `shape + (n,)`, each with one μ and one σ."""
        unknowns_key, normal_key = jax.random.split(key)
        mean, scale = self.unknowns.draw(unknowns_key, (*as_shape(shape), 1))
        root = covariance_root(self.covariance)[0]
        normal = jax.random.normal(normal_key, as_shape(shape) + self.shape)
        return self.base + self.slope * mean + scale * (normal @ root.T)

    @precise
    def _orthant(self, value: ArrayLike, side: int, draws: int) -> Array:
        value = as_vectors(value, len(self.base), spread=True)
        points = sobol(draws, len(self.base) + 2)
        mean, scale = self.unknowns.from_uniform(points[:, :1], points[:, 1:2])

        def chance(row: Array) -> Array:
            limits = side * (row - self.base - self.slope * mean) / scale
            return orthant_samples(self.covariance, limits, points[:, 2:]).mean()

        return map_rows(chance, value.reshape(-1, len(self.base))).reshape(value.shape[:-1])
