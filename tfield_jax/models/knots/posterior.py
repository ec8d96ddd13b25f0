"""A `KnotField` conditioned on a survey."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from tfield_jax.core import geodata, inputs
from tfield_jax.core.description import Description, number
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError
from tfield_jax.core.formulas import Design, RawColumns
from tfield_jax.core.geometry import Frame
from tfield_jax.core.overview import Overview, first_of
from tfield_jax.core.parameters import parameter_values, plain
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.schema import Schema
from tfield_jax.distributions import Distribution
from tfield_jax.drawing.view import MOST_QUANTITIES, View
from tfield_jax.models.knots import delta
from tfield_jax.models.knots.covariates import Covariates
from tfield_jax.models.knots.description import ByTime, describe
from tfield_jax.models.knots.draws import Draws, sampler
from tfield_jax.models.knots.effects import Effects
from tfield_jax.models.knots.holdout import KnotHoldout
from tfield_jax.models.knots.part import Part
from tfield_jax.models.knots.prior import KnotPrior
from tfield_jax.models.knots.random_terms import RandomTerms
from tfield_jax.models.knots.survey import Blocks, Names, Samples, SearchAid, Survey
from tfield_jax.numerics.arrays import Array, Data, Key
from tfield_jax.numerics.backend import is_concrete, special, xp

_COVARIANCES = "coefficient_covariance", "presence_coefficient_covariance"  # in a model file


@final
class KnotPosterior(Posterior[Samples]):
    """A fitted `KnotField` with its survey, which predicts and simulates at any site and time.

    Answers carry the uncertainty of the random effects, their scales and the coefficients.
    The other parameters are held at the model's values.

    Example:
        >>> lower, upper = survey.predict(x[:3], time[0]).interval(0.9)
    """

    model: KnotPrior["KnotPosterior"]
    survey: Survey
    effects: tuple[Effects, ...]  # of each linear predictor

    @classmethod
    @precise
    def of(cls, model: KnotPrior, survey: Survey, errors: Sequence[Array | SearchAid]) -> Self:
        """`errors` are those of each linear predictor's coefficients, as `Effects` takes them."""
        axes, names = survey.samples.x.shape[1], survey.names
        schema = Schema.of(
            axes, names.coordinates, survey.covariates.needed, model.lonlat, names.crs
        )
        effects = tuple(map(Effects.of, model.parts(survey), errors))
        return cls(model, survey, effects, schema=schema).labelled(roles=names.roles)

    @property
    def parameters(self) -> dict[str, Any]:
        return parameter_values(self.model)

    @property
    def x(self) -> Float[Array, "rows axes"]:
        return self.survey.samples.x

    @property
    def columns(self) -> dict[str, Array]:
        _, time, _, offset, trials, _ = self.survey.samples
        by_role = {"time": time, "offset": offset, "trials": trials}
        if self.schema.column("exposure"):  # only the sum of its log and any offset is known
            by_role |= {"exposure": xp.exp(offset), "offset": 0 * offset}
        implied = {column: by_role[role] for role, column in self.schema.roles}
        return implied | self.survey.columns.by_name()

    def with_columns(self, columns: Mapping[str, Data]) -> Self:
        """The same posterior, keeping these `columns` too, such as the effort behind an offset."""
        kept = RawColumns.of(self.survey.columns.by_name() | dict(columns))
        return dataclasses.replace(self, survey=dataclasses.replace(self.survey, columns=kept))

    @property
    def times(self) -> Float[Array, " slices"]:
        """The fitted times, in order. If traced, any without data are NaN, and last."""
        times = self.survey.times
        return times[~np.isnan(times)] if is_concrete(times) and self.is_single else times

    @property
    def knots(self) -> Float[Array, "knots axes"]:
        """The knots' coordinates."""
        return self.model.knots

    @property
    def coefficients(self) -> dict[str, float]:
        """The fixed terms' coefficients, by name. A delta family's are those of the catches."""
        return dict(
            zip(self.survey.design.terms, map(plain, self.model.coefficients.T), strict=True)
        )

    def slice_scales(self, level: float = 0.95) -> ByTime:
        """Estimate how extreme each time step was: its new field's size over the usual, √wₜ.

        A delta family's are those of the catches' field.

        Args:
            level: The probability that each interval holds.

        Returns:
            Each fitted time, with the posterior median and interval of its scale.

        Example:
            >>> scales = survey.slice_scales()
            >>> extreme = scales.time[scales.lower > 1.5]
        """
        score = special.ndtri((1 + checked_probability(level, "level", ends=False)) / 2)
        log_w = self.effects[0].scales.at_scores(score * np.array([[0], [-1], [1]]))
        return ByTime(self.times, *xp.exp(log_w[:, : len(self.times)] / 2))

    @precise
    def predict(
        self,
        x: Data,
        time: Data = None,
        *,
        covariates: Data = None,
        offset: Data = None,
        trials: Data = None,
        latent: bool = False,
        link: bool = False,
    ) -> Distribution:
        """Predict a new observation at each target. The `log_prob` of that scores held-out data.

        Args:
            x, time, covariates, offset, trials: The targets, as `targets` takes them.
            latent: Predict the expected response; for the binomial, the chance of success.
            link: Predict the linear predictor; for a delta family, the log of that expected value.

        Returns:
            A distribution for each target, which gives NaN where the target lacks a value.

        Example:
            >>> chance_of_none = survey.predict(x[:3], time[0]).cdf(0)
        """
        targets = self.targets(x, time, covariates=covariates, offset=offset, trials=trials)
        return self.predict_at(targets, latent=latent, link=link)

    @precise
    def simulate(
        self,
        key: Key,
        x: Data,
        time: Data = None,
        *,
        covariates: Data = None,
        offset: Data = None,
        trials: Data = None,
        draws: int = 1,
        latent: bool = False,
        link: bool = False,
    ) -> Float[Array, "draws targets"]:
        """Joint draws of what `predict` describes.

        Args:
            key: From `jax.random.key`.
            x, time, covariates, offset, trials, latent, link: As for `predict`.
            draws: How many.

        Returns:
            An array of shape (draws, targets).

        Example:
            >>> catches = survey.simulate(jax.random.key(0), x[:3], time[0], draws=10)
        """
        targets = self.targets(x, time, covariates=covariates, offset=offset, trials=trials)
        return self.sampler(key, draws, latent=latent, link=link)(targets)

    def targets(
        self,
        x: Data,
        time: Data = None,
        *,
        covariates: Data = None,
        offset: Data = None,
        trials: Data = None,
    ) -> Samples:
        """Check new rows and lay them out. All but their categories may be traced.

        Args:
            x: The targets' coordinates.
            time: One time, or one for each target. It need not be among the fitted ones. By
                default, the column of the data frame `x` that is named as the fitted times were.
            covariates: By default, the columns of the data frame `x` with their names. One that
                stands for the time, as in C(year), follows `time`. A random intercept's may be
                left out, for a typical group.
            offset: On the link's scale. Default: 0, which is one unit of effort.
            trials: For the binomial family. Default: 1.

        Returns:
            A pytree for `predict_at` and for the function that `sampler` gives.

        Example:
            >>> targets = survey.targets(x[:3], time[0])
        """
        self.warn_unless_converged()
        x = geodata.as_target_columns(x, self.schema)
        column, present = self.schema.column("time"), inputs.column_names(x) or ()
        if time is None and column in present and len(self.times) > 1:
            time = x[column]
        return self.survey.targets(self.model.family, x, time, covariates, offset, trials)

    @precise
    def predict_at(
        self, targets: Samples, *, latent: bool = False, link: bool = False
    ) -> Distribution:
        """`predict` for targets that are already checked.

        Args:
            targets: From `targets`.
            latent, link: As for `predict`.

        Returns:
            A distribution for each target.

        Example:
            >>> median = survey.predict_at(survey.targets(x[:3], time[0])).median
        """
        laws = [effects.link(part, targets) for part, effects in self._parts()]
        family = self.model.family
        if link or latent:
            law = delta.law_of_log_mean(*laws) if family.is_delta else laws[0]
            return law if link else family.expected(law)
        return delta.observed(family, laws, targets.trials, xp.isinf(self.model.df))

    @precise
    def sampler(
        self, key: Key, draws: int, *, latent: bool = False, link: bool = False, prior: bool = False
    ) -> Callable[[Samples], Array]:
        """Draws of the random effects, to be read at targets that may come in several parts.

        Args:
            key, draws, latent, link: As for `simulate`.
            prior: Draw new fields from the fitted parameters, ignoring the data.

        Returns:
            A function from `targets` to an array of shape (draws, targets). Plain calls on further
            targets continue the same realisations, and a traced call is always a first call.

        Example:
            >>> catches = survey.sampler(jax.random.key(0), 10)(survey.targets(x[:3], time[0]))
        """
        drawn = [
            Draws.from_prior(part, key, draws)
            if prior
            else Draws.from_posterior(part, effects, key, draws)
            for part, effects in self._parts()
        ]
        return sampler(drawn, latent=latent, link=link)

    @precise
    def without(self, rows: Any) -> Self:
        require_host("Leaving rows out of a KnotField", "Condition on values that are NaN there.")
        survey = self.survey.select(np.delete(np.arange(len(self.x)), rows))
        covariances = (each.coefficient_covariance for each in self.effects)
        effects = tuple(map(Effects.of, self.model.parts(survey), covariances))
        return dataclasses.replace(self, survey=survey, effects=effects)

    def holdout(self, level: float, seed: int) -> KnotHoldout:
        require_host("Validating a KnotField", "Score test rows with predict(...).log_prob.")
        return KnotHoldout(self.without([]) if np.isnan(self.survey.y).any() else self, level, seed)

    def describe(self) -> Description:
        return describe(self)

    def _view(
        self, x: Data, hold: Mapping[str, Any] | None, level: float, cells: int, **options: Any
    ) -> View:
        """The expected response at the usual effort: in the last slice, or at each `time`."""
        column = self.schema.column("time")
        timed = column in (inputs.column_names(x) or ())
        if not self.is_single or (timed and options.get("time") is None):
            return super()._view(x, hold, level, cells, **{"latent": True} | options)
        time = options.pop("time", None)
        times = inputs.as_numbers(self.times[-1] if time is None else time, "time").ravel()
        if not len(times) or np.isnan(times).any():
            raise InputError(f"time takes one time, or a few to show together, not {time!r}.")
        usual: dict[str, Any] = {"latent": True}
        views = {}
        if offset := np.nanmedian(self.survey.samples.offset) * ("offset" not in options):
            usual["offset"] = offset
        for time in times[:MOST_QUANTITIES]:
            views[f"{column or 'time'} {time:g}"] = super()._view(
                x, hold, level, cells, **usual | options, time=time
            )
        view = View.joined(views) if len(self.times) > 1 else next(iter(views.values()))
        view = view.saying(f"The offset is its median, {number(offset)}." if offset else "")
        return view.saying(first_of(len(views), len(times), "times"))

    def _covariates(self) -> dict[str, Array]:
        return {name: self.columns[name] for name in self.survey.covariates.needed}

    def _overview(self, level: float, **options: Any) -> Overview:
        """Only the data of the slice that is shown."""
        samples, schema, subject = self.survey.samples, self.schema, "the expected response"
        rows = samples.time == options["time"] if "time" in options else slice(None)
        observed = self.survey.y[rows]
        if options.get("link"):
            schema = dataclasses.replace(schema, value=f"linear predictor of {schema.value}")
            schema, subject = dataclasses.replace(schema, units=None), "the linear predictor"
        elif not options["latent"]:
            subject = "a new observation"
        elif self.model.family.has_trials:
            schema = dataclasses.replace(schema, value=f"chance of {schema.value}", units=None)
            observed = observed / samples.trials[rows].clip(min=1)
        # Counts and catches scatter too widely about their mean to share a map's colours.
        comparable = self.x.shape[1] != 2 and not options.get("link")
        return Overview(schema, level, self.x[rows], observed if comparable else None, subject)

    def own_record(self) -> dict[str, Any]:
        survey = self.survey.select(np.arange(len(self.x)))
        return {
            "model": self.model,
            "samples": survey.samples._asdict(),
            "y": survey.y,
            "times": survey.times,
            "columns": survey.columns.by_name(),
            "design": dataclasses.asdict(survey.design),
            "coordinates": survey.names.coordinates,
            "random_terms": survey.covariates.random.record(),
            **{
                key: each.coefficient_covariance
                for key, each in zip(_COVARIANCES, self.effects, strict=False)
            },
        }

    @classmethod
    def from_own_record(cls, record: dict[str, Any]) -> Self:
        model, rows = record["model"], record["samples"]
        samples = Samples(**{"random": rows["x"][:, :0]} | rows)
        frame = Frame.around(samples.x, lonlat=model.lonlat)
        times = record.get("times", np.unique(samples.time))
        columns, names = RawColumns.of(record.get("columns", {})), Names(record["coordinates"])
        layout = frame, frame.embed(model.knots), Blocks.of(samples.time, times), times
        random = RandomTerms.from_record(record.get("random_terms", {}))
        covariates = Covariates(Design(**record["design"]), random)
        survey = Survey(samples, record["y"], columns, *layout, covariates, names).dated()
        return cls.of(model, survey, [record[key] for key in _COVARIANCES if key in record])

    def _parts(self) -> Iterator[tuple[Part, Effects]]:
        return zip(self.model.parts(self.survey), self.effects, strict=True)
