"""Parameter uncertainty common to all sites, which comes from fitting to the same few years.

The closed form takes the regional mean, spread and tail shape as known. But one storm wets many
gauges, so more sites pin those down far less than more years do. Their errors are therefore
measured between whole years, on each site's forecasts of its own years, left out one at a time.
"""

from typing import NamedTuple, Self

import numpy as np

from tfield_jax.models.wishart.moments import Records
from tfield_jax.models.wishart.network import site_anomalies
from tfield_jax.models.wishart.tails import normal_score, with_stormy_years
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import xp
from tfield_jax.numerics.cholesky import cholesky, invert_lower


class ParameterUncertainty(NamedTuple):
    """What fitted parameters add to a forecast. Each entry has a value for each response.

    Attributes:
        widening: A factor on the variance: above 1 where the forecasts were clearly too narrow.
        log_scale_variance: Half the variance of that factor's log, which adds to 1/df.
        shared_mean_variance: Of the whole region's mean in one year, in standardised units.
    """

    widening: Array
    log_scale_variance: Array
    shared_mean_variance: Array

    @classmethod
    def none(cls, responses: int) -> Self:
        """For parameters that are known."""
        return cls(np.ones(responses), np.zeros(responses), np.zeros(responses))

    @classmethod
    def of(cls, records: Records, seen: Array, year_df: Scalar, tail: int) -> Self:
        """`tail` is the side, +1 or −1, on which a fitted tail shape is judged; 0 if there is none.

        The cube of a normal score weighs most the events of about 20 years: the rarest of which
        a network holds many.
        """
        scores = _left_out_scores(records, seen, year_df)
        if tail:
            power, sizes = 3, xp.maximum(tail * scores, 0) ** 3 / (2 / np.pi) ** 0.5
        else:
            power, sizes = 2, scores**2
        size = xp.maximum(sizes.sum(axis=(0, 2)) / seen.sum(axis=(0, 2)), 1e-12)
        excess = 2 / power * xp.log(size)
        error = (2 / power / size) ** 2 * _variance_of_mean(sizes, seen)
        # James and Stein's shrinkage, and never narrower: a level too low is the dangerous error.
        widening = xp.exp(xp.maximum(excess - error / xp.maximum(excess, 1e-12), 0))
        borrowed = records.prior.df / records.df  # the region's share in a site's variance
        anomalies = site_anomalies(xp.where(seen, records.residuals[0], np.nan))
        shared_mean_variance = len(scores) * _variance_of_mean(anomalies, seen)
        return cls(widening, borrowed**2 * error / 2, shared_mean_variance)

    @property
    def measured(self) -> bool:
        """Whether the parameters were fitted."""
        return bool(self.log_scale_variance.any())

    def shift_variance(self, records: Records, row: Array) -> Array:
        """Of the error in the fitted mean and slopes, less what the sites' own already holds."""
        design = records.prior.design
        unpooled = xp.linalg.pinv(design.T @ design) - records.coefficient_covariance
        return self.shared_mean_variance * xp.maximum(row @ unpooled @ row, 0.0)


def _left_out_scores(records: Records, seen: Array, year_df: Scalar) -> Array:
    """The normal score of each value, under the t from the site's other years; 0 at a gap."""
    prior, residuals = records.prior, seen * records.residuals[0]
    loadings = prior.design * prior.ratios**0.5
    inner = xp.einsum("trs,ti,tj->rsij", 1.0 * seen, loadings, loadings) + np.eye(len(prior.ratios))
    inverse = invert_lower(cholesky(inner))
    gains = xp.einsum("ti,rsij->trsj", loadings, inverse.mT @ inverse) * seen[..., None]
    misses = residuals - xp.sum(gains * xp.einsum("trs,tj->rsj", residuals, loadings), axis=-1)
    surprises = misses / xp.sqrt(1 - xp.einsum("trsj,tj->trs", gains, loadings))
    squares = records.site_variances + xp.maximum(
        xp.sum(residuals * misses, axis=0) - surprises**2, 0
    )
    df = prior.df + xp.maximum(seen.sum(axis=0) - 1, 0)
    heavier, factor = with_stormy_years(df, year_df)
    t = surprises / (factor * xp.sqrt(squares / df))
    return seen * normal_score(t, heavier)[0]


def _variance_of_mean(values: Array, seen: Array) -> Array:
    """Of each response's mean over years and sites, where only the years are independent."""
    counts, years = seen.sum(axis=(0, 2)), len(values)
    totals = values.sum(axis=2) - seen.sum(axis=2) * values.sum(axis=(0, 2)) / counts
    return xp.sum(totals**2, axis=0) / counts**2 * years / max(years - 1, 1)
