"""Response families. In each, the response's mean is the inverse link of the linear predictor."""

import abc
from typing import ClassVar, final

import equinox as eqx
import numpy as np
from scipy import special

from tfield_jax.core.errors import InputError, row_name, suggest
from tfield_jax.core.parameters import Domain, constructor_repr, parameter, require_positive
from tfield_jax.distributions.transforms import Log, Transform
from tfield_jax.numerics import backend
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp

__all__ = ["Binomial", "Gamma", "Lognormal", "NegativeBinomial", "Normal", "Poisson"]

_NO_NOISE = "the field and the covariates fit the values exactly"
_LARGEST_COUNT_LINK = 40.0  # e⁴⁰ is about the largest count that can be drawn


@final
class Logit(Transform):
    """z = log(p/(1 − p))."""

    def forward(self, y: Array) -> Array:
        return backend.special.logit(xp.clip(y, 0, 1))

    def inverse(self, z: Array) -> Array:
        return backend.special.expit(z)

    def log_derivative(self, y: Array) -> Array:
        return -xp.log(y * (1 - y))


class Family(eqx.Module):
    """The law of a response given its linear predictor, `link`. Only the binomial uses `trials`."""

    name: ClassVar[str]
    link_name: ClassVar[str] = "log"
    link_function: ClassVar[Transform | None] = Log()
    support: ClassVar[str]
    is_gaussian: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False

    @abc.abstractmethod
    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        """The log density, or for counts the log probability."""

    @abc.abstractmethod
    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        """The first derivative of `log_prob` in the link, and minus the second."""

    @abc.abstractmethod
    def start(self, y: Array, trials: Array) -> Array:
        """A finite link that fits each row well."""

    @abc.abstractmethod
    def supports(self, y: Array, trials: Array) -> Array:
        """Whether each value can occur."""

    @abc.abstractmethod
    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        """One response for each link."""

    def mean(self, link: Array) -> Array:
        """The expected response; for the binomial, that of one trial."""
        return link if self.link_function is None else self.link_function.inverse(link)

    def check(self, y: Array, trials: Array, what: str = "y") -> None:
        """Refuse the first value that cannot occur. NaN is not one."""
        outside = np.flatnonzero(~self.supports(y, trials) & ~np.isnan(y + trials))
        if outside.size:
            raise InputError(
                f"{what} is {y[outside[0]]:g} in {row_name(outside[0])}, but the {self.name} "
                f"family cannot give that ({outside.size} of {len(y)} rows are like it). "
                f"It needs {self.support}."
            )

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            require_positive(name, value)

    def __repr__(self) -> str:
        return constructor_repr(self)


class GaussianFamily(Family):
    """A family that is normal on the link's scale, so that Laplace's method is exact."""

    noise_sd: Array = parameter(
        Domain(log=True, starts=(0.1, 1), limits=(1e-4, 1e2), unit="link", at_low=_NO_NOISE),
        default=1.0,
    )

    is_gaussian: ClassVar[bool] = True

    @property
    @abc.abstractmethod
    def bias(self) -> Array:
        """The mean of the transformed response, less the link."""

    def start(self, y: Array, trials: Array) -> Array:
        return y if self.link_function is None else self.link_function.forward(y)

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        z = (self.start(y, trials) - self.bias - link) / self.noise_sd
        jacobian = 0 if self.link_function is None else self.link_function.log_derivative(y)
        return jacobian - z**2 / 2 - xp.log(self.noise_sd * (2 * np.pi) ** 0.5)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        weight = xp.ones_like(link) / self.noise_sd**2
        return weight * (self.start(y, trials) - self.bias - link), weight

    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        return self.mean(generator.normal(link + self.bias, self.noise_sd))


@final
class Normal(GaussianFamily):
    """y ~ N(link, noise_sd²)."""

    name: ClassVar[str] = "normal"
    link_name: ClassVar[str] = "identity"
    link_function: ClassVar[None] = None
    support: ClassVar[str] = "finite values"

    @property
    def bias(self) -> Array:
        return 0.0

    def supports(self, y: Array, trials: Array) -> Array:
        return np.isfinite(y)


_POSITIVE = "positive values: fit the positive rows, and model presence with the binomial family"
_COUNTS = "whole numbers from 0: give the raw counts, with the log of the effort as an offset"


@final
class Lognormal(GaussianFamily):
    """log y ~ N(link − noise_sd²/2, noise_sd²), so that the mean is exp(link)."""

    name: ClassVar[str] = "lognormal"
    support: ClassVar[str] = _POSITIVE

    @property
    def bias(self) -> Array:
        return -(self.noise_sd**2) / 2

    def supports(self, y: Array, trials: Array) -> Array:
        return y > 0


class SkewedFamily(Family):
    """A family whose predictions need quadrature. These methods run on the host."""

    @abc.abstractmethod
    def cdf(self, y: Array, link: Array, trials: Array) -> Array:
        """P(Y ≤ y), for y in the support and below its top."""

    @abc.abstractmethod
    def sf(self, y: Array, link: Array, trials: Array) -> Array:
        """P(Y > y), likewise."""

    @abc.abstractmethod
    def link_at(self, y: Array, probability: Array, trials: Array) -> Array:
        """The link at which `cdf` takes this value."""

    @abc.abstractmethod
    def variance(self, mean: Array, trials: Array) -> Array:
        """The response's variance, where `mean` is the inverse link."""


@final
class Gamma(SkewedFamily):
    """Mean exp(link), and coefficient of variation `cv`: the shape is 1/cv²."""

    cv: Array = parameter(
        Domain(log=True, starts=(0.1, 1.5), limits=(1e-3, 20), at_low=_NO_NOISE), default=1.0
    )

    name: ClassVar[str] = "gamma"
    support: ClassVar[str] = _POSITIVE

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        shape = self.cv**-2
        log_ratio = xp.log(y * shape) - link
        return shape * log_ratio - xp.exp(log_ratio) - xp.log(y) - backend.special.gammaln(shape)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        weight = y * xp.exp(-link) / self.cv**2
        return weight - self.cv**-2, weight

    def start(self, y: Array, trials: Array) -> Array:
        return xp.log(y)

    def supports(self, y: Array, trials: Array) -> Array:
        return y > 0

    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        return generator.gamma(self.cv**-2, self.mean(link) * self.cv**2)

    def cdf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.gammainc(self.cv**-2, y * np.exp(-link) / self.cv**2)

    def sf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.gammaincc(self.cv**-2, y * np.exp(-link) / self.cv**2)

    def link_at(self, y: Array, probability: Array, trials: Array) -> Array:
        return np.log(y / self.cv**2) - np.log(special.gammaincinv(self.cv**-2, probability))

    def variance(self, mean: Array, trials: Array) -> Array:
        return (self.cv * mean) ** 2


class CountFamily(SkewedFamily):
    """A family of whole numbers."""

    support: ClassVar[str] = _COUNTS
    is_discrete: ClassVar[bool] = True

    def start(self, y: Array, trials: Array) -> Array:
        return xp.log(y + 0.5)

    def supports(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y == np.floor(y))


@final
class Poisson(CountFamily):
    """Counts with mean and variance exp(link)."""

    name: ClassVar[str] = "poisson"

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        return y * link - xp.exp(link) - backend.special.gammaln(y + 1)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return y - self.mean(link), self.mean(link)

    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        rate = np.exp(np.minimum(link, _LARGEST_COUNT_LINK))
        return np.asarray(generator.poisson(rate), dtype=float)

    def cdf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.gammaincc(y + 1, np.exp(link))

    def sf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.gammainc(y + 1, np.exp(link))

    def link_at(self, y: Array, probability: Array, trials: Array) -> Array:
        return np.log(special.gammainccinv(y + 1, probability))

    def variance(self, mean: Array, trials: Array) -> Array:
        return mean


@final
class NegativeBinomial(CountFamily):
    """Counts with mean μ = exp(link) and variance μ + μ²/size."""

    size: Array = parameter(
        Domain(
            log=True,
            starts=(0.5, 10),
            limits=(1e-2, 1e5),
            at_high="the counts vary no more than the Poisson family's",
        ),
        default=1.0,
    )

    name: ClassVar[str] = "negative-binomial"

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        log_gamma = backend.special.gammaln
        log_odds = link - xp.log(self.size)
        ways = log_gamma(y + self.size) - log_gamma(self.size) - log_gamma(y + 1)
        return ways + y * log_odds - (y + self.size) * xp.logaddexp(0, log_odds)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return _logistic_derivatives(y, link - xp.log(self.size), y + self.size)

    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        noise = generator.gamma(self.size, 1 / self.size, np.shape(link))
        return Poisson().sample(generator, link + Log().forward(noise), trials)

    def cdf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.betainc(self.size, y + 1, special.expit(np.log(self.size) - link))

    def sf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.betainc(y + 1, self.size, special.expit(link - np.log(self.size)))

    def link_at(self, y: Array, probability: Array, trials: Array) -> Array:
        return np.log(self.size) - special.logit(special.betaincinv(self.size, y + 1, probability))

    def variance(self, mean: Array, trials: Array) -> Array:
        return mean + mean**2 / self.size


@final
class Binomial(CountFamily):
    """Successes in `trials` trials, one by default, with log odds `link`."""

    name: ClassVar[str] = "binomial"
    link_name: ClassVar[str] = "logit"
    link_function: ClassVar[Transform] = Logit()
    support: ClassVar[str] = "whole numbers of successes, from 0 to `trials` (1 unless given)"

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        log_gamma = backend.special.gammaln
        ways = log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)
        return ways + y * link - trials * xp.logaddexp(0, link)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        return _logistic_derivatives(y, link, trials)

    def start(self, y: Array, trials: Array) -> Array:
        return xp.log((y + 0.5) / (trials - y + 0.5))

    def supports(self, y: Array, trials: Array) -> Array:
        return super().supports(y, trials) & (y <= trials)

    def sample(self, generator: np.random.Generator, link: Array, trials: Array) -> Array:
        return generator.binomial(np.asarray(trials, dtype=int), self.mean(link)).astype(float)

    def cdf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.betainc(trials - y, y + 1, special.expit(-link))

    def sf(self, y: Array, link: Array, trials: Array) -> Array:
        return special.betainc(y + 1, trials - y, special.expit(link))

    def link_at(self, y: Array, probability: Array, trials: Array) -> Array:
        return -special.logit(special.betaincinv(trials - y, y + 1, probability))

    def variance(self, mean: Array, trials: Array) -> Array:
        return trials * mean * (1 - mean)


def _logistic_derivatives(y: Array, log_odds: Array, total: Array) -> tuple[Array, Array]:
    expit = backend.special.expit
    success, failure = expit(log_odds), expit(-log_odds)
    return y * failure - (total - y) * success, total * success * failure


BY_NAME: dict[str, type[Family]] = {
    family.name: family
    for family in (Normal, Lognormal, Gamma, Poisson, NegativeBinomial, Binomial)
}
_OTHER_NAMES = {
    "gaussian": "normal",
    "log-normal": "lognormal",
    "bernoulli": "binomial",
    **dict.fromkeys(["negativebinomial", "negbin", "nbinom", "nbinom2"], "negative-binomial"),
}


def named(name: str) -> Family:
    """The family with this name, at its default parameters."""
    key = str(name).strip().lower().replace("_", "-").replace(" ", "-")
    key = _OTHER_NAMES.get(key, key)
    if key not in BY_NAME:
        raise InputError(f"There is no family {name!r}. {suggest(key, BY_NAME)}")
    return BY_NAME[key]()
