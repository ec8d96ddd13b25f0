"""A `KnotField`'s parameters, how it reads data, and its likelihood."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from tfield_jax.core import geodata, inputs, suspects
from tfield_jax.core.errors import InputError, check_choice, note, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.model import Model, P
from tfield_jax.core.parameters import converted, parameter
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import Floor
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.fitting.parsimony import SimplerAtHigh
from tfield_jax.kernels.columns import with_columns_found
from tfield_jax.models.knots import laplace, placement
from tfield_jax.models.knots.families import Binomial, as_family
from tfield_jax.models.knots.joint import joint_density
from tfield_jax.models.knots.link_parameters import LinkParameters, Presence
from tfield_jax.models.knots.part import Part
from tfield_jax.models.knots.regression import Regression
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.survey import Blocks, Names, Samples, Survey, read_covariates
from tfield_jax.numerics.arrays import Array, Converted, Data, Real, Scalar
from tfield_jax.numerics.backend import is_concrete, stop_gradient, xp
from tfield_jax.numerics.dispatch import compiled_when_traced

_DF = SimplerAtHigh(
    log=True,
    starts=(3, 20),
    limits=(2 + 1e-9, 1e3),  # so that rounding never gives less than 2
    at_low="the tails are as heavy as is allowed",
    at_high="no time step is extreme, so the field is Gaussian",
    dropped=(
        "The data do not show that some times are more extreme than others, so the field is taken "
        "as Gaussian, which is a df of 1,000. Heavy tails (df {value:.3g}) would raise the log "
        "likelihood by only {gain:.2f}, and AIC asks for 1. To keep them, hold df fixed."
    ),
)
# A shorter field would be a bump on each knot and nothing between. The likelihood is flat there,
# since the field has all but vanished, and a search that strays in takes that for convergence.
_SHORTEST_LENGTH = 1 / 3  # of the knots' spacing
_TOO_FINE = "the pattern is finer than the knots can follow, so more of them may help"
_FEWEST_ZEROS = 5
_KNOTS_SAW_GAPS = (
    "The knots were placed on the host, among rows that the traced values then showed to be "
    "incomplete. A plain call leaves those rows out first. To match it, give knots=coordinates."
)


class KnotPrior(LinkParameters, Model[P]):
    """All of a `KnotField` that its posterior needs: the parameters and the likelihood."""

    _: dataclasses.KW_ONLY
    family: Converted[Family | str, Family] = converted(as_family, default="normal")
    knots: Data = converted(placement.as_knots, default=None)
    knot_method: str = eqx.field(static=True, default="medoids")
    df: Real = parameter(_DF, default=7.0)
    ar1: bool = eqx.field(static=True, default=False)
    time_effect: str | None = eqx.field(static=True, default=None)
    persistent: bool = eqx.field(static=True, default=False)
    variance_correction: bool = eqx.field(static=True, default=False)
    formula: str | None = eqx.field(static=True, default=None)
    presence: Presence | None = eqx.field(default=None, metadata={"prefix": "presence_"})
    lonlat: bool = eqx.field(static=True, default=False)

    starts: ClassVar[int] = 1  # its own, which a scan has chosen
    tolerance: ClassVar[float] = 1e-6  # any looser, and a sharp length-scale stops df short
    curvature_step: ClassVar[float] = 1e-2  # its search has gradients of four digits
    profile_intervals: ClassVar[bool] = True
    small_matrices: ClassVar[bool] = True
    long_program: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.ar1 and self.autocorrelation is None:
            self.autocorrelation = 0.5
        self.ar1 = self.autocorrelation is not None
        if self.time_effect == "walk" and self.walk_scale is None:
            self.walk_scale = 0.2
        if self.time_effect is None and self.walk_scale is not None:
            self.time_effect = "walk"
        self.persistent |= self.persistent_kernel is not None or self.persistent_scale is not None
        if self.persistent and self.persistent_kernel is None:
            self.persistent_kernel = self.kernel
        if self.persistent and self.persistent_scale is None:
            self.persistent_scale = 1.0

    def __check_init__(self) -> None:
        check_choice(self.knot_method, placement.METHODS, "knot method")
        if self.time_effect not in (None, "walk"):
            raise InputError(f"The only time effect is 'walk', not {self.time_effect!r}.")
        if is_concrete(self.df) and not np.all(self.df > 0):
            raise InputError(f"df must be positive, or infinite, but is {self.df}.")
        if self.presence is not None and not (
            self.family.is_delta and isinstance(self.presence, Presence)
        ):
            raise InputError("presence takes a tj.families.Presence, and needs a delta family.")

    def prepare(
        self,
        x: Data,
        y: Data,
        time: Data = None,
        *,
        covariates: Data = None,
        offset: Data = None,
        trials: Data = None,
    ) -> tuple[Self, Survey]:
        """Check the data and place the knots.

        Args:
            x, y: The sites' coordinates, and a response for each.
            time: Each row's time, which cannot be traced. With none, all rows share one time.
            covariates: Numbers or categories, best as named columns. Only numbers can be traced.
            offset: On the link's scale, such as the log of the effort.
            trials: For the binomial family. Default: 1.

        Returns:
            The model with its knots and coefficients filled in, and the survey for `log_joint`.

        Example:
            >>> model, data = tj.KnotField(family="poisson", knots=4).prepare(x, counts, time)
        """
        model, survey, _, kept = self.read(x, y, time, covariates, offset, trials)
        survey = survey.without_redundant_terms()
        if len(kept) < (needed := len(survey.design.terms) + 3):
            raise InputError(f"The model needs {needed} complete rows, but there are {len(kept)}.")
        model = model.resolved(survey)
        parts = model.parts(survey)
        if all(part.link.coefficients is not None for part in parts):
            return model, survey
        if model.family.is_delta:
            _check_zeros(model.family, survey.y)
        found = [
            each.first_coefficients(kept) if given is None else given
            for each in Regression.of_each(parts, survey)
            for given in [each.part.link.coefficients]
        ]
        return model.with_coefficients(found), survey

    def parts(self, data: Survey) -> list[Part]:
        """Each linear predictor: a delta family has that of the catches, then that of presence."""
        if self.presence is None:
            return [Part(self, self.family, self.df, data, self.variance_correction)]
        caught = xp.where(xp.isnan(data.y), np.nan, data.y > 0)
        sizes = data.explaining(xp.where(data.y > 0, data.y, np.nan))
        return [
            Part(self, self.family, self.df, sizes, self.variance_correction),
            Part(
                self.presence,
                Binomial(),
                self.df,
                data.explaining(caught),
                self.variance_correction,
            ),
        ]

    def with_coefficients(self, by_part: Sequence[Array]) -> Self:
        presence = self.presence and dataclasses.replace(self.presence, coefficients=by_part[1])
        return dataclasses.replace(self, coefficients=by_part[0], presence=presence)

    def units(self, data: Survey) -> dict[str, Any]:
        regressions = Regression.of_each(self.parts(data), data)
        sizes, length = [each.link_unit() for each in regressions], data.frame.extent(data.points)
        steps = [aid.steps for aid in data.aids] or [
            size * each.to_terms for size, each in zip(sizes, regressions, strict=True)
        ]
        shortest = _SHORTEST_LENGTH * placement.spacing(stop_gradient(data.knots))
        return {
            "length": length,
            "length_floor": Floor(shortest / xp.sqrt(xp.mean(length**2)), _TOO_FINE),
            "link": sizes[0],
            "dispersion": xp.sqrt(xp.nanmean(xp.abs(data.y))),
            **dict(zip(["design", "presence_design"], steps, strict=False)),
        }

    def log_evidence(self, data: Survey) -> Array:
        starts = [aid.centre for aid in data.aids] or [None, None]
        terms = (part.terms(part.projections()) for part in self.parts(data))
        return functools.reduce(xp.add, map(laplace.log_evidence, terms, starts))

    def term_of(self, name: str) -> int:
        """A delta family's two linear predictors have only df in common."""
        return 0 if self.presence is None or name == "df" else 1 + name.startswith("presence_")

    def log_prior(self, data: Survey) -> Scalar:
        pairs = zip(data.aids, [self, self.presence], strict=False)
        return sum((aid.prior.log_prob(link.coefficients) for aid, link in pairs if link), 0.0)

    @precise
    def log_marginal_likelihood(self, *args: Any, **options: Any) -> Scalar:
        """log p(y), with the random effects and their scales integrated out.

        It works under `jit`, `vmap` and `grad`.

        Args:
            *args, **options: The data, as `prepare` takes them.

        Returns:
            One number. The higher it is, the better these parameters explain the data.

        Example:
            >>> evidence = survey.model.log_marginal_likelihood(x, counts, time)
        """
        return _checked_evidence(*self.prepare(*args, **options))

    @precise
    @eqx.filter_jit
    def log_joint(
        self,
        data: Survey,
        knot_values: Float[Array, "slices knots"],
        time_effects: Array | None = None,
        row_effects: Array | None = None,
        *,
        shared_effects: Array | None = None,
        presence: Mapping[str, Array] | None = None,
    ) -> Array:
        """log p(y, random effects | parameters), for a sampler. Each wₜ is integrated out.

        Args:
            data: From `prepare`. It holds the knots, so this model's own are not read.
            knot_values: z, of shape (slices, knots).
            time_effects: With a walk, aₜ for each slice after the first.
            row_effects: With the variance correction, each row's noise in standard deviations.
            shared_effects: In standard deviations too: one for each column of
                `data.samples.random`, then one for each knot of a persistent field.
            presence: For a delta family, a dict of the same arguments for its chance of a catch.

        Returns:
            One number, differentiable in the model's parameters and in the random effects.

        Example:
            >>> model, data = survey.model.prepare(x, counts, time)
            >>> density = model.log_joint(data, np.zeros((len(survey.times), len(survey.knots))))
        """
        first, *second = self.parts(data)
        if bool(second) != (presence is not None):
            raise InputError("The joint density of a delta family, and no other, needs `presence`.")
        total = joint_density(first, knot_values, time_effects, row_effects, shared_effects)
        return total + sum(joint_density(part, **presence or {}) for part in second)

    def read(
        self, x: Data, y: Data, time: Data, covariates: Data, offset: Data, trials: Data
    ) -> tuple[Self, Survey, Samples, Array]:
        """The model with its knots; the survey of complete rows; all the rows; and those kept."""
        if not is_concrete(time):
            raise InputError(
                "A KnotField sorts its rows into time steps on the host, so the data's `time` "
                "cannot be traced. Close over it, or call `prepare` first and pass its result."
            )
        x, lonlat, crs = geodata.as_columns(x, self.lonlat)
        self = self if lonlat == self.lonlat else dataclasses.replace(self, lonlat=lonlat)
        x = inputs.longitude_first(x, self.lonlat)
        sites, names = inputs.as_table(x, "x"), inputs.column_names(x)
        if sites.ndim != 2:
            raise InputError(
                f"x has shape {sites.shape}, but needs a row of coordinates per sample."
            )
        if self.lonlat:
            check_lonlat(sites, names)
        self = with_columns_found(self, names, self.lonlat)
        for link in filter(None, [self, self.presence]):
            for kernel in filter(None, [link.kernel, link.persistent_kernel]):
                kernel.check(sites.shape[1], lonlat=self.lonlat)
        zeros = values = xp.zeros(len(sites))
        rows = Samples.of(self.family, sites, 0 if time is None else time, offset, trials)
        if y is not None:
            what, values = inputs.label(y, "y"), inputs.as_vector(y, "y", len(sites))
            if is_concrete(values):
                suspects.warn_of_missing_codes(values, what)
                self = self._allowing_zeros(values, what)
            values = self.family.checked(values, rows.trials, what)
        read, rows, columns, kept = read_covariates(self.formula, covariates, rows, values)
        rows = rows._replace(time=rows.time + zeros)
        samples, values = rows.select(kept), values[kept]

        knots = placement.resolve(self.knots, self.knot_method, samples.x, names, self.lonlat)
        times, missing = xp.unique(samples.time), inputs.incomplete_rows(*samples, values)
        blocks = Blocks.of(samples.time, times)
        if not is_concrete(missing):
            samples = samples.filled(xp.nanmean(samples.x, axis=0), times[0])
            values = xp.where(missing, np.nan, values)
            blocks, times = blocks.without(missing, times)
            if placement.is_placed(self.knots) or read.random.smooths:
                values = warned_if(xp.any(missing), _KNOTS_SAW_GAPS, values)
        frame = self._frame(samples.x, ~missing)
        series = {"time": inputs.series_name(time), "trials": inputs.series_name(trials)}
        named = Names(names, tuple((role, name) for role, name in series.items() if name), crs)
        survey = Survey(
            samples, values, columns, frame, frame.embed(knots), blocks, times, read, named
        )
        return dataclasses.replace(self, knots=knots), survey.dated(), rows, kept

    def _allowing_zeros(self, y: Array, what: str) -> Self:
        """Many zeros call for the delta family. A few may be slips, and are refused by row."""
        name, zeros = self.family.with_zeros, np.count_nonzero(y == 0)
        if name is None or zeros < max(_FEWEST_ZEROS, len(y) / 100):
            return self
        warn(
            f"{what} is 0 in {zeros:,} of {len(y):,} rows, which the {self.family.name} family "
            f"cannot give. So the family is {name}, which also models the chance of a zero."
        )
        return dataclasses.replace(self, family=type(as_family(name))(**vars(self.family)))

    def resolved(self, survey: Survey) -> Self:
        """With a value for all that the survey needs but the coefficients, and no idle option."""
        model = self
        if (self.ar1 or self.time_effect) and len(survey.times) == 1:
            warn("With one time step there is no AR(1) or time effect to fit, so it was left out.")
            unset: dict[str, Any] = dict.fromkeys(["autocorrelation", "time_effect", "walk_scale"])
            model = dataclasses.replace(model, ar1=False, **unset)
        if self.persistent and len(survey.times) == 1:
            warn(
                "With one time step, a persistent field cannot be told from that step's own, so it "
                "was left out."
            )
            unset = dict.fromkeys(["persistent_kernel", "persistent_scale"])
            model = dataclasses.replace(model, persistent=False, **unset)
        if (model.ar1 or model.time_effect) and is_concrete(step := survey.time_step) and step != 1:
            note(f"One step of time is {step:g}, the median gap between the data's times.")
        model = model.suited_to(survey)
        if not model.family.is_delta:
            return model
        # Presence takes the model's own values where it has none, and only those that are in use.
        values: dict[str, Any] = model.link_values() | {"coefficients": None}
        for name, given in (model.presence.link_values() if model.presence else {}).items():
            if given is not None and (values[name] is not None or name == "coefficients"):
                values[name] = given
        return dataclasses.replace(model, presence=Presence(**values).suited_to(survey))

    def _frame(self, x: Array, observed: Array) -> Frame:
        """Centred on the observed rows if that matters. Otherwise the host centres, in float64."""
        if self.lonlat:
            return Frame.on_globe(x, 1.0 * observed)
        return Frame.around(x) if self.kernel.stationary else Frame(observed / observed.sum() @ x)


@compiled_when_traced
def _checked_evidence(model: KnotPrior, data: Survey) -> Array:
    terms = (part.terms(part.projections().checked()) for part in model.parts(data))
    return functools.reduce(xp.add, map(laplace.log_evidence, terms))


def _check_zeros(family: Family, y: Array) -> None:
    """Each part of a delta model needs something to learn from."""
    if not is_concrete(y):
        return
    if not np.any(y == 0):
        raise InputError(
            f"No value is 0, so the {family.name} family has no zeros to explain. Use "
            f"{family.name.removeprefix('delta-')}."
        )
    if (caught := np.count_nonzero(y > 0)) < _FEWEST_ZEROS:
        raise InputError(
            f"Only {caught} values are above 0, and the {family.name} family needs "
            f"{_FEWEST_ZEROS} to learn their size. Fit presence alone, with the binomial family."
        )
