"""A `KnotField` conditioned on a survey."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np
from scipy import special

from tfield_jax.core import inputs
from tfield_jax.core.description import Description
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.parameters import parameter_values
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise
from tfield_jax.core.schema import Schema
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.distributions import Distribution, StudentTMixture
from tfield_jax.models.knots import predictive
from tfield_jax.models.knots.description import ByTime, describe
from tfield_jax.models.knots.draws import Draws, by_value
from tfield_jax.models.knots.effects import Effects, Mixture
from tfield_jax.models.knots.formulas import Design, RawColumns
from tfield_jax.models.knots.holdout import KnotHoldout
from tfield_jax.models.knots.survey import Samples, Survey, check_effort
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import under_transform

if TYPE_CHECKING:
    from tfield_jax.models.knots.model import KnotField

_SLICES_FOR_DF = 10
_BLOCK = 2**15


@final
class KnotPosterior(Posterior):
    """Answers carry the uncertainty of the random effects, their scales and the coefficients.

    The other parameters are held at the model's values.
    """

    model: "KnotField"
    survey: Survey
    coefficient_covariance: Array
    effects: Effects

    @classmethod
    @precise
    def of(cls, model: "KnotField", survey: Survey, coefficient_covariance: Array) -> Self:
        if under_transform():
            raise InputError(
                "A KnotField's posterior is built on the host. Under jit, grad and vmap, use its "
                "log_marginal_likelihood or log_joint."
            )
        effects = Effects.of(model, survey, coefficient_covariance)
        axes = survey.samples.x.shape[1]
        schema = Schema.of(axes, survey.coordinates, survey.design.columns, model.lonlat)
        return cls(model, survey, coefficient_covariance, effects, schema=schema)

    @classmethod
    def after_fit(cls, model: "KnotField", survey: Survey, uncertainty: Uncertainty | None) -> Self:
        covariance = np.zeros((len(model.coefficients),) * 2)
        if uncertainty is None:
            return cls.of(model, survey, covariance)
        space = uncertainty.space
        fitted = {slot.name: slot.span for slot in space.slots}
        if "df" in fitted and len(survey.times) < _SLICES_FOR_DF:
            warn(
                f"There are too few time slices ({len(survey.times)}) to learn df: it takes about "
                "25 to be within 20%. Forecasts depend on it, so consider holding it fixed."
            )
        if len(survey.times) > len(survey.y) / 2:
            warn(
                f"The {len(survey.y):,} rows have {len(survey.times):,} distinct times, and each "
                "gets a field of its own. If the times are dates, give their years instead."
            )
        if "coefficients" in fitted:
            span, unit = fitted["coefficients"], space.whitening["coefficients"]
            covariance = unit @ uncertainty.covariance[span, span] @ unit.T
        return cls.of(model, survey, covariance)

    @property
    def parameters(self) -> dict[str, Any]:
        return parameter_values(self.model)

    @property
    def x(self) -> Array:
        return self.survey.samples.x

    @property
    def columns(self) -> dict[str, Array]:
        _, time, _, offset, trials = self.survey.samples
        by_role = {"time": time, "offset": offset, "trials": trials}
        if self.schema.column("exposure"):  # only the sum of its log and any offset is known
            by_role |= {"exposure": np.exp(offset), "offset": 0 * offset}
        implied = {column: by_role[role] for role, column in self.schema.roles}
        return implied | self.survey.columns.by_name()

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        """The same posterior, keeping these `columns` too, such as the effort behind an offset."""
        kept = RawColumns.of(self.survey.columns.by_name() | dict(columns))
        return dataclasses.replace(self, survey=dataclasses.replace(self.survey, columns=kept))

    @property
    def times(self) -> Array:
        """The times of the fitted slices, in order."""
        return self.survey.times

    @property
    def knots(self) -> Array:
        """The knots' coordinates."""
        return self.model.knots

    @property
    def coefficients(self) -> dict[str, float]:
        """The regression coefficients, by term."""
        return dict(zip(self.survey.design.terms, self.model.coefficients.tolist(), strict=True))

    def slice_scales(self, level: float = 0.95) -> ByTime:
        """√wₜ: each slice's innovation as a multiple of the usual size."""
        score = special.ndtri((1 + checked_probability(level, "level", ends=False)) / 2)
        log_w = self.effects.scales.at_scores(np.array([[0], [-score], [score]]))
        return ByTime(self.times, *np.exp(log_w / 2))

    @precise
    def predict(
        self,
        x: Any,
        time: Any = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        trials: Any = None,
        latent: bool = False,
        link: bool = False,
    ) -> Distribution:
        """The law of a new observation at each target. Its `log_prob` scores held-out data.

        Args:
            time: One time, or one for each target. It need not be among the fitted ones.
            covariates: By default, the columns of the data frame `x` with their names.
            offset: On the link's scale. Default: 0, which is one unit of effort.
            latent: Predict the expected response; for the binomial, the chance of success.
            link: Predict the linear predictor.
        """
        targets = self.targets(x, time, covariates=covariates, offset=offset, trials=trials)
        return self.predict_at(targets, latent=latent, link=link)

    @precise
    def simulate(
        self,
        key: Array,
        x: Any,
        time: Any = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        trials: Any = None,
        draws: int = 1,
        latent: bool = False,
        link: bool = False,
    ) -> Array:
        """Joint draws of what `predict` describes, of shape (draws, targets)."""
        targets = self.targets(x, time, covariates=covariates, offset=offset, trials=trials)
        return self.sampler(key, draws, latent=latent, link=link)(targets)

    def targets(
        self,
        x: Any,
        time: Any = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Samples:
        if time is None and (name := self.schema.column("time")) in (inputs.column_names(x) or ()):
            time = x[name]
        targets = self.survey.targets(x, time, covariates, offset, trials)
        check_effort(self.model.family, targets, offset, trials)
        return targets

    @precise
    def predict_at(
        self, targets: Samples, *, latent: bool = False, link: bool = False
    ) -> Distribution:
        """`predict` for targets that are already checked, such as the survey's own samples."""
        law, family = self._link(targets), self.model.family
        if link:
            return law
        if latent:
            return predictive.expected(family, law)
        return predictive.observed(family, law, targets.trials, bool(np.isinf(self.model.df)))

    def realise(self, key: Array, draws: int, *, prior: bool = False) -> Draws:
        """Draws of the random effects, to be read at targets that come in several parts."""
        if prior:
            return Draws.from_prior(self.model, self.survey, key, draws)
        return Draws.from_posterior(self.model, self.survey, self.effects, key, draws)

    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, link: bool = False, prior: bool = False
    ) -> Callable[[Samples], Array]:
        return functools.partial(self.realise(key, draws, prior=prior).at, latent=latent, link=link)

    def without(self, rows: Any) -> Self:
        survey = self.survey.select(np.delete(np.arange(len(self.x)), rows))
        effects = self.of(self.model, survey, self.coefficient_covariance).effects
        return dataclasses.replace(self, survey=survey, effects=effects)

    def holdout(self, level: float, seed: int) -> KnotHoldout:
        return KnotHoldout(self, level, seed)

    def describe(self) -> Description:
        return describe(self)

    def own_record(self) -> dict[str, Any]:
        survey = self.survey
        return {
            "model": self.model,
            "samples": survey.samples._asdict(),
            "y": survey.y,
            "times": survey.times,
            "columns": survey.columns.by_name(),
            "design": dataclasses.asdict(survey.design),
            "coordinates": survey.coordinates,
            "coefficient_covariance": self.coefficient_covariance,
        }

    @classmethod
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model, samples = record["model"], Samples(**record["samples"])
        design, names = Design(**record["design"]), record["coordinates"]
        columns, times = RawColumns.of(record.get("columns", {})), record.get("times")
        survey = Survey.of(
            samples, record["y"], model.knots, design, names, model.lonlat, columns, times
        )
        return cls.of(model, survey, record["coefficient_covariance"])

    def _link(self, targets: Samples) -> StudentTMixture:
        complete = np.flatnonzero(~inputs.incomplete_rows(*targets))
        groups = by_value(self.survey.in_steps(targets.time[complete]))
        mixtures = [self._state_at(step) for step, _ in groups]
        count = max((len(mixture.weights) for mixture in mixtures), default=1)
        weights = np.ones((count, len(targets.x)))
        loc, scale = np.full((2, *weights.shape), np.nan)
        for (step, rows), mixture in zip(groups, mixtures, strict=True):
            # A time with fewer components repeats them, at no weight.
            component = np.arange(count) % len(mixture.weights)
            padded = np.pad(mixture.weights, (0, count - len(mixture.weights)))
            for block in np.array_split(complete[rows], 1 + len(rows) // _BLOCK):
                mean, variance = self._link_moments(targets.select(block), step, mixture)
                weights[:, block] = padded[:, None]
                loc[:, block], scale[:, block] = mean[component], np.sqrt(variance[component])
        return StudentTMixture(weights, np.inf, loc, scale)

    def _state_at(self, step: float) -> Mixture:
        if (seen := np.flatnonzero(self.survey.steps == step)).size:
            return self.effects.seen(seen[0])
        bridge = self.model.dynamics(self.survey).bridge(self.survey.steps, step)
        return self.effects.unseen(bridge, self.model.df)

    def _link_moments(self, targets: Samples, step: float, state: Mixture) -> tuple[Array, Array]:
        model, effects = self.model, self.effects
        basis, lost = effects.projection.onto(self.survey.frame.embed(targets.x))
        regression = np.column_stack([model.coefficients, effects.coefficient_root])
        known = targets.design @ regression
        floor = lost * model.dynamics(self.survey).variance_at(step) * model.variance_correction
        means, variances = [], []
        for mean, covariance in zip(state.mean, state.covariance, strict=True):
            columns = known + basis @ mean
            of_field = np.einsum("ij,ij->i", basis @ covariance, basis).clip(min=0)
            means.append(columns[:, 0] + targets.offset)
            variances.append(floor + of_field + np.sum(columns[:, 1:] ** 2, axis=1))
        return np.array(means), np.array(variances)
