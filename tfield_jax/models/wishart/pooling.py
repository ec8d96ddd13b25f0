"""Gauges' estimates of one quantity, each drawn toward the others' as far as they agree."""

import numpy as np
from jaxtyping import Float

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, map_rows, special, xp
from tfield_jax.numerics.cholesky import cholesky, invert_lower

# Nodes for the true standard deviation between gauges, in units of its exponential prior's mean.
_BETWEEN = np.array([0.25, 0.8, 1.5, 2.4, 3.8, 6.5])


def pooled(
    estimates: Float[Array, " gauges"],
    errors: Float[Array, "gauges gauges"],
    likeness: Float[Array, "gauges gauges"],
    *,
    regional_sd: Scalar,
    between_sd: float,
) -> tuple[Float[Array, " gauges"], Float[Array, " gauges"]]:
    """The posterior mean and variance of each true value, by Bayesian generalised least squares.

    Gauges that share their storms share their errors. So they say less of the regional value than
    their number suggests, and more of how they differ.

    Args:
        errors: The covariance of the estimates' errors.
        likeness: The correlation of the true values about the regional one.
        regional_sd: Of the regional value's normal prior, about zero.
        between_sd: The mean of the exponential prior on the true values' standard deviation.
    """

    def given(between: Array) -> tuple[Array, Array, Array]:
        root = cholesky(regional_sd**2 + (between_sd * between) ** 2 * likeness + errors)
        inverse = invert_lower(root)
        white, gains = inverse @ estimates, inverse @ errors
        evidence = -xp.sum(xp.log(xp.diagonal(root))) - white @ white / 2
        return evidence, estimates - white @ gains, xp.diagonal(errors) - xp.sum(gains**2, axis=0)

    evidence, means, variances = map_rows(given, as_real(_BETWEEN))
    weights = special.softmax(evidence + (np.log(np.gradient(_BETWEEN)) - _BETWEEN))
    mean = weights @ means
    return mean, weights @ (variances + (means - mean) ** 2)
