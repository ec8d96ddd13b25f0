"""Three classical laws for the maxima at two sites, each with one dependence parameter λ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import final

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tfield_jax.numerics.precision import Array


@final
@dataclass(frozen=True)
class PairLaw:
    """A bivariate extreme-value law: P(both below their quantiles u, v) = exp(−ℓ(−log u, −log v)).

    `exponent(a, b, λ)` is ℓ. `dependence(θ)` is the λ whose extremal coefficient ℓ(1, 1) is θ:
    1 for sites that move as one, 2 for independent ones.
    """

    exponent: Callable[[Array, Array, Array], Array]
    dependence: Callable[[Array], Array]

    def both_exceed(self, first: ArrayLike, second: ArrayLike, dependence: ArrayLike) -> Array:
        """The chance that in one year the sites pass their `first`- and `second`-year levels."""
        chances = 1 / np.asarray(first), 1 / np.asarray(second)
        exponent = self.exponent(-np.log1p(-chances[0]), -np.log1p(-chances[1]), dependence)
        return chances[0] + chances[1] + np.expm1(-exponent)


def _marshall_olkin(a: Array, b: Array, dependence: Array) -> Array:
    return (1 - dependence) * (a + b) + dependence * np.maximum(a, b)


def _gumbel_mcfadden(a: Array, b: Array, dependence: Array) -> Array:
    """(a^λ + b^λ)^(1/λ), in logs, because the powers underflow under strong dependence."""
    return np.exp(np.logaddexp(dependence * np.log(a), dependence * np.log(b)) / dependence)


def _husler_reiss(a: Array, b: Array, dependence: Array) -> Array:
    tilt = dependence * np.log(a / b) / 2
    return a * special.ndtr(1 / dependence + tilt) + b * special.ndtr(1 / dependence - tilt)


PAIR_LAWS = {
    "Marshall-Olkin": PairLaw(_marshall_olkin, lambda extremal: 2 - extremal),
    "Gumbel-McFadden": PairLaw(_gumbel_mcfadden, lambda extremal: 1 / np.log2(extremal)),
    "Hüsler-Reiss": PairLaw(_husler_reiss, lambda extremal: 1 / special.ndtri(extremal / 2)),
}


def extremal_coefficients(first: Array, second: Array) -> Array:
    """Estimate θ for each column pair of ranks scaled to (0, 1), by the F-madogram.

    With ν = ½·mean|u − v| over the years that both have, θ = (1 + 2ν)/(1 − 2ν).
    """
    madogram = np.nanmean(np.abs(first - second), axis=0) / 2
    return np.clip((1 + 2 * madogram) / (1 - 2 * madogram), 1 + 1e-9, 2 - 1e-9)
