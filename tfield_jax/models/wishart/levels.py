"""Return levels with credible intervals, and return periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import interpolate, special

from tfield_jax.core import inputs
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError
from tfield_jax.core.precision import precise
from tfield_jax.distributions import StudentT
from tfield_jax.models.wishart import WishartPosterior
from tfield_jax.models.wishart.tails import variance_factor
from tfield_jax.numerics.arrays import Array

_TABLE_SIDE = 20


@dataclass(frozen=True)
class ReturnLevels:
    """Arrays of shape (periods, sites), or (sites,) for one period, in the data's units.

    Attributes:
        level: What a future year passes with chance 1/period, given all that is uncertain.
        lower, upper: A credible interval for the level of the true climate.
    """

    periods: Array
    level: Array
    lower: Array
    upper: Array


def checked_periods(periods: Any) -> Array:
    """Return periods in years, each above 1."""
    values = inputs.as_numbers(periods, "The return period")
    if not values.size or not np.all((values > 1) & (values <= 1e12)):
        bad = [f"{value:g}" for value in values.ravel() if not 1 < value <= 1e12] or ["nothing"]
        raise InputError(
            f"A return period is a number of years above 1, such as 100, but got {bad[0]}."
        )
    return values


def require_wishart(posterior: Any) -> None:
    if not isinstance(posterior, WishartPosterior):
        raise InputError(
            "Return levels need the posterior of a WishartField, such as fit(...).posterior, "
            f"not a {type(posterior).__name__}."
        )


@precise
def return_levels(
    posterior: WishartPosterior,
    periods: Any,
    x: Any = None,
    *,
    level: float = 0.95,
    response: str | int | None = None,
    **where: Any,
) -> ReturnLevels:
    """The T-year levels at the gauged sites, or at new sites `x`.

    The level is the 1 − 1/T quantile of a future year (1/T for minima). The interval is that of
    μ + z·σ, the level if the site's mean and variance were known. `where` is as in `predict`.
    """
    require_wishart(posterior)
    periods, level = checked_periods(periods), float(checked_probability(level, "level"))
    climate = posterior.climate(x, response=response, **where)
    transform, sign = posterior.transform_of(response), -1 if posterior.model.minima else 1
    chances = 1 / periods[..., None]
    point = posterior.yearly(climate, response).quantile(1 - chances if sign > 0 else chances)

    year = StudentT(posterior.year_df, scale=variance_factor(posterior.year_df) ** -0.5)
    doubt = climate.doubt / climate.variance
    ends = []
    for probability in (0.5 - sign * level / 2, 0.5 + sign * level / 2):
        reach = [
            _true_level_quantile(probability, score, climate.df, doubt)
            for score in -year.quantile(chances.ravel())
        ]
        end = climate.loc + sign * np.sqrt(climate.variance) * np.reshape(reach, point.shape)
        ends.append(end if transform is None else transform.inverse(end))
    return ReturnLevels(periods, point, *ends)


@precise
def return_period(
    posterior: WishartPosterior,
    value: Any,
    x: Any = None,
    *,
    response: str | int | None = None,
    **where: Any,
) -> Array:
    """The mean wait in years for a value beyond `value`, which broadcasts against the sites."""
    require_wishart(posterior)
    year = posterior.yearly(posterior.climate(x, response=response, **where), response)
    value = inputs.as_numbers(value, "value")
    with np.errstate(divide="ignore"):
        return 1 / (year.cdf(value) if posterior.model.minima else year.sf(value))


def _true_level_quantile(probability: float, score: float, df: Array, doubt: Array) -> Array:
    """A quantile of (√doubt·N + score)/√(χ²/df), which is a scaled noncentral t.

    That is slow to invert but smooth in its arguments, so a map reads it from a table.
    """

    def exact(df: Array, doubt: Array) -> Array:
        return np.sqrt(doubt) * special.nctdtrit(df, score / np.sqrt(doubt), probability)

    df, doubt = np.broadcast_arrays(np.minimum(df, 1e6), np.maximum(doubt, 1e-5))
    if doubt.size <= _TABLE_SIDE**2:
        return exact(df, doubt)
    logs = np.log(df), np.log(doubt)
    axes = [np.linspace(part.min() - 0.01, part.max() + 0.01, _TABLE_SIDE) for part in logs]
    table = exact(np.exp(axes[0])[:, None], np.exp(axes[1]))
    return interpolate.RectBivariateSpline(*axes, table, kx=5, ky=5).ev(*logs)
