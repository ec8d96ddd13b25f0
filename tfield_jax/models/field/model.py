"""The model for one realisation of a field."""

import dataclasses
from typing import Self, final

import numpy as np

from tfield_jax.core.errors import InputError, warn
from tfield_jax.core.precision import checked_rounding, precise
from tfield_jax.distributions.transforms import BoxCox
from tfield_jax.kernels.standard import interchangeable
from tfield_jax.models.field.cokriging import CoField
from tfield_jax.models.field.cokriging.samples import has_several_outputs
from tfield_jax.models.field.kriging import Kriging, Regression
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.models.field.preparation import observe, suited
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.numerics.arrays import Array, Data, Scalar
from tfield_jax.numerics.backend import is_concrete, to_host, under_transform, xp
from tfield_jax.solvers.base import amplification

_SMALL = 300  # rows, up to which compiling costs more than running


@final
class Field(FieldPrior[FieldPosterior]):
    """y = Hβ + σ·(W(x) + noise): a unit Gaussian field W, with β and σ integrated out.

    `log_marginal_likelihood`, `condition` and `fit` take the data as
    `(x, y, *, covariates=None, error_variances=None)`.

    Args:
        kernel: W's correlation.
        nugget: The noise's variance as a share of W's. Row i has nugget·error_variances[i].
            `fit` leaves a nugget of 0 alone.
        trend: "zero", "constant", "linear" or "quadratic" in the coordinates. Covariates add to it.
        transform: The model holds for T(y): "log", "boxcox" or a `Transform`.
        scale_prior: "flat" in σ, "reference" (1/σ, whose optimum is REML's), or `(df, scale)` for
            the conjugate prior σ² ~ df·scale²/χ²(df), which makes this the Student-t process.
        scale: σ itself, as a parameter like the others. None integrates it out, which is better
            with few data; `krige` sets it only for known errors and censored values.
        lonlat: x begins with longitude and latitude in degrees, and distances are chords in km.
            Further columns, such as time or depth, have their own length-scales.
        neighbours: Use the nearest-neighbour (Vecchia) solver, with this many neighbours.
        formula: The covariates' terms, such as "sqrt(dist) + C(soil)". It is never run as code.

    Example:
        >>> field = tj.Field(tj.kernels.Matern52(0.3), nugget=0.05, trend="linear")
        >>> posterior = field.condition(x, y)
    """

    def prepare(
        self, x: Data, y: Data, *, covariates: Data = None, error_variances: Data = None
    ) -> tuple[Self, Observations]:
        if has_several_outputs(y):
            options = {"covariates": covariates, "error_variances": error_variances}
            return CoField.like(self).prepare(x, y, **options)  # type: ignore[return-value]
        data = observe(self, x, y, covariates, error_variances)
        return suited(self, data).anchored(data), data

    def anchored(self, data: Observations) -> Self:
        """This field, with what its transform takes from the data filled in."""
        if self.transform is None:
            return self
        values = data.y if data.mask is None else xp.where(data.mask, data.y, np.nan)
        transform = self.transform.anchored(values)
        if isinstance(transform, BoxCox) and transform is not self.transform:
            transform = dataclasses.replace(transform, largest=xp.nanmax(values))
        return dataclasses.replace(self, transform=transform)

    def checked_evidence(self, data: Observations) -> Scalar:
        return checked_rounding(*self.evidence_and_rounding(data), self._rounding_bound(data))

    def kriging_given(self, data: Observations) -> Kriging:
        """`closed_form`. Small fields with standard kernels share one program, if they need any."""
        model, compiles = self, not data.solver.runs_on_host(self.kernel, data.points)
        if compiles and len(data.y) <= _SMALL and not (self.neighbours or under_transform()):
            model = dataclasses.replace(self, kernel=interchangeable(self.kernel))
        return to_host(model.closed_form(data)).with_kernel(self.kernel)

    @precise
    def posterior_given(self, data: Observations) -> FieldPosterior:
        data = data.suited_to(self.kernel)
        kriging = self.kriging_given(data)
        notes = _checked(kriging) if is_concrete(kriging) else ()
        if kriging.factor.gram.dtype == np.float32:
            rounding = kriging.factor.amplification, self._rounding_bound(data)
            zero = checked_rounding(np.zeros((), np.float32), *rounding)
            fitted = Regression(*(part + zero for part in kriging.regression))
            kriging = dataclasses.replace(kriging, regression=fitted)
        return FieldPosterior(self, data, kriging, schema=data.schema(self.lonlat), notes=notes)

    def _rounding_bound(self, data: Observations) -> Array:
        return amplification(len(data.y), self.nugget * xp.min(data.error_variances))


def _checked(kriging: Kriging) -> tuple[str, ...]:
    """Refuse a factorisation that failed, and say so if it needed jitter."""
    if not np.isfinite(kriging.regression.log_evidence):
        raise InputError(
            f"{type(kriging.factor.kernel).__name__} gives no positive definite matrix at these "
            "points. Check that it is a valid correlation for such inputs, or raise the nugget."
        )
    if (jitter := float(kriging.factor.jitter)) == 0:
        return ()
    warn(message := f"Added a jitter of {jitter:.1e} to a nearly singular correlation matrix.")
    return (message,)
