"""Arrays, pandas and Polars in; checked arrays out. No data-frame library is imported."""

import functools
import numbers
import operator
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from tfield_jax.core.errors import InputError, listing, row_name, rows_named, suggest, warn
from tfield_jax.core.names import role
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import is_concrete, unshared, xp

Names = tuple[str, ...] | None


def column_names(table: Any) -> Names:
    """The column names of a data frame or dict, or None for an array."""
    names = table.keys() if isinstance(table, Mapping) else getattr(table, "columns", None)
    if names is None or not all(isinstance(name, str) for name in names):
        return None
    return tuple(names)


def longitude_first(x: Any, lonlat: bool) -> Any:
    """x, with its columns in another order if their names say that latitude comes first."""
    names = column_names(x) or ()
    if not lonlat or [role(name) for name in names[:2]] != ["latitude", "longitude"]:
        return x
    ordered = names[1], names[0], *names[2:]
    warn(
        f"Longitude comes first, so the coordinates are taken as {listing(ordered)}. New points "
        "that have no column names must be in that order."
    )
    return {name: x[name] for name in ordered}


def label(values: Any, default: str) -> str:
    """What a message calls a vector: a named series by its name."""
    return f"Column {name!r}" if (name := series_name(values)) else default


def as_numbers(values: Any, what: str, *, keep_integers: bool = False) -> Array:
    """An array of floats with NaN for what is missing. Text and infinity are refused."""
    if not is_concrete(values):
        array = xp.asarray(values)
        return array if keep_integers else array.astype(float)
    if isinstance(values, np.ma.MaskedArray):
        values = np.ma.filled(values.astype(float), np.nan)
    try:
        array = unshared(np.asarray(values))
    except ValueError:
        raise InputError(f"{what} has rows of different lengths.") from None
    if array.dtype.kind in "iu" and keep_integers:
        return array
    if array.dtype.kind in "cMm":
        raise InputError(f"{what} holds {array.dtype} values: convert them to real numbers.")
    if array.dtype.kind in "OUS":
        cells = [_number(cell, what, place) for place, cell in np.ndenumerate(array)]
        array = np.reshape(cells, array.shape)
    array = array.astype(float, copy=False)
    if np.isinf(array).any():
        row = np.argwhere(np.isinf(np.atleast_1d(array)))[0][0]
        raise InputError(f"{what} is infinite in {row_name(row)}: mend it, or mark it as missing.")
    return array


def _number(cell: Any, what: str, place: tuple[int, ...]) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return np.nan
    try:
        return float(cell)
    except (TypeError, ValueError):
        where = f" in {row_name(place[0])}" if place else ""
        raise InputError(f"{what} holds {str(cell)!r}{where}, where a number is needed.") from None


def as_vector(values: Any, what: str, rows: int) -> Array:
    """One number for each of `rows` rows."""
    what = label(values, what)
    vector = as_numbers(values, what)
    if vector.shape not in ((rows,), (rows, 1)):
        raise InputError(
            f"{what} has shape {vector.shape}, but needs one value for each of {rows} rows."
        )
    return vector.reshape(rows)


def as_table(table: Any, what: str, names: Names = None, *, keep_integers: bool = False) -> Array:
    """An array with a row per point. From a data frame, the columns `names` are taken by name."""
    present = column_names(table)
    if present is None:
        array = as_numbers(table, label(table, what), keep_integers=keep_integers)
        return array.reshape(-1, 1) if array.ndim < 2 else array
    columns = []
    for name in names or present:
        require_column(name, present, what)
        columns.append(as_numbers(table[name], f"Column {name!r}", keep_integers=keep_integers))
    if len({column.shape for column in columns}) != 1:
        raise InputError(f"{what} needs at least one column, and all of one length.")
    return xp.column_stack(columns)


def require_column(name: str, present: Sequence[str], what: str) -> None:
    if present.count(name) != 1:
        remedy = "Rename one of them." if name in present else suggest(name, present)
        raise InputError(f"{what} needs exactly one column {name!r}. {remedy}")


def as_targets(x: Any, like: Array, names: Names) -> Array:
    """New inputs, shaped and typed like the training inputs `like`. One point may come alone."""
    integers = like.dtype.kind in "iu"
    if column_names(x) is None:
        x = as_numbers(x, label(x, "x"), keep_integers=integers)
        if x.shape == like.shape[1:] or x.shape == (0,):
            x = x.reshape(-1, *like.shape[1:])
    targets = as_table(x, "x", names, keep_integers=integers)
    if targets.shape[1:] != like.shape[1:]:
        raise InputError(
            f"x has shape {targets.shape}, but the model was fitted to inputs of shape "
            f"{like.shape}. Give a row per point, with the same columns."
        )
    return targets


def as_covariates(covariates: Any, rows: int, names: Names = None) -> Array:
    """A (rows, covariates) array; with no covariates it has no columns."""
    if covariates is None:
        return xp.zeros((rows, 0))
    table = as_table(covariates, "covariates", names)
    if table.ndim != 2 or table.shape[0] != rows:
        raise InputError(f"covariates has shape {table.shape}, but x has {rows} rows.")
    return table


def covariate_names(covariates: Any) -> Names:
    """The names of a frame's columns, or of a lone series."""
    return column_names(covariates) or ((name,) if (name := series_name(covariates)) else None)


def covariates_at(x: Any, covariates: Any, rows: int, count: int, names: Names) -> Array:
    """The covariates at new points: as given, or else by name from the data frame `x`."""
    if covariates is None and names and column_names(x):
        covariates = x
    table = as_covariates(covariates, rows, names)
    if table.shape[1] != count:
        wanted = f" ({listing(names)})" if names else ""
        raise InputError(
            f"The model was fitted with {count} covariates{wanted}, but the new points have "
            f"{table.shape[1]}. Give the same covariates at every new point."
        )
    return table


def incomplete_rows(*arrays: Array) -> Array:
    """Which rows have a NaN in any of the arrays."""
    if is_concrete(arrays) and not any(np.isnan(array).any() for array in arrays):
        return np.zeros(len(arrays[0]), bool)  # many times sooner than row by row
    flags = [xp.isnan(a).any(axis=tuple(range(1, a.ndim))) for a in arrays]
    return functools.reduce(operator.or_, flags)


def complete_rows(*arrays: Array) -> Array:
    """The positions of rows with no NaN. A warning counts the others."""
    incomplete = incomplete_rows(*arrays)
    if incomplete.any():
        rows = rows_named(np.flatnonzero(incomplete))
        warn(f"Left out {incomplete.sum()} of {len(incomplete)} rows with a missing value: {rows}.")
    return np.flatnonzero(~incomplete)


def default_names(names: Names, prefix: str, count: int) -> Sequence[str]:
    return names or [f"{prefix}{index}" for index in range(count)]


def checked_count(value: Any, name: str, least: int = 1) -> int:
    if not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def series_name(values: Any) -> str | None:
    """The name of a pandas or Polars series."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def as_key(key: Any) -> Key:
    """A JAX random key, of either style."""
    try:
        if jax.random.key_data(key).ndim == 1:
            return key
    except (TypeError, ValueError):
        pass
    raise InputError(f"key must be one JAX random key, such as jax.random.key(0); not {key!r}.")
