"""What a tile knows: k′R⁻¹Z and k′R⁻¹k for any target inside it, from a few numbers.

Seen from a small box, the correlation with a distant observation is smooth. So the vector k(x)
of all n correlations is C·t(x) + E·δ(x), with t the terms of a Chebyshev series, C the
coefficients of k, and δ what the series misses at the few near observations, which E selects.
Then k′R⁻¹k = φ′Mφ for φ = (δ, t) and a small matrix M.

Taking δ, and not the near correlations themselves, keeps M free of cancellation: R⁻¹ is large
only for smooth kernels, and for those δ is small.
"""

from dataclasses import dataclass, field

import jax
import numpy as np
from scipy.linalg import cho_solve, lapack

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.solvers.tiles import chebyshev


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
        missed = correlations - self.site_series @ terms
        return sums, xp.concatenate([missed, terms])

    def apply_form(self, features: Array) -> Array:
        return self.form @ features

    def project(self, places: Array, correlations: Array) -> tuple[Array, Array]:
        """k′R⁻¹Z and k′R⁻¹k."""
        sums, features = self.expand(places, correlations)
        return sums, xp.einsum("ij,ij->j", features, self.form @ features)


@dataclass(frozen=True)
class Whole:
    """The tile that all others descend from: every observation is near, φ = k and M = R⁻¹."""

    sites: np.ndarray
    site_weights: np.ndarray
    cholesky: np.ndarray
    form: np.ndarray

    def expand(self, places: np.ndarray, correlations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return correlations.T @ self.site_weights, correlations

    def apply_form(self, features: np.ndarray) -> np.ndarray:
        # Multiplying by the inverse would lose the digits that a small variance lives in.
        return cho_solve((self.cholesky, True), features, check_finite=False)


def whole(sites: np.ndarray, site_weights: np.ndarray, cholesky: np.ndarray) -> Whole:
    inverse = lapack.dpotri(cholesky, lower=True)[0].T
    for row in range(len(inverse)):  # LAPACK fills one triangle; this mirrors it without a copy
        inverse[row, :row] = inverse[:row, row]
    return Whole(sites, site_weights, cholesky, inverse)


def narrowed_form(parent: Tile | Whole, near: np.ndarray, series: np.ndarray) -> np.ndarray:
    """M for a box inside the parent, from the coefficients there of the parent's φ."""
    applied = parent.apply_form(series)
    count = len(near)
    form = np.empty((count + series.shape[1],) * 2)
    form[:count, :count] = parent.form.take(near, axis=0).take(near, axis=1)
    form[:count, count:] = applied[near]
    form[count:, :count] = applied[near].T
    form[count:, count:] = series.T @ applied
    return form
