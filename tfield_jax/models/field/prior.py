"""A field before its data: the parameters, and their marginal likelihood."""

import dataclasses
import math
import numbers
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, TFieldWarning, check_choice
from tfield_jax.core.model import Model, P
from tfield_jax.core.parameters import Domain, converted, parameter, require_positive
from tfield_jax.core.trends import DEGREES
from tfield_jax.distributions.transforms import Transform, as_transform
from tfield_jax.kernels import Kernel, as_kernel
from tfield_jax.kernels.slopes import WithSlopes, functionals
from tfield_jax.models.field.kriging import KnownNoise, Kriging, Marginals, Regression
from tfield_jax.models.field.mean import Mean, as_mean, mean_at
from tfield_jax.models.field.observations import FieldTargets, Observations, recorded_inputs
from tfield_jax.models.field.slopes import Gradients, Slopes
from tfield_jax.numerics.arrays import Array, Converted, OptionalReal, Real, Scalar
from tfield_jax.numerics.backend import as_real, special, stop_gradient, xp
from tfield_jax.numerics.dispatch import compiled_unless
from tfield_jax.numerics.linalg import inverse_and_log_det
from tfield_jax.solvers.base import Solver
from tfield_jax.solvers.dense import Dense
from tfield_jax.solvers.stack import KernelStack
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


class _Inputs(NamedTuple):
    """What a solver is given, and the least-squares fit that was first taken out of the values."""

    kernel: Kernel
    points: Array
    noise: Array
    columns: Array  # [H, residuals]
    counted: Array
    least_squares: Array
    known: Scalar  # the part of the noise that is not the nugget's
    log_jacobian: Scalar = 0.0  # of any rescaling of the rows


def _on_host(field: "FieldPrior", data: Observations) -> bool:
    return data.solver.runs_on_host(field.kernel_for(data), data.points)


class FieldPrior(Model[P]):
    """All of a `Field` that does not need its posterior. `Field` describes the attributes."""

    kernel: Converted[Kernel | str, Kernel] = converted(as_kernel)
    nugget: Real = parameter(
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
    _: dataclasses.KW_ONLY
    trend: str = eqx.field(default="constant", static=True)
    transform: Converted[Transform | str | None, Transform | None] = converted(
        as_transform, default=None
    )
    scale_prior: Converted[str | tuple[Scalar, Scalar], str | tuple[Array, Array]] = converted(
        _as_scale_prior, default="flat"
    )
    scale: OptionalReal = parameter(
        Domain(log=True, starts=(0.05, 50), limits=(1e-6, 1e6), unit="value"), default=None
    )
    lonlat: bool = eqx.field(default=False, static=True)
    neighbours: int | None = eqx.field(default=None, static=True)
    formula: str | None = eqx.field(default=None, static=True)
    mean: Converted[Callable[..., Scalar] | None, Mean | None] = eqx.field(
        converter=as_mean, metadata={"domain": Domain()}, default=None
    )
    gradient_nugget: OptionalReal = parameter(
        Domain(
            log=True,
            starts=(1e-3, 0.5),
            limits=(1e-10, 1e4),
            at_low="the gradients are all but exact",
            at_high="the gradients look like noise",
        ),
        default=None,
    )

    def __check_init__(self) -> None:
        if self.nugget is None or self.nugget.ndim:
            raise InputError("nugget is one number; give a value per row as error_variances.")
        require_positive("nugget", self.nugget, or_zero=True)
        if self.scale is not None:
            require_positive("scale", self.scale)
        if self.gradient_nugget is not None:
            require_positive("gradient_nugget", self.gradient_nugget, or_zero=True)
        check_choice(self.trend, DEGREES, "trend")
        if not isinstance(self.formula, str | None):
            raise InputError(f"formula is text, such as 'sqrt(dist) + soil', not {self.formula!r}.")
        if self.neighbours is not None and not (
            isinstance(self.neighbours, numbers.Integral) and self.neighbours > 0
        ):
            raise InputError(f"neighbours is a count, such as 30, not {self.neighbours!r}.")

    def prepare_record(self, record: dict[str, Any]) -> tuple[Self, Observations]:
        """The inverse of `Observations.record`."""
        # What was odd in the data was said at the fit, with the user's own row numbers.
        with warnings.catch_warnings(action="ignore", category=TFieldWarning):
            model, data = self.prepare(
                recorded_inputs(record),
                record["y"],
                error_variances=record["error_variances"],
                gradients=Gradients(**record["gradients"]) if "gradients" in record else None,
            )
        return model, data.with_readings(**record["readings"]) if "readings" in record else data

    def solver_for(self, points: Array, observed: Array | None) -> Solver:
        if self.neighbours is not None:
            pairs = len(points) * min(self.neighbours, len(points))
            limits.NEIGHBOUR_PAIRS.check(pairs, "x")
            return Vecchia.of(self.kernel, points, self.neighbours, observed)
        limits.DENSE_ROWS.check(len(points), "x")
        return Dense()

    def next_round(self, data: Observations, round: int) -> Observations | None:
        """Fit once more if the fitted anisotropy has changed which points are nearest."""
        suited = data.suited_to(self.kernel) if round == 0 else data
        return None if suited is data else suited

    def units(self, data: Observations) -> dict[str, Array]:
        typical = data.error_variances.mean()
        units = {"length": data.extent, "nugget": 1 / (typical + (typical == 0))}
        if self.scale is None:
            return units
        return units | {"value": self.spread(data)}

    def spread(self, data: Observations) -> Array:
        """A size for the values that skew hardly moves: their interquartile range, if not 0."""
        values = self.values(data)
        measured = xp.where(data.measured, values, np.nan)
        lower, upper = xp.nanquantile(measured, np.array([0.25, 0.75]))
        spread = xp.where(upper > lower, upper - lower, xp.std(values, where=data.counted))
        return spread + (spread == 0)

    def values(self, data: Observations) -> Array:
        """What the algebra sees: the transformed values, with stand-ins for censored ones."""
        values = data.y if self.transform is None else self.transform.forward(data.y)
        return values if data.readings is None else values + data.readings.offset

    def less_mean(self, values: Array, data: Observations) -> Array:
        return values if self.mean is None else values - mean_at(self.mean, data.x)

    def kernel_for(self, data: Observations) -> Kernel:
        """The kernel among all that was observed."""
        return WithSlopes(self.kernel, data.points.shape[1]) if data.slopes else self.kernel

    def error_sd(self, data: Observations) -> Array:
        """The measurement errors that the user gave, on the model's scale."""
        assert data.readings is not None
        log_slopes = 0.0 if self.transform is None else self.transform.log_derivative(data.y)
        return data.readings.error_sd * xp.exp(log_slopes)

    @property
    def prior_parameters(self) -> tuple[Scalar, Scalar]:
        """(ν₀, S₀) of the prior σ^(−ν₀−1)·exp(−S₀/2σ²)."""
        if isinstance(self.scale_prior, str):
            return IMPROPER_PRIOR_DF[self.scale_prior], 0.0
        df, scale = self.scale_prior
        return df, df * scale**2

    def log_prior(self, data: Observations) -> Scalar:
        """A conjugate prior on a scale that is not integrated out, as a density of log σ."""
        if self.scale is None or isinstance(self.scale_prior, str):
            return 0.0
        df, squares = self.prior_parameters
        return -df * xp.log(self.scale) - squares / self.scale**2 / 2

    def log_evidence(self, data: Observations) -> Array:
        return self.evidence_and_rounding(data)[0]

    @eqx.filter_jit
    def evidence_and_rounding(self, data: Observations) -> tuple[Array, Array]:
        """The log evidence, and the amplification of rounding errors in it."""
        system = self._system(data)
        log_det, gram, rounding = data.solver.reduce(*system[:4])
        return self._regression(data, system, log_det, gram).log_evidence, rounding

    @compiled_unless(_on_host)
    def closed_form(self, data: Observations) -> Kriging:
        system = self._system(data)
        factor = data.solver.factorise(*system[:4])
        regression = self._regression(data, system, factor.log_det, factor.gram)
        return Kriging(factor, regression, self.nugget, self._known(data, system))

    def remarks(self, data: Observations, evidence: float) -> tuple[str, ...]:
        if (
            self.scale is not None
            or data.slopes
            or evidence - _evidence_of_noise(self, data) > CLEAR_PATTERN
        ):
            return ()
        return (
            "The data look like noise, with no clear spatial pattern: they fit about as well with "
            "the nugget at its upper limit (a pure nugget effect), so predictions stay close to "
            "the trend.",
        )

    def stacked_evidence(self, kernels: KernelStack, data: Observations) -> Array:
        """`log_evidence` on the host, for a stack of fields in which each number is a column."""
        system = self._system(data)
        log_det, gram = data.solver.reduce_stack(kernels, data.points, system.noise, system.columns)
        return self._regression(data, system, log_det, gram).log_evidence

    def stacked_marginals(
        self, kernels: KernelStack, data: Observations, targets: FieldTargets
    ) -> tuple[Marginals, Marginals]:
        """Likewise, at a few targets: of a new measurement, and of the field itself."""
        system, own = self._system(data), data.trend.size + 1
        log_det, gram = kernels.reduce(data.points, system.noise, system.columns, targets.points)
        fitted = self._regression(data, system, log_det, gram[:, :own, :own])
        explained = np.diagonal(gram, 0, 1, 2)[:, own:]
        loc, share = fitted.predicted(
            gram[:, own:, :own], np.maximum(1 - explained, 0), targets.basis
        )
        scale, known = np.sqrt(fitted.squares / fitted.df).reshape(-1, 1), self._known(data, system)
        noise = self.nugget + (0 if known is None else known.typical)
        return (loc, scale * np.sqrt(share + noise)), (loc, scale * np.sqrt(share))

    def _known(self, data: Observations, system: _Inputs) -> KnownNoise | None:
        if data.readings is None or self.scale is None:
            return None
        none = ~data.measured.any()  # as when the only measured rows are held out
        errors = xp.where(data.measured, self.error_sd(data) ** 2, xp.where(none, 0, np.nan))
        return KnownNoise(system.known, xp.nanmedian(errors) / self.scale**2)

    def _system(self, data: Observations) -> _Inputs:
        values, counted = self.less_mean(self.values(data), data), data.counted
        # This changes no result, but keeps y′Py from being a difference of large terms.
        least_squares = stop_gradient(counted * values @ data.basis / xp.maximum(counted.sum(), 1))
        residuals = values - least_squares @ data.basis.T
        basis = xp.broadcast_to(data.basis, (*residuals.shape, data.trend.size))
        columns = xp.concatenate([basis, residuals[..., None]], axis=-1)
        known: Scalar = 0.0
        if data.readings is not None and self.scale is not None:
            known = (self.error_sd(data) ** 2 + data.readings.variance) / self.scale**2
        noise = xp.where(counted, self.nugget * data.error_variances + known, IGNORED)
        columns = columns * counted[:, None]
        system = _Inputs(self.kernel, data.points, noise, columns, counted, least_squares, known)
        return system if data.slopes is None else self._with_slopes(system, data, data.slopes)

    def _with_slopes(self, system: _Inputs, data: Observations, slopes: Slopes) -> _Inputs:
        rows, seen = slopes.system(self.kernel, self.mean, self.transform, data.y), slopes.seen
        columns = xp.column_stack([rows.basis, rows.values - rows.basis @ system.least_squares])
        nugget = self.nugget if self.gradient_nugget is None else self.gradient_nugget
        return system._replace(
            kernel=self.kernel_for(data),
            points=xp.vstack([functionals(data.points), rows.points]),
            noise=xp.append(system.noise, xp.where(seen, nugget, IGNORED)),
            columns=xp.vstack([system.columns, columns * seen[:, None]]),
            counted=xp.append(system.counted, seen),
            log_jacobian=rows.log_jacobian,
        )

    def _regression(
        self, data: Observations, system: _Inputs, log_det: Array, gram: Array
    ) -> Regression:
        """Integrate out β and σ. With G = H′R⁻¹H, S = S₀ + y′Py and df = n − q + ν₀,

        log p(y) = −(n − q)/2·log 2π − ½log|R| − ½log|G| + log Γ(df/2) − (df/2)·log(S/2) + c.
        """
        prior_df, prior_squares = self.prior_parameters
        free = xp.sum(system.counted) - xp.sum(~data.trend.redundant)
        of_trend, cross = gram[..., :-1, :-1] + xp.diag(data.trend.redundant), gram[..., :-1, -1]
        covariance, trend_log_det = inverse_and_log_det(of_trend)
        correction = (covariance @ cross[..., None])[..., 0]
        squares = prior_squares + gram[..., -1, -1] - (cross * correction).sum(axis=-1)
        df = xp.asarray(free + prior_df, dtype=gram.dtype)
        log_det = log_det - xp.sum(~system.counted) * math.log(IGNORED) - 2 * system.log_jacobian
        evidence = (
            -(free * math.log(2 * math.pi) + log_det + trend_log_det) / 2 + data.trend.log_volume
        )
        if self.scale is not None:
            scale = xp.squeeze(self.scale)
            evidence -= free * xp.log(scale) + (squares - prior_squares) / scale**2 / 2
            squares = df * scale**2
        elif isinstance(self.scale_prior, str):
            evidence += log_gamma_integral(df, squares) - math.log(2)
        else:
            evidence += log_gamma_integral(df, squares)
            evidence -= log_gamma_integral(prior_df, prior_squares)
        if self.transform is not None:
            evidence += xp.sum(self.transform.log_jacobian(data.y), axis=-1, where=data.measured)
        return Regression(system.least_squares, correction, covariance, squares, df, evidence)


def log_gamma_integral(df: Scalar, squares: Scalar) -> Array:
    return special.gammaln(df / 2) - df / 2 * xp.log(squares / 2)


@compiled_unless(_on_host)
def _evidence_of_noise(field: FieldPrior, data: Observations) -> Array:
    """The log evidence with no field at all, at the scale of a nugget of 1."""
    system = field._system(data)
    variances = xp.where(data.error_variances > 0, data.error_variances, 1)
    variances = xp.where(data.counted, variances, IGNORED)
    gram = system.columns.T @ (system.columns / variances[:, None])
    return field._regression(data, system, xp.log(variances).sum(), gram).log_evidence
