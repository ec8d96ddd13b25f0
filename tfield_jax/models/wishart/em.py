"""EM for the scale c and the degrees of freedom m of an inverse Wishart(cΦ, m) prior."""

from dataclasses import dataclass
from typing import NamedTuple, final

import numpy as np
from scipy import linalg, optimize, special

from tfield_jax.numerics.arrays import Array

_TOLERANCE = 1e-9
_DF_LIMITS = (1e-3, 1e4)


class EMResult(NamedTuple):
    """c, δ = m − p + 1, the log marginal likelihood after each round, and whether EM settled."""

    scale: float
    df: float
    history: Array
    converged: bool

    @property
    def gaussian(self) -> bool:
        """Whether δ ran to its limit: Φ explains the covariance fully."""
        return self.df >= 0.99 * _DF_LIMITS[1]


@final
@dataclass(frozen=True)
class WishartEM:
    """The complete-data problem, in the basis where Φ is the identity and the scatter diagonal.

    There Ψ̂ = cΦ + scatter has eigenvalues c + `spectrum`, so a step costs O(p).
    A point of the search is (log c, log δ).
    """

    spectrum: Array
    years: int
    constant: float

    @classmethod
    def of(cls, residuals: Array, shape: Array, mean_uncertainty: float) -> "WishartEM":
        """From X − ν (years × sites), the matrix Φ, and f."""
        (years, sites), inflation = residuals.shape, 1 + len(residuals) * mean_uncertainty
        # Shrinking the mean residual like this makes D'D the scatter D'(I + f·11')⁻¹D.
        shrunk = residuals - (1 - inflation**-0.5) * residuals.mean(axis=0)
        factor = np.linalg.cholesky(shape)
        singular = linalg.svdvals(linalg.solve_triangular(factor, shrunk.T, lower=True))
        constant = -years * np.log(np.diagonal(factor)).sum()
        constant -= sites / 2 * (years * np.log(np.pi) + np.log(inflation))
        return cls(np.pad(singular**2, (0, sites - len(singular))), years, constant)

    def log_likelihood(self, point: Array) -> float:
        scale, df = np.exp(point)
        sites, halves = len(self.spectrum), (df + np.arange(len(self.spectrum))) / 2
        gammas = np.sum(special.gammaln(self.years / 2) - special.betaln(halves, self.years / 2))
        misfit = (df + sites - 1 + self.years) * np.log1p(self.spectrum / scale).sum()
        return float(self.constant + gammas - (self.years * sites * point[0] + misfit) / 2)

    def step(self, point: Array) -> Array:
        """One E step and one M step."""
        scale, df = np.exp(point)
        sites = len(self.spectrum)
        precision = (df + sites - 1 + self.years) * np.mean(1 / (scale + self.spectrum))
        log_size = np.mean(np.log((scale + self.spectrum) / 2)) - self._digamma(df + self.years)

        def slope(log_df: float) -> float:
            """∂/∂m of the expected log likelihood, with c at its best, m/precision."""
            best_scale = (np.exp(log_df) + sites - 1) / precision
            return np.log(best_scale / 2) - log_size - self._digamma(np.exp(log_df))

        low, high = np.log(_DF_LIMITS)
        if slope(low) > 0 > slope(high):
            log_df = optimize.brentq(slope, low, high, xtol=1e-14)
        else:
            log_df = high if slope(high) >= 0 else low
        return np.array([np.log((np.exp(log_df) + sites - 1) / precision), log_df])

    def run(self, max_steps: int = 2000) -> EMResult:
        point: Array = np.log([10 * float(self.spectrum.mean()) / self.years, 10])
        history, converged = [self.log_likelihood(point)], False
        while not converged and len(history) <= max_steps:
            previous, point = point, self._round(point)
            history.append(self.log_likelihood(point))
            converged = np.abs(point - previous).max() < _TOLERANCE
        scale, df = np.exp(point)
        return EMResult(float(scale), float(df), np.array(history), bool(converged))

    def _round(self, point: Array) -> Array:
        """Two steps, then a leap along them (SQUAREM), kept only if it does no worse.

        Plain EM needs many thousands of steps here, as most of the information is missing.
        """
        first = self.step(point)
        second = self.step(first)
        change, bend = first - point, second - 2 * first + point
        length = np.linalg.norm(change) / (np.linalg.norm(bend) + 1e-15)
        while length > 1:
            leap = 2 * length * change + length**2 * bend
            if np.abs(leap).max() < 2:
                candidate = self.step(point + leap)
                if self.log_likelihood(candidate) >= self.log_likelihood(second):
                    return candidate
            length /= 4
        return second

    def _digamma(self, df: float) -> float:
        """The mean over i = 1..p of ψ((m + 1 − i)/2)."""
        return special.digamma((df + np.arange(len(self.spectrum))) / 2).mean()
