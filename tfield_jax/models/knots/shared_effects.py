"""The effects that all slices share, and the coefficients, once the states are integrated out.

What is left of the log likelihood is shift·a − ½a'·information·a, where a holds first the shared
effects u, which are standard normal, and then any coefficients v.
"""

from typing import NamedTuple, Self

from tfield_jax.models.knots import chain
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp


class CoefficientPrior(NamedTuple):
    """The log density pull·β − ½β'·precision·β."""

    pull: Array
    precision: Array

    def log_prob(self, coefficients: Array) -> Array:
        return (self.pull - self.precision @ coefficients / 2) @ coefficients

    def along(self, directions: Array, origin: Array) -> "CoefficientPrior":
        """That of v, where β = origin + directions·v. A direction of zeros keeps a curvature."""
        precision = directions.T @ self.precision @ directions + 1e-6 * xp.eye(directions.shape[1])
        return CoefficientPrior((self.pull - self.precision @ origin) @ directions, precision)


class Shared(NamedTuple):
    """The shared effects given the data. Any coefficients follow them, and have only a mean."""

    mean: Array
    covariance: Array
    penalty: Array


class Elimination(NamedTuple):
    """Given v, u is N(mean − gain·v, covariance). With u integrated out, v has the rest."""

    mean: Array
    gain: Array
    covariance: Array
    log_determinant: Array  # of u's precision
    shift: Array
    information: Array

    @classmethod
    def of(cls, shift: Array, information: Array, count: int) -> Self:
        """Where the first `count` entries are u."""
        own, coupling = information[:count, :count], information[:count, count:]
        covariance, log_det = chain.inverse(xp.eye(count) + own) if count else (own, xp.zeros(()))
        mean, gain = covariance @ shift[:count], covariance @ coupling
        left = shift[count:] - mean @ coupling, information[count:, count:] - coupling.T @ gain
        return cls(mean, gain, covariance, log_det, *left)

    def at_best(self, prior: CoefficientPrior | None) -> Shared:
        """With v at its best under this prior. There is none where there is no v."""
        if prior is None:
            return Shared(self.mean, self.covariance, self.mean @ self.mean + self.log_determinant)
        best = xp.linalg.solve(self.information + prior.precision, self.shift + prior.pull)
        mean = self.mean - self.gain @ best
        penalty = mean @ mean + self.log_determinant - 2 * prior.log_prob(best)
        return Shared(xp.append(mean, best), self.covariance, penalty)
