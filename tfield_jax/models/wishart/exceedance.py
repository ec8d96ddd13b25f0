"""How many sites pass their levels in one year."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import optimize, special

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions import Distribution, MultivariateT, Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.wishart import rare_events
from tfield_jax.models.wishart.frequency_curves import CurveTransform, scales_of
from tfield_jax.models.wishart.levels import checked_periods
from tfield_jax.models.wishart.posterior import WishartPosterior
from tfield_jax.models.wishart.rare_events import Standardised
from tfield_jax.numerics.arrays import Array, Scalar

_LOOSE = 0.25  # a relative standard error that the user should be warned of


@dataclass(frozen=True)
class Exceedance:
    """The chance that `at_least` of `sites` sites pass their levels in one year.

    Attributes:
        probability: That chance.
        standard_error: Its Monte Carlo error.
        independent: What it would be if the sites had nothing to do with each other.
    """

    at_least: int
    sites: int
    probability: float
    standard_error: float
    independent: float

    @property
    def period(self) -> float:
        """The event's own return period, in years."""
        return 1 / self.probability if self.probability else np.inf


@dataclass(frozen=True)
class ExceedanceCounts:
    """The distribution of the number of sites that pass their levels. Entry k is for k sites.

    Attributes:
        probability: That of exactly k sites.
        at_least: That of k sites or more.
        standard_error, at_least_error: The Monte Carlo errors of those two.
        independent: What the probability would be if the sites were independent.
    """

    probability: Array
    standard_error: Array
    at_least: Array
    at_least_error: Array
    independent: Array


@dataclass(frozen=True)
class JointReturnLevel:
    """The levels that enough sites pass together once in a stated period.

    Attributes:
        value: The common threshold, or else the return period of each site's own level.
        standard_error: Of `value`.
        levels: At each site, in the data's units.
    """

    value: float
    standard_error: float
    levels: Array


@dataclass(frozen=True)
class _Year:
    """A future year, turned over for minima so that passing a level always means above it."""

    laws: list[Standardised]
    margins: Distribution
    transform: Transform | None
    sign: int

    @classmethod
    def of(cls, source: Any, x: Any, seed: int, where: dict[str, Any]) -> Self:
        require_host(
            "The chance of a joint exceedance",
            "Inside them, use the cdf and sf of predict_joint, or count the years of simulate.",
        )
        if isinstance(source, MultivariateT):
            if x is not None or where:
                raise InputError("A MultivariateT has no sites to choose: index it first.")
            return cls([Standardised.of(source)], source.marginals, None, 1)
        WishartPosterior.require(source, "A joint exceedance")
        minima, response = source.model.minima, where.get("response")
        margins = source.yearly(source.climate(x, **where), response)
        if not margins.shape[0]:
            raise InputError("There are no sites to count. Give at least one.")
        components = source.joint_components(x, seed=seed, **where)
        return cls(
            [Standardised.of(law, flipped=minima) for law in components],
            margins.base if isinstance(margins, Transformed) else margins,
            margins.transform if isinstance(margins, Transformed) else None,
            -1 if minima else 1,
        )

    @property
    def size(self) -> int:
        return self.margins.shape[0]

    def own_limits(self, chance: Array) -> Array:
        median = self.margins.median
        return self.sign * median + (median - self.margins.quantile(chance))

    def limits(self, period: Any, threshold: Any) -> Array:
        if (period is None) == (threshold is None):
            raise InputError("Give either a period, for each site's own level, or a threshold.")
        given = (
            checked_periods(period)
            if threshold is None
            else inputs.as_numbers(threshold, "threshold")
        )
        if given.shape not in ((), (self.size,)) or np.isnan(given).any():
            raise InputError(f"Give one period or threshold, or one for each of {self.size} sites.")
        given = np.broadcast_to(given, self.size)
        if threshold is None:
            return self.own_limits(1 / given)
        return self.sign * (given if self.transform is None else self.transform.forward(given))

    def in_data_units(self, limits: Array) -> Array:
        levels = self.sign * limits
        return levels if self.transform is None else self.transform.inverse(levels)

    def on_one_scale(self, limits: Array) -> Array:
        """The limits on a scale that all the sites share, as their own curves do not."""
        return self.sign * self._shared.forward(self.in_data_units(limits))

    def from_one_scale(self, values: Array) -> Array:
        """In the data's units."""
        return self._shared.inverse(self.sign * values)

    @property
    def _shared(self) -> Transform:
        if isinstance(self.transform, CurveTransform):
            return self.transform.regional
        return scales_of(self.transform)[0]

    def count(self, at_least: int | str) -> int:
        count = (
            {"any": 1, "all": self.size}.get(at_least) if isinstance(at_least, str) else at_least
        )
        if count is None or not 1 <= count <= self.size or count != int(count):
            raise InputError(
                f"Cannot ask for at least {at_least} of {self.size} sites. Give a whole number "
                f"from 1 to {self.size}, 'any' or 'all'."
            )
        return int(count)

    def independent(self, limits: Array) -> Array:
        """The count's law if sites were independent: a convolution of their own chances."""
        counts = np.ones(1)
        for chance in np.mean([law.chances(limits) for law in self.laws], axis=0):
            counts = np.convolve(counts, [1 - chance, chance])
        return counts


@precise
def exceedance(
    posterior: WishartPosterior | MultivariateT,
    x: Any = None,
    *,
    period: Any = None,
    threshold: Any = None,
    at_least: int | str = 1,
    tolerance: float = 0.01,
    seed: int = 0,
    **where: Any,
) -> Exceedance:
    """Estimate the probability that many sites pass their levels in the same year.

    The levels are each site's own `period`-year level, or a `threshold`.

    Args:
        posterior: That of a `WishartField`, or any multivariate t.
        x, **where: The sites, the year and the response, as in `WishartPosterior.predict`.
        period, threshold: One of the two: a number, or one for each site.
        at_least: A number of sites, "any" or "all".
        tolerance: The relative standard error to aim for.
        seed: Of the random points.

    Returns:
        The chance in one year, with its standard error.

    Example:
        >>> chance = tj.exceedance(gauges, period=10, at_least=3).probability
    """
    year = _Year.of(posterior, x, seed, where)
    count, limits = year.count(at_least), year.limits(period, threshold)
    value, error = rare_events.at_least(year.laws, limits, count, tolerance, seed)
    if error > max(_LOOSE, tolerance) * value:
        warn(f"This event is so rare that its chance, {value:.1g}, is only an order of magnitude.")
    independent = float(year.independent(limits)[count:].sum())
    return Exceedance(count, year.size, float(value), float(error), independent)


@precise
def exceedance_counts(
    posterior: WishartPosterior | MultivariateT,
    x: Any = None,
    *,
    period: Any = None,
    threshold: Any = None,
    seed: int = 0,
    **where: Any,
) -> ExceedanceCounts:
    """Estimate the whole distribution of the number of sites that pass their levels in a year.

    Args:
        posterior, x, period, threshold, seed, **where: As in `exceedance`.

    Returns:
        The chance of each count from 0 to all the sites, and of at least that count.

    Example:
        >>> tj.analysis.exceedance_counts(gauges, period=10).probability.shape
        (7,)
    """
    year = _Year.of(posterior, x, seed, where)
    limits = year.limits(period, threshold)
    value, error = rare_events.count_distribution(year.laws, limits, seed)
    return ExceedanceCounts(value[0], error[0], value[1], error[1], year.independent(limits))


@precise
def joint_return_level(
    posterior: WishartPosterior | MultivariateT,
    period: float,
    x: Any = None,
    *,
    at_least: int | str = 1,
    common: bool = False,
    tolerance: float = 0.01,
    seed: int = 0,
    **where: Any,
) -> JointReturnLevel:
    """Find the levels that `at_least` so many sites pass together once in `period` years.

    Args:
        period: The return period of the joint event, in years.
        common: Find one value for all the sites, in place of one return period.
        posterior, x, at_least, tolerance, seed, **where: As in `exceedance`.

    Returns:
        That return period or value, and the level at each site.

    Example:
        >>> levels = tj.analysis.joint_return_level(gauges, 100, at_least="any").levels
    """
    year = _Year.of(posterior, x, seed, where)
    count, chance, size = year.count(at_least), 1 / float(checked_periods(period)), year.size
    # Whatever the dependence, Markov's inequality holds a site's own chance between these.
    site_chances = np.array(
        [((size - count + 1) * chance + count - 1) / size, count * chance / size]
    )
    scores = -special.ndtri(site_chances) + np.array([-0.3, 0.3])
    if common:
        low, high = (year.on_one_scale(year.own_limits(special.ndtr(-score))) for score in scores)
        scores = np.array([low.min(), high.max()])

    def limits(score: float) -> Array:
        if common:
            return year.limits(None, year.from_one_scale(np.full(size, score)))
        return year.own_limits(special.ndtr(-score))

    def estimate(score: float, precision: float) -> rare_events.MonteCarloEstimate:
        return rare_events.at_least(year.laws, limits(score), count, precision, seed)

    score, error = _solve(estimate, chance, *scores, tolerance=tolerance)
    around = score + np.array([0, -error, error])
    values = year.from_one_scale(around) if common else 1 / special.ndtr(-around)
    levels = year.in_data_units(limits(score))
    return JointReturnLevel(float(values[0]), float(abs(values[2] - values[1]) / 2), levels)


def _solve(
    estimate: Callable[[float, float], rare_events.MonteCarloEstimate],
    chance: float,
    low: float,
    high: float,
    *,
    tolerance: float,
) -> tuple[float, float]:
    """Where a falling estimate equals `chance`, with its error: roughly, then one precise step."""

    def probit(probability: Scalar) -> float:
        return float(special.ndtri(np.clip(probability, 1e-300, 1 - 1e-15)))

    def rough(score: float) -> float:
        return probit(estimate(score, 1e300).value) - probit(chance)

    width = high - low
    score = optimize.brentq(rough, low, high, xtol=width / 500)
    slope = (rough(score + width / 40) - rough(score - width / 40)) / (width / 20)
    value, error = estimate(score, tolerance)
    spread = (probit(value + error) - probit(value)) / abs(slope)
    return score - (probit(value) - probit(chance)) / slope, spread
