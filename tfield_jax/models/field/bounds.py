"""A field whose mean and scale are known to lie between bounds."""

import dataclasses
import math
from typing import Any, final

import numpy as np

from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.distributions.bounded import BoundedMultivariateT, BoundedT, MeanAndScale
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE, project

Bounds = tuple[float, float]

_NO_MEAN_BOUNDS, _NO_SCALE_BOUNDS = (-math.inf, math.inf), (0.0, math.inf)
# The probability that the unbounded posterior may give to the bounds before they are questioned.
_DOUBTFUL, _CONTRADICTED = 1e-2, 1e-6


@precise
def bounded(
    posterior: FieldPosterior, *, mean: Bounds | None = None, scale: Bounds | None = None
) -> "BoundedPosterior":
    """The posterior when the field's mean and scale σ are uniform between (lower, upper) bounds.

    The field must have fixed kernel parameters and a constant trend. Under a transform, the
    bounds are on the model's scale. A bound may be infinite, or left out.
    """
    if not isinstance(posterior, FieldPosterior):
        raise InputError(
            "Bounds need a Field's posterior with fixed kernel parameters: field.condition(x, y), "
            f"fit(...).posterior, or krige(x, y, average=False); not {type(posterior).__name__}."
        )
    model = posterior.model
    if model.trend != "constant" or posterior.covariates is not None or model.scale_prior != "flat":
        raise InputError(
            "Bounds need a Field with a constant trend, no covariates and the flat scale prior."
        )
    result = BoundedPosterior(
        posterior,
        _checked("mean", mean, _NO_MEAN_BOUNDS),
        _checked("scale", scale, _NO_SCALE_BOUNDS),
    )
    _compare_with_data(result.unknowns)
    return result


@final
class BoundedPosterior(Posterior):
    """What `bounded` returns. It predicts as a field's posterior does, on concrete arrays."""

    unbounded: FieldPosterior
    mean: Bounds
    scale: Bounds

    @property
    def unknowns(self) -> MeanAndScale:
        field = self.unbounded
        return MeanAndScale(
            count=len(field.y),
            precision=1 / float(field.regression.covariance[0, 0]),
            centre=float(field.coefficients.loc[0]),
            squares=float(field.regression.squares),
            mean_bounds=self.mean,
            scale_bounds=self.scale,
        )

    @precise
    def predict(self, x: Any, *, latent: bool = False, tolerance: float = DEFAULT_TOLERANCE) -> Any:
        """The distribution of a new measurement at each row of x, or of the `latent` field."""
        field = self.unbounded
        points, basis, incomplete = field.data.locate(x)
        base, slope, variance = self._given_mean(points, basis, tolerance)
        spread = safe_sqrt(variance + (0 if latent else field.model.nugget))
        base = np.where(incomplete, np.nan, base)
        return field.in_data_units(BoundedT(self.unknowns, base, slope, spread))

    @precise
    def predict_joint(self, x: Any, *, latent: bool = False) -> Any:
        """The joint distribution of all rows of x."""
        field, unknowns = self.unbounded, self.unknowns
        points, basis, incomplete = field.data.locate(x)
        covariance = field.joint(points, basis, incomplete, latent).scale_matrix / field.scale**2
        base, slope, _ = self._given_mean(points, basis, 0)
        covariance = covariance - np.outer(slope, slope) / unknowns.precision
        return field.in_data_units(BoundedMultivariateT(unknowns, base, slope, covariance))

    def _given_mean(
        self, points: Array, basis: Array, tolerance: float
    ) -> tuple[Array, Array, Array]:
        """Simple kriging: its mean base + slope·μ, and its variance at unit scale."""
        projected, variance = project(self.unbounded.factor, points, tolerance)
        loc, unexplained = self.unbounded.mean_from(projected, basis)
        slope = unexplained[:, 0] / basis[:, 0]
        return loc - slope * self.unknowns.centre, slope, variance

    def summary(self) -> str:
        return (
            f"{self.unbounded.summary()}\nThe mean is uniform from {self.mean[0]:g} to "
            f"{self.mean[1]:g}, and the scale from {self.scale[0]:g} to {self.scale[1]:g}."
        )

    def own_record(self) -> dict[str, Any]:
        return {**self.unbounded.own_record(), "mean": list(self.mean), "scale": list(self.scale)}

    @classmethod
    def from_own_record(cls, record: dict[str, Any]) -> "BoundedPosterior":
        return cls(
            FieldPosterior.from_own_record(record), tuple(record["mean"]), tuple(record["scale"])
        )


def _checked(name: str, bounds: Any, widest: Bounds) -> Bounds:
    try:
        lower, upper = map(float, widest if bounds is None else bounds)
    except (TypeError, ValueError):
        raise InputError(f"{name} takes two numbers, (lower, upper), not {bounds!r}.") from None
    if not lower < upper:
        raise InputError(
            f"The bounds on the {name} are reversed or equal: ({lower:g}, {upper:g}). "
            "Give the smaller one first."
        )
    if lower < widest[0]:
        raise InputError(f"The {name} cannot be negative, but its lower bound is {lower:g}.")
    return lower, upper


def _compare_with_data(unknowns: MeanAndScale) -> None:
    """Refuse bounds that the data contradict, and warn of those that they make unlikely."""
    free = dataclasses.replace(unknowns, mean_bounds=_NO_MEAN_BOUNDS, scale_bounds=_NO_SCALE_BOUNDS)

    def chance(**bounds: Any) -> float:
        return math.exp(dataclasses.replace(free, **bounds).log_integral() - free.log_integral())

    mean, scale = unknowns.mean_bounds, unknowns.scale_bounds
    both = chance(mean_bounds=mean, scale_bounds=scale)
    if both > _DOUBTFUL:
        return
    name, (lower, upper), estimate = "mean", mean, free.centre
    if chance(scale_bounds=scale) < chance(mean_bounds=mean):
        name, (lower, upper), estimate = "scale", scale, math.sqrt(free.squares / (free.count - 2))
    message = (
        f"the bounds on the {name}, {lower:g} to {upper:g}: they put it near {estimate:.4g}, and "
        f"give the bounds a probability of {both:.1g}. Check their units, or widen them."
    )
    if both <= _CONTRADICTED:
        raise InputError(f"The data contradict {message}")
    warn(f"The data speak against {message}")
