"""A dense factor with more rows, in n² operations for each where a new one would take n³/3."""

from typing import final

import numpy as np

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import host_may_compute, is_concrete, stop_gradient, xp
from tfield_jax.numerics.linalg import (
    jittered_cholesky,
    least_jitter_cholesky,
    log_determinant,
    plus_diagonal,
)
from tfield_jax.solvers.dense import Dense, DenseFactor, whiten

_COPIED_ROWS = 400  # a factor this small is sooner copied than kept in two parts
_WIDEST_BORDER = 1 / 8  # of the rows


@final
class Extension(Dense):
    """The solver for a matrix whose first rows were factorised as `earlier`.

    With R = [[R₀, B], [B′, D]], the new columns of U are W = U₀′⁻¹B above the factor of D − W′W.

    Attributes:
        whole: Copy the factor into one array, whatever its size.
    """

    earlier: DenseFactor
    whole: bool = False

    def factorise(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> DenseFactor:
        earlier, old, size = self.earlier, self.earlier.size, len(points)
        correlations = kernel.matrix(points, points[old:])
        above, known = _whitened(earlier, correlations[:old], columns[:old])
        rest = plus_diagonal(correlations[old:], noise[old:] + earlier.jitter) - above.T @ above
        rounding = np.finfo(rest.dtype).eps * size**0.5 * xp.diagonal(correlations[old:])
        lower, sound = _corner(rest, stop_gradient(rounding))
        if is_concrete(sound) and not (sound and earlier.jitter == 0):
            # The least jitter that works belongs to the whole matrix.
            return Dense().factorise(kernel, points, noise, columns)
        whitened = xp.concatenate([known, whiten(lower.T, columns[old:] - above.T @ known)])
        border = xp.concatenate([above, lower.T])
        if earlier.border is not None:
            border = xp.concatenate([xp.pad(earlier.border, ((0, size - old), (0, 0))), border], 1)
        log_det, gram = earlier.log_det + log_determinant(lower), whitened.T @ whitened
        parts = log_det, gram, earlier.jitter, earlier.leading, whitened
        factor = DenseFactor(kernel, points, *parts, columns=columns, border=border)
        narrow = size > _COPIED_ROWS and border.shape[1] <= _WIDEST_BORDER * size
        return factor if narrow and not self.whole and is_concrete(border) else factor.joined()


def _whitened(earlier: DenseFactor, correlations: Array, columns: Array) -> tuple[Array, Array]:
    """U₀′⁻¹ times each. New rows shift a trend's basis, but mostly within the span of the old."""
    if earlier.size > _COPIED_ROWS and earlier.columns is not None and host_may_compute():
        sizes = np.abs(earlier.columns).max(axis=0) + np.finfo(float).tiny
        mixing = np.linalg.lstsq(earlier.columns / sizes, columns)[0] / sizes[:, None]
        misfit = np.abs(earlier.columns @ mixing - columns).max(axis=0)
        if np.all(misfit <= 1e-13 * np.abs(columns).max(axis=0)):
            return earlier.whiten(correlations), earlier.whitened @ mixing
    both = earlier.whiten(xp.concatenate([correlations, columns], axis=1))  # one LAPACK call
    return both[:, : correlations.shape[1]], both[:, correlations.shape[1] :]


def _corner(rest: Array, rounding: Array) -> tuple[Array, Array]:
    """The lower factor of D − W′W, and whether its pivots stand clear of their `rounding`."""
    lifted = plus_diagonal(rest, xp.where(xp.diagonal(rest) > 4 * rounding, 0, 10 * rounding))
    lower, jitter = (least_jitter_cholesky if host_may_compute() else jittered_cholesky)(lifted)
    pivots = xp.minimum(xp.diagonal(lower) ** 2, xp.diagonal(rest))
    return lower, (jitter == 0) & xp.all(pivots > 4 * rounding)
