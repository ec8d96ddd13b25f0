"""A table's columns as a field takes them: numbers, dates or words."""

from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.schema import CATEGORY, Schema
from tfield_jax.io.tables.column_times import series_of_days
from tfield_jax.io.tables.table import Table


def fitted_column(table: Table, name: str, categories: Collection[str] | None = None) -> Any:
    """A column for a fit, of the kind that it holds. Words need `categories` to be given.

    A column that they name is words as soon as one of its cells is no number.
    """
    if table.holds_times(name):
        return table.instants(name)
    if categories is None or (name not in categories and table.kind(name) != "text"):
        return table.numbers(name)
    with suppress(InputError):
        if table.kind(name) != "text":
            return table.numbers(name)
    return _words(table, name)


def model_column(table: Table, name: str, schema: Schema) -> Any:
    """A column of new rows, of the kind that the model was fitted to."""
    kind = dict(schema.kinds).get(name)
    if kind is None:
        return table.matrix([name])[:, 0]
    return _words(table, name) if kind == CATEGORY else table.instants(name, like=kind)


def model_arguments(table: Table, schema: Schema) -> dict[str, Any]:
    """New rows as the `x` and `covariates` of a prediction."""
    x = replace(table, in_days=schema.times).matrix(schema.coordinates)
    covariates = {name: model_column(table, name, schema) for name in schema.covariates}
    return {"x": x, "covariates": covariates or None}


def with_dates(table: Table, kinds: Mapping[str, str]) -> Table:
    """A table of our own making, with times in place of the days in these columns."""
    dated = kinds.keys() & table.columns
    columns = {name: series_of_days(table.cells[name], kinds[name]) for name in dated}
    return replace(table.with_columns(columns), in_days=kinds) if columns else table


def _words(table: Table, name: str) -> np.ndarray:
    return np.where(table.missing(name), np.array(None), table.text(name))
