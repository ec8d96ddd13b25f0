"""A field whose mean and scale are known to lie between bounds."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx

from tfield_jax.core import limits
from tfield_jax.core.description import Description
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, note, warn
from tfield_jax.core.inputs import as_key, checked_count
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions.bounded import BoundedMultivariateT, BoundedT, MeanAndScale
from tfield_jax.distributions.warp import Warp
from tfield_jax.drawing.view import View
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.holdout import FieldHoldout
from tfield_jax.models.field.observations import FieldTargets
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.models.field.simulation import KrigedPosterior, Method
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE, project

Bounds = tuple[float, float]

_NO_MEAN_BOUNDS, _NO_SCALE_BOUNDS = (-math.inf, math.inf), (0.0, math.inf)
# The probability that the unbounded posterior may give to the bounds before they are questioned.
_DOUBTFUL, _CONTRADICTED = 1e-2, 1e-6
_MOST_CELLS = 1000  # in a picture: each one's quantiles need a quadrature


@precise
def bounded(
    posterior: FieldPosterior, *, mean: Bounds | None = None, scale: Bounds | None = None
) -> "BoundedPosterior":
    """Add what you know beforehand about the field's mean and standard deviation, as bounds.

    Each is taken to be uniformly distributed between its bounds, which helps most when the data are
    very few. The field must have one covariance model and a constant trend. Under a transformation,
    the bounds are for the transformed values. A bound may be infinite, or left out.

    Args:
        posterior: A fitted field, from `condition`, `fit`, or `krige` with `average=False`.
        mean: The bounds on the field's mean, as (lower, upper).
        scale: The bounds on its standard deviation σ, as (lower, upper).

    Returns:
        A fitted model, which predicts and simulates as any other does.

    Example:
        >>> field = tj.Field(tj.kernels.Matern32(0.3), 0.05).condition(x, y)
        >>> lower, upper = tj.bounded(field, scale=(0, 2)).predict([[2.0, 2.0]]).interval()
    """
    if not isinstance(posterior, FieldPosterior):
        raise InputError(
            "Bounds need a Field's posterior with fixed kernel parameters: field.condition(x, y), "
            f"fit(...).posterior, or krige(x, y, average=False); not {type(posterior).__name__}."
        )
    posterior = _plain(posterior)
    model = posterior.model
    if posterior.data.mask is not None and not (
        is_concrete(posterior) and posterior.data.mask.all()
    ):
        raise InputError("Bounds need data that were not traced. Close over x and y, or drop gaps.")
    if model.mean is not None or posterior.data.slopes is not None:
        raise InputError("Bounds need a Field with no mean function and no observed gradients.")
    if model.trend != "constant" or posterior.covariates is not None or model.scale_prior != "flat":
        raise InputError(
            "Bounds need a Field with a constant trend, no covariates and the flat scale prior."
        )
    result = BoundedPosterior.of(
        posterior,
        _checked("mean", mean, _NO_MEAN_BOUNDS),
        _checked("scale", scale, _NO_SCALE_BOUNDS),
    )
    if is_concrete(result):
        _compare_with_data(result.unknowns)
    return result


@final
class BoundedPosterior(KrigedPosterior[FieldTargets]):
    """What `bounded` returns. Its `parameters` are those of the field without the bounds."""

    unbounded: FieldPosterior
    mean: Bounds = eqx.field(static=True)
    scale: Bounds = eqx.field(static=True)

    @classmethod
    def of(cls, field: FieldPosterior, mean: Bounds, scale: Bounds) -> Self:
        return cls(
            field, mean, scale, schema=field.schema, intervals=field.intervals, notes=field.notes
        )

    @property
    def unknowns(self) -> MeanAndScale:
        field, fitted = self.unbounded, self.unbounded.regression
        centre = field.coefficients.loc[0]
        return MeanAndScale(
            len(field.y), 1 / fitted.covariance[0, 0], centre, fitted.squares, self.mean, self.scale
        )

    @property
    def parameters(self) -> dict[str, Any]:
        return self.unbounded.parameters

    @property
    def x(self) -> Array:
        return self.unbounded.x

    @property
    def observed(self) -> Array:
        return self.unbounded.observed

    @property
    def columns(self) -> dict[str, Array]:
        return {}

    def coordinates_of(self, x: Data, covariates: Data = None) -> Array:
        return self.unbounded.coordinates_of(x, covariates)

    def targets(self, x: Data, *, covariates: Data = None) -> FieldTargets:
        return self.unbounded.targets(x, covariates=covariates)

    @precise
    def predict_at(
        self, targets: FieldTargets, *, latent: bool = False, tolerance: float = DEFAULT_TOLERANCE
    ) -> Distribution:
        base, slope, variance = self._given_mean(targets, tolerance)
        spread = safe_sqrt(variance + (0 if latent else self.unbounded.model.nugget))
        return self.unbounded.in_data_units(
            BoundedT(self.unknowns, targets.blanked(base), slope, spread)
        )

    def predict(
        self,
        x: Data,
        *,
        covariates: Data = None,
        latent: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        """The distribution at each row of x, as for a field's posterior."""
        return self.predict_at(
            self.targets(x, covariates=covariates), latent=latent, tolerance=tolerance
        )

    @precise
    def predict_joint(self, x: Data, *, latent: bool = False) -> Any:
        """The joint distribution of all rows of x, as for a field's posterior."""
        return self.unbounded.in_data_units(
            self._joint(self.unbounded.joint_targets(x, None), latent)
        )

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, method: Method = "auto"
    ) -> Callable[[FieldTargets], Array]:
        key, draws = as_key(key), checked_count(draws, "draws")
        if method not in ("auto", "exact"):
            raise InputError(
                f"A field with bounds is simulated exactly: leave out method {method!r}."
            )

        @precise
        def sample(targets: FieldTargets) -> Array:
            count = len(targets.points)
            limits.EXACT_SIMULATION.check(count, "x")
            limits.SIMULATED_VALUES.check(draws * count, f"{draws:,} draws of {count:,} points")
            joint = self.unbounded.in_data_units(self._joint(targets, latent))
            return targets.blanked(joint.sample(key, draws))

        return sample

    def without(self, rows: Any) -> Self:
        return self.of(self.unbounded.without(rows), self.mean, self.scale).labelled(
            **vars(self.schema)
        )

    def update(self, x: Data, y: Data, **more: Data) -> Self:
        """The posterior with more data and the same kernel and bounds, as for a field's."""
        require_host("Updating a field with bounds", "Update it before them.")
        grown = self.of(self.unbounded.update(x, y, **more), self.mean, self.scale)
        return grown.labelled(**vars(self.schema))

    def holdout(self, level: float, seed: int) -> FieldHoldout:
        return FieldHoldout(self, level, seed, self.unbounded.data, self.unbounded.transform, None)

    def describe(self) -> Description:
        field = self.unbounded.labelled(**vars(self.schema)).describe()
        bounds = (
            f"The mean is uniform from {self.mean[0]:g} to {self.mean[1]:g}, and the scale from "
            f"{self.scale[0]:g} to {self.scale[1]:g}."
        )
        return dataclasses.replace(
            field, headline=f"{field.headline}\n{bounds}", story=[*field.story, bounds]
        )

    def _view(self, x: Data, hold: Any, level: float, cells: int, **options: Any) -> View:
        return super()._view(x, hold, level, min(cells, _MOST_CELLS), **options)

    def _joint(self, targets: FieldTargets, latent: bool) -> BoundedMultivariateT:
        kriging, unknowns = self.unbounded.kriging, self.unknowns
        base, slope, _ = self._given_mean(targets, 0)
        slope = slope * ~targets.incomplete
        covariance = kriging.joint(targets, latent).scale_matrix / kriging.scale**2
        return BoundedMultivariateT(
            unknowns, base, slope, covariance - xp.outer(slope, slope) / unknowns.precision
        )

    def _given_mean(self, targets: FieldTargets, tolerance: float) -> tuple[Array, Array, Array]:
        """Simple kriging: its mean base + slope·μ, and its variance at unit scale."""
        projected, variance = project(self.unbounded.factor, targets.points, tolerance)
        loc, unexplained = self.unbounded.kriging.regression.mean_from(projected, targets.basis)
        slope = unexplained[:, 0] / targets.basis[:, 0]
        return loc - slope * self.unknowns.centre, slope, variance

    def own_record(self) -> dict[str, Any]:
        return {**self.unbounded.own_record(), "mean": list(self.mean), "scale": list(self.scale)}

    @classmethod
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        field = FieldPosterior.from_record(record)
        return cls.of(field, tuple(record["mean"]), tuple(record["scale"]))


def _plain(posterior: FieldPosterior) -> FieldPosterior:
    """Without what `krige` adapted: bounds in the data's units need one mean and one scale."""
    model, data, adaptation = posterior.model, posterior.data, posterior.adaptation
    warped = isinstance(model.transform, Warp)
    if not (warped or data.readings or adaptation.smoothing or adaptation.limits != Limits()):
        if model.scale is not None:
            raise InputError("Bounds need a Field whose scale is left open. Leave out scale.")
        return posterior
    if (readings := data.readings) and (
        readings.error_sd.any() or (data.y[readings.side < 0] > adaptation.limits.floor).any()
    ):
        raise InputError("Bounds cannot be combined with censored values or with error_sd.")
    model = dataclasses.replace(model, transform=None if warped else model.transform, scale=None)
    said = (
        "With bounds on its mean and scale, the field has no transformation, no floor and no "
        "locally varying variance."
    )
    note(said)
    plain = model.posterior_given(dataclasses.replace(data, readings=None))
    return plain.noting(said).labelled(**vars(posterior.schema))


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
