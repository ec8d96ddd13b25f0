"""A field given its data: closed-form t predictions."""

import abc
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.description import Description
from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, row_name
from tfield_jax.core.kriging_errors import KrigingErrors, Places
from tfield_jax.core.parameters import parameter_values, plain
from tfield_jax.core.precision import checked_rounding, precise, require_host
from tfield_jax.distributions import MultivariateT, StudentT
from tfield_jax.distributions.joint import JointMixture, WarpedMultivariateT
from tfield_jax.distributions.masked import Masked
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warped import transformed
from tfield_jax.models.field import updating
from tfield_jax.models.field.adaptation import Adaptation, Choices
from tfield_jax.models.field.description import describe_field
from tfield_jax.models.field.errors import field_errors
from tfield_jax.models.field.gradient import predicted_gradient
from tfield_jax.models.field.holdout import FieldHoldout
from tfield_jax.models.field.kriging import Kriging, Regression
from tfield_jax.models.field.local_scale import Residuals
from tfield_jax.models.field.locator import Locator
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.paths import Paths, draw_paths
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.simulation import (
    KrigedPosterior,
    Method,
    choose_method,
    exact_draws,
    gathered,
)
from tfield_jax.models.field.spectral import spectral_draws
from tfield_jax.numerics.arrays import Array, Data, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, stack, under_transform, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers.base import Factor
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE

_INTERPOLATED_ROWS = 600  # with more, tiles answer every cell sooner than some are answered twice


class AnyFieldPosterior(KrigedPosterior[FieldTargets]):
    """A field fitted to data, as `krige` and a `Field`'s `condition` return it.

    It holds one covariance model, or an average over several plausible ones. It also has all the
    methods of `Posterior`.

    Attributes:
        model: The `Field` with the fitted parameters. For an average, these are typical ones.
        data: The data, as they were prepared for the fit.
        kriging: The solved kriging system of `model`.
        adaptation: What `krige` added: limits, outliers and a locally varying variance.
    """

    model: "FieldPrior[FieldPosterior]"
    data: Observations
    kriging: Kriging
    adaptation: Adaptation = eqx.field(kw_only=True, default_factory=Adaptation)

    @abc.abstractmethod
    def members(self) -> list[tuple[Scalar, "FieldPosterior"]]:
        """List the covariance models that predictions average over.

        Returns:
            A (weight, posterior) pair for each. The weights sum to 1, and without averaging there
            is one pair.

        Example:
            >>> heaviest = max(tj.krige(x, y).members(), key=lambda pair: pair[0])[1]
        """

    @property
    @abc.abstractmethod
    def mixture(self) -> tuple[Float[Array, " members"], Kriging]:
        """The members' weights, and their closed forms stacked on a leading axis."""

    @abc.abstractmethod
    def mixed(self, function: Callable[[Kriging], tuple[Array, Array]]) -> Distribution:
        """The distribution on the model's scale, from each member's location and scale."""

    @abc.abstractmethod
    def _marginals(self, targets: FieldTargets, latent: bool, tolerance: float) -> Distribution: ...

    @abc.abstractmethod
    def _joint(self, targets: FieldTargets, latent: bool) -> MultivariateT | JointMixture: ...

    @abc.abstractmethod
    def _left_out(self) -> Distribution: ...

    @abc.abstractmethod
    def _given(self, data: Observations) -> Self:
        """The same kernels, conditioned on other data."""

    @abc.abstractmethod
    def _extended(self, data: Observations) -> Self:
        """Likewise, for data that begin with this posterior's own rows."""

    @property
    def x(self) -> Array:
        return self.data.x

    @property
    def y(self) -> Float[Array, " rows"]:
        return self.data.y

    @property
    def observed(self) -> Float[Array, " rows"]:
        return xp.where(self.data.observed, self.y, np.nan)

    @property
    def non_detects(self) -> Array | None:
        if (readings := self.data.readings) is None:
            return None
        return (readings.side < 0) & (self.y > self.adaptation.limits.floor)

    @property
    def covariates(self) -> Float[Array, "rows covariates"] | None:
        return self.data.covariates if self.data.covariates.shape[-1] else None

    @property
    def columns(self) -> dict[str, Array]:
        return dict(zip(self.schema.covariates, self.data.columns.values(), strict=True))

    @property
    def is_single(self) -> bool:
        return self.y.ndim == 1

    @property
    def transform(self) -> Transform | None:
        return self.model.transform

    @property
    def clipped_transform(self) -> Transform | None:
        """The whole way to the data's units: the `transform`, and any floor and ceiling."""
        return self.adaptation.limits.around(self.transform)

    @property
    def map_tolerance(self) -> float | None:
        model = self.model
        smooth = model.kernel.is_smooth and not model.neighbours and self.covariates is None
        return DEFAULT_TOLERANCE if smooth and len(self.y) <= _INTERPOLATED_ROWS else None

    def adapted(self, choices: Choices, residuals: Residuals | None = None) -> Self:
        """This closed form with `krige`'s choices laid over it, given its `residuals` if known."""
        return self._under(Adaptation.of(choices, self.model, self.data, self.kriging, residuals))

    def _under(self, adaptation: Adaptation) -> Self:
        tails = adaptation.tails(self.transform, self.kriging.regression.df)
        kriging = dataclasses.replace(self.kriging, tails=tails)
        return dataclasses.replace(self, kriging=kriging, adaptation=adaptation)

    @property
    def df(self) -> Float[Array, ""]:
        """The degrees of freedom of the t distribution that predictions follow."""
        return self.kriging.df

    @property
    def scale(self) -> Float[Array, ""]:
        """The estimate of σ, the square root of the partial sill, after any transformation."""
        return self.kriging.scale

    @property
    def log_marginal_likelihood(self) -> Scalar:
        """The log marginal likelihood of the data, at the parameters of `model`."""
        return plain(self.kriging.regression.log_evidence)

    @property
    def parameters(self) -> dict[str, Any]:
        """The estimates by name, including the field's `scale` σ and the predictions' `df`."""
        return {**parameter_values(self.model), "scale": plain(self.scale), "df": plain(self.df)}

    @property
    def coefficients(self) -> StudentT:
        """The distribution of the trend's coefficients, in the order of `data.term_names`.

        Coordinates are measured from their mean.
        """
        to_terms, fitted = self.data.trend.to_terms(), self.kriging.regression
        variance = ((to_terms @ fitted.covariance) * to_terms).sum(axis=1)
        loc = to_terms @ (fitted.least_squares + fitted.correction)
        return StudentT(fitted.df, loc, self.scale * safe_sqrt(variance))

    def coordinates_of(self, x: Data, covariates: Data = None) -> Array:
        return self.data.read(x, covariates, self.schema.crs)[0]

    @property
    def locator(self) -> Locator:
        return Locator(self.data, self.adaptation, self.model.mean, self.schema.crs)

    def targets(self, x: Data, *, covariates: Data = None) -> FieldTargets:
        return self.locator(x, covariates=covariates)

    @precise
    def predict_at(
        self, targets: FieldTargets, *, latent: bool = False, tolerance: float = DEFAULT_TOLERANCE
    ) -> Distribution:
        if under_transform():
            self._warn_of_rounding()
        return self.in_data_units(self._marginals(targets, latent, tolerance))

    @precise
    def predict(
        self,
        x: Data,
        *,
        covariates: Data = None,
        latent: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        """Predict a new measurement at each point, as a distribution in the data's units.

        Args:
            x: The points. A data frame's columns, covariates included, are taken by name. A row
                with a missing value gets NaN.
            covariates: Their values at the points, if the model has any and `x` does not hold them.
            latent: Whether to predict the noise-free value, without the nugget.
            tolerance: The error allowed for the sake of speed on large maps, as a share of the
                prediction's standard error. 0 computes exactly, in double precision.

        Returns:
            A `Distribution` with an entry for each point. It has `median`, `interval`, `sf` (the
            probability of exceeding a value) and more.

        Example:
            >>> lower, upper = tj.krige(x, y).predict([[0.5, 0.5]]).interval(0.9)
        """
        targets = self.targets(x, covariates=covariates)
        return self.predict_at(targets, latent=latent, tolerance=tolerance)

    @precise
    def predict_joint(
        self, x: Data, *, covariates: Data = None, latent: bool = False
    ) -> MultivariateT | JointMixture:
        """Predict several points together, with the correlation between their errors.

        The memory needed grows with the square of the number of points.

        Args:
            x: The points, as for `predict`.
            covariates: Their values at the points, if the model has any and `x` does not hold them.
            latent: Whether to predict the noise-free values, without the nugget.

        Returns:
            A `MultivariateT` or, with averaging or a transform, a mixture with the same joint
            `log_prob`, `cdf`, `sf` and `sample`.

        Example:
            >>> chance_all_above = tj.Field("matern32").condition(x, y).predict_joint(x[:3]).sf(0.5)
        """
        return self._joint(self.joint_targets(x, covariates), latent)

    @precise
    def predict_gradient(self, x: Data, *, covariates: Data = None) -> Distribution:
        """Predict the field's slope along each coordinate, at each point.

        Slopes are in the data's units for each unit of the coordinate, with any covariates held
        fixed. An average uses only those covariance models that are smooth enough to have a
        gradient.

        Args:
            x: The points, as for `predict`.
            covariates: Their values at the points, if the model has any and `x` does not hold them.

        Returns:
            Distributions of shape (rows, coordinates).

        Example:
            >>> slopes = tj.Field("matern52").condition(x, y).predict_gradient(x[:3])
            >>> chance_of_rising_eastwards = slopes.sf(0)[:, 0]
        """
        if under_transform():
            self._warn_of_rounding()
        return predicted_gradient(
            *self.mixture, self.locator, self.clipped_transform, x, covariates
        )

    def joint_targets(self, x: Data, covariates: Data) -> FieldTargets:
        """`targets`, refused if they are too many for a joint distribution, or incomplete."""
        targets = self.targets(x, covariates=covariates)
        limits.JOINT_TARGETS.check(len(targets.points), "x")
        if is_concrete(targets) and targets.incomplete.any():
            raise InputError(
                f"x lacks a value in {row_name(targets.incomplete.argmax())}: a joint distribution "
                "needs every point. Leave that row out."
            )
        return targets

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, method: Method = "auto"
    ) -> Callable[[FieldTargets], Float[Array, "draws targets"]]:
        key, draws = inputs.as_key(key), inputs.checked_count(draws, "draws")

        @precise
        def sample(targets: FieldTargets) -> Array:
            count = targets.points.shape[0]
            if is_concrete(count):
                limits.SIMULATED_VALUES.check(draws * count, f"{draws:,} draws of {count:,} points")
            fields = gathered(key, self.draw_batches(key, draws, targets, latent, method))
            transform = self.clipped_transform
            return targets.blanked(fields if transform is None else transform.inverse(fields))

        return sample

    def draw_batches(
        self, key: Key, draws: int, targets: FieldTargets, latent: bool, method: Method = "auto"
    ) -> Iterator[Float[Array, "batch targets"]]:
        """Joint draws on the model's scale, a few at a time and in no random order."""
        (weights, members), count = self.mixture, targets.points.shape[0]
        if is_concrete(targets) and targets.incomplete.all():
            return iter([np.zeros((draws, count))])
        if choose_method(method, self.model.kernel_for(self.data), count) == "exact":
            return exact_draws(members, weights, key, draws, targets, latent)
        forms = [member.kriging for _, member in self.members()]
        values = self.model.less_mean(self.model.values(self.data), self.data)
        return spectral_draws(forms, weights, self.data, values, key, draws, targets, latent)

    @precise
    def sample_paths(self, key: Key, draws: int = 1) -> Paths:
        """Simulate the field as smooth functions, which can be evaluated anywhere afterwards.

        The functions follow `predict(x, latent=True)`, and can be differentiated. Each keeps one
        sill and one covariance model throughout.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            draws: The number of realisations.

        Returns:
            A function that takes x and `covariates` as `predict` does, and gives an array of shape
            (draws, rows) in the data's units. It works under `jit`, `vmap` and `grad`.

        Example:
            >>> paths = tj.krige(x, y).sample_paths(jax.random.key(0), 10)
            >>> paths(x[:3]).shape
            (10, 3)
            >>> slope = jax.grad(lambda point: paths(point)[0, 0])(x[0])
        """
        weights, members = self.mixture
        groups, order = draw_paths(weights, members, self.data, key, draws)
        return Paths(self.locator, members, groups, order, self.clipped_transform)

    @precise
    def leave_one_out(self) -> Distribution:
        """Predict each data point from all the others (leave-one-out cross-validation).

        The parameters stay as fitted, and the kriging system is not solved again, so this is fast.
        `validate` turns these predictions into scores.

        Returns:
            A distribution for each row of `y`. Under a transformation, a row with a NaN scores 0.

        Example:
            >>> posterior = tj.krige(x, y)
            >>> score = posterior.leave_one_out().log_prob(posterior.y).sum()
        """
        if is_concrete(self.df) and self.kriging.regression.df <= 1:
            raise InputError(f"Leaving one out needs more than {len(self.y)} rows for this model.")
        each = self.in_data_units(self._left_out())
        return each if self.data.mask is None else Masked(each, self.data.mask)

    @precise
    def without(self, rows: Any) -> Self:
        require_host("without", "Inside them, condition on values with NaN in those rows.")
        record = self.data.record(np.delete(np.arange(len(self.y)), rows))
        rest = self._given(self.model.prepare_record(record)[1])
        return rest.adapted(self.adaptation.choices).labelled(**vars(self.schema))

    @precise
    def update(
        self,
        x: Data,
        y: Data,
        *,
        covariates: Data = None,
        error_variances: Data = None,
        error_sd: Data = None,
        censored: Data = None,
        gradients: Data = None,
    ) -> Self:
        """Add data to the fitted model, without fitting the covariance model again.

        The result is that of conditioning on all the rows. Exact kriging takes a time that grows
        with the square of the rows. In an average, the covariance models are weighted anew. Nothing
        else that `krige` chose is chosen again, so call it once more when the data have grown by
        much.

        Args:
            x: The new points, or one point.
            y: Their values. Rows with a NaN are left out.
            covariates: Their values at the new points, if the model has any.
            error_variances: The new rows' relative error variances, as for `krige`.
            error_sd: Their known measurement errors, if `krige` was given those or `censored`. By
                default, a row has the median of the known errors.
            censored: True for each new non-detect, if `krige` was given `censored` or `error_sd`.
            gradients: Observed slopes, as for a `Field`'s `condition`. A field with gradients is
                solved afresh.

        Returns:
            A new posterior of the same class. This one is unchanged.

        Example:
            >>> posterior = tj.krige(x, y).update([0.5, 0.5], 1.2)
        """
        updating.require_plain(self.adaptation)
        if gradients is not None:
            updating.require_own_field(self.adaptation, len(self.mixture[0]))
        new = x, y, covariates, error_variances, error_sd, censored, gradients
        observed = self.data.observed
        if is_concrete(observed, new) and not observed.all():  # a program left gaps in the factor
            self = self.without([])
        earlier = self.model, self.data, self.adaptation.limits, self.schema.crs
        data, bounds = updating.with_rows(*earlier, *new)
        if data is self.data:
            return self
        grown = self._extended(updating.with_new_stand_ins(self.model, data, self.kriging))
        adaptation = dataclasses.replace(self.adaptation, limits=bounds)
        return grown._under(adaptation.carried_over(grown.model, grown.data, grown.kriging))

    def errors_at(self, places: Places) -> KrigingErrors:
        members = [(float(weight), member.kriging) for weight, member in self.members()]
        parts = [self.targets(x, covariates=covariates) for x, covariates in places]
        return field_errors(members, parts, self.clipped_transform)

    def holdout(self, level: float, seed: int) -> FieldHoldout:
        return FieldHoldout(self, level, seed, self.data, self.transform, self.leave_one_out)

    def describe(self) -> Description:
        members = len(self.mixture[0])
        return describe_field(self.model, self.data, self.schema, self.coefficients, members)

    def own_record(self) -> dict[str, Any]:
        choices = self.adaptation.choices
        record = {"model": self.model, "data": self.data.record()}
        return record if choices == Choices() else record | {"choices": choices.record()}

    @classmethod
    @precise
    def from_record(cls, record: dict[str, Any]) -> Self:
        posterior = super().from_record(record)
        if "choices" not in record:
            return posterior
        return posterior.adapted(Choices.from_record(record["choices"]))

    def in_data_units(self, distribution: Any) -> Any:
        return transformed(distribution, self.clipped_transform)

    def _member_left_out(self, member: Kriging) -> StudentT:
        t = member.left_out(self.model.values(self.data), self.data)
        rows = self.data.as_targets._replace(spread=self.adaptation.spreads_left_out)
        return StudentT(
            xp.minimum(t.df, member.df), *member.adapted_marginals(t.loc, t.scale, rows)
        )

    def _warn_of_rounding(self) -> None:
        """A posterior that was sound in float64 may not be in the user's float32."""
        if is_concrete(self):
            weights, members = self.mixture
            spoilt = np.minimum(members.factor.amplification, 1 / np.finfo(np.float32).eps)
            checked_rounding(np.zeros((), jax.dtypes.canonicalize_dtype(float)), weights @ spoilt)


@final
class FieldPosterior(AnyFieldPosterior):
    """With the kernel's parameters held fixed, any set of new points is multivariate t."""

    @property
    def factor(self) -> Factor:
        return self.kriging.factor

    @property
    def regression(self) -> Regression:
        return self.kriging.regression

    def members(self) -> list[tuple[Scalar, "FieldPosterior"]]:
        return [(1.0, self)]

    @property
    def mixture(self) -> tuple[Array, Kriging]:
        return np.ones(1), stack([self.kriging])

    def mixed(self, function: Callable[[Kriging], tuple[Array, Array]]) -> StudentT:
        return StudentT(self.df, *function(self.kriging))

    def _marginals(self, targets: FieldTargets, latent: bool, tolerance: float) -> StudentT:
        return self.mixed(lambda kriging: kriging.marginals(targets, latent, tolerance))

    def _joint(self, targets: FieldTargets, latent: bool) -> MultivariateT | JointMixture:
        t, transform = self.kriging.joint(targets, latent), self.clipped_transform
        if transform is None:
            return t
        if transform.keeps_moments:
            return WarpedMultivariateT.of(t, transform)
        return JointMixture(np.ones(1), [t], transform)

    def _left_out(self) -> StudentT:
        return self._member_left_out(self.kriging)

    def _given(self, data: Observations) -> "FieldPosterior":
        return self.model.posterior_given(data)

    def _extended(self, data: Observations) -> "FieldPosterior":
        data, kriging = updating.extended(self.model, data, self.kriging)
        return dataclasses.replace(self, data=data, kriging=kriging)

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> "FieldPosterior":
        model, data = record["model"].prepare_record(record["data"])
        return model.posterior_given(data)
