"""The model for one realisation of a field."""

import dataclasses
import warnings
from typing import Any, Self, final

import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, TFieldWarning, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.precision import checked_rounding, precise
from tfield_jax.distributions.transforms import BoxCox
from tfield_jax.kernels.standard import interchangeable
from tfield_jax.models.field.cokriging import CoField
from tfield_jax.models.field.cokriging.samples import has_several_outputs
from tfield_jax.models.field.kriging import Kriging, Regression
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import FieldPosterior
from tfield_jax.models.field.preparation import observe, read_coordinates, suited
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.simulation import Method
from tfield_jax.numerics.arrays import Array, Data, Key, Scalar
from tfield_jax.numerics.backend import is_concrete, take, to_host, under_transform, xp
from tfield_jax.solvers.base import amplification

_NORMAL_DF = 1e13  # with which a t is drawn as a normal
_SMALL = 300  # rows, up to which compiling costs more than running


@final
class Field(FieldPrior[FieldPosterior]):
    """A random field with a stated covariance model, for when you want to choose it yourself.

    The model is y = Hβ + σ·(W(x) + noise), where Hβ is the trend, W is a Gaussian field of variance
    1, and σ² is the partial sill. β and σ are integrated out, so predictions follow Student's t and
    include their uncertainty. `krige` builds and fits such a model for you.

    `log_marginal_likelihood`, `condition` and `fit` take the data as `(x, y, *, covariates=None,
    error_variances=None, gradients=None)`. `gradients` has the shape of x, and holds y's observed
    slope along each coordinate, or NaN. A row may have slopes and no y.

    Args:
        kernel: The covariance model, which gives W's correlation. It is a `Kernel` or a name such
            as "exponential".
        nugget: The nugget variance divided by the partial sill. Row i has
            nugget·error_variances[i]. `fit` leaves a nugget of 0 alone.
        trend: The trend in the coordinates: "zero", "constant", "linear" or "quadratic". Covariates
            add to it.
        transform: A transformation of the values before they are modelled: "log", "boxcox" or a
            `Transform`. Results are back-transformed.
        scale_prior: The prior on σ. It is "flat", "reference" (1/σ, whose best fit is that of
            REML), or `(df, scale)` for the conjugate prior σ² ~ df·scale²/χ²(df), which makes this
            the Student-t process.
        scale: σ itself, to treat it as a parameter like the others. None integrates it out, which
            is better with few data. `krige` sets it only for known errors and non-detects.
        lonlat: Whether x begins with longitude and latitude in degrees. Distances are then chords
            in km. Further columns, such as time or depth, have their own ranges.
        neighbours: The number of neighbours in the nearest-neighbour (Vecchia) approximation. None
            is exact.
        formula: The covariates as a formula, such as "sqrt(dist) + C(soil)". It is never run as
            code.
        mean: A function of one input, written with `jax.numpy`, which is added to the trend of the
            transformed values. `fit` learns its further arguments, starting from their defaults, or
            the arrays of a callable Equinox module.
        gradient_nugget: The error variance of observed gradients, as a share of each slope's own
            variance. None takes the `nugget`.

    Example:
        >>> field = tj.Field(tj.kernels.Matern52(0.3), nugget=0.05, trend="linear")
        >>> posterior = field.condition(x, y)
    """

    def prepare(
        self,
        x: Data,
        y: Data,
        *,
        covariates: Data = None,
        error_variances: Data = None,
        gradients: Data = None,
    ) -> tuple[Self, Observations]:
        if has_several_outputs(y):
            if any(each is not None for each in (gradients, self.mean, self.gradient_nugget)):
                raise InputError(
                    "A mean function and observed gradients belong to one output. Give y one "
                    "column, and fit each output on its own."
                )
            options = {"covariates": covariates, "error_variances": error_variances}
            return CoField.like(self).prepare(x, y, **options)  # type: ignore[return-value]
        data = observe(self, x, y, covariates, error_variances, gradients=gradients)
        return suited(self, data).anchored(data), data

    @precise
    def simulate(
        self, key: Key, x: Data, draws: int = 1, *, latent: bool = False, method: Method = "auto"
    ) -> Float[Array, "draws rows"]:
        """Simulate the field without any data (unconditional simulation).

        The trend's coefficients are 0, so the realisations vary about the `mean` function, or about
        0. σ is the `scale`, or is drawn for each realisation from a conjugate `scale_prior`, or
        else is 1. This works under `jit`, `vmap` and `grad`.

        Args:
            key: A JAX random key, such as `jax.random.key(0)`.
            x: The points at which to simulate. A row with a missing value gets NaN.
            draws: The number of realisations.
            latent: Whether to simulate the noise-free field, without the nugget.
            method: "exact", "spectral" or "auto", as for a fitted model's `simulate`.

        Returns:
            An array of shape (draws, rows), transformed back if the field has a `transform`.

        Example:
            >>> field = tj.Field(tj.kernels.Matern52(0.3), scale_prior=(5, 2.0))
            >>> field.simulate(jax.random.key(0), x, draws=3).shape
            (3, 30)
        """
        prior = self._without_data(x)
        targets = prior.locator.place(*prior.data.checked(x, None, wary=False, crs=None))
        fields = prior.sampler(key, draws, latent=latent, method=method)(targets)
        return fields if self.transform is None else self.transform.inverse(fields)

    def _without_data(self, x: Data) -> FieldPosterior:
        """The prior as a posterior, given one row in the middle of x that has no weight."""
        prior: Any = self.scale_prior
        if self.scale is not None or isinstance(prior, str):
            prior = _NORMAL_DF, 1.0 if self.scale is None else self.scale
        bare: dict[str, Any] = dict.fromkeys(["transform", "scale", "neighbours", "formula"])
        field = dataclasses.replace(self, trend="zero", scale_prior=prior, **bare)
        given = read_coordinates(self, x)
        if not len(given.x):
            raise InputError("x is empty. Give at least one point to draw at.")
        complete = ~inputs.incomplete_rows(given.x)
        middle = take(given.x, complete.argmax())
        if given.lonlat:  # the centre decides which way is north
            check_lonlat(given.x, given.coordinate_names, further=True)
            middle = Frame.on_globe(xp.nan_to_num(given.x), 1.0 * complete).origin
        with warnings.catch_warnings(action="ignore", category=TFieldWarning):
            one_row = given._replace(x=middle[None], covariates=np.zeros((1, 0)))
            field, data = field.prepare(one_row, np.zeros(1))
        return field.posterior_given(dataclasses.replace(data, mask=np.zeros(1, bool)))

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
        model, compiles = self, not data.solver.runs_on_host(self.kernel_for(data), data.points)
        if compiles and len(data.y) <= _SMALL and not (self.neighbours or under_transform()):
            model = dataclasses.replace(self, kernel=interchangeable(self.kernel))
        return to_host(model.closed_form(data)).with_kernel(self.kernel_for(data))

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
    warn(
        message
        := f"Added a jitter of {jitter:.1e} (a tiny extra nugget), because the kriging matrix was "
        "nearly singular. Points that almost coincide, or a very smooth covariance model, "
        "cause this."
    )
    return (message,)
