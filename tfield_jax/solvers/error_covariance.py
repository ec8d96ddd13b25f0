"""A few columns of the covariance of kriging errors, from any factor, with no square matrix."""

import functools
from dataclasses import dataclass
from typing import final

import numpy as np
from jaxtyping import Float, Int

from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.projection import project


@final
@dataclass(frozen=True, eq=False)
class ErrorCovariance:
    """C(x, x′) = k(x, x′) − k′R⁻¹k′ + u′G⁻¹u′ among `points`, with u = h − H′R⁻¹k.

    Attributes:
        basis, coefficients: h, and the covariance G⁻¹. The factor's first columns are H.
    """

    factor: Factor
    points: Array
    basis: Float[Array, "points terms"]
    coefficients: Float[Array, "terms terms"]

    @property
    def variances(self) -> Float[np.ndarray, " points"]:
        unexplained, variances = self._projection
        return variances + ((unexplained @ self.coefficients) * unexplained).sum(axis=1)

    def columns(self, few: Int[np.ndarray, " few"]) -> Float[np.ndarray, "points few"]:
        """The middle term is the kriging of k′ as if it were data, which every solver can do."""
        factor, sites, unexplained = self.factor, self.points[few], self._projection[0]
        columns = np.asarray(unexplained @ (self.coefficients @ unexplained[few].T))
        columns += np.asarray(factor.kernel.matrix(self.points, sites))
        columns -= np.asarray(
            factor.kriged(factor.kernel.matrix(factor.points, sites), self.points)
        )
        return columns

    @functools.cached_property
    def _projection(self) -> tuple[np.ndarray, np.ndarray]:
        kriged, variances = map(np.asarray, project(self.factor, self.points, 0.0))
        return np.asarray(self.basis) - kriged[:, : len(self.coefficients)], variances
