"""Heavy-tailed spatial random effects for surveys repeated over time."""

import dataclasses
from collections import OrderedDict
from typing import Any, ClassVar, Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, listing, note, suggest, warn
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.model import Model, log_evidence
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.core.search_space import Uncertainty
from tfield_jax.distributions import MultivariateT
from tfield_jax.kernels import Gaussian, Kernel, as_kernel
from tfield_jax.models.knots import families, laplace, placement, regression
from tfield_jax.models.knots.draws import Draws
from tfield_jax.models.knots.dynamics import Dynamics
from tfield_jax.models.knots.families import Family
from tfield_jax.models.knots.formulas import Design, RawColumns
from tfield_jax.models.knots.posterior import KnotPosterior
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.survey import (
    Samples,
    Survey,
    check_effort,
    read_samples,
    require_concrete,
    whitening,
    without_redundant_terms,
)
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, under_transform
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


@final
class KnotField(Model):
    """A generalised linear model with a Student-t spatial field in each time slice.

        link(mean) = covariates·coefficients + offset + aₜ + K(s,*)·K(*,*)⁻¹·zₜ
        zₜ = autocorrelation·zₜ₋₁ + √wₜ·N(0, scale²·K(*,*)),   wₜ = df/χ²(df),   z₀ = 0

    Fit it with `tj.fit(model, x, y, time, covariates=, offset=, trials=)`. The offset is on the
    link's scale. Covariates may be categorical.

    Attributes:
        kernel: The spatial correlation, or its name. Default: Gaussian.
        family: "normal", "lognormal", "gamma", "poisson", "negative-binomial" or "binomial"; or
            an object from `tj.families`, to set its parameter.
        knots: How many to place, or their coordinates.
        knot_method: Place them at "medoids" of the sites, or at "kmeans" centres.
        df: The innovations' degrees of freedom, fitted from 2 up. Infinity is a Gaussian field.
        ar1: Let each slice keep a share, `autocorrelation`, of the one before.
        time_effect: "walk" adds a random walk aₜ, from 0, with steps of sd `walk_scale`.
        variance_correction: Give each row, as independent noise on the link's scale, the
            variance that the projection loses between knots.
        formula: The covariates' terms, such as "log(depth) + C(gear)". Default: all of them.
        coefficients: One for each term, the intercept first. Default: the plain regression's.
    """

    kernel: Kernel = eqx.field(converter=as_kernel, default_factory=Gaussian)
    _: dataclasses.KW_ONLY
    family: Any = "normal"
    knots: Any = 15
    knot_method: str = eqx.field(static=True, default="medoids")
    df: Array = parameter(_DF, default=7.0)
    scale: Array = parameter(_SCALE, default=1.0)
    ar1: bool = eqx.field(static=True, default=False)
    autocorrelation: Array | None = parameter(_AUTOCORRELATION, default=None)
    time_effect: str | None = eqx.field(static=True, default=None)
    walk_scale: Array | None = parameter(_WALK_SCALE, default=None)
    variance_correction: bool = eqx.field(static=True, default=False)
    formula: str | None = eqx.field(static=True, default=None)
    coefficients: Array = parameter(Domain(unit="design"), default=None)
    lonlat: bool = eqx.field(static=True, default=False)

    starts: ClassVar[int] = 6
    tolerance: ClassVar[float] = 1e-6  # any looser, and a sharp length-scale stops df short
    profile_intervals: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not isinstance(self.family, Family):
            self.family = families.named(self.family)
        if names := inputs.column_names(self.knots):
            self.knots = OrderedDict(
                zip(names, inputs.as_table(self.knots, "knots").T, strict=True)
            )
        elif np.ndim(self.knots) > 0:
            self.knots = inputs.as_table(self.knots, "knots")
        elif isinstance(self.knots, int | np.integer) and self.knots >= 1:
            self.knots = int(self.knots)
        else:
            raise InputError(f"knots must be a count from 1, or coordinates, not {self.knots!r}.")
        if self.ar1 and self.autocorrelation is None:
            self.autocorrelation = 0.5
        self.ar1 = self.autocorrelation is not None
        if self.time_effect == "walk" and self.walk_scale is None:
            self.walk_scale = 0.2
        if self.time_effect is None and self.walk_scale is not None:
            self.time_effect = "walk"

    def __check_init__(self) -> None:
        if self.knot_method not in placement.METHODS:
            remedy = suggest(str(self.knot_method), placement.METHODS)
            raise InputError(f"There is no knot method {self.knot_method!r}. {remedy}")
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
        x: Any,
        y: Any,
        time: Any = None,
        *,
        covariates: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> tuple[Self, Survey]:
        """Check the data and place the knots. With no `time`, all rows are one slice."""
        require_concrete(y)
        what, values = inputs.label(y, "y"), inputs.as_vector(y, "y", len(inputs.as_table(x, "x")))
        inputs.warn_of_missing_codes(values, what)
        samples, design, kept, columns = self._read(x, time, covariates, offset, trials, values)
        self.family.check(values, samples.trials, what)
        samples, design = without_redundant_terms(samples.select(kept), design)
        values, coefficients = values[kept], self.coefficients
        if len(kept) < (needed := len(design.terms) + 3):
            raise InputError(f"The model needs {needed} complete rows, but there are {len(kept)}.")
        if coefficients is None:
            coefficients = regression.first_coefficients(
                self.family, samples, values, design.terms, kept
            )
        return self._resolved(
            samples, values, design, inputs.column_names(x), coefficients, columns
        )

    def units(self, data: Survey) -> dict[str, Array]:
        unit = regression.link_unit(self.family, data.samples, data.y)
        design = unit * whitening(data.samples.design, data.design)
        return {"length": data.frame.extent(data.points), "link": unit, "design": design}

    def log_evidence(self, data: Survey) -> Array:
        return laplace.log_evidence(self.terms(data, Projection.of(self.kernel, data.knots)))

    @precise
    def log_marginal_likelihood(self, *args: Any, **options: Any) -> Array:
        """log p(y), with the random effects and their scales integrated out.

        It takes the data as `prepare` does, and is differentiable in the model's parameters.
        """
        model, data = self.prepare(*args, **options)
        return log_evidence(model, data) if under_transform() else model.log_evidence(data)

    def posterior_given(self, data: Survey) -> KnotPosterior:
        return self.posterior_after_fit(data, None)

    def posterior_after_fit(self, data: Survey, uncertainty: Uncertainty | None) -> KnotPosterior:
        return KnotPosterior.after_fit(self, data, uncertainty)

    @precise
    @eqx.filter_jit
    def log_joint(
        self,
        data: Survey,
        knot_values: Array,
        time_effects: Array | None = None,
        row_effects: Array | None = None,
    ) -> Array:
        """log p(y, random effects | parameters), for a sampler. Each wₜ is integrated out.

        Args:
            data: From `prepare`. It holds the knots, so this model's own are not read.
            knot_values: z, of shape (slices, knots).
            time_effects: With a walk, aₜ for each slice after the first.
            row_effects: With the variance correction, each row's noise in standard deviations.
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
        states = jnp.column_stack([projection.whiten(jnp.asarray(knot_values)), level])
        changes = states - terms.decay * jnp.pad(states[:-1], ((1, 0), (0, 0)))
        spread = terms.spread[:, :-1]
        total = MultivariateT(self.df, 0.0, np.eye(knots)).log_prob(changes[:, :-1] / spread).sum()
        total -= jnp.log(spread).sum() + slices * log_determinant(projection.factor) / 2
        link = terms.known + terms.effect(states)
        if walks:
            total += norm.logpdf(changes[1:, -1], scale=terms.spread[1:, -1]).sum()
        if corrects:
            total += norm.logpdf(jnp.asarray(row_effects)).sum()
            link += safe_sqrt(terms.lost_variance) * jnp.asarray(row_effects)[data.blocks.rows]
        return total + terms.log_likelihood(link)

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
        """Surveys drawn from the prior, of shape (draws, rows). Coefficients default to 0.

        `latent` gives the expected response, and `link` the linear predictor.
        """
        samples, design, kept, columns = self._read(x, time, covariates, offset, trials)
        given = np.zeros(len(design.terms)) if self.coefficients is None else self.coefficients
        model, survey = self._resolved(
            samples.select(kept),
            np.zeros(len(kept)),
            design,
            inputs.column_names(x),
            given,
            columns,
        )
        return Draws.from_prior(model, survey, key, draws).at(samples, latent=latent, link=link)

    def dynamics(self, data: Survey) -> Dynamics:
        return Dynamics(len(data.knots), self.scale, self.autocorrelation, self.walk_scale)

    def terms(self, data: Survey, projection: Projection) -> laplace.Terms:
        """Everything that the likelihood needs, at these parameters."""
        (rows, included, slices), samples, dynamics = data.blocks, data.samples, self.dynamics(data)
        basis, lost = projection.onto(data.points[rows.ravel()])
        lost_variance = lost.reshape(rows.shape) * dynamics.variance_at(data.steps)[slices, None]
        return laplace.Terms(
            self.family,
            self.df,
            *dynamics.along(data.steps),
            slice=slices,
            included=included,
            y=data.y[rows],
            trials=samples.trials[rows],
            known=(samples.design @ self.coefficients + samples.offset)[rows],
            basis=basis.reshape(*rows.shape, -1),
            lost_variance=lost_variance if self.variance_correction else None,
        )

    def _read(
        self, x: Any, time: Any, covariates: Any, offset: Any, trials: Any, y: Array | None = None
    ) -> tuple[Samples, Design, Array, RawColumns]:
        samples, *rest = read_samples(x, time, covariates, offset, trials, self.formula, y)
        check_effort(self.family, samples, offset, trials)
        if self.lonlat:
            check_lonlat(samples.x, inputs.column_names(x))
        self.kernel.check(samples.x.shape[1], lonlat=self.lonlat)
        return samples, *rest

    def _resolved(
        self,
        samples: Samples,
        y: Array,
        design: Design,
        names: inputs.Names,
        coefficients: Array,
        columns: RawColumns,
    ) -> tuple[Self, Survey]:
        """The model with its knots and coefficients filled in, and the survey that they suit."""
        if np.size(coefficients) != len(design.terms):
            raise InputError(
                f"There are {np.size(coefficients)} coefficients, but the model needs one for "
                f"each of: {listing(design.terms, 20)}."
            )
        knots = placement.resolve(self.knots, self.knot_method, samples.x, names, self.lonlat)
        survey = Survey.of(samples, y, knots, design, names, self.lonlat, columns)
        model = dataclasses.replace(self, knots=knots, coefficients=coefficients.reshape(-1))
        if (self.ar1 or self.time_effect) and len(survey.times) == 1:
            warn("With one time slice there is no AR(1) or time effect to fit: left out.")
            unset: dict[str, Any] = dict.fromkeys(["autocorrelation", "time_effect", "walk_scale"])
            model = dataclasses.replace(model, ar1=False, **unset)
        for axis in np.flatnonzero(np.ptp(samples.x, axis=0) == 0):
            note(f"Coordinate {names[axis] if names else axis} is the same in every row.")
        if (model.ar1 or model.time_effect) and survey.time_step != 1:
            note(f"One step of time is {survey.time_step:g}, the median gap between slices.")
        return model, survey


def _check_shape(name: str, value: Array | None, wanted: tuple[int, ...] | None) -> None:
    found = None if value is None else np.shape(value)
    if found != wanted:
        needs = f"no {name}" if wanted is None else f"{name} of shape {wanted}"
        raise InputError(f"This model's joint density needs {needs}, not {found}.")
