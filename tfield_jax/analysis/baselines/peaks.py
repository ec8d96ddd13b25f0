"""Peaks over a threshold in a daily series: generalised Pareto sizes at a Poisson rate."""

from dataclasses import dataclass
from typing import final

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from tfield_jax.analysis.baselines.gev import GEV
from tfield_jax.core.errors import InputError

FEWEST_PEAKS = 10
_DAYS_ABOVE_A_YEAR = 5


@final
@dataclass(frozen=True)
class PeaksOverThreshold:
    """A peaks-over-threshold model, with a generalised Pareto distribution of the excesses.

    Each attribute holds one value for each site, and NaN where there were too few peaks.

    Attributes:
        threshold: The value above which a peak counts.
        rate: The mean number of peaks in a year.
        scale: The scale of the generalised Pareto distribution.
        shape: Its shape, which is positive for a heavy tail.
    """

    threshold: np.ndarray
    rate: np.ndarray
    scale: np.ndarray
    shape: np.ndarray

    def annual_maximum(self) -> GEV:
        """The largest of a Poisson number of such peaks is GEV, above the threshold."""
        loc = self.threshold + self.scale * special.boxcox(self.rate, self.shape)
        return GEV(loc, self.scale * self.rate**self.shape, self.shape)

    def return_level(self, period: ArrayLike) -> np.ndarray:
        """Compute the value that the annual maximum exceeds with probability 1/`period`.

        Args:
            period: The return period, in years.

        Returns:
            The return level at each site.
        """
        return self.annual_maximum().return_level(period)


def peaks_over_threshold(
    daily: ArrayLike, *, threshold: ArrayLike | None = None, days_a_year: float = 365.25
) -> PeaksOverThreshold:
    """Fit a peaks-over-threshold model to each site's daily series, by maximum likelihood.

    A run of days above the threshold is one event, and counts by its peak.

    Args:
        daily: The series, as consecutive days × sites, with NaN for a missing value.
        threshold: One value, or one for each site. The default is passed on five days a year.
        days_a_year: How many rows make a year, if they cover only a season.

    Returns:
        The rate and the sizes of the peaks at each site, which give return levels.

    Example:
        >>> daily = np.random.default_rng(0).gamma(0.5, 8, (3650, 2))
        >>> levels = tj.analysis.baselines.peaks_over_threshold(daily).return_level(100)
    """
    table = np.asarray(daily, dtype=float)
    if table.ndim not in (1, 2) or np.isinf(table).any():
        raise InputError("Give the series as a table of days × sites: finite, or NaN for a gap.")
    columns = np.atleast_2d(table.T)
    thresholds = np.broadcast_to(np.nan if threshold is None else threshold, len(columns))
    fits = [_fit_site(*site, days_a_year) for site in zip(columns, thresholds, strict=True)]
    if np.isnan(fits).all():
        raise InputError(
            f"No site has {FEWEST_PEAKS} peaks over the threshold. "
            "Lower it, or give a longer record."
        )
    return PeaksOverThreshold(*np.transpose(fits))


def _fit_site(series: np.ndarray, threshold: float, days_a_year: float) -> tuple[float, ...]:
    days = np.isfinite(series).sum()
    if np.isnan(threshold) and days > 0:
        threshold = np.nanquantile(series, 1 - _DAYS_ABOVE_A_YEAR / days_a_year)
    above = np.flatnonzero(series > threshold)
    events = np.flatnonzero(np.diff(above, prepend=-2) > 1)
    if len(events) < FEWEST_PEAKS:
        return (np.nan,) * 4
    excesses = np.maximum.reduceat(series[above], events) - threshold
    return threshold, len(events) * days_a_year / days, *_fit_pareto(excesses)


def _fit_pareto(excesses: np.ndarray) -> tuple[float, float]:
    """Given τ = shape/scale, the best shape is mean log(1 + τ·excess): a search in τ alone."""
    largest = excesses.max()

    def estimates(stretch: float) -> tuple[float, float]:
        """Scale and shape, where `stretch` is log(1 + τ·largest)."""
        ratio = np.expm1(stretch) / largest
        shape = np.log1p(ratio * excesses).mean()
        return shape / ratio, shape

    def loss(stretch: float) -> float:
        scale, shape = estimates(stretch)
        return np.log(scale) + shape

    return estimates(optimize.minimize_scalar(loss, bounds=(-5, 10), method="bounded").x)
