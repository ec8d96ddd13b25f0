"""From the user's data to `Observations`: checks, warnings, and the rows that cannot count."""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp
import numpy as np

from tfield_jax.core import formulas, inputs, limits, suspects
from tfield_jax.core.encoding import Inputs
from tfield_jax.core.errors import InputError, row_name, rows_named, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.trends import Trend, term_names
from tfield_jax.kernels.columns import with_columns_found, with_own_lengths
from tfield_jax.models.field.observations import Observations, coordinates_of
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.slopes import Gradients, require_gradient
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete

F = TypeVar("F", bound=FieldPrior)


def observe(
    field: FieldPrior,
    x: Data,
    y: Data,
    covariates: Data,
    error_variances: Data,
    readings: Readings | None = None,
    gradients: Data = None,
) -> Observations:
    """Check the user's data against the model, and drop the rows that cannot count.

    Data that come with `readings` are `krige`'s, for which exact copies of a row count once.
    """
    what = inputs.label(y, "y")
    given = x if isinstance(x, Inputs) else read_coordinates(field, x)
    if given.lonlat and not field.lonlat:
        field = dataclasses.replace(field, lonlat=True)
    count = len(given.x)
    weights = np.ones(count) if error_variances is None else error_variances
    y = inputs.as_vector(y, "y", count)
    weights = inputs.as_vector(weights, "error_variances", count)
    if not isinstance(x, Inputs):
        known = filter(is_concrete, (np.zeros(count), given.x, y, weights))
        source = _with_columns_of(x, covariates, field.formula)
        usable, intercept = ~inputs.incomplete_rows(*known), field.trend != "zero"
        given = given.with_covariates(source, field.formula, usable, intercept=intercept)
    x, names = given.x, (given.coordinate_names, given.covariate_names)
    columns = x, y, given.covariates, weights
    if field.lonlat:
        check_lonlat(x, names[0], further=True)
    if field.kernel.stationary and (x.ndim != 2 or x.shape[1] == 0):
        raise InputError(f"x has shape {x.shape}, but needs a row per point: (n, d) or (n,).")
    field = with_columns_found(field, names[0], field.lonlat)
    field.kernel.check(x.shape[1], lonlat=field.lonlat)
    slopes = None if gradients is None else _read_gradients(field, gradients, given)
    if is_concrete(columns):
        covariate_names = inputs.default_names(names[1], "covariate", columns[2].shape[1])
        suspects.warn_of_coded_columns(columns[2], covariate_names)
        stray = field.kernel.stationary and suspects.warn_of_stray_sites(x, field.lonlat)
        rows = _usable_rows(field, *columns, what=what, slopes=slopes)
        slopes = slopes and slopes.beside(rows, field.transform)
        if readings is not None:
            rows = _distinct_rows(rows, *columns, readings.side, readings.error_sd)
            readings = dataclasses.replace(readings, stray=readings.stray | stray).select(rows)
        columns = (x[rows], columns[1][rows], columns[2][rows], columns[3][rows])
    data = _laid_out(field, *columns, given, slopes.known if slopes else 0)
    data = dataclasses.replace(data, readings=readings)
    if slopes and slopes.known:
        limits.DENSE_ROWS.check(len(data.y) + slopes.values.size, "x, with its gradients,")
        return data.with_gradients(slopes)
    if field.kernel.stationary and is_concrete(data.x):
        _warn_of_constant_axes(data)
    if is_concrete(data.x, data.y, data.basis, field.transform, field.mean):
        require_variation(field, data, what)
    return data


def suited(field: F, data: Observations) -> F:
    """The field on the data's own ground. Coordinates in unlike units get a length-scale each."""
    field = with_columns_found(field, data.coordinate_names, data.lonlat)
    dated = dict(data.encoding.coordinate_times)
    own = [axis in dated or (data.lonlat and axis > 1) for axis in range(data.x.shape[-1])]
    kernel = with_own_lengths(field.kernel, [axis if a else None for axis, a in enumerate(own)])
    same = kernel is field.kernel and data.lonlat == field.lonlat
    return field if same else dataclasses.replace(field, kernel=kernel, lonlat=data.lonlat)


def read_coordinates(field: FieldPrior, x: Data) -> Inputs:
    labels = not (field.kernel.stationary or field.lonlat)
    return Inputs.of_coordinates(x, lonlat=field.lonlat, keep_integers=labels)


def _read_gradients(field: FieldPrior, gradients: Data, given: Inputs) -> Gradients:
    require_gradient(field.kernel, "Conditioning on gradients")
    if field.neighbours is not None:
        raise InputError("Observed gradients need the exact solver. Leave out neighbours.")
    if isinstance(gradients, Gradients):
        return gradients
    return Gradients.read(gradients, given.x, given.coordinate_names)


def _with_columns_of(x: Data, covariates: Data, formula: str | None) -> Data:
    """A formula finds in the data frame `x` the columns that the covariates lack."""
    present, names = inputs.column_names(x) or (), inputs.covariate_names(covariates)
    if formula is None or not present or not (names or covariates is None):
        return covariates
    given = formulas.as_columns(covariates, len(x[present[0]]), None)
    return {name: x[name] for name in present} | given


def _usable_rows(
    field: FieldPrior,
    x: Array,
    y: Array,
    covariates: Array,
    weights: Array,
    what: str,
    slopes: Gradients | None,
) -> Array:
    if (negative := np.flatnonzero(weights < 0)).size:
        raise InputError(
            f"The error variance is {weights[negative[0]]:g} in {row_name(negative[0])}, but "
            "cannot be negative. Give squared standard errors, relative to a new measurement's."
        )
    suspects.warn_of_missing_codes(y, what)
    if field.transform is not None:
        field.transform.check(y, what)
    rows = rows_with_values(x, y, covariates, weights, slopes)
    if not is_concrete(field.nugget):
        return rows
    exact = rows[field.nugget * weights[rows] == 0]
    return np.setdiff1d(rows, repeated_rows(x, y, exact, field.lonlat)) if exact.size else rows


def rows_with_values(
    x: Array, y: Array, covariates: Array, weights: Array, slopes: Gradients | None
) -> Array:
    """The complete rows. A warning counts the others, but for those that hold a gradient alone."""
    alone = np.isnan(y) & np.isin(np.arange(len(y)), slopes.rows if slopes else [])
    rows = inputs.complete_rows(x, np.where(alone, 0, y), covariates, weights)
    return rows[~alone[rows]]


def _distinct_rows(rows: Array, *columns: Array) -> Array:
    """Those of the `rows` that are no exact copy of an earlier one, as a table join can make."""
    table = np.column_stack([column.reshape(len(column), -1) for column in columns])
    earlier = rows[_first_alike(table[rows])]
    if (copies := rows[rows != earlier]).size:
        warn(
            f"Exact copies of a row count once, so {rows_named(copies)} went unused. For example, "
            f"{row_name(copies[0])} repeats {row_name(earlier[rows != earlier][0])}."
        )
    return rows[rows == earlier]


def repeated_rows(x: Array, y: Array, exact: Array, lonlat: bool) -> Array:
    """The error-free rows that repeat an earlier one. Two values at one place are refused."""
    places = x[exact].reshape(len(exact), -1)
    if lonlat:
        places = Frame.around(places, lonlat=True).embed(places).round(8)
    earlier = exact[_first_alike(places)]
    if (clashes := np.flatnonzero(y[exact] != y[earlier])).size:
        a, b = earlier[clashes[0]], exact[clashes[0]]
        raise InputError(
            f"Two values at one place, {y[a]:g} in {row_name(a)} and {y[b]:g} in {row_name(b)}, "
            "cannot both be exact. Fit a nugget in place of fixing it at 0, or average them."
        )
    repeats = exact[exact != earlier]
    if repeats.size:
        warn(
            f"{repeats.size} rows, from {row_name(repeats[0])}, repeat an earlier place and value. "
            "With no nugget they count once."
        )
    return repeats


def _first_alike(table: Array) -> Array:
    """For each row, the position of the first that equals it. Adding 0 makes −0 equal 0."""
    _, first, group = np.unique(table + 0, axis=0, return_index=True, return_inverse=True)
    return first[group.ravel()]


def _laid_out(
    field: FieldPrior,
    x: Array,
    y: Array,
    covariates: Array,
    weights: Array,
    given: Inputs,
    slopes: int,
) -> Observations:
    axes = inputs.default_names(given.coordinate_names, "x", x.shape[1] if x.ndim == 2 else 0)
    kind, design = field.trend, given.encoding.design
    further = inputs.default_names(given.covariate_names, "covariate", covariates.shape[1])
    if design is not None:
        has_intercept = design.terms[:1] == (formulas.INTERCEPT,)
        kind = "zero" if kind == "constant" and not has_intercept else kind
        design = dataclasses.replace(design, terms=design.terms[has_intercept:])
        further = design.terms
    terms = term_names(kind, ("east", "north", *axes[2:]) if field.lonlat else axes, further)
    _require_rows(field, len(y), len(terms), slopes)
    mask = None
    if not is_concrete(x, y, covariates, weights):
        # A missing row takes a real one's values, and the likelihood then gives it no weight.
        mask = ~inputs.incomplete_rows(x, y, covariates, weights)
        x, y, covariates, weights = (_filled(each, mask) for each in (x, y, covariates, weights))
    frame = (
        Frame.around(x, lonlat=field.lonlat) if field.kernel.stationary or field.lonlat else None
    )
    if field.lonlat and mask is not None:  # the centre decides which way is north
        frame = Frame.on_globe(x, 1.0 * mask)
    points = x if frame is None else frame.embed(x)
    coordinates = coordinates_of(frame, points)
    trend = Trend.of(kind, coordinates, covariates, terms, mask if len(terms) > 1 else None, design)
    return Observations(
        x=x,
        y=y,
        covariates=covariates,
        error_variances=weights,
        mask=mask,
        points=points,
        basis=trend.basis(coordinates, covariates),
        frame=frame,
        trend=trend,
        solver=field.solver_for(points, mask),
        coordinate_names=given.coordinate_names,
        covariate_names=given.covariate_names,
        term_names=tuple(terms),
        encoding=given.encoding,
    )


def _filled(column: Array, observed: Array) -> Array:
    if is_concrete(column) and not np.isnan(column).any():
        return column
    column = jnp.asarray(column)
    return jnp.where(jnp.isnan(column), column[jnp.argmax(observed)], column)


def _require_rows(field: FieldPrior, rows: int, terms: int, slopes: int) -> None:
    """Observed `slopes` tell of the scale as rows do."""
    prior_df, _ = field.prior_parameters
    needed = max(terms, 1)
    if is_concrete(prior_df):
        needed = max(needed, int(np.floor(terms - prior_df)) + 1 - slopes)
    if rows < needed:
        raise InputError(
            f"At least {needed} complete rows are needed for {terms} trend terms and this prior on "
            f"the scale, but there are {rows}. Add data, or use a simpler trend."
        )


def _warn_of_constant_axes(data: Observations) -> None:
    names = inputs.default_names(data.coordinate_names, "x", data.x.shape[1])
    constant = np.ptp(data.x, axis=0) == 0
    constant[:2] &= not data.lonlat  # a meridian or a parallel is still a line on the globe
    for axis in np.flatnonzero(constant).tolist():
        warn(
            f"Coordinate {names[axis]} is constant, so it plays no part in the fit. Do not rely on "
            "predictions at other values of it: the data say nothing about the range in that "
            "direction."
        )


def require_variation(field: FieldPrior, data: Observations, what: str) -> None:
    """Without residuals the scale's posterior is improper, unless its prior is conjugate."""
    if not isinstance(field.scale_prior, str) or field.scale is not None:
        return
    values = data.y if field.transform is None else field.transform.forward(data.y)
    values = field.less_mean(values, data)
    residuals = values - data.basis @ (data.basis.T @ values) / len(values)
    if np.abs(residuals).max() <= 1e-13 * np.abs(values).max():
        cause = (
            f"is constant ({data.y[0]:g})" if np.ptp(data.y) == 0 else "lies exactly on the trend"
        )
        raise InputError(
            f"{what} {cause}, so the data say nothing of how the field varies. Check the column, "
            "use a simpler trend, or state the scale with scale_prior=(df, scale)."
        )
