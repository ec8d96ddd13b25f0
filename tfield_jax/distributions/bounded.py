"""Predictions when the field's mean μ and scale σ are uniform between finite bounds.

Given (μ, σ), targets are normal with mean `base + slope·μ` and covariance σ²·C. What remains is an
average over the posterior of (μ, σ), by quadrature. All of it runs on the host.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, final

import equinox as eqx
import jax
import numpy as np
from scipy import linalg, special

from tfield_jax.core.distribution import Distribution, as_shape, as_vectors, common_shape, describe
from tfield_jax.core.precision import precise
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real
from tfield_jax.numerics.covariance import covariance_root
from tfield_jax.numerics.linalg import log_determinant, safe_sqrt
from tfield_jax.numerics.orthant import orthant_samples
from tfield_jax.numerics.quadrature import gauss_legendre, sobol

_NEGLIGIBLE = 30  # densities this far below the peak, in logarithms, are left out
_TARGETS_AT_ONCE = 256


@final
class MeanAndScale(eqx.Module):
    """Within the bounds, p(μ, σ | y) ∝ σ^−n·exp(−(squares + precision·(μ − centre)²)/2σ²)."""

    count: int = eqx.field(static=True)
    precision: float
    centre: float
    squares: float
    mean_bounds: tuple[float, float]
    scale_bounds: tuple[float, float]

    def log_integral(self) -> float:
        """Of (2π)^(−n/2) times the density above: the data's density, bar |R| and the prior."""
        log_scale, weights = self._scale_rule()
        constant = (self.count - 1) * math.log(2 * math.pi) + math.log(self.precision)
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
        nearest = np.clip(0, low, high)
        reach = np.sqrt(nearest**2 + 2 * _NEGLIGIBLE)
        low, high = np.maximum(low, -reach), np.minimum(high, reach)
        fractions, inner = gauss_legendre(36)
        z = low + (high - low) * fractions
        inner = inner * np.exp((nearest**2 - z**2) / 2)
        weights = weights[:, None] * inner / inner.sum(axis=1, keepdims=True)
        scale = np.exp(log_scale)[:, None] + 0 * z
        return (
            weights.ravel(),
            (self.centre + z * scale / self.precision**0.5).ravel(),
            scale.ravel(),
        )

    def from_uniform(self, first: Array, second: Array) -> tuple[Array, Array]:
        """(μ, σ), by the inverse cdf of σ and then that of μ given σ."""
        from scipy.stats import truncnorm  # slow to import

        edges = np.linspace(*self._scale_range(), 8193)
        mass = special.softmax(self._log_density((edges[1:] + edges[:-1]) / 2))
        log_scale = np.interp(first, np.r_[0, np.cumsum(mass)], edges)
        z = truncnorm.ppf(second, *self._standard_bounds(log_scale))
        return self.centre + z * np.exp(log_scale) / self.precision**0.5, np.exp(log_scale)

    def draw(self, key: Array, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return self.from_uniform(*np.asarray(jax.random.uniform(key, (2, *shape), minval=1e-12)))

    def _standard_bounds(self, log_scale: Array) -> tuple[Array, Array]:
        rate = self.precision**0.5 * np.exp(-log_scale)
        return (self.mean_bounds[0] - self.centre) * rate, (
            self.mean_bounds[1] - self.centre
        ) * rate

    def _log_density(self, log_scale: Array) -> Array:
        """Of log σ, with μ integrated out, up to a constant."""
        low, high = self._standard_bounds(log_scale)
        # Φ(high) − Φ(low) is taken in whichever tail keeps its digits.
        low, high = np.where(low > 0, -high, low), np.where(low > 0, -low, high)
        with np.errstate(divide="ignore", over="ignore"):
            ratio = special.log_ndtr(low) - special.log_ndtr(high)
            inside = special.log_ndtr(high) + np.log(-np.expm1(ratio))
        return inside - (self.count - 2) * log_scale - self.squares * np.exp(-2 * log_scale) / 2

    def _scale_range(self) -> tuple[float, float]:
        """The part of the bounds on log σ that holds the posterior, found by zooming in."""
        typical = math.log(self.squares / self.count) / 2
        with np.errstate(divide="ignore"):
            low, high = np.log(self.scale_bounds)
        low, high = max(low, min(typical, high) - 40), min(high, max(typical, low) + 40)
        for _ in range(4):
            grid = np.linspace(low, high, 257)
            density = self._log_density(grid)
            held = np.flatnonzero(density >= density.max() - _NEGLIGIBLE)
            low, high = grid[max(held[0] - 1, 0)], grid[min(held[-1] + 1, 256)]
        return low, high

    def _scale_rule(self) -> tuple[Array, Array]:
        low, high = self._scale_range()
        fractions, weights = gauss_legendre(16, max(3, math.ceil((high - low) / 1.5)))
        return low + (high - low) * fractions, (high - low) * weights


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
        return BoundedT(self.unknowns, self.base[index], self.slope[index], self.spread[index])

    @property
    def mean(self) -> Array:
        weights, mean, _ = self.unknowns.rule()
        return self.base + self.slope * np.average(mean, weights=weights)

    @property
    def sd(self) -> Array:
        return self._mixed(lambda mixture, _: mixture.sd, 0.0)

    def log_prob(self, value: Array) -> Array:
        return self._mixed(StudentTMixture.log_prob, value)

    def cdf(self, value: Array) -> Array:
        return self._mixed(StudentTMixture.cdf, value)

    def sf(self, value: Array) -> Array:
        return self._mixed(StudentTMixture.sf, value)

    def quantile(self, probability: Array) -> Array:
        return self._mixed(StudentTMixture.quantile, probability)

    def crps(self, value: Array) -> Array:
        return self._mixed(StudentTMixture.crps, value)

    @precise
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        unknowns_key, normal_key = jax.random.split(key)
        shape = as_shape(shape) + self.shape
        mean, scale = self.unknowns.draw(unknowns_key, shape)
        normal = np.asarray(jax.random.normal(normal_key, shape))
        return self.base + self.slope * mean + scale * self.spread * normal

    @precise
    def _mixed(self, method: Callable[[StudentTMixture, Array], Array], argument: Array) -> Array:
        """Apply `method` to the mixture of normals that the quadrature gives, in bounded memory."""
        shape = common_shape(argument=np.shape(argument), targets=self.shape)
        parts = np.broadcast_arrays(self.base, self.slope, self.spread, as_real(argument))
        weights, mean, scale = self.unknowns.rule()
        result = np.empty(math.prod(shape))
        for start in range(0, len(result), _TARGETS_AT_ONCE):
            rows = slice(start, start + _TARGETS_AT_ONCE)
            base, slope, spread, own = (part.flat[rows] for part in parts)
            loc = base + np.outer(mean, slope)
            result[rows] = method(
                StudentTMixture(weights, np.inf, loc, np.outer(scale, spread)), own
            )
        return result.reshape(shape)


@final
class BoundedMultivariateT(eqx.Module):
    """All targets together: base + slope·μ + σ·N(0, covariance), used as `MultivariateT` is."""

    unknowns: MeanAndScale
    base: Array
    slope: Array
    covariance: Array

    def __repr__(self) -> str:
        return describe(self, "marginals")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.base.shape

    @property
    def marginals(self) -> BoundedT:
        return BoundedT(self.unknowns, self.base, self.slope, safe_sqrt(self.covariance.diagonal()))

    @property
    def median(self) -> Array:
        return self.marginals.median

    def quantile(self, probability: Array) -> Array:
        return self.marginals.quantile(probability)

    def interval(self, level: Array = 0.95) -> tuple[Array, Array]:
        return self.marginals.interval(level)

    @precise
    def log_prob(self, value: Array) -> Array:
        """The joint log density, as the ratio f(new values, data)/f(data)."""
        value = as_vectors(value, len(self.base))
        root = np.asarray(covariance_root(self.covariance)[0])
        columns = np.vstack([self.slope, (value - self.base).reshape(-1, len(self.base))])
        slope, *residuals = linalg.solve_triangular(root, columns.T, lower=True).T
        after = [self.unknowns.updated(slope, residual).log_integral() for residual in residuals]
        before = self.unknowns.log_integral() + log_determinant(root) / 2
        return np.reshape(after, value.shape[:-1]) - before

    def cdf(self, value: Array, *, draws: int = 2**14) -> Array:
        """P(every entry ≤ value), from `draws` quasi-random points."""
        return self._orthant(value, 1, draws)

    def sf(self, value: Array, *, draws: int = 2**14) -> Array:
        """P(every entry > value)."""
        return self._orthant(value, -1, draws)

    @precise
    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Joint draws of shape `shape + (n,)`, each with one μ and one σ."""
        unknowns_key, normal_key = jax.random.split(key)
        mean, scale = self.unknowns.draw(unknowns_key, (*as_shape(shape), 1))
        root = np.asarray(covariance_root(self.covariance)[0])
        normal = np.asarray(jax.random.normal(normal_key, as_shape(shape) + self.shape))
        return self.base + self.slope * mean + scale * (normal @ root.T)

    @precise
    def _orthant(self, value: Array, side: int, draws: int) -> Array:
        value = as_vectors(value, len(self.base), spread=True)
        points = sobol(draws, len(self.base) + 2)
        mean, scale = self.unknowns.from_uniform(points[:, :1], points[:, 1:2])
        chances = [
            orthant_samples(
                self.covariance, side * (row - self.base - self.slope * mean) / scale, points[:, 2:]
            ).mean()
            for row in value.reshape(-1, len(self.base))
        ]
        return np.reshape(chances, value.shape[:-1])
