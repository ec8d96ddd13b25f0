"""The model's parameters laid out on a network, and the likelihoods that follow.

Arrays of data are (years, responses, sites). Ψ = δ·(S·C·S) ⊗ Φ, with S the responses' scales, C
their correlation and Φ = K + nugget·I. Years have the covariance A = I + Z·F⁻¹·Z′.
"""

from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.linalg import log_determinant
from tfield_jax.solvers.dense import Dense, DenseFactor

GAUSSIAN_DF = 1e8  # stands in for infinity


@final
class Prior(eqx.Module):
    """A matrix t: the law of a network's transformed records before they are seen."""

    kernel: Kernel
    points: Array
    nugget: Array
    df: Array
    scales: Array  # (responses,)
    correlation: Array  # (responses, responses)
    design: Array  # Z
    ratios: Array  # the diagonal of F⁻¹
    mean: Array

    @property
    def noise(self) -> Array:
        return self.nugget * np.ones(len(self.points))

    def factorise(self) -> DenseFactor:
        columns = np.zeros((len(self.points), 1))
        return Dense().factorise(self.kernel, self.points, self.noise, columns)

    def standardised(self, records: Array) -> Array:
        """Residuals whose scale matrix over responses and sites is C ⊗ Φ."""
        return (records - self.mean) / (self.scales[:, None] * self.df**0.5)

    def unstandardised(self, residuals: Array) -> Array:
        return self.mean + residuals * self.scales[:, None] * self.df**0.5

    def year_covariance(self) -> Array:
        return np.eye(len(self.design)) + (self.design * self.ratios) @ self.design.T

    def whiten_years(self, residuals: Array) -> Array:
        """A^(−½)·residuals along the first axis. A differs from I only in the span of Z."""
        span, factor = self._year_factor()
        shrink = xp.linalg.inv(factor) - np.eye(len(factor))
        return residuals + xp.tensordot(span @ shrink, xp.tensordot(span.T, residuals, 1), 1)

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

        def whitened(record: Array) -> Array:
            return self.whiten_responses(self.whiten_years(self.standardised(record)))

        if draws == 1 and years * responses <= sites:
            log_det, gram = self._reduce(whitened(records[0]).reshape(-1, sites).T)
            misfit = _log_det_plus_identity(
                jnp.einsum("ajbj->ab", gram.reshape(years, responses, years, responses))
            )
        else:
            log_det, precision = self._reduce(jnp.eye(sites))
            # One draw at a time: batched factorisations can hang JAX 0.10 on a CPU.
            misfit = jax.lax.map(lambda one: _misfit(whitened(one), precision), records).mean()
        log_det_responses = log_determinant(jnp.linalg.cholesky(self.correlation))
        log_det_responses += jnp.sum(jnp.log(self.df * self.scales**2))
        halves = (self.df + np.arange(min(years, size))) / 2
        return (
            jnp.sum(gammaln(halves + max(years, size) / 2) - gammaln(halves))
            - years * size / 2 * np.log(np.pi)
            - years / 2 * (responses * log_det + sites * log_det_responses)
            - size / 2 * log_determinant(self._year_factor()[1])
            - (self.df + size + years - 1) / 2 * misfit
        )

    def _reduce(self, columns: Array) -> tuple[Array, Array]:
        return Dense().reduce(self.kernel, self.points, self.noise, columns)[:2]

    def composite_log_density(self, records: Array, seen: Array) -> Array:
        """A stand-in for log p that any gaps leave in closed form, to find starting values.

        Each site's own record has an exact t density, which informs all but the kernel. Pairs of
        sites inform that, through the years that they share.
        """
        residuals = jnp.where(seen, self.standardised(records), 0)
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
        return alone.sum() + self._pairs(jax.lax.stop_gradient(records), seen)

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
        return _log_det_plus_identity(solved @ rows.T)
    return jnp.linalg.slogdet(jnp.eye(rows.shape[1]) + rows.T @ solved)[1]


def _log_det_plus_identity(gram: Array) -> Array:
    return log_determinant(jnp.linalg.cholesky(jnp.eye(len(gram)) + gram))
