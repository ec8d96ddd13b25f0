"""Two things that make real maxima heavier-tailed than a log-normal: shape, and stormy years."""

import dataclasses

import jax
import numpy as np

from tfield_jax.core.errors import note
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.distributions.transforms import (
    PositiveTransform,
    SinhArcsinh,
    Transform,
    as_transform,
)
from tfield_jax.models.wishart.monotone_missing import fullest_first
from tfield_jax.models.wishart.network import Network, site_anomalies
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, special, take, xp
from tfield_jax.numerics.cholesky import cholesky, invert_lower

LEAST_YEAR_DF = 5.0


@jax.tree_util.register_static
class _Auto(str):
    """The word "auto" as a pytree with no leaves, so that a model can be an argument of `jit`."""


def named_transform(transform: Transform | str | None) -> Transform | str | None:
    """A transform from itself or its name; "auto" waits for the data."""
    return _Auto("auto") if transform == "auto" else as_transform(transform)


def default_transform(values: Array, minima: bool) -> SinhArcsinh:
    """Sinh-arcsinh of the logs, or of the values themselves if they can be negative.

    A zero among positive maxima is censored, so that it does not cost every gauge the log.
    A program cannot choose by the values that it will be given, so it takes the log.
    """
    negative = _rule_out_a_log(values, minima)
    if not is_concrete(negative):
        return SinhArcsinh(log=True)
    if not negative:
        note(
            "No value is negative, so the model works with their logarithms, and fits the skew "
            "and tail weight that remain (a sinh-arcsinh transformation)."
        )
    elif is_concrete(values):
        lowest = np.nanmin(values)
        note(
            f"The values go down to {lowest:g}, so the model takes no logarithms. It fits the skew "
            "and tail weight of the values themselves (a sinh-arcsinh transformation)."
        )
    return SinhArcsinh(log=not negative)


def with_log_chosen(transform: Transform | None, values: Array, minima: bool) -> Transform | None:
    """A sinh-arcsinh that leaves its log open takes it as the default does."""
    if isinstance(transform, SinhArcsinh) and transform.log is None and is_concrete(values):
        return dataclasses.replace(transform, log=not _rule_out_a_log(values, minima))
    return transform


def needs_positive(transform: Transform | None) -> bool:
    return isinstance(transform, PositiveTransform) or bool(getattr(transform, "log", False))


def _rule_out_a_log(values: Array, minima: bool) -> Array:
    return xp.any(values <= 0 if minima else values < 0)


def estimate_year_df(network: Network, residuals: Array, covariance: Array, df: Array) -> Array:
    """How much the field's variance changes from year to year, as the df ν of a t.

    The hierarchy gives every year the same covariance, so the mean square of a year's whitened
    anomalies at o sites has a log of variance ψ′(o/2) + ψ′(δ/2) at most. If each year's variance
    has its own factor ν/χ²_ν, that adds about 2/ν. An excess within 2.5 standard errors of
    zero counts as none, and gives ν = ∞.
    """
    seen = ~network.missing
    anomalies = site_anomalies(xp.where(seen, residuals, np.nan))
    white = (_whitened_by_year if network.ragged else _whitened_nested)(anomalies, seen, covariance)
    excess, error = _excess_variance(xp.sum(white**2, axis=2), seen.sum(axis=2), df)
    found = excess.mean() > 2.5 * error.mean()
    return xp.where(found, xp.maximum(2 / xp.where(found, excess.mean(), 1), LEAST_YEAR_DF), np.inf)


def _whitened_nested(anomalies: Array, seen: Array, covariance: Array) -> Array:
    """With the longest records first, one Cholesky factor serves every year."""
    order = fullest_first(seen.sum(axis=(0, 1)))
    inverse = invert_lower(cholesky(take(take(covariance, order).T, order)))
    return xp.take(seen, order, axis=2) * xp.tensordot(xp.take(anomalies, order, 2), inverse.T, 1)


@one_blas_thread()
def _whitened_by_year(anomalies: Array, seen: Array, covariance: Array) -> Array:
    white = np.zeros_like(anomalies)
    for row in map(tuple, np.argwhere(seen.any(axis=2))):
        inverse = invert_lower(cholesky(covariance[np.ix_(seen[row], seen[row])]))
        white[row][seen[row]] = inverse @ anomalies[row][seen[row]]
    return white


def _excess_variance(squares: Array, counts: Array, df: Array) -> tuple[Array, Array]:
    """For each response, the variance of the years' log mean squares beyond what sampling
    explains, and its standard error if there is none. It takes five years of five sites.
    """
    used = (counts >= 5) & (squares > 0)
    enough = used.sum(axis=0) >= 5
    used, halves = used | ~enough, xp.maximum(counts, 1) / 2
    logs = xp.log(xp.where(squares > 0, squares, 1)) - special.digamma(halves)
    expected = special.polygamma(1, halves) + special.polygamma(1, df / 2)

    def average(values: Array, weights: Array) -> Array:
        return xp.sum(used * weights * values, axis=0) / xp.sum(used * weights, axis=0)

    years = xp.maximum(used.sum(axis=0), 2)
    beyond = (logs - average(logs, 1 / expected)) ** 2 * years / (years - 1) - expected
    # Where there is an excess, large years are not that much more precise than small ones.
    excess = average(beyond, (expected + xp.maximum(average(beyond, expected**-2), 0)) ** -2)
    return excess, xp.where(enough, xp.sqrt(2 / xp.sum(used / expected**2, axis=0)), np.inf)


def with_stormy_years(df: Array, year_df: Scalar) -> tuple[Array, Array]:
    """The df of a t that also carries the years' own scale, and the factor that keeps its variance.

    Adding 1/(df − 2) matches the product's tail chances to 3%, from 1 in 10 to 1 in 500.
    """
    heavier = 2 + 1 / (1 / (xp.maximum(df, 4.0) - 2) + 1 / (year_df - 2))
    heavier = xp.where(xp.isinf(year_df), df, xp.minimum(xp.maximum(heavier, 4.0), df))
    return heavier, xp.sqrt(variance_factor(df) / variance_factor(heavier))


def normal_score(t: Array, df: Array) -> tuple[Array, Array]:
    """Φ⁻¹(F(t)) by Wallace's approximation, and its ratio to t.

    The t's own cdf would cost as much as a whole fit, and has no inverse in closed form.
    """
    share = xp.maximum(t**2 / df, 1e-20)
    ratio = (8 * df + 1) / (8 * df + 3) * xp.sqrt(xp.log1p(share) / share)
    return t * ratio, ratio


def t_score(score: Array, df: Array) -> Array:
    """The inverse of `normal_score`, out to where a t has no chance left."""
    score = score * (8 * df + 3) / (8 * df + 1)
    share = xp.clip(score**2 / df, 1e-20, 60)
    return score * xp.sqrt(xp.expm1(share) / share)


def variance_factor(df: Scalar) -> Array:
    """A t's variance over its squared scale. It is capped at 2, as none exists at 2 df."""
    return 1 / (1 - 2 / xp.maximum(df, 4.0))
