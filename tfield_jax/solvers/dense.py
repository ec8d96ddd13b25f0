"""Exact algebra by Cholesky factorisation, with the closed-form derivative of the likelihood."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Self, final

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.linalg import blas, lapack

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import (
    CACHED_NUMBERS,
    host_may_compute,
    is_concrete,
    under_transform,
    xp,
)
from tfield_jax.numerics.dispatch import compiled_unless
from tfield_jax.numerics.linalg import (
    jittered_cholesky,
    least_jitter_cholesky,
    log_determinant,
    lower_product,
    plus_diagonal,
)
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import CholeskyFactor, Reduction, Solver, amplification
from tfield_jax.solvers.batching import in_chunks, in_threads, map_on_devices
from tfield_jax.solvers.stack import KernelStack
from tfield_jax.solvers.tiles import Tolerance, project_by_tiles, tiles_pay

# K is handled as a few bands of rows, each from the diagonal rightwards. That skips the lower
# triangle and keeps the derivative's work in cache; more bands would only lengthen compilation.
MOST_BANDS = 5
THINNEST_BAND = 300
_CACHED_ROWS = 512
TARGETS_PER_ROW = 8  # on a CPU, fewer do not repay inverting a factor
HOST_ROWS = 3000  # up to here, compiling would cost more than it saves


@final
class DenseFactor(CholeskyFactor):
    """The exact factor. Once `readied` it may hold U⁻¹, and then multiplies in place of solving.

    Attributes:
        columns: Z itself, which spares an `Extension` whitening it again.
    """

    inverse: Float[Array, "rows rows"] | None = None
    columns: Float[Array, "rows columns"] | None = None

    @property
    def cholesky(self) -> Array:
        return self.upper.T

    @property
    def upper_inverse(self) -> Array:
        return _inverse(self.upper)

    @property
    def runs_on_host(self) -> bool:
        return _on_host(self.kernel, self.size)

    def whiten(self, columns: Array) -> Array:
        """U′⁻¹·columns."""
        if self.border is None:
            return whiten(self.leading, columns)
        first = len(self.leading)
        top = whiten(self.leading, columns[:first])
        rest = whiten(self.corner, columns[first:] - self.border[:first].T @ top)
        return xp.concatenate([top, rest])

    def project(self, targets: Array) -> tuple[Array, Array]:
        weights = self._whitened_correlations(targets)
        variance = self.kernel.diagonal(targets) - xp.einsum("ij,ij->i", weights, weights)
        return weights @ self.whitened, xp.maximum(variance, 0)

    def joint(self, targets: Array) -> tuple[Array, Array]:
        weights = self._whitened_correlations(targets)
        return weights @ self.whitened, self.kernel.matrix(targets, targets) - weights @ weights.T

    def map_exact(self, function: Callable[..., Any], targets: Array, *rows: Array) -> Any:
        return jax.vmap(functools.partial(function, self))(*rows)

    @property
    def noise(self) -> Float[Array, " rows"]:
        """What R has on its diagonal beyond K."""
        return (self.upper**2).sum(axis=0) - self.kernel.diagonal(self.points)

    def solved(self, whitened: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
        """R⁻¹Z, from U′⁻¹Z."""
        return whiten(self.upper, whitened, back=True)

    def inverse_parts(self) -> tuple[Array, Array]:
        inverse = _inverse(self.upper)
        return inverse @ self.whitened, xp.einsum("ij,ij->i", inverse, inverse)

    def inverse_at(self, columns: np.ndarray) -> np.ndarray:
        triangle, rows = lapack.dpotri(self.upper)[0], np.arange(len(columns))[:, None]
        return triangle[np.minimum(rows, columns), np.maximum(rows, columns)]

    @compiled_unless(lambda factor, _: factor.runs_on_host)
    def applied_to(self, columns: Array) -> Self:
        whitened = self.whiten(columns)
        gram = whitened.T @ whitened
        return dataclasses.replace(self, whitened=whitened, gram=gram, columns=None)

    @property
    def amplification(self) -> Array:
        return _amplification(self.upper)

    def readied(self, targets: int) -> Self:
        # Products beat triangular solves on an accelerator and on the host, and in a program for
        # a CPU while U fits its cache.
        size = self.size
        if not is_concrete(targets):
            pays = size <= _CACHED_ROWS
        elif devices.on_cpu():
            pays = targets >= TARGETS_PER_ROW * size and (self.runs_on_host or size <= _CACHED_ROWS)
        else:
            pays = size <= targets
        return dataclasses.replace(self, inverse=self.upper_inverse) if pays else self

    def has_shortcut(self, targets: Array, tolerance: float) -> bool:
        return tolerance > 0 and not under_transform() and tiles_pay(self, targets)

    def project_many(self, targets: Array, tolerance: float, noise: Scalar) -> tuple[Array, Array]:
        def exact(targets: Array) -> tuple[Any, Any]:
            factor = self.readied(targets.shape[0])
            if self.runs_on_host:
                size = max(8 * CACHED_NUMBERS // len(self.points), 512)
                return in_threads(factor.project, targets, size=size)
            return map_on_devices(DenseFactor.project, factor, targets, width=len(self.points))

        if self.has_shortcut(targets, tolerance):
            return project_by_tiles(self, targets, Tolerance(tolerance, float(noise)), exact)
        return exact(targets)

    def kriged(self, columns: Array, targets: Array) -> Array:
        upper = self.upper
        solved = whiten(upper, whiten(upper, columns), back=True)
        size = max(8 * CACHED_NUMBERS // len(self.points), 512)
        return in_chunks(lambda x: self.kernel.matrix(x, self.points) @ solved, targets, size=size)

    def _whitened_correlations(self, targets: Array) -> Array:
        if self.inverse is not None and self.runs_on_host:
            return lower_product(self.inverse.T, self.kernel.matrix(self.points, targets)).T
        correlations = self.kernel.matrix(targets, self.points)
        if self.inverse is not None:
            return correlations @ self.inverse
        return self.whiten(correlations.T).T


class Dense(Solver):
    """n³/3 operations and n² numbers."""

    def reduce(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> Reduction:
        return _reduce(_bands(kernel, points), jnp.asarray(noise), jnp.asarray(columns))

    def reduce_stack(
        self, kernels: KernelStack, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        return kernels.reduce(points, noise, columns)

    def runs_on_host(self, kernel: Kernel, points: Array) -> bool:
        return _on_host(kernel, len(points))

    @compiled_unless(lambda solver, kernel, points, *_: solver.runs_on_host(kernel, points))
    def factorise(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> DenseFactor:
        # Done once, so the quickest to compile is the quickest: one band.
        upper, jitter = _factorise([kernel.matrix(points, points)], noise)
        whitened = whiten(upper, columns)
        log_det, gram = log_determinant(upper), whitened.T @ whitened
        return DenseFactor(kernel, points, log_det, gram, jitter, upper, whitened, None, columns)


def _on_host(kernel: Kernel, rows: int) -> bool:
    return rows <= HOST_ROWS and host_may_compute() and kernel.runs_on_host


def _band_rows(size: int) -> list[slice]:
    count = min(max(size // THINNEST_BAND, 1), MOST_BANDS)
    return [slice(size * band // count, size * (band + 1) // count) for band in range(count)]


def _bands(kernel: Kernel, points: Array) -> list[Array]:
    return [kernel.matrix(points[rows], points[rows.start :]) for rows in _band_rows(len(points))]


def _factorise(bands: list[Array], noise: Array) -> tuple[Array, Array]:
    if host_may_compute() and len(bands) == 1:
        lower, jitter = least_jitter_cholesky(plus_diagonal(bands[0], noise).T)
    else:
        padded = [jnp.pad(band, ((0, 0), (len(noise) - band.shape[1], 0))) for band in bands]
        lower, jitter = jittered_cholesky(plus_diagonal(jnp.concatenate(padded), noise).T)
    return lower.T, jitter


def whiten(upper: Array, columns: Array, *, back: bool = False) -> Array:
    """U′⁻¹·columns, or U⁻¹·columns going back."""
    if host_may_compute() and columns.shape[1:] == (1,):  # in a third of the time
        return blas.dtrsv(upper.T, columns[:, 0], lower=True, trans=back)[:, None]
    if host_may_compute():
        return blas.dtrsm(1.0, upper.T, columns, lower=True, trans_a=back)
    return jax.lax.linalg.triangular_solve(
        upper.mT, jnp.asarray(columns), left_side=True, lower=True, transpose_a=back
    )


@compiled_unless(lambda _: host_may_compute())
def _inverse(upper: Array) -> Array:
    """U⁻¹, for one factor or a stack."""
    if host_may_compute():
        each = [
            lapack.dtrtri(one.T, lower=True)[0].T for one in upper.reshape(-1, *upper.shape[-2:])
        ]
        return np.reshape(each, upper.shape)
    identity = jnp.broadcast_to(jnp.eye(upper.shape[-1], dtype=upper.dtype), upper.shape)
    return whiten(upper, identity).mT


def _amplification(upper: Array) -> Array:
    return amplification(upper.shape[-1], xp.diagonal(upper, 0, -2, -1).min(axis=-1) ** 2)


def _inverse_band(upper: Array, rows: slice) -> Array:
    """A band of R⁻¹. R⁻¹'s lower right corner is the inverse of C′C, for the same corner C of U."""
    corner = upper[rows.start :, rows.start :]
    units = jnp.eye(len(corner), rows.stop - rows.start, dtype=upper.dtype)
    return whiten(corner, whiten(corner, units), back=True).T


@jax.custom_jvp
def _reduce(bands: list[Array], noise: Array, columns: Array) -> Reduction:
    upper, _ = _factorise(bands, noise)
    whitened = whiten(upper, columns)
    return Reduction(log_determinant(upper), whitened.T @ whitened, _amplification(upper))


@_reduce.defjvp
def _reduce_jvp(
    primals: tuple[list[Array], Array, Array], tangents: tuple[list[Array], Array, Array]
) -> tuple[Reduction, Reduction]:
    """d log|R| = tr(R⁻¹ dR) and d(Z′R⁻¹Z) = A′dZ + dZ′A − A′ dR A, with A = R⁻¹Z.

    Autodiff through the Cholesky factorisation costs several times as much.
    """
    (bands, noise, columns), (d_bands, d_noise, d_columns) = primals, tangents
    upper, _ = _factorise(bands, noise)
    whitened = whiten(upper, columns)
    solved = whiten(upper, whitened, back=True)
    d_log_det = jnp.zeros((), upper.dtype)
    half_d_gram = solved.T @ (d_columns - d_noise[:, None] * solved / 2)
    for rows, d_band in zip(_band_rows(len(noise)), d_bands, strict=True):
        inverse = _inverse_band(upper, rows)
        # Entries right of the diagonal block also stand for their mirror images below it.
        share = jnp.where(jnp.arange(d_band.shape[1]) < len(d_band), 0.5, 1).astype(d_band.dtype)
        d_log_det += 2 * jnp.sum(share * inverse * d_band) + jnp.diagonal(inverse) @ d_noise[rows]
        half_d_gram -= solved[rows].T @ (d_band @ (share[:, None] * solved[rows.start :]))
    values = Reduction(log_determinant(upper), whitened.T @ whitened, _amplification(upper))
    return values, Reduction(d_log_det, half_d_gram + half_d_gram.T, jnp.zeros_like(d_log_det))
