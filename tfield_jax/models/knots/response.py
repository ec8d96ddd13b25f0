"""What the model asks of a response family, and the families that are normal on the link scale."""

import abc
import dataclasses
from typing import ClassVar, final

import numpy as np

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import Domain, constructor_repr, parameter, require_positive
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.distributions import Distribution, StudentTMixture, Transformed
from tfield_jax.distributions.transforms import Log, Transform
from tfield_jax.numerics.arrays import Array, Real, Scalar
from tfield_jax.numerics.backend import is_concrete, special, xp

NO_NOISE = "the field and the covariates fit the values exactly"


@final
class Logit(Transform):
    """z = log(p/(1 − p))."""

    def forward(self, y: Array) -> Array:
        return special.logit(xp.clip(y, 0, 1))

    def inverse(self, z: Array) -> Array:
        return special.expit(z)

    def log_derivative(self, y: Array) -> Array:
        return -xp.log(y * (1 - y))


class Family(Module):
    """The law of a response given its linear predictor, `link`, and its number of `trials`.

    Attributes:
        link_name: The link, as messages call it.
        link_function: From the response's mean to the link. None is the identity.
        support: The values that can occur, in words.
        is_gaussian: The response is normal on the link's scale, so Laplace's method is exact.
        is_discrete: The response is a count.
        has_trials: The response counts successes. Otherwise `trials` is always 1.
        has_zeros: The link itself makes zeros likely or rare.
        is_delta: A second link gives the chance of a value above 0. The methods that take a link
            describe only those values.
        predicts_from_mean: Answers centre on the effects' posterior mean, which keeps a total
            unbiased. Otherwise they centre on the mode, as saved models of that family always have.
        with_zeros: The name of the delta family that adds zeros to this one.
    """

    link_name: ClassVar[str] = "log"
    link_function: ClassVar[Transform | None] = Log()
    support: ClassVar[str]
    is_gaussian: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False
    has_zeros: ClassVar[bool] = False
    is_delta: ClassVar[bool] = False
    predicts_from_mean: ClassVar[bool] = False
    with_zeros: ClassVar[str | None] = None

    @property
    def name(self) -> str:
        """The name that `family=` and `--family` take, which a subclass inherits."""
        names = (registry.name_in(registry.FAMILIES, cls) for cls in type(self).__mro__)
        return next(filter(None, names), type(self).__name__)

    @abc.abstractmethod
    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        """The log density, or for counts the log probability."""

    @property
    def bias(self) -> Scalar:
        """For a Gaussian family, the mean of the transformed response, less the link."""
        return 0.0

    def log_base(self, y: Array) -> Scalar:
        """Any part of `log_prob` that is free of the link, and too costly to repeat for each."""
        return 0.0

    def log_kernel(self, y: Array, link: Array, trials: Array) -> Array:
        """The rest of `log_prob`."""
        return self.log_prob(y, link, trials)

    def level_variance(self, rows: Scalar) -> Scalar:
        """What estimating the family's own parameter from so many rows adds to that of the link."""
        return 0.0

    @abc.abstractmethod
    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        """The first derivative of `log_prob` in the link, and minus the second."""

    @abc.abstractmethod
    def at_scores(self, scores: Array, link: Array, trials: Array) -> Array:
        """Draws of the response, from a vector of standard normal scores."""

    @abc.abstractmethod
    def observed(self, link: StudentTMixture, trials: Array, light_tails: Array) -> Distribution:
        """The law of a new observation, given that of its link: a mixture of normals."""

    def expected(self, link: StudentTMixture) -> Distribution:
        """The law of the response's expected value."""
        return link if self.link_function is None else Transformed(link, self.link_function)

    def mean(self, link: Array) -> Array:
        """The expected response in one trial."""
        return link if self.link_function is None else self.link_function.inverse(link)

    def start(self, y: Array, trials: Array) -> Array:
        """A finite link that fits each row well."""
        return y if self.link_function is None else self.link_function.forward(y)

    def supports(self, y: Array, trials: Array) -> Array:
        """Whether each value can occur."""
        return xp.isfinite(self.start(y, trials))

    def checked(self, y: Array, trials: Array, what: str) -> Array:
        """`y`, refused at the first value that cannot occur. NaN is not one."""
        outside = ~self.supports(y, trials) & ~xp.isnan(y + trials)
        if is_concrete(outside) and (rows := np.flatnonzero(outside)).size:
            raise InputError(
                f"{what} is {y[rows[0]]:g} in {row_name(rows[0])}, but the {self.name} "
                f"family cannot give that ({rows.size} of {len(y)} rows are like it). "
                f"It needs {self.support}."
            )
        problem = f"{what} holds a value that the {self.name} family cannot give."
        return warned_if(outside.any(), f"{problem} It needs {self.support}.", y)

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            require_positive(field.name, getattr(self, field.name))

    def __repr__(self) -> str:
        return constructor_repr(self)


class GaussianFamily(Family):
    """A family that is normal on the link's scale."""

    noise_sd: Real = parameter(
        Domain(log=True, starts=(0.1, 1), limits=(1e-4, 1e2), unit="link", at_low=NO_NOISE),
        default=1.0,
    )

    is_gaussian: ClassVar[bool] = True

    def log_prob(self, y: Array, link: Array, trials: Array) -> Array:
        z = (self.start(y, trials) - self.bias - link) / self.noise_sd
        jacobian = 0 if self.link_function is None else self.link_function.log_derivative(y)
        return jacobian - z**2 / 2 - xp.log(self.noise_sd * (2 * np.pi) ** 0.5)

    def derivatives(self, y: Array, link: Array, trials: Array) -> tuple[Array, Array]:
        weight = xp.ones_like(link) / self.noise_sd**2
        return weight * (self.start(y, trials) - self.bias - link), weight

    def at_scores(self, scores: Array, link: Array, trials: Array) -> Array:
        return self.mean(link + self.bias + self.noise_sd * scores)

    def observed(self, link: StudentTMixture, trials: Array, light_tails: Array) -> Distribution:
        loc, scale = link.loc + self.bias, xp.hypot(link.scale, self.noise_sd)
        return self.expected(StudentTMixture(link.weights, np.inf, loc, scale))
