"""Return levels with credible intervals, and return periods."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float
from numpy.polynomial import chebyshev

from tfield_jax.core import inputs
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError
from tfield_jax.core.plotting import plotted, require_host_to_plot
from tfield_jax.core.precision import precise
from tfield_jax.core.schema import Schema
from tfield_jax.distributions import StudentT
from tfield_jax.drawing.levels import Levels
from tfield_jax.models.wishart.figures import LevelSites
from tfield_jax.models.wishart.predictor import WishartPredictor
from tfield_jax.models.wishart.tails import variance_factor
from tfield_jax.numerics.arrays import Array, ArrayLike, Data, Scalar
from tfield_jax.numerics.backend import is_concrete, map_rows, stop_gradient, under_transform, xp
from tfield_jax.numerics.chi_square import noncentral_t_quantile

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TABLE_SIDE = 20


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReturnLevels:
    """Return levels in the data's units, of shape (periods, sites), or (sites,) for one period.

    Attributes:
        level: What a future year passes with chance 1/period, given all that is uncertain.
        lower, upper: A credible interval for the level of the true climate.
        median: The middle of that interval: the true level is as likely above it as below. At an
            ungauged site it lies well under `level`, which also allows for not knowing the site.
    """

    periods: Float[Array, "*periods"]
    level: Float[Array, "*periods sites"]
    lower: Float[Array, "*periods sites"]
    upper: Float[Array, "*periods sites"]
    median: Float[Array, "*periods sites"] = None  # type: ignore[assignment]

    # Not a field, so that a traced call and a plain one give pytrees of the same structure.
    _sites = LevelSites(Schema())

    def plot(self) -> "Figure":
        """Maps for a few periods at many sites, and otherwise curves of level against period.

        Returns:
            A matplotlib figure. Levels that came out of `jit` have lost their sites' names and
            places, so they are shown in order.

        Example:
            >>> tj.return_levels(gauges, [2, 10, 100], sites=[0, 1]).plot().savefig("levels.png")
        """
        require_host_to_plot()
        return plotted(*self.picture())

    def picture(self) -> tuple[Callable[[], "Figure"], str]:
        """What `plot` draws, and its caption."""
        if np.ndim(self.level) > np.ndim(self.periods) + 1 or not np.size(self.level):
            raise InputError("plot draws the levels of one call, at one site or more.")
        return self._sites.picture(self._drawn())

    def _drawn(self) -> Levels:
        return self._sites.levels(self.periods, [self.level, self.lower, self.upper, self.median])


def checked_periods(periods: ArrayLike) -> Array:
    """Return periods in years, each above 1."""
    values = inputs.as_numbers(periods, "The return period")
    if is_concrete(values) and not (values.size and np.all((values > 1) & (values <= 1e12))):
        bad = [f"{value:g}" for value in values.ravel() if not 1 < value <= 1e12] or ["nothing"]
        raise InputError(
            f"A return period is a number of years above 1, such as 100, but got {bad[0]}."
        )
    return values


def return_levels(
    posterior: WishartPredictor,
    periods: ArrayLike,
    x: Data = None,
    *,
    level: Scalar = 0.95,
    response: str | int | None = None,
    **where: Any,
) -> ReturnLevels:
    """Estimate the T-year return levels at the gauges, or at ungauged sites `x`.

    The level is the value that a future year passes with probability 1/T (or falls below, for
    minima), given all that is uncertain. The interval is for the level of the true climate.
    It works under `jit`, `vmap` and `grad`.

    Args:
        posterior: That of a `WishartField`.
        periods: One return period in years, or several.
        x, response, **where: The sites, the year and the response, as in `predict`.
        level: The probability that the interval holds.

    Returns:
        The levels and their intervals, in the data's units.

    Example:
        >>> tj.return_levels(gauges, [10, 100]).level.shape
        (2, 6)
    """
    WishartPredictor.require(posterior, "A return level")
    levels = _return_levels(posterior, periods, x, level, response, **where)
    if not under_transform():
        sites = LevelSites.of(posterior, x, where.get("sites"), response, float(level))
        object.__setattr__(levels, "_sites", sites)
    return levels


@precise
def _return_levels(
    posterior: WishartPredictor,
    periods: ArrayLike,
    x: Data,
    level: Scalar,
    response: str | int | None,
    **where: Any,
) -> ReturnLevels:
    periods, level = checked_periods(periods), checked_probability(level, "level")
    climate = posterior.climate(x, response=response, **where)
    transform, sign = posterior.transform_of(response), -1 if posterior.model.minima else 1
    chances = 1 / periods[..., None]
    point = posterior.yearly(climate, response).quantile(1 - chances if sign > 0 else chances)

    year = StudentT(posterior.year_df, scale=variance_factor(posterior.year_df) ** -0.5)
    tails = 0.5 + sign * level * np.array([-0.5, 0.5, 0]).reshape(3, *[1] * chances.ndim)
    ratio = climate.mean_variance / climate.variance
    reach = _true_level_quantile(tails, -year.quantile(chances), climate.df, ratio)
    ends = climate.loc + sign * xp.sqrt(climate.variance) * reach
    chance, score = 0.5 + sign * (tails - 0.5), -sign * year.quantile(chances)
    return ReturnLevels(periods, point, *climate.true_levels(ends, chance, score, transform))


@precise
def return_period(
    posterior: WishartPredictor,
    value: ArrayLike,
    x: Data = None,
    *,
    response: str | int | None = None,
    **where: Any,
) -> Array:
    """Estimate the return period of a value: the mean wait for a year that passes it.

    It works under `jit`, `vmap` and `grad`.

    Args:
        posterior: That of a `WishartField`.
        value: In the data's units. It broadcasts against the sites.
        x, response, **where: The sites, the year and the response, as in `predict`.

    Returns:
        The return period in years, at each site.

    Example:
        >>> waits = tj.analysis.return_period(gauges, rain.max(axis=0))
    """
    WishartPredictor.require(posterior, "A return period")
    year = posterior.yearly(posterior.climate(x, response=response, **where), response)
    value = inputs.as_numbers(value, "value")
    with np.errstate(divide="ignore"):
        return 1 / (year.cdf(value) if posterior.model.minima else year.sf(value))


def _true_level_quantile(probability: Array, score: Array, df: Array, ratio: Array) -> Array:
    """A quantile of (√ratio·N + score)/√(χ²/df), with the sites on the last axis.

    That is slow to invert but smooth in its arguments, so a map interpolates it from a table.
    """
    df, ratio = xp.broadcast_arrays(xp.minimum(df, 1e6), xp.maximum(ratio, 1e-5))
    if not is_concrete(ratio.size) or ratio.size <= _TABLE_SIDE**2:
        return noncentral_t_quantile(probability, df, score, xp.sqrt(ratio))
    (dfs, by_df), (ratios, by_ratio) = _chebyshev(xp.log(df)), _chebyshev(xp.log(ratio))
    table = noncentral_t_quantile(
        probability[..., None], xp.exp(dfs)[:, None], score[..., None], xp.exp(ratios / 2)
    )
    to_series = np.linalg.inv(
        chebyshev.chebvander(chebyshev.chebpts1(_TABLE_SIDE), _TABLE_SIDE - 1)
    )
    series = (to_series @ table @ to_series.T).reshape(-1, *to_series.shape)
    found = map_rows(lambda one: xp.einsum("ij,ij->j", by_df, one @ by_ratio), series)
    return found.reshape(*table.shape[:-2], -1)


def _chebyshev(values: Array) -> tuple[Array, Array]:
    """Chebyshev's nodes over the range of the values, and his polynomials at the values."""
    low, high = stop_gradient((xp.nanmin(values) - 0.01, xp.nanmax(values) + 0.01))
    unit = (2 * values - low - high) / (high - low)
    terms = [xp.ones_like(unit), unit]
    while len(terms) < _TABLE_SIDE:
        terms.append(2 * unit * terms[-1] - terms[-2])
    return low + (high - low) * (chebyshev.chebpts1(_TABLE_SIDE) + 1) / 2, xp.stack(terms)
