"""A few columns of the covariance of kriging errors, from any factor, with no square matrix."""

import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core.kriging_errors import Covariances
from tfield_jax.core.precision import precise
from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.projection import project

# The trend's basis H at the data, h at the places, and the covariance G⁻¹ of its coefficients.
UnknownTrend = tuple[Array, Array, Float[Array, "terms terms"]]


@precise
def error_covariances(
    factor: Factor, points: Array, trend: UnknownTrend | None, few: Int[np.ndarray, " few"]
) -> Covariances:
    """C(x, x) and C(x, x′) = k(x, x′) − k′R⁻¹k′ + u′G⁻¹u′, for all x and the `few` x′.

    The middle term is the kriging of k′ as if it were data, which every solver can do.
    """
    kernel, none = factor.kernel, np.zeros((len(factor.points), 0))
    at_data, at_points, uncertain = trend or (none, np.zeros((len(points), 0)), none[:0])
    columns = np.hstack([at_data, kernel.matrix(factor.points, points[few])])
    kriged, variances = map(np.asarray, project(factor.applied_to(columns), points, 0.0))
    unexplained = at_points - kriged[:, : len(uncertain)]
    weighted = unexplained @ uncertain
    covariances = np.asarray(kernel.matrix(points, points[few])) - kriged[:, len(uncertain) :]
    covariances += weighted @ unexplained[few].T
    return variances + (weighted * unexplained).sum(axis=1), covariances
