"""More rows for a field's posterior, with its kernels and all of `krige`'s choices held."""

import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from tfield_jax.core import inputs, suspects
from tfield_jax.core.errors import InputError, TFieldWarning, note, row_name, rows_labelled
from tfield_jax.core.guards import refuse_if
from tfield_jax.core.precision import require_host
from tfield_jax.models.field import censoring
from tfield_jax.models.field.adaptation import Adaptation, Choices
from tfield_jax.models.field.floors import Limits, limits_of
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.preparation import repeated_rows, rows_with_values
from tfield_jax.models.field.prior import FieldPrior
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.slopes import Gradients
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.solvers.dense import DenseFactor
from tfield_jax.solvers.extension import Extension

_COLUMNS = ("x", "y", "covariates", "error_variances")


def with_rows(
    model: FieldPrior,
    data: Observations,
    limits: Limits,
    crs: str | None,
    x: Data,
    y: Data,
    covariates: Data,
    error_variances: Data,
    error_sd: Data,
    censored: Data,
    gradients: Data,
) -> tuple[Observations, Limits]:
    """The data with these rows after their own, and the limits that all of them allow."""
    what = inputs.label(y, "y")
    x, covariates = data.read(x, covariates, crs)
    y = _column(y, "y", len(x))
    weights = _column(
        1.0 if error_variances is None else error_variances, "error_variances", len(x)
    )
    new = dict(zip(_COLUMNS, (x, y, covariates, weights), strict=True))
    new["y"], limits = within_limits(limits, y, what)
    readings = _readings(model, data, limits, new["y"], error_sd, censored)
    rows: Array = np.arange(len(x))
    slopes = None if gradients is None else Gradients.read(gradients, x, data.coordinate_names)
    if is_concrete(new):
        _check(model, y, weights, what)
        rows = rows_with_values(x, y, covariates, weights, slopes)
    if is_concrete(new, data, model.nugget):
        rows = _without_repeats(model, data, new, rows)
    if not len(rows) and slopes is None:
        return data, limits
    old = dict(zip(_COLUMNS, _own_columns(data), strict=True))
    columns = {name: xp.concatenate([old[name], new[name][rows]]) for name in _COLUMNS}
    layout = dataclasses.replace(
        data, y=np.zeros(0), mask=None, readings=None, slopes=None
    ).record()
    parts = [data.slopes.observed] if data.slopes else []
    parts += [slopes.beside(rows, model.transform).after(len(data.y))] if slopes else []
    if parts:
        layout["gradients"] = jax.tree.map(lambda *each: xp.concatenate(each), *parts)._asdict()
    grown = model.prepare_record(layout | columns)[1]
    if readings is None:
        return grown, limits
    earlier = data.readings or Readings.plain(len(data.y))
    return dataclasses.replace(grown, readings=earlier.followed_by(readings.select(rows))), limits


def extending(data: Observations, earlier: Kriging, *, whole: bool = False) -> Observations:
    """The same data, with a solver that goes on from the `earlier` factor of their first rows.

    On the globe, north is taken at the data's centre. New rows move that, and with it every
    correlation of a kernel that has a direction. Slopes follow all the values, so they need a new
    factor too.
    """
    factor = earlier.factor
    turns = data.lonlat and not getattr(factor.kernel, "is_isotropic", False)
    if not isinstance(factor, DenseFactor) or turns or data.slopes or factor.size >= len(data.y):
        return data
    return dataclasses.replace(data, solver=Extension(factor, whole))


def extended(
    model: FieldPrior, data: Observations, earlier: Kriging
) -> tuple[Observations, Kriging]:
    """The data as their solver lays them out, and their closed form. Jitter is announced once."""
    with warnings.catch_warnings():
        if is_concrete(earlier.factor.jitter) and earlier.factor.jitter > 0:
            warnings.filterwarnings("ignore", "Added a jitter", TFieldWarning)
        posterior = model.posterior_given(extending(data, earlier))
    kept = data if isinstance(posterior.data.solver, Extension) else posterior.data
    return kept, posterior.kriging


def with_new_stand_ins(model: FieldPrior, data: Observations, earlier: Kriging) -> Observations:
    """Stand-ins for the censored rows that `earlier` has not seen. The others keep theirs."""
    first = len(earlier.factor.points)
    if data.readings is None or not is_concrete(data.readings):
        return data
    if not data.readings.censored[first:].any():
        return data
    require_host("Adding a censored value", "Call update before them.")
    begun = censoring.first_stand_ins(model, extending(data, earlier), first)
    return dataclasses.replace(
        censoring.with_stand_ins(model, begun, first=first), solver=data.solver
    )


def require_plain(adaptation: Adaptation) -> None:
    """Under a transform, refuse what only the host can lay out again."""
    if adaptation.varies:
        require_host(
            "Updating a locally varying variance",
            "To update inside them, call krige with local_scale=False.",
        )
    if adaptation.bumps is not None:
        require_host(
            "Updating a fit that has outliers", "To update inside them, leave those rows out."
        )


def require_own_field(adaptation: Adaptation, members: int) -> None:
    if members > 1 or adaptation.choices != Choices():
        raise InputError(
            "A posterior from krige takes no gradients. Give them to a Field, as in "
            "fit(Field('matern52'), x, y, gradients=slopes)."
        )


def _own_columns(data: Observations) -> tuple[Array, ...]:
    return data.x, xp.where(data.observed, data.y, np.nan), data.covariates, data.error_variances


def _column(values: Data, name: str, rows: int) -> Array:
    """A number for each row. One number serves one row, or as an error all of them."""
    if np.ndim(values) == 0 and (rows == 1 or name != "y"):
        values = inputs.as_numbers(values, name) + np.zeros(rows)
    return inputs.as_vector(values, name, rows)


def _check(model: FieldPrior, y: Array, weights: Array, what: str) -> None:
    """Before the rows join the others, so that messages count them from their own start."""
    if (weights < 0).any():
        row = (weights < 0).argmax()
        raise InputError(
            f"The error variance is {weights[row]:g} in {row_name(row)}, but cannot be negative."
        )
    suspects.warn_of_missing_codes(y, what)
    if model.transform is not None:
        model.transform.check(y, what)


def within_limits(limits: Limits, y: Array, what: str) -> tuple[Array, Limits]:
    """A value beyond a limit is refused, unless that was a guess, which it then disproves."""
    if not is_concrete(y):
        if limits == Limits():
            return y, limits
        message = (
            "A traced value lies at or beyond the floor or the ceiling. Update outside jit, vmap "
            "and grad, or call krige with floor=None."
        )
        beyond = (y < limits.floor) | (_sides(limits, y) != 0) | (y > limits.ceiling)
        return refuse_if(beyond, message, y), limits
    if limits.guessed and (y < limits.floor).any():
        note("A new value is negative, so predictions may now fall below 0.")
        limits = Limits(ceiling=limits.ceiling)
    if limits.floor == limits.ceiling and (y[~np.isnan(y)] != limits.floor).any():
        raise InputError(
            f"Every value so far was {limits.floor:g}, so there is no field to update. Call krige "
            "on all the rows."
        )
    if limits.floor < limits.ceiling:
        limits_of(y, limits.floor, limits.ceiling, False, what)
    return y, limits


def _sides(limits: Limits, y: Array) -> Array:
    return (y == limits.ceiling) * 1 - (y == limits.floor) * (not limits.guessed)


def _readings(
    model: FieldPrior, data: Observations, limits: Limits, y: Array, error_sd: Data, censored: Data
) -> Readings | None:
    """What else is known of the new rows; None if nothing is, of them or of the others."""
    if model.scale is None and all(each is None for each in (data.readings, error_sd, censored)):
        return None
    if not is_concrete(error_sd, censored):
        require_host("Reading error_sd and censored", "Give them as NumPy arrays.")
    known = y if is_concrete(y) else np.zeros(len(y))
    has_scale = model.scale is not None
    # With σ integrated out nothing can be censored, and a value at a limit counts as measured.
    sides = _sides(limits, y) if has_scale and is_concrete(y) else np.zeros(len(y), int)
    flags = None if censored is None else _column(censored, "censored", len(y))
    readings = Readings.of(known, sides, flags, error_sd)
    if readings.need_scale and not has_scale:
        raise InputError(
            "This posterior was fitted with no censored values and no error_sd, so it cannot take "
            "any. Call krige on all the rows."
        )
    if data.readings is None:
        return readings if readings.need_scale else None
    if error_sd is not None:
        return readings
    errors = xp.where(data.measured, data.readings.error_sd, np.nan)
    return dataclasses.replace(readings, error_sd=readings.error_sd + xp.nanmedian(errors))


def _without_repeats(
    model: FieldPrior, data: Observations, new: dict[str, Any], rows: Array
) -> Array:
    """Those of the `rows` that add something: with no nugget, a repeated run does not."""
    if np.all(model.nugget * new["error_variances"][rows] > 0):
        return rows
    count = len(data.y)
    x, y, _, weights = map(np.concatenate, zip(_own_columns(data), new.values(), strict=True))
    used = np.concatenate([np.flatnonzero(data.observed), count + rows])
    exact = used[model.nugget * weights[used] == 0]
    labels = [*(f"{row} of the earlier data" for row in range(count)), *range(len(new["y"]))]
    with rows_labelled(labels):
        return np.setdiff1d(rows, repeated_rows(x, y, exact, model.lonlat) - count)
