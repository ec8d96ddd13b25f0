"""The model's parameters laid out on a network, and the likelihoods that follow.

Arrays of data are (years, responses, sites). Ψ = δ·(S·C·S) ⊗ Φ, with S the responses' scales, C
their correlation and Φ = K + nugget·I. Years have the covariance A = I + Z·F⁻¹·Z′.
"""

import functools
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Float

from tfield_jax.core.precision import precise
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import segment_sum, xp
from tfield_jax.numerics.chi_square import mean_square_quantile
from tfield_jax.numerics.linalg import log_determinant
from tfield_jax.numerics.student import log_peak
from tfield_jax.solvers.dense import Dense, DenseFactor

GAUSSIAN_DF = 1e8  # stands in for infinity

Record = Float[Array, "*draws years responses sites"]


@final
class MatrixT(eqx.Module):
    """A matrix t: the law of a network's transformed records before they are seen."""

    kernel: Kernel
    points: Array
    nugget: Float[Array, ""]
    df: Float[Array, ""]
    scales: Float[Array, " responses"]
    correlation: Float[Array, "responses responses"]
    design: Float[Array, "years terms"]  # Z
    ratios: Float[Array, " terms"]  # the diagonal of F⁻¹
    mean: Float[Array, "years responses sites"]

    @property
    def noise(self) -> Array:
        return self.nugget * np.ones(len(self.points))

    @property
    def units(self) -> Float[Array, "responses 1"]:
        """√δ·S: one standardised unit, on the transformed scale."""
        return self.scales[:, None] * self.df**0.5

    @precise
    def factorise(self) -> DenseFactor:
        columns = np.zeros((len(self.points), 1))
        return Dense().factorise(self.kernel, self.points, self.noise, columns)

    def site_covariance(self, points: Array) -> Array:
        """Φ at these points."""
        return self.kernel.matrix(points, points) + self.nugget * np.eye(len(points))

    def standardised(self, records: Record) -> Record:
        """Residuals whose scale matrix over responses and sites is C ⊗ Φ. A gap gives 0."""
        return xp.where(xp.isnan(records), 0, records - self.mean) / self.units

    def unstandardised(self, residuals: Record) -> Record:
        return self.mean + residuals * self.units

    def year_covariance(self) -> Array:
        return np.eye(len(self.design)) + (self.design * self.ratios) @ self.design.T

    def whiten_years(self, rows: Float[Array, "*draws years columns"]) -> Array:
        """A^(−½)·rows. A differs from I only in the span of Z."""
        span, factor = self._year_factor()
        shrink = xp.linalg.inv(factor) - np.eye(len(factor))
        return rows + span @ shrink @ (span.T @ rows)

    def whiten_responses(self, residuals: Array) -> Array:
        if len(self.correlation) == 1:
            return residuals
        return xp.linalg.inv(xp.linalg.cholesky(self.correlation)) @ residuals

    def _year_factor(self) -> tuple[Array, Array]:
        span, triangle = xp.linalg.qr(self.design)
        inner = np.eye(len(triangle)) + (triangle * self.ratios) @ triangle.T
        return span, xp.linalg.cholesky(inner)

    def log_density(self, records: Array) -> Array:
        """log p(records) for complete records, averaged over their leading axis of draws.

        log p = normaliser − (n/2)·log|Ψ| − (p/2)·log|A| − (δ+p+n−1)/2·log|I + A⁻¹DΨ⁻¹D′|
        """
        draws, years, responses, sites = records.shape
        size = responses * sites
        reduce = functools.partial(Dense().reduce, self.kernel, self.points, self.noise)

        def whitened(record: Array) -> Array:
            rows = self.whiten_responses((record - self.mean) / self.units).reshape(years, size)
            return self.whiten_years(rows).reshape(record.shape)

        if draws == 1 and years * responses <= sites:
            log_det, gram, _ = reduce(whitened(records[0]).reshape(-1, sites).T)
            gram = jnp.einsum("ajbj->ab", gram.reshape(years, responses, years, responses))
            misfit = log_pivots(gram).sum()
        else:
            log_det, precision, _ = reduce(jnp.eye(sites))
            # One draw at a time: batched factorisations can hang JAX 0.10 on a CPU.
            misfit = jax.lax.map(lambda one: _misfit(whitened(one), precision), records).mean()
        log_det_responses = log_determinant(jnp.linalg.cholesky(self.correlation))
        log_det_responses += jnp.sum(jnp.log(self.scales**2))
        return (
            log_normaliser(self.df, np.ones((years, size)))
            - years / 2 * (responses * log_det + sites * log_det_responses)
            - size / 2 * log_determinant(self._year_factor()[1])
            - (self.df + size + years - 1) / 2 * misfit
        )

    def composite_log_density(self, records: Record) -> Array:
        """A stand-in for log p that any gaps leave in closed form, to find starting values.

        Each site's own record has an exact t density, which informs all but the kernel. Pairs of
        sites inform that, through the years that they share.
        """
        residuals, seen = self.standardised(records), ~jnp.isnan(records)
        counts = seen.sum(axis=0)
        loadings = self.design * self.ratios**0.5
        inner = jnp.einsum("trs,ti,tj->rsij", 1.0 * seen, loadings, loadings)
        factor = jnp.linalg.cholesky(inner + np.eye(len(self.ratios)))
        moments = jnp.einsum("trs,ti->rsi", residuals, loadings)[..., None]
        explained = jax.scipy.linalg.solve_triangular(factor, moments, lower=True)
        squares = jnp.sum(residuals**2, axis=0) - jnp.sum(explained**2, axis=(-2, -1))
        alone = (
            gammaln((self.df + counts) / 2)
            - gammaln(self.df / 2)
            - log_determinant(factor) / 2
            - counts / 2 * jnp.log(self.df * self.scales[:, None] ** 2 * (1 + self.nugget))
            - (self.df + counts) / 2 * jnp.log1p(squares / (1 + self.nugget))
        )
        return alone.sum() + self._pairs(jax.lax.stop_gradient(jnp.nan_to_num(records)), seen)

    def _pairs(self, records: Array, seen: Array) -> Array:
        """The Gaussian log density of standardised anomalies, summed over pairs of sites."""
        counts = seen.sum(axis=0)
        anomalies = seen * (records - jnp.sum(seen * records, axis=0) / jnp.maximum(counts, 1))
        variances = jnp.sum(anomalies**2, axis=0) / jnp.maximum(counts, 1)
        used = (seen & (counts > 2) & (variances > 0)).reshape(-1, len(self.points)) * 1.0
        scores = used * (anomalies / jnp.where(variances > 0, variances, 1) ** 0.5).reshape(
            used.shape
        )
        apart = 1 - np.eye(len(self.points))
        shared = 0.999 * apart * self.kernel.matrix(self.points, self.points) / (1 + self.nugget)
        squares = (scores**2).T @ used
        misfit = (squares + squares.T - 2 * shared * (scores.T @ scores)) / (1 - shared**2)
        pairs = used.T @ used * jnp.log1p(-(shared**2)) + misfit - squares - squares.T
        return -jnp.sum(apart * pairs) / (4 * len(self.points) ** 0.5)


def _misfit(whitened: Array, precision: Array) -> Array:
    """log|I + W·(I ⊗ Φ⁻¹)·W′|, on the side of the years or of the sites, whichever is smaller."""
    rows, solved = (part.reshape(len(whitened), -1) for part in (whitened, whitened @ precision))
    if rows.shape[0] <= rows.shape[1]:
        return log_pivots(solved @ rows.T).sum()
    small = rows.T @ solved
    square, trace = small @ small, jnp.trace(small)
    series = trace - jnp.trace(square) / 2 + jnp.sum(square * small.T) / 3
    whole = jnp.linalg.slogdet(jnp.eye(len(small)) + small)[1]
    # Near the Gaussian limit, adding I would round the matrix away.
    return jnp.where(trace**4 < jnp.finfo(trace.dtype).eps, series, whole)


def log_pivots(gram: Array) -> Array:
    """The terms of log|I + G|, row by row: log(1 + Gₜₜ − Σₖ Lₜₖ²), where L·L′ = I + G.

    G falls like 1/δ, and δ then multiplies these. So 2·log Lₜₜ would keep too few digits.
    """
    lower = jnp.linalg.cholesky(jnp.eye(len(gram)) + gram)
    return jnp.log1p(jnp.diagonal(gram) - jnp.sum(jnp.tril(lower, -1) ** 2, axis=1))


def log_normaliser(df: Array, seen: Array) -> Array:
    """The constant of a matrix t with Ψ = δ·I, of which the cells `seen` form a staircase.

    Given the cells above it and to its left, cell (t, j) is a t with δ + t + j df. Summing those
    constants avoids a difference of log-gammas, which cancels for large δ.
    """
    earlier = np.arange(sum(seen.shape) - 1)
    counts = segment_sum(1.0 * seen.ravel(), np.indices(seen.shape).sum(0).ravel(), len(earlier))
    return counts @ (log_peak(df + earlier) + xp.log1p(earlier / df) / 2)


def bartlett_factor(df: Array, below: Array, diagonal: Array) -> Array:
    """A lower B with (B·B′)⁻¹ inverse Wishart(I, df + size − 1), from standard normal numbers."""
    size = below.shape[-1]
    each = df + np.arange(size)[::-1]
    roots = xp.sqrt(each * mean_square_quantile(each, diagonal))
    return xp.tril(below, -1) + roots[..., None] * np.eye(size)
