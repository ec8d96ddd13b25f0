"""Three classical laws for the maxima at two sites, each with one dependence parameter λ."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import final

import numpy as np
from numpy.typing import ArrayLike
from scipy import special


@final
@dataclass(frozen=True)
class PairLaw:
    """A classical model of extremes at two sites (a bivariate extreme-value distribution).

    The probability that both lie below their quantiles u and v is exp(−ℓ(−log u, −log v)).
    `PAIR_LAWS` holds the Marshall-Olkin, Gumbel-McFadden and Hüsler-Reiss models by name.

    `exponent(a, b, λ)` is ℓ. `dependence(θ)` is the λ whose extremal coefficient ℓ(1, 1) is θ: 1
    for sites that move as one, 2 for independent ones.

    Args:
        exponent: ℓ, given the dependence parameter.
        dependence: That parameter, given the extremal coefficient.

    Example:
        >>> law = next(iter(tj.analysis.baselines.PAIR_LAWS.values()))
        >>> chance = law.both_exceed(10, 10, law.matching(0.6))
    """

    exponent: Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
    dependence: Callable[[np.ndarray], np.ndarray]

    def matching(self, rank_correlation: ArrayLike) -> np.ndarray:
        """The λ at which Spearman's correlation, 12·∫(1 + ℓ(t, 1 − t))⁻² dt − 3, is as given."""
        extremal = np.linspace(2 - 1e-9, 1 + 1e-9, 200)
        share = (np.arange(200)[:, None] + 0.5) / 200
        exponent = self.exponent(share, 1 - share, self.dependence(extremal))
        correlations = 12 * np.mean((1 + exponent) ** -2, axis=0) - 3
        return self.dependence(np.interp(np.asarray(rank_correlation), correlations, extremal))

    def both_exceed(self, first: ArrayLike, second: ArrayLike, dependence: ArrayLike) -> np.ndarray:
        """The chance that in one year the sites pass their `first`- and `second`-year levels."""
        chances = 1 / np.asarray(first), 1 / np.asarray(second)
        exponent = self.exponent(
            -np.log1p(-chances[0]), -np.log1p(-chances[1]), np.asarray(dependence)
        )
        return chances[0] + chances[1] + np.expm1(-exponent)


def _marshall_olkin(a: np.ndarray, b: np.ndarray, dependence: np.ndarray) -> np.ndarray:
    return (1 - dependence) * (a + b) + dependence * np.maximum(a, b)


def _gumbel_mcfadden(a: np.ndarray, b: np.ndarray, dependence: np.ndarray) -> np.ndarray:
    """(a^λ + b^λ)^(1/λ), in logs, because the powers underflow under strong dependence."""
    return np.exp(np.logaddexp(dependence * np.log(a), dependence * np.log(b)) / dependence)


def _husler_reiss(a: np.ndarray, b: np.ndarray, dependence: np.ndarray) -> np.ndarray:
    tilt = dependence * np.log(a / b) / 2
    return a * special.ndtr(1 / dependence + tilt) + b * special.ndtr(1 / dependence - tilt)


PAIR_LAWS = {
    "Marshall-Olkin": PairLaw(_marshall_olkin, lambda extremal: 2 - extremal),
    "Gumbel-McFadden": PairLaw(_gumbel_mcfadden, lambda extremal: 1 / np.log2(extremal)),
    "Hüsler-Reiss": PairLaw(_husler_reiss, lambda extremal: 1 / special.ndtri(extremal / 2)),
}
