"""A field's posterior with its kernel's parameters integrated out: a finite mixture of t's."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, final

import equinox as eqx
import jax
import numpy as np
from scipy.special import softmax

from tfield_jax.core import limits
from tfield_jax.core.parameters import plain
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by, task
from tfield_jax.distributions import Distribution, StudentT, StudentTMixture
from tfield_jax.distributions.joint import JointMixture
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import (
    AnyFieldPosterior,
    FieldPosterior,
    data_record,
    prepare_record,
)
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import xp
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE

if TYPE_CHECKING:
    from tfield_jax.models.field.model import Field


@final
class AveragedPosterior(AnyFieldPosterior):
    """Closed-form posteriors for several kernels and nuggets, weighted by their probability.

    Attributes:
        typical: The posterior at the most probable parameters, for point estimates alone.
        effective_sample_size: Of the importance sample from which the members were chosen.
        tempering: The power of the likelihood in the weights.
    """

    weights: Array
    components: tuple[FieldPosterior, ...]
    typical: FieldPosterior
    effective_sample_size: Array
    tempering: float = eqx.field(static=True, default=1.0)

    @classmethod
    def of(
        cls,
        weights: Array,
        models: Sequence["Field"],
        typical: "Field",
        data: Observations,
        **rest: Any,
    ) -> "AveragedPosterior":
        components = tuple(model.posterior_given(data) for model in models)
        return cls(weights, components, typical.posterior_given(data), **rest)

    @property
    def model(self) -> "Field":
        return self.typical.model

    @property
    def data(self) -> Observations:
        return self.typical.data

    @property
    def parameters(self) -> dict[str, Any]:
        return self.typical.parameters

    def members(self) -> list[tuple[Array, FieldPosterior]]:
        return list(zip(self.weights, self.components, strict=True))

    @precise
    def predict(
        self,
        x: Any,
        *,
        covariates: Any = None,
        latent: bool = False,
        tolerance: float = DEFAULT_TOLERANCE,
    ) -> Distribution:
        located, marginals = self.data.locate(x, covariates), []
        with task("Predicting", len(self.components)) as advance, shown_by(None):
            for member in self.components:
                marginals.append(member.marginals(*located, latent, tolerance))
                advance(1)
        return self.in_data_units(
            StudentTMixture(self.weights, self.typical.df, *_stack(marginals))
        )

    @precise
    def predict_joint(self, x: Any, *, covariates: Any = None, latent: bool = False) -> Any:
        located = self.data.locate(x, covariates)
        limits.JOINT_MIXTURE_TARGETS.check(len(located[0]), "x")
        parts = tuple(member.joint(*located, latent) for member in self.components)
        return JointMixture(self.weights, parts, self.transform)

    @precise
    def leave_one_out(self) -> Distribution:
        """The weights leave the row out too: p(θ | y₋ᵢ) ∝ p(θ | y)/p(yᵢ | y₋ᵢ, θ)^tempering."""
        each = _stack([member.left_out() for member in self.components])
        values = self.y if self.transform is None else self.transform.forward(self.y)
        df = each.df[0]
        surprise = -self.tempering * StudentT(df, each.loc, each.scale).log_prob(values)
        weights = self.weights[:, None] * xp.exp(surprise - surprise.max(axis=0))
        weights = weights / weights.sum(axis=0)
        return self.in_data_units(StudentTMixture(weights, df, each.loc, each.scale))

    @precise
    def without(self, rows: Any) -> "AveragedPosterior":
        """The members stay, reweighted by the evidence of the rows that remain."""
        kept = np.delete(np.arange(len(self.y)), rows)
        _, data = prepare_record(self.model, data_record(self.data, kept))
        components = tuple(member.model.posterior_given(data) for member in self.components)
        gains = [
            after.log_marginal_likelihood - before.log_marginal_likelihood
            for before, after in zip(self.components, components, strict=True)
        ]
        weights = softmax(np.log(self.weights) + self.tempering * np.array(gains))
        typical = self.model.posterior_given(data)
        return dataclasses.replace(
            self, weights=weights, components=components, typical=typical, intervals={}, notes=()
        )

    def own_record(self) -> dict[str, Any]:
        return {
            **self.typical.own_record(),
            "weights": self.weights,
            "tempering": self.tempering,
            "members": [member.model for member in self.components],
            "effective_sample_size": plain(self.effective_sample_size),
        }

    @classmethod
    @precise
    def from_own_record(cls, record: dict[str, Any]) -> "AveragedPosterior":
        typical, data = prepare_record(record["model"], record["data"])
        return cls.of(
            record["weights"],
            record["members"],
            typical,
            data,
            effective_sample_size=record["effective_sample_size"],
            tempering=float(record["tempering"]),
        )


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: xp.stack(leaves), *trees)
