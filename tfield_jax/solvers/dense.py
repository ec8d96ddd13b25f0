"""Exact algebra by Cholesky factorisation, with the closed-form derivative of the likelihood."""

from collections.abc import Iterator
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.linalg import jittered_cholesky, log_determinant
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor, Solver

# K is handled as a few bands of rows, each from the diagonal rightwards. That skips the lower
# triangle and keeps the derivative's work in cache; more bands would only lengthen compilation.
MOST_BANDS = 5
THINNEST_BAND = 300


@final
class DenseFactor(Factor):
    """R = U′U, with `whitened` = U′⁻¹Z. Row-major U is LAPACK's lower factor, with no copy."""

    upper: Array
    whitened: Array

    @property
    def cholesky(self) -> Array:
        return self.upper.T

    def project(self, targets: Array) -> tuple[Array, Array]:
        weights = self._whitened_correlations(targets)
        variance = self.kernel.diagonal(targets) - jnp.einsum("ij,ij->i", weights, weights)
        return weights @ self.whitened, jnp.maximum(variance, 0)

    def joint(self, targets: Array) -> tuple[Array, Array]:
        weights = self._whitened_correlations(targets)
        return weights @ self.whitened, self.kernel.matrix(targets, targets) - weights @ weights.T

    def inverse_parts(self) -> tuple[Array, Array]:
        inverse = _whiten(self.upper, jnp.eye(len(self.upper)))
        return inverse.T @ self.whitened, jnp.sum(inverse**2, axis=0)

    def amplification(self) -> float:
        # The least pivot stands in for the least eigenvalue, and n/10 for the greatest.
        return len(self.upper) / 10 / float(np.min(np.diagonal(self.upper))) ** 2

    def _whitened_correlations(self, targets: Array) -> Array:
        correlations = self.kernel.matrix(targets, self.points)
        # Products beat triangular solves on an accelerator, and on a CPU while U fits its cache.
        if len(targets) >= (8 if devices.on_cpu() else 1) * len(self.upper):
            return correlations @ _whiten(self.upper, jnp.eye(len(self.upper))).T
        return _whiten(self.upper, correlations.T).T


@final
class Dense(Solver):
    """n³/3 operations and n² numbers."""

    def reduce(
        self, kernel: Kernel, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        return _reduce(_bands(kernel, points), jnp.asarray(noise), jnp.asarray(columns))

    @eqx.filter_jit
    def factorise(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> DenseFactor:
        # Done once, so the quickest to compile is the quickest: one band.
        upper, jitter = _factorise([kernel.matrix(points, points)], noise)
        whitened = _whiten(upper, columns)
        gram = whitened.T @ whitened
        return DenseFactor(kernel, points, log_determinant(upper), gram, jitter, upper, whitened)


def _band_rows(size: int) -> list[slice]:
    count = min(max(size // THINNEST_BAND, 1), MOST_BANDS)
    return [slice(size * band // count, size * (band + 1) // count) for band in range(count)]


def _bands(kernel: Kernel, points: Array) -> list[Array]:
    return [kernel.matrix(points[rows], points[rows.start :]) for rows in _band_rows(len(points))]


def _factorise(bands: list[Array], noise: Array) -> tuple[Array, Array]:
    padded = [jnp.pad(band, ((0, 0), (len(noise) - band.shape[1], 0))) for band in bands]
    lower, jitter = jittered_cholesky((jnp.concatenate(padded) + jnp.diag(noise)).T)
    return lower.T, jitter


def _whiten(upper: Array, columns: Array, *, back: bool = False) -> Array:
    """U′⁻¹·columns, or U⁻¹·columns going back."""
    return jax.lax.linalg.triangular_solve(
        upper.T, jnp.asarray(columns), left_side=True, lower=True, transpose_a=back
    )


def _inverse_bands(upper: Array) -> Iterator[Array]:
    """The bands of R⁻¹, last first: each follows from U's band and the part of R⁻¹ below it."""
    below: list[Array] = []
    for rows in reversed(_band_rows(len(upper))):
        pivot = _whiten(upper[rows, rows], jnp.eye(rows.stop - rows.start, dtype=upper.dtype))
        regression = pivot.T @ upper[rows, rows.stop :]
        right = -_times_symmetric(regression, below)
        below.append(jnp.hstack([pivot.T @ pivot - right @ regression.T, right]))
        yield below[-1]


def _times_symmetric(left: Array, bands: list[Array]) -> Array:
    """left·S, for a symmetric S given by its bands: assembling S would copy it again and again."""
    product = jnp.zeros_like(left)
    for band in bands:
        height, start = len(band), left.shape[1] - band.shape[1]
        own, later = slice(start, start + height), slice(start + height, None)
        product = product.at[:, start:].add(left[:, own] @ band)
        product = product.at[:, own].add(left[:, later] @ band[:, height:].T)
    return product


@jax.custom_jvp
def _reduce(bands: list[Array], noise: Array, columns: Array) -> tuple[Array, Array]:
    upper, _ = _factorise(bands, noise)
    whitened = _whiten(upper, columns)
    return log_determinant(upper), whitened.T @ whitened


@_reduce.defjvp
def _reduce_jvp(
    primals: tuple[list[Array], Array, Array], tangents: tuple[list[Array], Array, Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """d log|R| = tr(R⁻¹ dR) and d(Z′R⁻¹Z) = A′dZ + dZ′A − A′ dR A, with A = R⁻¹Z.

    Autodiff through the Cholesky factorisation costs several times as much.
    """
    (bands, noise, columns), (d_bands, d_noise, d_columns) = primals, tangents
    upper, _ = _factorise(bands, noise)
    whitened = _whiten(upper, columns)
    solved = _whiten(upper, whitened, back=True)
    d_log_det = 0.0
    half_d_gram = solved.T @ (d_columns - d_noise[:, None] * solved / 2)
    backwards = zip(_band_rows(len(noise))[::-1], d_bands[::-1], _inverse_bands(upper), strict=True)
    for rows, d_band, inverse in backwards:
        # Entries right of the diagonal block also stand for their mirror images below it.
        share = jnp.where(jnp.arange(d_band.shape[1]) < len(d_band), 0.5, 1).astype(d_band.dtype)
        d_log_det += 2 * jnp.sum(share * inverse * d_band) + jnp.diagonal(inverse) @ d_noise[rows]
        half_d_gram -= solved[rows].T @ (d_band @ (share[:, None] * solved[rows.start :]))
    values = log_determinant(upper), whitened.T @ whitened
    return values, (d_log_det, half_d_gram + half_d_gram.T)
