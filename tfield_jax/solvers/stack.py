"""Dense algebra on the host for a stack of radial kernels at the same few points.

The kernels share the products of the steps between points, from which each one's distances follow
by one short sum.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float
from scipy.linalg import blas

from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import CACHED_NUMBERS
from tfield_jax.numerics.linalg import least_jitter_cholesky, log_determinant

Profile = Callable[[Array], Array]

_THREADED_NUMBERS = 2**19  # in all the matrices; fewer are done before a thread has started
_BORDER = 1e200  # on the diagonal beside Z, so that the bordered matrix is positive definite


class KernelStack(NamedTuple):
    """Radial kernels, whose squared distances are `coefficients @ products(steps)`.

    Attributes:
        axes: The two axes of each product. Those that no kernel needs are left out.
    """

    profiles: Sequence[Profile]
    axes: tuple[np.ndarray, np.ndarray]
    coefficients: Float[np.ndarray, "stack terms"]

    @classmethod
    def of(cls, profiles: Sequence[Profile], scaling: Float[Array, "stack axes axes"]) -> Self:
        steepness = scaling @ scaling.mT
        first, second = np.nonzero(np.triu(steepness.any(axis=0)))
        return cls(profiles, (first, second), steepness[:, first, second] * (2 - (first == second)))

    def products(self, steps: Float[Array, "axes pairs"]) -> Float[Array, "terms pairs"]:
        return steps[self.axes[0]] * steps[self.axes[1]]

    def correlations(self, chosen: slice, products: Array) -> Float[Array, "chosen pairs"]:
        """Of kernels with one profile, in the precision of the products."""
        squares = self.coefficients[chosen].astype(products.dtype) @ products
        np.abs(squares, out=squares)  # rounding can leave one just below 0
        return self.profiles[chosen.start](np.sqrt(squares, out=squares))

    def reduce(
        self,
        points: Float[Array, "rows axes"],
        noise: Float[Array, "*stack rows"],
        columns: Float[Array, "*stack rows columns"],
        targets: Float[Array, "targets axes"] | None = None,
    ) -> tuple[Float[Array, " stack"], Float[Array, "stack width width"]]:
        """log|R| and Z′R⁻¹Z, where Z is the `columns` and then the correlations with `targets`.

        The kernels must be of one profile.
        """
        count, (rows, own) = len(self.coefficients), columns.shape[-2:]
        noise = np.broadcast_to(noise, (count, rows))
        columns = np.broadcast_to(columns, (count, rows, own))
        places = points if targets is None else np.vstack([points, targets])
        first, second, pair = bordered_pairs(rows, own, len(places) - rows)
        products = self.products(places.T[:, first] - places.T[:, second])
        # A border wider than the matrix would be most of the work, so its targets are solved for.
        if apart := len(places) - rows > rows:
            pair = pair[: rows + own, : rows + own]
        size = len(pair)

        def reduced(chosen: slice) -> tuple[Array, Array]:
            correlations = self.correlations(chosen, products)
            factors = bordered_factors(correlations, pair, noise[chosen], columns[chosen])
            whitened = factors[:, rows:, :rows]
            if apart:
                beside = correlations[:, rows * (rows - 1) // 2 :].reshape(len(factors), -1, rows)
                each = zip(factors[:, :rows, :rows], beside, strict=True)
                solved = [blas.dtrsm(1.0, lower.T, k.T, trans_a=True).T for lower, k in each]
                whitened = np.concatenate([whitened, solved], axis=1)
            return log_determinant(factors[:, :rows, :rows]), whitened @ whitened.mT

        step = 1 + 2 * CACHED_NUMBERS // max(size**2, len(first))
        chunks = [slice(start, start + step) for start in range(0, count, step)]
        with one_blas_thread(), np.errstate(all="ignore"):
            threaded = count * size**2 > _THREADED_NUMBERS and not apart
            parts = list((map_in_threads if threaded else map)(reduced, chunks))
        log_det, gram = (np.concatenate(each) for each in zip(*parts, strict=True))
        return log_det, gram


@functools.lru_cache(maxsize=4)
def bordered_pairs(
    rows: int, columns: int, targets: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pairs of places below a bordered matrix's diagonal, and each entry's pair."""
    first, second = np.tril_indices(rows + targets, -1, rows)
    pair = np.zeros((rows + columns + targets,) * 2, np.intp)
    pair[first + columns * (first >= rows), second] = np.arange(len(first))
    return first, second, pair


def bordered_factors(
    correlations: Float[Array, "stack pairs"],
    pair: np.ndarray,
    noise: Float[Array, "stack rows"],
    columns: Float[Array, "stack rows columns"],
) -> Float[Array, "stack size size"]:
    """The Cholesky factors of R bordered by Z. They hold U′⁻¹Z, for which NumPy has no routine."""
    (rows, own), diagonal = columns.shape[1:], np.arange(noise.shape[1])
    matrices = correlations.take(pair, axis=1, mode="clip")
    matrices[:, diagonal, diagonal] = 1 + noise
    matrices[:, rows : rows + own, :rows] = columns.mT
    matrices[:, rows:, rows:] = _BORDER * np.eye(len(pair) - rows)
    return _choleskys(matrices, rows)


def _choleskys(matrices: Array, rows: int) -> Array:
    """All at once, unless one of them needs jitter."""
    try:
        factors = np.linalg.cholesky(matrices)
        if np.diagonal(factors, 0, 1, 2).min() ** 2 > 10 * rows * np.finfo(float).eps:
            return factors
    except np.linalg.LinAlgError:
        pass
    return np.array([least_jitter_cholesky(matrix)[0] for matrix in matrices])
