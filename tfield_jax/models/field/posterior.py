"""A field given its data: closed-form t predictions."""

import abc
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self, final

import equinox as eqx
import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.parameters import parameter_values, plain, readable
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.distributions import Distribution, MultivariateT, StudentT, Transformed
from tfield_jax.distributions.joint import JointMixture
from tfield_jax.distributions.transforms import Transform
from tfield_jax.models.field.observations import Observations
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE, project

if TYPE_CHECKING:
    from tfield_jax.models.field.model import Field


class Regression(NamedTuple):
    """The posterior of the trend's coefficients, in its orthogonal basis, and of the scale."""

    least_squares: Array
    correction: Array  # β̂ is least_squares + correction
    covariance: Array  # G⁻¹
    squares: Array  # S
    df: Array
    log_evidence: Array


class AnyFieldPosterior(Posterior):
    """What a field's posterior offers, whether its parameters are held fixed or averaged over.

    Attributes:
        model: The field, at the fitted or the most typical parameters.
        intervals: 95% intervals of the parameters that were fitted.
        notes: What was decided for the user.
    """

    if TYPE_CHECKING:  # a subclass has each as a field or as a property

        @property
        def model(self) -> "Field": ...
        @property
        def data(self) -> Observations: ...

    @abc.abstractmethod
    def members(self) -> list[tuple[Array, "FieldPosterior"]]:
        """The closed-form posteriors that make up this one, with their weights."""

    @abc.abstractmethod
    def predict(
        self,
        x: Any,
        *,
        covariates: Any = None,
        latent: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        """The distribution of a new measurement at each row of x, in the data's units.

        Args:
            x: New inputs. A data frame's columns, covariates included, are taken by name. A row
                with a missing value gets NaN.
            covariates: Their values at x, if the model has any and x does not hold them.
            latent: Predict the field itself, without the nugget.
            tolerance: The error allowed on large maps, as a share of the predictive scale.
                0 forces the dense path.
        """

    @abc.abstractmethod
    def predict_joint(self, x: Any, *, covariates: Any = None, latent: bool = False) -> Any:
        """As `predict`, but the joint distribution of all rows, which takes len(x)² memory."""

    @abc.abstractmethod
    def leave_one_out(self) -> Distribution:
        """Each observation's distribution given all the others, with no new factorisation."""

    @abc.abstractmethod
    def without(self, rows: Any) -> Self:
        """The posterior had these rows of `x` and `y` not been observed, with no new search."""

    @property
    def x(self) -> Array:
        return self.data.x

    @property
    def y(self) -> Array:
        return self.data.y

    @property
    def covariates(self) -> Array | None:
        return self.data.covariates if self.data.covariates.shape[-1] else None

    @property
    def transform(self) -> Transform | None:
        return self.model.transform

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """Point estimates: the model's parameters, the field's `scale` σ, and the t's `df`."""

    def simulate(self, key: Array, *args: Any, **options: Any) -> Array:
        from tfield_jax.models.field.simulation import simulate

        return simulate(self, key, *args, **options)

    def in_data_units(self, distribution: Any) -> Any:
        return distribution if self.transform is None else Transformed(distribution, self.transform)

    def summary(self) -> str:
        model = self.model
        if not is_concrete(self) or self.y.ndim > 1:
            return f"{type(self).__name__}(y of shape {self.y.shape})"
        transform = "" if self.transform is None else f", {type(self.transform).__name__} transform"
        lines = [
            f"Student-t field on {len(self.y):,} points: {type(model.kernel).__name__} kernel, "
            f"{model.trend} trend{transform}{', lengths in km' if model.lonlat else ''}"
        ]
        width = max(map(len, self.parameters))
        for name, value in self.parameters.items():
            ends = " to ".join(map(readable, self.intervals.get(name, ())))
            lines.append(f"  {name:<{width}}  {readable(value)}" + (ends and f"  (95%: {ends})"))
        return "\n".join([*lines, *self.notes])


@final
class FieldPosterior(AnyFieldPosterior):
    """With the kernel's parameters held fixed, any set of new points is multivariate t:

    loc(x) = h′β̂ + k′R⁻¹(y − Hβ̂),  C(x, x′) = k(x, x′) − k′R⁻¹k′ + u′G⁻¹u′,  u = h − H′R⁻¹k,

    with scale matrix (S/df)·C.
    """

    model: "Field"
    data: Observations
    factor: Factor
    regression: Regression

    def members(self) -> list[tuple[Array, "FieldPosterior"]]:
        return [(1.0, self)]

    @property
    def df(self) -> Array:
        return self.regression.df

    @property
    def scale(self) -> Array:
        """The estimate √(S/df) of σ."""
        return safe_sqrt(self.regression.squares / self.df)

    @property
    def log_marginal_likelihood(self) -> Array:
        return plain(self.regression.log_evidence)

    @property
    def parameters(self) -> dict[str, Any]:
        return {**parameter_values(self.model), "scale": plain(self.scale), "df": plain(self.df)}

    @property
    def coefficients(self) -> StudentT:
        """The trend's coefficients, in the order of `terms`; coordinates count from their mean."""
        to_terms, fitted = self.data.trend.to_terms(), self.regression
        variance = ((to_terms @ fitted.covariance) * to_terms).sum(axis=1)
        loc = to_terms @ (fitted.least_squares + fitted.correction)
        return StudentT(self.df, loc, self.scale * safe_sqrt(variance))

    @precise
    def predict(
        self,
        x: Any,
        *,
        covariates: Any = None,
        latent: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        loc, scale = self.marginals(*self.data.locate(x, covariates), latent, tolerance)
        return self.in_data_units(StudentT(self.df, loc, scale))

    def marginals(
        self, points: Array, basis: Array, incomplete: Array, latent: bool, tolerance: float
    ) -> tuple[Array, Array]:
        """Location and scale on the model's scale, for targets from `Observations.locate`."""
        if not tolerance >= 0:
            raise InputError(f"tolerance must be zero or positive, but is {tolerance}.")
        noise = 0 if latent else self.model.nugget
        projected, variance = project(self.factor, points, tolerance, noise)
        loc, unexplained = self.mean_from(projected, basis)
        variance = variance + ((unexplained @ self.regression.covariance) * unexplained).sum(axis=1)
        scale = self.scale * safe_sqrt(variance + noise)
        return xp.where(incomplete, np.nan, loc), xp.where(incomplete, np.nan, scale)

    def mean_from(self, projected: Array, basis: Array) -> tuple[Array, Array]:
        """loc and u, given k′R⁻¹[H, residuals] and h."""
        fitted, unexplained = self.regression, basis - projected[:, :-1]
        loc = basis @ fitted.least_squares + projected[:, -1] + unexplained @ fitted.correction
        return loc, unexplained

    @precise
    def predict_joint(self, x: Any, *, covariates: Any = None, latent: bool = False) -> Any:
        joint = self.joint(*self.data.locate(x, covariates), latent)
        return (
            joint if self.transform is None else JointMixture(np.ones(1), (joint,), self.transform)
        )

    def joint(self, points: Array, basis: Array, incomplete: Array, latent: bool) -> MultivariateT:
        """The joint t on the model's scale, for targets from `Observations.locate`."""
        limits.JOINT_TARGETS.check(len(points), "x")
        if is_concrete(incomplete) and incomplete.any():
            raise InputError(
                f"x lacks a value in {row_name(incomplete.argmax())}: a joint distribution needs "
                "every point. Leave that row out."
            )
        projected, covariance = _joint(self.factor, points)
        loc, unexplained = self.mean_from(projected, basis)
        covariance = covariance + unexplained @ self.regression.covariance @ unexplained.T
        # The first term lifts a variance that rounding has left just below zero.
        extra = xp.maximum(-xp.diagonal(covariance), 0) + (0 if latent else self.model.nugget)
        return MultivariateT(self.df, loc, self.scale**2 * (covariance + xp.diag(extra)))

    @precise
    def leave_one_out(self) -> Distribution:
        return self.in_data_units(self.left_out())

    def left_out(self) -> StudentT:
        """On the model's scale: residual (Py)ᵢ/Pᵢᵢ, C = 1/Pᵢᵢ, S − (Py)ᵢ²/Pᵢᵢ and df − 1."""
        if is_concrete(self.df) and self.df <= 1:
            raise InputError(f"Leaving one out needs more than {len(self.y)} rows for this model.")
        fitted = self.regression
        solved, inverse_diagonal = _inverse_parts(self.factor)
        basis = solved[:, :-1]
        weighted = solved[:, -1] - basis @ fitted.correction
        precision = inverse_diagonal - ((basis @ fitted.covariance) * basis).sum(axis=1)
        # A row that alone determines a coefficient has precision 0: nothing else predicts it.
        precision = xp.maximum(precision, 1e-12 * inverse_diagonal)
        values = self.y if self.transform is None else self.transform.forward(self.y)
        squares = fitted.squares - weighted**2 / precision
        scale = safe_sqrt(squares / (self.df - 1) / precision)
        return StudentT(self.df - 1, values - weighted / precision, scale)

    @precise
    def without(self, rows: Any) -> "FieldPosterior":
        kept = np.delete(np.arange(len(self.y)), rows)
        model, data = prepare_record(self.model, data_record(self.data, kept))
        return model.posterior_given(data)

    def own_record(self) -> dict[str, Any]:
        return {
            "model": self.model,
            "data": data_record(self.data),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> "FieldPosterior":
        model, data = prepare_record(record["model"], record["data"])
        return model.posterior_given(data)


def data_record(data: Observations, rows: Any = slice(None)) -> dict[str, Any]:
    """The user's own columns, from which all else can be laid out again."""
    return {
        "x": data.x[rows],
        "y": np.where(data.observed, data.y, np.nan)[rows],
        "covariates": data.covariates[rows],
        "error_variances": data.error_variances[rows],
        "coordinate_names": list(data.coordinate_names or ()),
        "covariate_names": list(data.covariate_names or ()),
    }


def prepare_record(model: "Field", record: dict[str, Any]) -> tuple["Field", Observations]:
    """The inverse of `data_record`."""

    def named(table: Array, names: Sequence[str]) -> Any:
        return dict(zip(names, table.T, strict=True)) if names else table

    return model.prepare(
        named(record["x"], record["coordinate_names"]),
        record["y"],
        covariates=named(record["covariates"], record["covariate_names"]),
        error_variances=record["error_variances"],
    )


@precise
@eqx.filter_jit
def _joint(factor: Factor, targets: Array) -> tuple[Array, Array]:
    return factor.joint(targets)


@precise
@eqx.filter_jit
def _inverse_parts(factor: Factor) -> tuple[Array, Array]:
    return factor.inverse_parts()
