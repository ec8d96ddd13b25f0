"""Two things that make real maxima heavier-tailed than a log-normal: shape, and stormy years."""

import numpy as np
from scipy import linalg, special

from tfield_jax.core.errors import InputError, note
from tfield_jax.distributions.transforms import SinhArcsinh, Transform, as_transform
from tfield_jax.models.wishart.network import site_means
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete

LEAST_YEAR_DF = 5.0


def named_transform(transform: Transform | str | None) -> Transform | str | None:
    """A transform from itself or its name; "auto" waits for the data."""
    return transform if transform == "auto" else as_transform(transform)


def default_transform(values: Array, minima: bool) -> SinhArcsinh:
    """Sinh-arcsinh of the logs, or of the values themselves if they can be negative.

    A zero among positive maxima is left to fail under the log: it is mostly a code for "missing".
    """
    if not is_concrete(values):
        raise InputError("Traced values cannot choose a transform: give the model one, or None.")
    lowest = np.nanmin(values)
    log = bool(lowest > 0 or (lowest == 0 and not minima))
    if log:
        note("The transform is a sinh-arcsinh of the logs, as no value is negative.")
    else:
        note(f"The transform is a sinh-arcsinh with no log, as the values go down to {lowest:g}.")
    return SinhArcsinh(log=log)


def estimate_year_df(residuals: Array, correlation: Array, df: float) -> float:
    """How much the field's variance changes from year to year, as the df ν of a t.

    The hierarchy gives every year the same covariance, so the mean square of a year's whitened
    anomalies at o sites has a log of variance ψ′(o/2) + ψ′(δ/2) at most. If each year's variance
    has its own factor ν/χ²_ν, that adds about 2/ν. An excess within 2.5 standard errors of
    zero counts as none, and gives ν = ∞. `residuals` is (years, responses, sites) with NaN gaps.
    """
    found = []
    for anomalies in (residuals - site_means(residuals)).transpose(1, 0, 2):
        logs = _log_mean_squares(anomalies, correlation)
        found.append(_excess_variance(logs, np.sum(~np.isnan(anomalies), axis=1), df))
    excess, error = np.mean(found, axis=0)
    return float(max(2 / excess, LEAST_YEAR_DF)) if excess > 2.5 * error else np.inf


def _log_mean_squares(anomalies: Array, correlation: Array) -> Array:
    """Of each year's whitened anomalies; NaN for a year with under five sites."""
    squares, present = np.zeros(len(anomalies)), ~np.isnan(anomalies)
    for seen in {row.tobytes(): row for row in present if row.sum() >= 5}.values():
        years = np.all(present == seen, axis=1)
        factor = linalg.cholesky(correlation[np.ix_(seen, seen)], lower=True)
        white = linalg.solve_triangular(factor, anomalies[np.ix_(years, seen)].T, lower=True)
        squares[years] = np.mean(white**2, axis=0)
    return np.log(np.where(squares > 0, squares, np.nan))


def _excess_variance(logs: Array, counts: Array, df: float) -> tuple[float, float]:
    """The variance of the logs beyond what sampling explains, and its standard error if none."""
    logs, halves = logs[~np.isnan(logs)], counts[~np.isnan(logs)] / 2
    if len(logs) < 5:
        return 0.0, np.inf
    logs = logs - special.digamma(halves) + np.log(halves)
    expected = special.polygamma(1, halves) + special.polygamma(1, df / 2)
    squares = (logs - np.average(logs, weights=1 / expected)) ** 2 * len(logs) / (len(logs) - 1)
    excess = max(np.average(squares - expected, weights=expected**-2), 0.0)
    # Where there is an excess, large years are not that much more precise than small ones.
    excess = np.average(squares - expected, weights=(expected + excess) ** -2)
    return float(excess), float(np.sqrt(2 / np.sum(expected**-2)))


def with_stormy_years(df: Array, year_df: float) -> tuple[Array, Array]:
    """The df of a t that also carries the years' own scale, and the factor that keeps its variance.

    Adding 1/(df − 2) matches the product's tail chances to 3%, from 1 in 10 to 1 in 500.
    """
    if np.isinf(year_df):
        return df, np.ones_like(df)
    heavier = 2 + 1 / (1 / (np.maximum(df, 4.0) - 2) + 1 / (year_df - 2))
    heavier = np.minimum(np.maximum(heavier, 4.0), df)
    return heavier, np.sqrt(variance_factor(df) / variance_factor(heavier))


def variance_factor(df: Array) -> Array:
    """A t's variance over its squared scale. It is capped at 2, as none exists at 2 df."""
    return 1 / (1 - 2 / np.maximum(df, 4.0))
