"""Thousands of small, independent fields in one call."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tfield_jax.core import inputs, suspects
from tfield_jax.core.errors import InputError, listing, warn
from tfield_jax.core.geometry import check_lonlat
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.schema import Schema
from tfield_jax.fitting.fit import fit
from tfield_jax.fitting.result import FitResult
from tfield_jax.models.field.batch import FieldBatch, for_each_field, map_fields
from tfield_jax.models.field.model import Field
from tfield_jax.numerics.arrays import Data

Columns = dict[str, Any]


@precise
def fit_many(
    model: Field,
    x: Data,
    y: Data,
    *,
    covariates: Data = None,
    error_variances: Data = None,
    fixed: Sequence[str] | str = (),
    priors: Mapping[str, Any] | None = None,
    starts: int = 4,
    max_steps: int = 200,
    tolerance: float = 1e-4,
) -> FitResult[FieldBatch]:
    """Fit the same kind of `Field` to many data sets at once, each with its own parameters.

    Every array in the result gains a leading axis of fields, and its `posterior` is a `FieldBatch`.

    Args:
        model: The `Field` to fit. Its values are one starting point.
        x: The points that all fields share, (n, d) or (n,), or each field's own, (fields, n, d).
        y: The values, of shape (fields, n). NaN marks a missing value, so fields may differ in
            their number of points.
        covariates: Columns for the trend, of shape (n, c) or (fields, n, c).
        error_variances: Relative error variances, of shape (n,) or (fields, n).
        fixed: The names of parameters to leave as they are.
        priors: A log density for any parameter, by name, as for `fit`.
        starts: How many starting points to compare for each field.
        max_steps: The most evaluations of each field's likelihood.
        tolerance: A fit stops when less log likelihood than this is left to gain.

    Returns:
        A result like that of `fit`, for all the fields together.

    Example:
        >>> fits = tj.fit_many(tj.Field("matern32"), x, np.stack([y, y**2]))
        >>> fits.parameters["length_scale"].shape
        (2,)
    """
    require_host("fit_many", "Inside them, map fit over the fields with jax.lax.map.")
    if not isinstance(model, Field) or model.neighbours is not None:
        raise InputError("fit_many takes a Field with the dense solver. Use fit for other models.")
    if model.formula is not None:
        raise InputError("fit_many takes no formula: give its terms as columns of covariates.")
    x = inputs.longitude_first(x, model.lonlat)
    columns = _columns(x, y, covariates, error_variances)
    names = inputs.column_names(x), inputs.covariate_names(covariates)
    _check(model, columns, names[0])
    fixed = [fixed] if isinstance(fixed, str) else list(fixed)
    options = {
        "fixed": [*fixed, "nugget"] if model.nugget == 0 else fixed,
        "priors": priors,
        "starts": starts,
        "max_steps": max_steps,
        "tolerance": tolerance,
    }
    result = map_fields(_fit_one, columns, (model, options))
    fields = result.posterior
    sound = np.isfinite(result.log_marginal_likelihood) & (fields.df > 0)
    sound &= fields.scale > 1e-12 * np.abs(fields.regression.least_squares).sum(axis=1)
    if not sound.all():
        _explain(model, columns, int(np.argmin(sound)))
    if not result.converged.all():
        warn(f"{result.message} Not converged: {listing(np.flatnonzero(~result.converged))}.")
    data = dataclasses.replace(fields.data, coordinate_names=names[0], covariate_names=names[1])
    if (redundant := np.flatnonzero((data.trend.mixing == 0).all(axis=1).any(axis=1))).size:
        warn(f"Left a constant or repeated term out of the trend of field {listing(redundant)}.")
    schema = Schema.of(
        data.x.shape[-1], names[0], names[1] or fields.schema.covariates, model.lonlat
    )
    batch = FieldBatch(dataclasses.replace(fields, data=data, schema=schema), schema=schema)
    return dataclasses.replace(result, posterior=batch)


def _columns(x: Any, y: Any, covariates: Any, error_variances: Any) -> Columns:
    y = inputs.as_numbers(y, "y")
    if y.ndim != 2 or y.size == 0:
        raise InputError(f"y has shape {y.shape}, but needs a row for each field: (fields, n).")
    none, ones = np.zeros((y.shape[1], 0)), np.ones(y.shape[1])
    tables = {"x": x, "covariates": none if covariates is None else covariates}
    columns = {"y": y}
    for name, values in tables.items():
        table = inputs.as_table(values, name)
        columns[name] = for_each_field(table, name, (*y.shape, table.shape[-1]))
    weights = ones if error_variances is None else error_variances
    return {**columns, "error_variances": for_each_field(weights, "error_variances", y.shape)}


def _check(model: Field, columns: Columns, coordinate_names: inputs.Names) -> None:
    """The checks on values that a compiled fit has to skip."""
    if model.lonlat:
        check_lonlat(columns["x"].reshape(columns["y"].size, -1), coordinate_names, further=True)
    suspects.warn_of_missing_codes(columns["y"], "y")
    suspect = (columns["error_variances"] < 0).any(axis=1)
    if model.transform is not None:
        transformed = model.transform.anchored(columns["y"]).forward(columns["y"])
        suspect |= np.isinf(transformed).any(axis=1)
    if suspect.any():
        _explain(model, columns, int(np.argmax(suspect)))


def _explain(model: Field, columns: Columns, index: int) -> None:
    """Raise the error that this field would meet alone."""
    try:
        with warnings.catch_warnings(action="ignore"):
            model.prepare(**jax.tree.map(lambda column: column[index], columns))
    except InputError as error:
        raise InputError(f"Field {index}: {error}") from None
    raise InputError(
        f"Field {index} has no finite likelihood. Give it to fit alone, which can say why."
    )


def _fit_one(columns: Columns, shared: tuple[Field, dict[str, Any]]) -> FitResult:
    model, options = shared
    return fit(model, **columns, **options, standard_errors=False)
