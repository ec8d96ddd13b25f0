"""A field's posterior with its kernel's parameters integrated out: a finite mixture of t's."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, final

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core import limits
from tfield_jax.core.parameters import plain
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by, task
from tfield_jax.distributions import StudentT, StudentTMixture
from tfield_jax.distributions.joint import JointMixture
from tfield_jax.kernels.standard import interchangeable, ordinary
from tfield_jax.models.field.adaptation import Adaptation
from tfield_jax.models.field.fused_members import can_fuse, fused_marginals
from tfield_jax.models.field.kriging import Kriging, marginals_of_each
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior, FieldPosterior
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.updating import extending
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import (
    map_rows,
    row_of,
    special,
    stack,
    to_host,
    under_transform,
    xp,
)
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.projection import check_projection, map_targets

_FUSED_ROWS = 300  # beyond this, tiles for each member are faster


@final
class AveragedPosterior(AnyFieldPosterior):
    """Closed-form posteriors for several kernels and nuggets, weighted by their probability.

    Attributes:
        stacked: The members' closed forms, with a leading axis on every array.
        effective_sample_size: Of the importance sample from which the members were chosen.
        tempering: The power of the likelihood in the weights.
    """

    weights: Float[Array, " members"]
    stacked: Kriging
    effective_sample_size: Scalar
    tempering: float = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        weights: Array,
        models: Sequence[FieldPrior[FieldPosterior]],
        typical: FieldPrior[FieldPosterior],
        data: Observations,
        effective_sample_size: Scalar,
        tempering: float,
    ) -> Self:
        stacked = stack([_stackable(model, data) for model in models])
        best, size = typical.posterior_given(data), np.asarray(effective_sample_size)
        return cls(
            typical, best.data, best.kriging, weights, stacked, size, tempering, schema=best.schema
        )

    @property
    def map_tolerance(self) -> float | None:
        """Another seed moves the answers by several times this."""
        return None if super().map_tolerance is None else 1e-2

    @property
    def typical(self) -> FieldPosterior:
        """The posterior at the most probable parameters, for point estimates alone."""
        return self._member(self.model, self.kriging)

    @property
    def components(self) -> tuple[FieldPosterior, ...]:
        forms = [_ordinary(row_of(self.stacked, index)) for index in range(len(self.weights))]
        return tuple(self._member(self._model_of(form), form) for form in forms)

    def _model_of(self, form: Kriging) -> FieldPrior[FieldPosterior]:
        kernel, scale = form.factor.kernel, None if self.model.scale is None else form.scale
        return dataclasses.replace(self.model, kernel=kernel, nugget=form.nugget, scale=scale)

    def _member(self, model: FieldPrior[FieldPosterior], form: Kriging) -> FieldPosterior:
        return FieldPosterior(
            model, self.data, form, schema=self.schema, adaptation=self.adaptation
        )

    def _under(self, adaptation: Adaptation) -> Self:
        adapted = super()._under(adaptation)
        tails = stack([adapted.kriging.tails] * len(self.weights))
        return dataclasses.replace(adapted, stacked=dataclasses.replace(self.stacked, tails=tails))

    def members(self) -> list[tuple[Scalar, FieldPosterior]]:
        return list(zip(self.weights, self.components, strict=True))

    @property
    def mixture(self) -> tuple[Array, Kriging]:
        return self.weights, self.stacked

    def mixed(self, function: Callable[[Kriging], tuple[Array, Array]]) -> StudentTMixture:
        return StudentTMixture(self.weights, self.df, *self._each(function))

    def _marginals(self, targets: FieldTargets, latent: bool, tolerance: float) -> StudentTMixture:
        typical = self.kriging.factor
        check_projection(typical, targets.points, tolerance)
        tiled = typical.has_shortcut(targets.points, tolerance)
        if can_fuse(self.kriging, targets) and not (tiled and len(self.y) > _FUSED_ROWS):
            each = fused_marginals(self.stacked, targets, latent, tolerance)
            return StudentTMixture(self.weights, self.df, *each)
        if tiled or typical.runs_on_host:
            return self.mixed(lambda member: member.marginals(targets, latent, tolerance))
        factor = self.stacked.factor.readied(targets.points.shape[0])
        members = dataclasses.replace(self.stacked, factor=factor)
        loc, scale = map_targets(marginals_of_each, (members, latent), factor, targets)
        return StudentTMixture(self.weights, self.df, loc.T.copy(), scale.T.copy())

    def _joint(self, targets: FieldTargets, latent: bool) -> JointMixture:
        limits.JOINT_MIXTURE_TARGETS.check(len(targets.points), "x")
        each = self._each(lambda member: member.joint(targets, latent))
        return JointMixture(self.weights, each, self.clipped_transform)

    def _left_out(self) -> StudentTMixture:
        """The weights leave the row out too: p(θ | y₋ᵢ) ∝ p(θ | y)/p(yᵢ | y₋ᵢ, θ)^tempering."""
        values, each = self.model.values(self.data), self._each(self._member_left_out)
        df = each.df[0]
        surprise = -self.tempering * StudentT(df, each.loc, each.scale).log_prob(values)
        surprise = xp.where(self.data.measured, surprise, 0)
        weights = self.weights[:, None] * xp.exp(surprise - surprise.max(axis=0))
        return StudentTMixture(weights, df, each.loc, each.scale)

    def _given(self, data: Observations) -> Self:
        """The members stay, reweighted by the evidence of the rows that remain."""
        models = [member.model for member in self.components]
        new = self.of(
            self.weights, models, self.model, data, self.effective_sample_size, self.tempering
        )
        return dataclasses.replace(new, weights=self._reweighted(new.stacked))

    def _extended(self, data: Observations) -> Self:
        def member(form: Kriging) -> Kriging:
            model = self._model_of(_ordinary(form))
            grown = model.closed_form(extending(data, _ordinary(form), whole=True))
            return grown.with_kernel(form.factor.kernel)

        if not isinstance(self.kriging.factor, DenseFactor) and not under_transform():
            stacked = self._given(data).stacked  # each member has its own neighbours
        else:
            stacked = to_host(map_rows(member, self.stacked))
        typical = self.typical._extended(data)
        weights = self._reweighted(stacked)
        return dataclasses.replace(
            self, data=typical.data, kriging=typical.kriging, stacked=stacked, weights=weights
        )

    def _reweighted(self, stacked: Kriging) -> Array:
        """The members' weights, given the data of these closed forms. None falls to 0 for good."""
        gains = stacked.regression.log_evidence - self.stacked.regression.log_evidence
        weights = special.softmax(xp.log(self.weights) + self.tempering * gains)
        return xp.maximum(weights, np.finfo(weights.dtype).tiny)

    def _each(self, function: Callable[[Kriging], Any]) -> Any:
        def counted(member: Kriging) -> Any:
            result = function(_ordinary(member))
            advance(1)
            return result

        with task("Averaging over covariance models", len(self.weights)) as advance, shown_by(None):
            return map_rows(counted, self.stacked)

    def own_record(self) -> dict[str, Any]:
        return {
            **super().own_record(),
            "weights": self.weights,
            "tempering": self.tempering,
            "members": [member.model for member in self.components],
            "effective_sample_size": plain(self.effective_sample_size),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        typical, data = record["model"].prepare_record(record["data"])
        size, tempering = record["effective_sample_size"], float(record["tempering"])
        return cls.of(record["weights"], record["members"], typical, data, size, tempering)


def _stackable(model: FieldPrior[FieldPosterior], data: Observations) -> Kriging:
    """A member's closed form. Jitter is announced for the typical one alone."""
    if data.solver.runs_on_host(model.kernel, data.points):
        form = model.closed_form(data)
    else:
        form = model.posterior_given(data).kriging
    return form.with_kernel(interchangeable(model.kernel))


def _ordinary(member: Kriging) -> Kriging:
    return member.with_kernel(ordinary(member.factor.kernel))
