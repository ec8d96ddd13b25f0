"""Response families. In each, the response's mean is the inverse link of the linear predictor.

A new family is a class here and its line in `core.registry.FAMILIES`.
"""

from typing import ClassVar, final

import numpy as np

from tfield_jax.core import registry
from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.knots.link_parameters import Presence
from tfield_jax.models.knots.response import NO_NOISE, Family, GaussianFamily, Logit
from tfield_jax.models.knots.threshold import CountFamily, Threshold, ThresholdFamily
from tfield_jax.models.knots.tweedie import Tweedie  # noqa: F401
from tfield_jax.numerics import log_f
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import special, xp

__all__ = ["Presence", *(path.partition(":")[2] for path in registry.FAMILIES.values())]

_POSITIVE = "positive values. For biomass with zeros, use delta-lognormal, delta-gamma or tweedie"
_FROM_ZERO = "values from 0"
_OTHER_NAMES = {"gaussian": "normal", "bernoulli": "binomial"} | dict.fromkeys(
    ["negbin", "nbinom", "nbinom2"], "negative-binomial"
)


@final
class Normal(GaussianFamily):
    """y ~ N(link, noise_sd²).

    Args:
        noise_sd: The sd of a measurement about the field.

    Example:
        >>> model = tj.KnotField(family=tj.families.Normal(noise_sd=0.3))
    """

    link_name: ClassVar[str] = "identity"
    link_function: ClassVar[None] = None
    support: ClassVar[str] = "finite values"


class Lognormal(GaussianFamily):
    """log y ~ N(link − noise_sd²/2, noise_sd²), so that the mean is exp(link).

    Args:
        noise_sd: The sd of a measurement's log about the field.

    Example:
        >>> model = tj.KnotField(family=tj.families.Lognormal(noise_sd=0.3))
    """

    support: ClassVar[str] = _POSITIVE
    with_zeros: ClassVar[str | None] = "delta-lognormal"

    @property
    def bias(self) -> Scalar:
        return -(self.noise_sd**2) / 2

    def level_variance(self, rows: Scalar) -> Scalar:
        return self.noise_sd**4 / (2 * rows)


class Gamma(ThresholdFamily):
    """Mean exp(link), and coefficient of variation `cv`: the shape is 1/cv².

    Args:
        cv: A measurement's sd, as a share of its mean.

    Example:
        >>> model = tj.KnotField(family=tj.families.Gamma(cv=0.1))
    """

    cv: Real = parameter(
        Domain(log=True, starts=(0.1, 1.5), limits=(1e-3, 20), at_low=NO_NOISE), default=1.0
    )

    support: ClassVar[str] = _POSITIVE
    with_zeros: ClassVar[str | None] = "delta-gamma"

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        shape = self.cv**-2
        log_ratio = xp.log(y * shape) - link
        return shape * log_ratio - xp.exp(log_ratio) - xp.log(y) - special.gammaln(shape)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        weight = y * xp.exp(-link) / self.cv**2
        return weight - self.cv**-2, weight

    def at_scores(self, scores: Array, link: Array, trials: Array) -> Array:
        return self.mean(link + log_f.quantiles(self.cv**-2, np.inf, scores))

    def threshold(self, y: Array, trials: Array) -> Threshold:
        return Threshold(xp.log(y), self.cv**-2, np.inf)

    def variance(self, mean: Array, trials: Array) -> Array:
        return (self.cv * mean) ** 2


class _Delta(Family):
    support: ClassVar[str] = _FROM_ZERO
    is_delta: ClassVar[bool] = True
    with_zeros: ClassVar[str | None] = None

    def supports(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & xp.isfinite(y)


@final
class DeltaLognormal(_Delta, Lognormal):
    """Zero, or else lognormal. The chance of a catch has a linear predictor of its own.

    Args:
        noise_sd: The sd of a catch's log about the field.

    Example:
        >>> model = tj.KnotField(family=tj.families.DeltaLognormal(noise_sd=0.8))
    """


@final
class DeltaGamma(_Delta, Gamma):
    """Zero, or else gamma. The chance of a catch has a linear predictor of its own.

    Args:
        cv: A catch's sd, as a share of its mean.

    Example:
        >>> model = tj.KnotField(family=tj.families.DeltaGamma(cv=0.8))
    """

    predicts_from_mean: ClassVar[bool] = True


@final
class Poisson(CountFamily):
    """Counts with mean and variance exp(link).

    Example:
        >>> model = tj.KnotField(family=tj.families.Poisson())
    """

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        return y * link - xp.exp(link) - special.gammaln(y + 1)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return y - self.mean(link), self.mean(link)

    def threshold(self, y: Array, trials: Array) -> Threshold:
        return Threshold(xp.log1p(y), np.inf, y + 1)

    def variance(self, mean: Array, trials: Array) -> Array:
        return mean


@final
class NegativeBinomial(CountFamily):
    """Counts with mean μ = exp(link) and variance μ + μ²/size.

    Args:
        size: The smaller it is, the more the counts vary beyond the Poisson family's.

    Example:
        >>> model = tj.KnotField(family=tj.families.NegativeBinomial(size=4))
    """

    size: Real = parameter(
        Domain(
            log=True,
            starts=(0.5, 10),
            limits=(1e-2, 1e5),
            at_high="the counts vary no more than the Poisson family's",
        ),
        default=1.0,
    )

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        log_gamma, log_odds = special.gammaln, link - xp.log(self.size)
        ways = log_gamma(y + self.size) - log_gamma(self.size) - log_gamma(y + 1)
        return ways + y * log_odds - (y + self.size) * xp.logaddexp(0, log_odds)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return _logistic_derivatives(y, link - xp.log(self.size), y + self.size)

    def threshold(self, y: Array, trials: Array) -> Threshold:
        return Threshold(xp.log1p(y), self.size, y + 1)

    def variance(self, mean: Array, trials: Array) -> Array:
        return mean + mean**2 / self.size


@final
class Binomial(CountFamily):
    """Successes in `trials` trials, one by default, with log odds `link`.

    Example:
        >>> posterior = tj.KnotField(family="binomial").condition(x, counts, time, trials=50)
    """

    link_name: ClassVar[str] = "logit"
    link_function: ClassVar[Transform] = Logit()
    support: ClassVar[str] = "whole numbers of successes, from 0 to `trials` (1 unless given)"
    has_trials: ClassVar[bool] = True

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        log_gamma = special.gammaln
        ways = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)
        return ways + y * link - trials * xp.logaddexp(0, link)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return _logistic_derivatives(y, link, trials)

    def start(self, y: Array, trials: Array) -> Array:
        return xp.log((y + 0.5) / (trials - y + 0.5))

    def threshold(self, y: Array, trials: Array) -> Threshold:
        failures = xp.maximum(trials - y, 1)
        return Threshold(xp.log((y + 1) / failures), failures, y + 1)

    def variance(self, mean: Array, trials: Array) -> Array:
        return trials * mean * (1 - mean)


def _logistic_derivatives(y: Array, log_odds: Array, total: Array) -> tuple[Array, Array]:
    success, failure = special.expit(log_odds), special.expit(-log_odds)
    return y * failure - (total - y) * success, total * success * failure


def as_family(family: Family | str) -> Family:
    """A family as it is or, given its name, at its default parameters."""
    if isinstance(family, Family):
        return family
    name = _OTHER_NAMES.get(str(family).strip().lower(), family)
    return registry.lookup(registry.FAMILIES, name, "family")()
