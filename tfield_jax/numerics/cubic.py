"""Piecewise cubic interpolation along one axis, as sparse matrices."""

import numpy as np
from scipy import sparse


def between(old: np.ndarray, new: np.ndarray) -> sparse.csr_array:
    """Takes values at the ascending `old` places, of which there are four or more, to the new."""
    first = np.clip(np.searchsorted(old, new) - 2, 0, len(old) - 4)
    return _cubic(old, new, first[:, None] + np.arange(4))


def from_neighbours(places: np.ndarray) -> sparse.csr_array:
    """Predicts each place from the four nearest others. The two ends predict themselves."""
    own = np.arange(len(places))[:, None]
    stencil = np.clip(own - 2, 0, len(places) - 5) + np.arange(4)
    return _cubic(places, places, stencil + ((stencil >= own) & (own > 0)) + (own == own[-1]))


def _cubic(old: np.ndarray, new: np.ndarray, stencil: np.ndarray) -> sparse.csr_array:
    """Lagrange's weights, at each new place, of the four old ones in its row of `stencil`."""
    gaps, weights = new[:, None] - old[stencil], np.ones(stencil.shape)
    for shift in (1, 2, 3):
        others = np.roll(gaps, shift, axis=1)
        weights *= others / (others - gaps)
    starts = 4 * np.arange(len(new) + 1)
    matrix = sparse.csr_array((weights.ravel(), stencil.ravel(), starts), (len(new), len(old)))
    matrix.eliminate_zeros()  # so that an old value stays, even beside a NaN
    return matrix
