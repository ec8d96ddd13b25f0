"""Where a part fails: above a value, below one, or outside a band."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.distributions import Distribution, Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.models.field.floors import Limits
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete, xp


class FailureRegion(NamedTuple):
    """Thresholds on the model's scale. None leaves that side safe."""

    below: Array | None
    above: Array | None

    @classmethod
    def of(cls, posterior: AnyFieldPosterior, below: Any, above: Any) -> Self:
        return cls.on(posterior.transform, posterior.adaptation.limits, below, above)

    @classmethod
    def on(cls, transform: Transform | None, limits: Limits, below: Any, above: Any) -> Self:
        """For a response with this transform, floor and ceiling."""
        if below is None and above is None:
            raise InputError("Say where a part fails: give above, below, or both for a band.")
        limit = cls(
            None if below is None else _threshold(transform, limits, below, "below"),
            None if above is None else _threshold(transform, limits, above, "above"),
        )
        if below is not None and above is not None and is_concrete(below, above) and below >= above:
            raise InputError(
                f"The limits are reversed: every value is below {below:g} or above {above:g}. For "
                "failure outside a band, give its lower edge as below and its upper edge as above."
            )
        return limit

    @classmethod
    def exceeding(cls, posterior: AnyFieldPosterior, threshold: Any) -> Self:
        limits = posterior.adaptation.limits
        return cls(None, _threshold(posterior.transform, limits, threshold, "threshold"))

    def chance(self, prediction: Distribution) -> Array:
        """The probability of failure at each target."""
        low, high = self.tails(prediction)
        return low + high

    def tails(self, prediction: Distribution) -> tuple[Array, Array]:
        """That of lying below, and that of lying above."""
        base = prediction.base if isinstance(prediction, Transformed) else prediction
        low = xp.zeros(base.shape) if self.below is None else base.cdf(self.below)
        return low, xp.zeros(base.shape) if self.above is None else base.sf(self.above)

    def fails(self, values: Array) -> Array:
        low = np.zeros(values.shape, bool) if self.below is None else values < self.below
        return low if self.above is None else low | (values > self.above)

    def sensitivity(self, prediction: Distribution) -> Array:
        """How fast the probability of failure grows as each prediction moves up."""
        low, high = (0.0 if edge is None else np.exp(prediction.log_prob(edge)) for edge in self)
        return np.nan_to_num(high - low, posinf=0, neginf=0)


def _threshold(transform: Transform | None, limits: Limits, value: Any, name: str) -> Array:
    """A threshold in the data's units, on the scale where the model holds."""
    if isinstance(value, Mapping):
        raise InputError(f"{name} must be one number, not {value}: the model has one output.")
    value = as_real(value)
    if value.ndim or (is_concrete(value) and np.isnan(value)):
        raise InputError(f"{name} must be one number, not {value}.")
    # A limit of safety at or below a floor that was only guessed shows that the guess was wrong.
    transform = limits.around(transform) if limits.are_firm else transform
    if transform is None:
        return value
    if name != "below":
        return transform.threshold(value)
    return xp.where(limits.are_firm & (value <= limits.floor), -np.inf, transform.forward(value))
