"""A `KnotField`'s parameters, how it reads data, and its likelihood."""

import dataclasses
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Float

from tfield_jax.core import geodata, inputs, suspects
from tfield_jax.core.errors import InputError, check_choice, listing, note, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.model import Model, P
from tfield_jax.core.parameters import Domain, converted, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.distributions import MultivariateT
from tfield_jax.kernels import Gaussian, Kernel, as_kernel
from tfield_jax.kernels.columns import with_columns_found
from tfield_jax.models.knots import laplace, placement, regression
from tfield_jax.models.knots.dynamics import Dynamics
from tfield_jax.models.knots.families import as_family
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.survey import Blocks, Names, Samples, Survey, read_design
from tfield_jax.numerics.arrays import Array, ArrayLike, Converted, Data, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import is_concrete, take, xp
from tfield_jax.numerics.dispatch import compiled_when_traced
from tfield_jax.numerics.linalg import log_determinant, safe_sqrt

_SCALE = Domain(
    log=True,
    starts=(0.2, 1.5),
    limits=(1e-4, 1e4),
    unit="link",
    at_low="the data show no spatial field",
)
_DF = Domain(
    log=True,
    starts=(3, 20),
    limits=(2 + 1e-9, 1e3),  # so that rounding never gives less than 2
    at_low="the tails are as heavy as is allowed",
    at_high="no slice is extreme: the field is Gaussian",
)
_AUTOCORRELATION = Domain(
    starts=(0.3, 0.8),
    limits=(-0.999, 0.999),
    at_low="the field changes sign at each step",
    at_high="the field persists: each slice adds to the last",
)
_WALK_SCALE = Domain(
    log=True,
    starts=(0.05, 0.5),
    limits=(1e-4, 1e2),
    unit="link",
    at_low="the overall level does not change with time",
)
_KNOTS_SAW_GAPS = (
    "The knots were placed on the host, among rows that the traced values then showed to be "
    "incomplete. A plain call leaves those rows out first. To match it, give knots=coordinates."
)


class KnotPrior(Model[P]):
    """All of a `KnotField` that its posterior needs: the parameters and the likelihood."""

    kernel: Converted[Kernel | str, Kernel] = converted(as_kernel, default_factory=Gaussian)
    _: dataclasses.KW_ONLY
    family: Converted[Family | str, Family] = converted(as_family, default="normal")
    knots: Data = converted(placement.as_knots, default=15)
    knot_method: str = eqx.field(static=True, default="medoids")
    df: Real = parameter(_DF, default=7.0)
    scale: Real = parameter(_SCALE, default=1.0)
    ar1: bool = eqx.field(static=True, default=False)
    autocorrelation: OptionalReal = parameter(_AUTOCORRELATION, default=None)
    time_effect: str | None = eqx.field(static=True, default=None)
    walk_scale: OptionalReal = parameter(_WALK_SCALE, default=None)
    variance_correction: bool = eqx.field(static=True, default=False)
    formula: str | None = eqx.field(static=True, default=None)
    coefficients: Converted[ArrayLike | None, Array] = parameter(
        Domain(unit="design"), default=None
    )
    lonlat: bool = eqx.field(static=True, default=False)

    starts: ClassVar[int] = 6
    tolerance: ClassVar[float] = 1e-6  # any looser, and a sharp length-scale stops df short
    profile_intervals: ClassVar[bool] = True
    long_program: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.ar1 and self.autocorrelation is None:
            self.autocorrelation = 0.5
        self.ar1 = self.autocorrelation is not None
        if self.time_effect == "walk" and self.walk_scale is None:
            self.walk_scale = 0.2
        if self.time_effect is None and self.walk_scale is not None:
            self.time_effect = "walk"

    def __check_init__(self) -> None:
        check_choice(self.knot_method, placement.METHODS, "knot method")
        if self.time_effect not in (None, "walk"):
            raise InputError(f"The only time effect is 'walk', not {self.time_effect!r}.")
        require_positive("scale", self.scale)
        if self.walk_scale is not None:
            require_positive("walk_scale", self.walk_scale)
        if is_concrete(self.df) and not np.all(self.df > 0):
            raise InputError(f"df must be positive, or infinite, but is {self.df}.")
        phi = self.autocorrelation
        if phi is not None and is_concrete(phi) and not np.all(np.abs(phi) < 1):
            raise InputError(f"autocorrelation must lie strictly between -1 and 1, but is {phi}.")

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
            time: Each row's time, which cannot be traced. With none, all rows are one slice.
            covariates: Numbers or categories, best as named columns. Only numbers can be traced.
            offset: On the link's scale, such as the log of the effort.
            trials: For the binomial family. Default: 1.

        Returns:
            The model with its knots and coefficients filled in, and the survey for `log_joint`.

        Example:
            >>> model, data = tj.KnotField(family="poisson", knots=4).prepare(x, counts, time)
        """
        model, survey, _, kept = self.read(x, y, time, covariates, offset, trials)
        survey, coefficients = survey.without_redundant_terms(), self.coefficients
        if len(kept) < (needed := len(survey.design.terms) + 3):
            raise InputError(f"The model needs {needed} complete rows, but there are {len(kept)}.")
        if coefficients is None:
            coefficients = regression.first_coefficients(self.family, survey, kept)
        return model.resolved(survey, coefficients), survey

    def units(self, data: Survey) -> dict[str, Any]:
        unit = regression.link_unit(self.family, data)
        design = unit * data.orthogonal_terms()[1]
        return {"length": data.frame.extent(data.points), "link": unit, "design": design}

    def log_evidence(self, data: Survey) -> Array:
        return laplace.log_evidence(self.terms(data, Projection.of(self.kernel, data.knots)))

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
    ) -> Array:
        """log p(y, random effects | parameters), for a sampler. Each wₜ is integrated out.

        Args:
            data: From `prepare`. It holds the knots, so this model's own are not read.
            knot_values: z, of shape (slices, knots).
            time_effects: With a walk, aₜ for each slice after the first.
            row_effects: With the variance correction, each row's noise in standard deviations.

        Returns:
            One number, differentiable in the model's parameters and in the random effects.

        Example:
            >>> model, data = survey.model.prepare(x, counts, time)
            >>> density = model.log_joint(data, np.zeros((len(survey.times), len(survey.knots))))
        """
        slices, knots = len(data.times), len(data.knots)
        walks, corrects = self.walk_scale is not None, self.variance_correction
        _check_shape("coefficients", self.coefficients, (len(data.design.terms),))
        _check_shape("knot_values", knot_values, (slices, knots))
        _check_shape("time_effects", time_effects, (slices - 1,) if walks else None)
        _check_shape("row_effects", row_effects, data.y.shape if corrects else None)

        projection = Projection.of(self.kernel, data.knots)
        terms = self.terms(data, projection)
        level = jnp.append(0.0, jnp.asarray(time_effects) if walks else jnp.zeros(slices - 1))
        states = jnp.column_stack([jnp.asarray(knot_values) @ projection.whitener.T, level])
        changes = states - terms.decay * jnp.pad(states[:-1], ((1, 0), (0, 0)))
        spread = terms.spread[:, :-1]
        total = MultivariateT(self.df, 0.0, np.eye(knots)).log_prob(changes[:, :-1] / spread).sum()
        total -= jnp.log(spread).sum() - slices * log_determinant(projection.whitener) / 2
        link = terms.known + terms.effect(states)
        if walks:
            total += norm.logpdf(changes[1:, -1], scale=terms.spread[1:, -1]).sum()
        if terms.lost_variance is not None:
            total += norm.logpdf(jnp.asarray(row_effects)).sum()
            link += safe_sqrt(terms.lost_variance) * jnp.asarray(row_effects)[data.blocks.rows]
        return total + terms.log_likelihood(link)

    def dynamics(self, data: Survey) -> Dynamics:
        parameters = self.scale, self.autocorrelation, self.walk_scale
        return Dynamics(len(data.knots), data.times[0], data.time_step, *parameters)

    def added_variance(self, data: Survey, time: Array, lost: Array) -> Array:
        """What the variance correction adds to rows that have `lost` this share of the field."""
        return lost * (self.variance_correction and self.dynamics(data).variance_at(time))

    def terms(self, data: Survey, projection: Projection) -> laplace.Terms:
        """Everything that the likelihood needs, at these parameters."""
        (rows, included, slices), samples = data.blocks, data.samples
        basis, lost = projection.onto(take(data.points, rows.ravel()))
        added = self.added_variance(data, take(samples.time, rows), lost.reshape(rows.shape))
        return laplace.Terms(
            self.family,
            self.df,
            *self.dynamics(data).along(data.times),
            slice=slices,
            included=included,
            y=take(data.responses()[0], rows),
            trials=take(samples.trials, rows),
            known=take(samples.design @ self.coefficients + samples.offset, rows),
            basis=basis.reshape(*rows.shape, -1),
            lost_variance=added if self.variance_correction else None,
        )

    def read(
        self, x: Data, y: Data, time: Data, covariates: Data, offset: Data, trials: Data
    ) -> tuple[Self, Survey, Samples, Array]:
        """The model with its knots; the survey of complete rows; all the rows; and those kept."""
        if not is_concrete(time):
            raise InputError(
                "A KnotField sorts its rows into time slices on the host, so the data's `time` "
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
        self.kernel.check(sites.shape[1], lonlat=self.lonlat)
        zeros = values = xp.zeros(len(sites))
        rows = Samples.of(self.family, sites, 0 if time is None else time, zeros, offset, trials)
        if y is not None:
            what, values = inputs.label(y, "y"), inputs.as_vector(y, "y", len(sites))
            if is_concrete(values):
                suspects.warn_of_missing_codes(values, what)
            values = self.family.checked(values, rows.trials, what)
        design, matrix, columns, kept = read_design(self.formula, covariates, *rows, values)
        rows = rows._replace(time=rows.time + zeros, design=matrix)
        samples, values = rows.select(kept), values[kept]

        knots = placement.resolve(self.knots, self.knot_method, samples.x, names, self.lonlat)
        times, missing = xp.unique(samples.time), inputs.incomplete_rows(*samples, values)
        blocks = Blocks.of(samples.time, times)
        if not is_concrete(missing):
            samples = samples.filled(xp.nanmean(samples.x, axis=0), times[0])
            values = xp.where(missing, np.nan, values)
            blocks, times = blocks.without(missing, times)
            if isinstance(self.knots, int):
                values = warned_if(xp.any(missing), _KNOTS_SAW_GAPS, values)
        frame = self._frame(samples.x, ~missing)
        series = {"time": inputs.series_name(time), "trials": inputs.series_name(trials)}
        named = Names(names, tuple((role, name) for role, name in series.items() if name), crs)
        survey = Survey(
            samples, values, columns, frame, frame.embed(knots), blocks, times, design, named
        )
        return dataclasses.replace(self, knots=knots), survey, rows, kept

    def resolved(self, survey: Survey, coefficients: Array) -> Self:
        """The model with these coefficients, and without the options that the survey cannot use."""
        if np.size(coefficients) != len(survey.design.terms):
            raise InputError(
                f"There are {np.size(coefficients)} coefficients, but the model needs one for "
                f"each of: {listing(survey.design.terms, 20)}."
            )
        model = dataclasses.replace(self, coefficients=coefficients.reshape(-1))
        if (self.ar1 or self.time_effect) and len(survey.times) == 1:
            warn("With one time slice there is no AR(1) or time effect to fit: left out.")
            unset: dict[str, Any] = dict.fromkeys(["autocorrelation", "time_effect", "walk_scale"])
            model = dataclasses.replace(model, ar1=False, **unset)
        if (model.ar1 or model.time_effect) and is_concrete(step := survey.time_step) and step != 1:
            note(f"One step of time is {step:g}, the median gap between slices.")
        return model

    def _frame(self, x: Array, observed: Array) -> Frame:
        """Centred on the observed rows if that matters. Otherwise the host centres, in float64."""
        if self.lonlat:
            return Frame.on_globe(x, 1.0 * observed)
        return Frame.around(x) if self.kernel.stationary else Frame(observed / observed.sum() @ x)


@compiled_when_traced
def _checked_evidence(model: KnotPrior, data: Survey) -> Array:
    projection = Projection.of(model.kernel, data.knots).checked()
    return laplace.log_evidence(model.terms(data, projection))


def _check_shape(name: str, value: Array | None, wanted: tuple[int, ...] | None) -> None:
    found = None if value is None else np.shape(value)
    if found != wanted:
        needs = f"no {name}" if wanted is None else f"{name} of shape {wanted}"
        raise InputError(f"This model's joint density needs {needs}, not {found}.")
