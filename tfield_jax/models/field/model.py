"""The model for one realisation, and its marginal likelihood."""

import dataclasses
import math
import numbers
from typing import Any, NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jax.scipy.special import gammaln

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.model import Model
from tfield_jax.core.parameters import Domain, parameter, require_positive
from tfield_jax.core.precision import precise
from tfield_jax.core.trends import check_trend
from tfield_jax.distributions.transforms import Transform, as_transform
from tfield_jax.kernels import Kernel, as_kernel
from tfield_jax.kernels.standard import interchangeable
from tfield_jax.models.field.observations import Observations, observe
from tfield_jax.models.field.posterior import FieldPosterior, Regression
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete
from tfield_jax.numerics.linalg import log_determinant
from tfield_jax.solvers.base import Factor, Solver
from tfield_jax.solvers.dense import Dense
from tfield_jax.solvers.vecchia import Vecchia

IMPROPER_PRIOR_DF = {"flat": -1.0, "reference": 0.0}
# An error variance that leaves a row with no influence, yet squares within float32's range.
IGNORED = 1e18
CLEAR_PATTERN = 2.0  # in log evidence, over independent errors


@jax.tree_util.register_static
class _Name(str):
    """Text that is no pytree leaf, so that a model can pass through plain `jax.jit`."""


def _as_scale_prior(prior: Any) -> str | tuple[Array, Array]:
    if isinstance(prior, str) and prior in IMPROPER_PRIOR_DF:
        return _Name(prior)
    if not isinstance(prior, tuple | list) or len(prior) != 2:
        raise InputError(f"scale_prior is 'flat', 'reference' or (df, scale), not {prior!r}.")
    df, scale = map(as_real, prior)
    require_positive("The scale prior's df", df)
    require_positive("The scale prior's scale", scale)
    return df, scale


class System(NamedTuple):
    """What a solver is given, and the least-squares fit that was first taken out of the values."""

    noise: Array
    columns: Array  # [H, residuals]
    least_squares: Array


@final
class Field(Model):
    """y = Hβ + σ·(W(x) + noise): a unit Gaussian field W, with β and σ integrated out.

    `log_marginal_likelihood`, `condition` and `fit` take the data as
    `(x, y, *, covariates=None, error_variances=None)`.

    Attributes:
        kernel: W's correlation.
        nugget: The noise's variance as a share of W's. Row i has nugget·error_variances[i].
            `fit` leaves a nugget of 0 alone.
        trend: "zero", "constant", "linear" or "quadratic" in the coordinates. Covariates add to it.
        transform: The model holds for T(y): "log", "boxcox" or a `Transform`.
        scale_prior: "flat" in σ, "reference" (1/σ, whose optimum is REML's), or `(df, scale)` for
            the conjugate prior σ² ~ df·scale²/χ²(df), which makes this the Student-t process.
        lonlat: x is longitude and latitude in degrees, and distances are chords in km.
        neighbours: Use the nearest-neighbour (Vecchia) solver, with this many neighbours.
    """

    kernel: Kernel = eqx.field(converter=as_kernel)
    nugget: Array = parameter(
        Domain(
            log=True,
            starts=(1e-3, 0.5),
            limits=(1e-10, 1e4),
            unit="nugget",
            at_low="measurement error is negligible beside the field's own variance",
            at_high="the data look like noise, with no spatial pattern",
        ),
        default=0.01,
    )
    trend: str = eqx.field(default="constant", static=True, kw_only=True)
    transform: Transform | None = eqx.field(default=None, converter=as_transform, kw_only=True)
    scale_prior: Any = eqx.field(default="flat", converter=_as_scale_prior, kw_only=True)
    lonlat: bool = eqx.field(default=False, static=True, kw_only=True)
    neighbours: int | None = eqx.field(default=None, static=True, kw_only=True)

    def __check_init__(self) -> None:
        if self.nugget is None or self.nugget.ndim:
            raise InputError("nugget is one number; give a value per row as error_variances.")
        require_positive("nugget", self.nugget, or_zero=True)
        check_trend(self.trend)
        if self.neighbours is not None and not (
            isinstance(self.neighbours, numbers.Integral) and self.neighbours > 0
        ):
            raise InputError(f"neighbours is a count, such as 30, not {self.neighbours!r}.")

    def prepare(
        self, x: Any, y: Any, *, covariates: Any = None, error_variances: Any = None
    ) -> tuple[Self, Observations]:
        data = observe(self, x, y, covariates, error_variances)
        if self.transform is None:
            return self, data
        transform = self.transform.anchored(data.y)
        return dataclasses.replace(self, transform=transform), data

    def solver_for(self, points: Array) -> Solver:
        if self.neighbours is not None:
            pairs = len(points) * min(self.neighbours, len(points))
            limits.NEIGHBOUR_PAIRS.check(pairs, "x")
            return Vecchia.of(self.kernel, points, self.neighbours)
        limits.DENSE_ROWS.check(len(points), "x")
        return Dense()

    def next_round(self, data: Observations, round: int) -> Observations | None:
        """Fit once more if the fitted anisotropy has changed which points are nearest."""
        suited = data.suited_to(self.kernel) if round == 0 else data
        return None if suited is data else suited

    def units(self, data: Observations) -> dict[str, Array]:
        typical = data.error_variances.mean()
        return {"length": data.extent, "nugget": 1 / (typical + (typical == 0))}

    @property
    def prior_parameters(self) -> tuple[Array, Array]:
        """(ν₀, S₀) of the prior σ^(−ν₀−1)·exp(−S₀/2σ²)."""
        if isinstance(self.scale_prior, str):
            return IMPROPER_PRIOR_DF[self.scale_prior], 0.0
        df, scale = self.scale_prior
        return df, df * scale**2

    def log_evidence(self, data: Observations) -> Array:
        system = self._system(data)
        log_det, gram = data.solver.reduce(self.kernel, data.points, system.noise, system.columns)
        return self._regression(data, system, log_det, gram).log_evidence

    @precise
    def posterior_given(self, data: Observations) -> FieldPosterior:
        data = data.suited_to(self.kernel)
        kernel = self.kernel if self.neighbours else interchangeable(self.kernel, len(data.y))
        factor, regression = _factorise(_with_kernel(self, kernel), data)
        factor = _with_kernel(factor, self.kernel)
        notes = _checked(factor, regression) if is_concrete(factor) else ()
        return FieldPosterior(self, data, factor, regression, notes=notes)

    def remarks(self, data: Observations, evidence: float) -> tuple[str, ...]:
        if evidence - float(_evidence_of_noise(self, data)) > CLEAR_PATTERN:
            return ()
        return (
            "The data look like noise, with no clear spatial pattern: they fit about as well with "
            "the nugget at its upper limit, and predictions stay close to the trend.",
        )

    def _system(self, data: Observations) -> System:
        values = jnp.asarray(data.y)
        if self.transform is not None:
            values = self.transform.forward(values)
        # This changes no result, but keeps y′Py from being a difference of large terms.
        least_squares = jax.lax.stop_gradient(values @ data.basis / len(values))
        columns = jnp.column_stack([data.basis, values - data.basis @ least_squares])
        noise = jnp.where(data.observed, self.nugget * jnp.asarray(data.error_variances), IGNORED)
        return System(noise, columns * data.observed[:, None], least_squares)

    def _regression(
        self, data: Observations, system: System, log_det: Array, gram: Array
    ) -> Regression:
        """Integrate out β and σ. With G = H′R⁻¹H, S = S₀ + y′Py and df = n − q + ν₀,

        log p(y) = −(n − q)/2·log 2π − ½log|R| − ½log|G| + log Γ(df/2) − (df/2)·log(S/2) + c.
        """
        prior_df, prior_squares = self.prior_parameters
        free = jnp.sum(data.observed) - data.trend.size
        cholesky = jnp.linalg.cholesky(gram[:-1, :-1])
        unit = jnp.eye(data.trend.size)
        covariance = cho_solve((cholesky, True), unit) if data.trend.size else unit
        correction = covariance @ gram[:-1, -1]
        squares = prior_squares + gram[-1, -1] - gram[:-1, -1] @ correction
        df = jnp.asarray(free + prior_df, dtype=gram.dtype)
        log_det -= jnp.sum(~data.observed) * math.log(IGNORED)
        evidence = (
            -(free * math.log(2 * math.pi) + log_det + log_determinant(cholesky)) / 2
            + data.trend.log_volume
            + _log_gamma_integral(df, squares)
        )
        if isinstance(self.scale_prior, str):
            evidence -= math.log(2)
        else:
            evidence -= _log_gamma_integral(prior_df, prior_squares)
        if self.transform is not None:
            evidence += jnp.sum(self.transform.log_derivative(data.y), where=data.observed)
        return Regression(system.least_squares, correction, covariance, squares, df, evidence)


def _with_kernel(owner: Any, kernel: Kernel) -> Any:
    return owner if owner.kernel is kernel else dataclasses.replace(owner, kernel=kernel)


def _log_gamma_integral(df: Array, squares: Array) -> Array:
    return gammaln(df / 2) - df / 2 * jnp.log(squares / 2)


@eqx.filter_jit
def _factorise(field: Field, data: Observations) -> tuple[Factor, Regression]:
    system = field._system(data)
    factor = data.solver.factorise(field.kernel, data.points, system.noise, system.columns)
    return factor, field._regression(data, system, factor.log_det, factor.gram)


@eqx.filter_jit
def _evidence_of_noise(field: Field, data: Observations) -> Array:
    """The log evidence with no field at all, at the scale of a nugget of 1."""
    system = field._system(data)
    variances = jnp.where(data.error_variances > 0, data.error_variances, 1)
    gram = system.columns.T @ (system.columns / variances[:, None])
    return field._regression(data, system, jnp.log(variances).sum(), gram).log_evidence


def _checked(factor: Factor, regression: Regression) -> tuple[str, ...]:
    """Refuse a factorisation that failed, and say so if it needed jitter."""
    if not np.isfinite(regression.log_evidence):
        raise InputError(
            f"{type(factor.kernel).__name__} gives no positive definite matrix at these points. "
            "Check that it is a valid correlation for such inputs, or raise the nugget."
        )
    factor.warn_if_imprecise()
    if float(factor.jitter) == 0:
        return ()
    message = (
        f"Added a jitter of {float(factor.jitter):.1e} to a nearly singular correlation matrix."
    )
    warn(message)
    return (message,)
