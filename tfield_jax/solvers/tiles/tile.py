"""What a tile knows: k′R⁻¹Z and k′R⁻¹k for any target inside it, from a few numbers.

Seen from a small box, the correlation with a distant observation is smooth. So the vector k(x)
of all n correlations is C·t(x) + E·δ(x), with t the terms of a Chebyshev series, C the
coefficients of k, and δ what the series misses at the few near observations, which E selects.
Then k′R⁻¹k = φ′Mφ for φ = (δ, t) and a small matrix M.

Taking δ, and not the near correlations themselves, keeps M free of cancellation: R⁻¹ is large
only for smooth kernels, and for those δ is small.
"""

from dataclasses import dataclass, field, replace
from typing import Self

import jax
import numpy as np
from scipy.linalg import cho_solve, lapack

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.solvers.tiles import chebyshev

_MIRRORED = 128  # rows at a time, which stay in cache


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Tile:
    """The box `centre ± reach` of the chart.

    Attributes:
        sites: The near observations.
        site_weights: Their rows of R⁻¹Z.
        far_series: Coefficients of the other observations' share in k′R⁻¹Z.
        site_series: The sites' rows of C. They need about half the degree of `far_series`.
        form: M.
        degree: The higher of the two series' degrees.
    """

    centre: Array
    reach: Array
    sites: Array
    site_weights: Array
    far_series: Array
    site_series: Array
    form: Array
    degree: int = field(metadata={"static": True})

    def expand(self, places: Array, correlations: Array) -> tuple[Array, Array]:
        """k′R⁻¹Z as rows and φ as columns, given the sites' correlations with the places."""
        terms = chebyshev.terms((places - self.centre[:, None]) / self.reach[:, None], self.degree)
        sums = (
            correlations.T @ self.site_weights + terms[: len(self.far_series)].T @ self.far_series
        )
        terms = terms[: self.site_series.shape[1]]
        return sums, xp.concatenate([correlations - self.site_series @ terms, terms])

    def apply_form(self, features: Array) -> Array:
        return self.form @ features

    def centred(self, places: np.ndarray) -> tuple[Self, np.ndarray]:
        """With offsets from the tile's own centre, which keep their digits in float32."""
        return replace(self, centre=0 * self.centre), places - self.centre[:, None]

    def project(self, places: Array, correlations: Array) -> tuple[Array, Array]:
        """k′R⁻¹Z and k′R⁻¹k."""
        sums, features = self.expand(places, correlations)
        return sums, xp.einsum("ij,ij->j", features, self.form @ features)


@dataclass(frozen=True)
class Whole:
    """The tile that all others descend from: every observation is near, φ = k and M = R⁻¹.

    It keeps R's factor only if a product with R⁻¹ would lose the digits of a small variance.
    """

    sites: np.ndarray
    site_weights: np.ndarray
    cholesky: np.ndarray | None
    form: np.ndarray

    def expand(self, places: np.ndarray, correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return correlations.T @ self.site_weights, correlations

    def apply_form(self, features: np.ndarray) -> np.ndarray:
        if self.cholesky is None:
            return self.form @ features
        return cho_solve((self.cholesky, True), features, check_finite=False)


def whole(
    sites: np.ndarray, site_weights: np.ndarray, cholesky: np.ndarray, allowed: float
) -> Whole:
    """`allowed` is the rounding error in k′R⁻¹k that would not matter."""
    inverse = lapack.dpotri(cholesky, lower=True)[0].T
    for top in range(0, len(inverse), _MIRRORED):  # LAPACK fills one triangle
        rows = slice(top, top + _MIRRORED)
        inverse[rows, :top] = inverse[:top, rows].T
        inverse[rows, rows] += np.triu(inverse[rows, rows], 1).T
    rounding = np.finfo(float).eps * len(sites) * np.trace(inverse)
    return Whole(sites, site_weights, None if rounding < allowed else cholesky, inverse)


def narrowed_form(
    parent: Tile | Whole, near: np.ndarray, series: np.ndarray, probed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """M for a box inside the parent, from the coefficients there of the parent's φ.

    The same pass over the parent's M gives its k′R⁻¹k for the columns of φ that are `probed`.
    """
    count, terms = len(near), series.shape[1]
    both = parent.apply_form(np.hstack([series, probed]))
    applied, form = both[:, :terms], np.empty((count + terms,) * 2)
    form[:count, :count] = parent.form.take(near, axis=0).take(near, axis=1)
    form[:count, count:] = applied[near]
    form[count:, :count] = form[:count, count:].T
    form[count:, count:] = series.T @ applied
    return form, np.einsum("ij,ij->j", probed, both[:, terms:])
