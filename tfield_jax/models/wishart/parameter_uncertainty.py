"""The doubt that all sites share, because the parameters were fitted to the same few years.

The closed form takes the regional mean, spread and tail shape as known. But one storm wets many
gauges, so more sites pin those down far less than more years do. Their errors are therefore
measured between whole years, on each site's forecasts of its own years, left out one at a time.
"""

from typing import NamedTuple, Self

import numpy as np

from tfield_jax.models.wishart.moments import Records
from tfield_jax.models.wishart.network import site_means
from tfield_jax.models.wishart.tails import with_stormy_years
from tfield_jax.numerics.arrays import Array


class Regional(NamedTuple):
    """What fitted parameters add to a forecast. Each entry has a value for each response.

    Attributes:
        widening: A factor on the variance: above 1 where the forecasts were clearly too narrow.
        wobble: Half the variance of that factor's log. It adds to 1/df.
        swing: The variance of the whole region's mean in one year, in standardised units.
    """

    widening: Array
    wobble: Array
    swing: Array

    @classmethod
    def none(cls, responses: int) -> Self:
        """For parameters that are known."""
        return cls(np.ones(responses), np.zeros(responses), np.zeros(responses))

    @classmethod
    def of(cls, records: Records, year_df: float, tail: int) -> Self:
        """`tail` is the side, +1 or −1, on which a fitted tail shape is judged; 0 if there is none.

        The cube of a normal score weighs most the events of about 20 years: the rarest of which
        a network holds many.
        """
        scores = _left_out_scores(records, year_df)
        if tail:
            power, sizes = 3, np.maximum(tail * scores, 0) ** 3 / np.sqrt(2 / np.pi)
        else:
            power, sizes = 2, scores**2
        size = np.maximum(np.nanmean(sizes, axis=(0, 2)), 1e-12)
        excess = 2 / power * np.log(size)
        error = (2 / power / size) ** 2 * _variance_of_mean(sizes)
        # James and Stein's shrinkage, and never narrower: a level too low is the dangerous error.
        widening = np.exp(np.maximum(excess - error / np.maximum(excess, 1e-12), 0))
        borrowed = records.prior.df / records.df  # the region's share in a site's variance
        anomalies = records.residuals - site_means(records.residuals)
        swing = len(scores) * _variance_of_mean(anomalies)
        return cls(widening, borrowed**2 * error / 2, swing)

    def widened(self, df: Array, response: int) -> tuple[Array, Array]:
        """A t's df with the regional spread's error in it, and the factor on its squared scale."""
        return df / (1 + df * self.wobble[response]), self.widening[response]

    def shift_variance(self, records: Records, row: Array) -> Array:
        """Of the error in the fitted mean and slopes, less what sites' own doubt already holds."""
        design = records.prior.design
        unpooled = np.linalg.pinv(design.T @ design) - records.coefficient_covariance
        return self.swing * max(row @ unpooled @ row, 0.0)

    def draws(self, records: Records, row: Array, count: int, random: np.random.Generator) -> Array:
        """Factors on the spread and shifts of the mean, each (count, responses, 1)."""
        df = 1 / np.maximum(self.wobble, 1e-16)
        factors = np.sqrt(self.widening * df / random.chisquare(df, (count, len(df))))
        shifts = np.sqrt(self.shift_variance(records, row)) * random.standard_normal((count, 1))
        return np.stack([factors, shifts])[..., None]


def _left_out_scores(records: Records, year_df: float) -> Array:
    """The normal score of each value, under the t that the site's other years give it."""
    prior, seen = records.prior, ~np.isnan(records.residuals)
    residuals, loadings = np.nan_to_num(records.residuals), prior.design * prior.ratios**0.5
    inner = np.einsum("trs,ti,tj->rsij", seen, loadings, loadings) + np.eye(len(prior.ratios))
    gains = np.einsum("ti,rsij->trsj", loadings, np.linalg.inv(inner)) * seen[..., None]
    misses = residuals - np.sum(gains * np.einsum("trs,tj->rsj", residuals, loadings), axis=-1)
    surprises = misses / np.sqrt(1 - np.einsum("trsj,tj->trs", gains, loadings))
    whole = np.sum(records.factor.upper**2, axis=0)
    squares = whole + np.maximum(np.sum(residuals * misses, axis=0) - surprises**2, 0)
    df = prior.df + np.maximum(seen.sum(axis=0) - 1, 0)
    heavier, factor = with_stormy_years(df, year_df)
    t = surprises / (factor * np.sqrt(squares / df))
    # Wallace's approximation of Φ⁻¹(F(t)): the t's own cdf would cost as much as a whole fit.
    scores = (8 * heavier + 1) / (8 * heavier + 3) * np.sqrt(heavier * np.log1p(t**2 / heavier))
    return np.where(seen, np.sign(t) * scores, np.nan)


def _variance_of_mean(values: Array) -> Array:
    """Of each response's mean over years and sites, where only the years are independent."""
    totals = np.nansum(values - np.nanmean(values, axis=(0, 2), keepdims=True), axis=2)
    counts, years = np.sum(~np.isnan(values), axis=(0, 2)), len(values)
    return np.sum(totals**2, axis=0) / counts**2 * years / max(years - 1, 1)
