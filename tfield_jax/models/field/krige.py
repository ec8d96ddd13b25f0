"""One call from measurements to a posterior."""

import dataclasses
from typing import Any

import numpy as np

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, collecting_notes, note, warn
from tfield_jax.core.precision import precise, require_host
from tfield_jax.distributions.transforms import Transform, as_transform
from tfield_jax.kernels import Kernel, Radial, as_kernel
from tfield_jax.kernels.standard import FAMILIES
from tfield_jax.models.field import tuning
from tfield_jax.models.field.adaptation import Choices
from tfield_jax.models.field.adaptive import adaptive_posterior
from tfield_jax.models.field.candidates import Candidates
from tfield_jax.models.field.cokrige import Cokrige
from tfield_jax.models.field.cokriging.samples import has_several_outputs
from tfield_jax.models.field.floors import Floor, Limits, limits_of
from tfield_jax.models.field.layers import with_layers
from tfield_jax.models.field.model import Field
from tfield_jax.models.field.named_columns import taken_from
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.models.field.preparation import observe, suited
from tfield_jax.models.field.readings import Readings, warn_of_absolute_variances
from tfield_jax.models.field.search import FieldSearch
from tfield_jax.models.field.solver_choice import neighbours_for, solver_notes
from tfield_jax.numerics.arrays import Data


@precise
def krige(
    x: Data,
    y: Data,
    *,
    lonlat: bool = False,
    kernel: Kernel | str | None = None,
    nugget: float | None = None,
    trend: str = "constant",
    covariates: Data = None,
    formula: str | None = None,
    error_variances: Data = None,
    error_sd: Data = None,
    censored: Data = None,
    transform: Transform | str | None = "auto",
    floor: Floor = "auto",
    ceiling: float | None = None,
    local_scale: bool = True,
    scale_prior: str | tuple[float, float] = "flat",
    average: bool | None = None,
    neighbours: int | None = None,
    seed: int = 0,
) -> AnyFieldPosterior:
    """Krige a set of measurements, and return a fitted model that predicts with intervals.

    It fits the covariance model, with its range, nugget and anisotropy, so no variogram has to be
    fitted first. It also transforms skewed values, keeps outliers from spoiling the map, and widens
    the intervals where the values are harder to predict. The result's `notes` say what it chose.

    Args:
        x: The coordinates or other inputs, of shape (n, d) or (n,). They may be an array, a pandas
            or Polars frame, or GeoPandas points. Dates and durations count in days.
        y: The measured value in each row, or the name of a column of `x`. Rows with a NaN are left
            out, and exact copies of a row count once. An outlier affects only its immediate
            surroundings, and a warning names it. A table of several variables, with NaN where one
            was not measured, is cokriged. Then `transform`, `floor`, `ceiling`, `error_sd` and
            `censored` may be dicts by variable.
        lonlat: Whether `x` begins with longitude and latitude in degrees. Distances are then in km.
        kernel: The covariance model. None weighs the exponential, Matérn 3/2, Matérn 5/2 and
            Gaussian models by how well they fit, with anisotropy. A name such as "spherical" fixes
            the type. A `Kernel` fixes the form, and its parameters are still fitted.
        nugget: The nugget variance divided by the partial sill. None fits it; a number fixes it.
        trend: The trend in the coordinates: "zero", "constant" (as in ordinary kriging), "linear"
            or "quadratic" (as in universal kriging).
        covariates: Columns for the trend (external drift), or their names in `x`. A column of text
            is taken as categories.
        formula: The covariates as a formula, such as "sqrt(dist) + C(soil)". It is never run as
            code.
        error_variances: Each row's error variance, relative to that of a new measurement. It
            multiplies the nugget.
        error_sd: The known standard deviation of the measurement errors, in the data's units. Give
            one number, or one for each row.
        censored: True for each non-detect, where `y` holds the detection limit.
        transform: "auto" fits a transformation if the values are skewed, and None uses them as they
            are. "log", "boxcox" or a `Transform` chooses one. Results are always back-transformed.
        floor: The lowest possible value. Nothing is predicted below it, and the value itself can
            have a probability, as zero rain does. "auto" takes 0 if no value is negative (or, when
            `transform` is not "auto", only if several values are 0). None sets no limit.
        ceiling: The highest possible value, such as 100 for a percentage.
        local_scale: Whether the variance may vary from place to place, so that intervals follow the
            size and the tails of the errors nearby. It does so only if the data show the need.
        scale_prior: The prior on the field's standard deviation, as for `Field`.
        average: Whether to average over plausible covariance models, so that the intervals include
            their uncertainty. False uses the one that fits best. The default is to average up to
            300 rows.
        neighbours: The number of neighbours in the nearest-neighbour (Vecchia) approximation. By
            default kriging is exact up to 6,000 rows, and uses 30 or 60 neighbours beyond that.
        seed: The random seed. The same seed and data give the same result.

    Returns:
        The fitted model (a posterior), with methods such as `predict`, `simulate` and `plot`. It
        also predicts and simulates inside `jit`, `vmap` and `grad`.

    Example:
        >>> posterior = tj.krige(x, y)
        >>> chance_above_one = posterior.predict([[0.2, 0.7]]).sf(1.0)
    """
    require_host("krige", "Inside them, use fit, or pass in the posterior that krige returned.")
    with collecting_notes() as said:
        x, (y, covariates, error_variances, error_sd, censored) = taken_from(
            x,
            formula,
            y=y,
            covariates=covariates,
            error_variances=error_variances,
            error_sd=error_sd,
            censored=censored,
        )
    if error_sd is not None and error_variances is not None:
        raise InputError(
            "Give error_sd, in the data's units, or relative error_variances: not both."
        )
    if has_several_outputs(y):
        form = lonlat, kernel, nugget, trend, formula, transform, floor, ceiling, local_scale
        cokrige = Cokrige(*form, scale_prior, average, neighbours, seed, _check, _open_field)
        several = cokrige.posterior(x, y, covariates, error_variances, error_sd, censored)
        return several.noting(*said)  # type: ignore[return-value]
    what = inputs.label(y, "y")
    rows = len(np.atleast_1d(inputs.as_numbers(y, what)))
    if average:
        limits.AVERAGED_ROWS.check(rows, "x")
    warp = isinstance(transform, str) and transform.lower() == "auto"
    field = Field(
        FAMILIES[0] if kernel is None else as_kernel(kernel),
        0.01 if nugget is None else nugget,
        trend=trend,
        transform=None if warp else as_transform(transform),
        scale_prior=scale_prior,
        lonlat=lonlat,
        neighbours=neighbours_for(rows) if neighbours is None else neighbours,
        formula=formula,
    )
    values = inputs.as_vector(y, "y", rows)
    bounds = limits_of(values, floor, ceiling, warp, what)
    readings = Readings.of(values, bounds.sides(values), censored, error_sd)
    if bounds.are_firm and set(values[~np.isnan(values)]) == {bounds.floor}:
        posterior = _all_at_the_floor(field, bounds.floor, x, y, covariates)
    else:
        with collecting_notes() as read:
            data = observe(field, x, y, covariates, error_variances, readings)
            _check(field, data, what)
            field, fixed = _open_field(suited(field, data).anchored(data), data, kernel, nugget)
        said += read
        assert data.readings is not None
        average = len(data.y) <= tuning.AVERAGE_UP_TO if average is None else average
        searched_rows = len(data.y) * (warp and kernel is None and nugget is None)
        warp = warp and len(np.unique(data.y[data.measured])) >= tuning.FEWEST_LEVELS
        search = FieldSearch(field, fixed, average, warp, bounds.floor, neighbours is None, seed)
        posterior = adaptive_posterior(search, data, bounds, local_scale, what)
        best = float(posterior.mixture[1].regression.log_evidence.max())
        notes = (
            *solver_notes(posterior.model, data),
            *posterior.notes,
            *bounds.notes(data.y),
            *data.readings.notes(data.y > bounds.floor),
            *posterior.model.remarks(posterior.data, best),
        )
        adaptation = dataclasses.replace(posterior.adaptation, searched_rows=searched_rows)
        posterior = dataclasses.replace(posterior, notes=notes, adaptation=adaptation)
    for sentence in posterior.notes:
        note(sentence)
    return posterior.noting(*said).labelled(value=inputs.series_name(y))


def _check(field: Field, data: Observations, what: str) -> None:
    if field.kernel.stationary and np.ptp(data.points, axis=0).max() == 0:
        raise InputError(
            f"All {len(data.y)} rows lie at one place, so they say nothing of any other. "
            "Check the coordinates."
        )
    if not data.measured.any():
        raise InputError(
            f"{what} holds only limits, and no measured value, so it says nothing of how the field "
            "varies. Report that every sample lies beyond its limit."
        )
    warn_of_absolute_variances(data.error_variances)


def _open_field(
    field: Field, data: Observations, kernel: Kernel | str | None, nugget: float | None
) -> tuple[Field, tuple[str, ...]]:
    """The field with every kernel that the user leaves open, and the parameters to hold."""
    fixed = () if nugget is None else ("nugget",)
    if isinstance(kernel, Kernel) or not isinstance(field.kernel, Radial):
        return field, fixed
    families: Any = FAMILIES if kernel is None else [as_kernel(kernel)]
    places = min((axis for axis, _ in data.encoding.coordinate_times), default=None)
    candidates = Candidates.for_extent(families, data.extent, lonlat=field.lonlat, places=places)
    candidates = with_layers(candidates, data)
    return dataclasses.replace(field, kernel=candidates), (*fixed, "length_scale")


def _all_at_the_floor(
    field: Field, floor: float, x: Data, y: Data, covariates: Data
) -> AnyFieldPosterior:
    """A dry day. The field is a mere frame here, since the limits leave only one answer."""
    frame = dataclasses.replace(field, scale_prior=(4.0, 1.0), nugget=1.0)
    posterior = frame.condition(x, y, covariates=covariates)
    warn(
        message := f"{inputs.label(y, 'y')} is {floor:g} in every row, so that is the prediction "
        "everywhere. The data cannot say how likely anything more is between the sites."
    )
    return posterior.adapted(Choices(Limits(floor, floor))).noting(message)
