"""Values whose unit stands in a column beside them, and may differ from row to row."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, note
from tfield_jax.core.names import recognise
from tfield_jax.io.tables.table import Table

_UNIT_NAMES = ("units", "unit", "resultunit", "resultunits", "uom", "resultmeasuremeasureunitcode")
_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_CONCENTRATION = re.compile(r"([kmuμnp]?)((?:g|mol|eq|bq)/.+)")
_PARTS = {"ppm": 1e-6, "ppb": 1e-9}


def in_one_unit(
    table: Table, value: str, wanted: str | None = None, alike: Sequence[str] = ()
) -> Table:
    """With the values in the `wanted` unit if they can be, and otherwise in their commonest.

    The columns `alike`, such as that of their errors, are in each row's unit too.
    """
    column = recognise(table.columns, _UNIT_NAMES)
    if column is None or table.kind(column) != "text" or table.unit(value):
        return table
    written = pd.Series(table.text(column))[~table.missing(column) & ~table.missing(value)]
    if written.empty:
        return table
    folded = written.map(_folded)
    usual = written[folded == folded.mode()[0]].mode()[0]
    unit, factors = wanted if wanted and _factor(usual, wanted) else usual, np.ones(len(table))
    for other, rows in written.groupby(written).groups.items():
        if (factor := _factor(str(other), unit)) is None:
            raise InputError(
                f"{table.where(rows[0], column)}: this value is in {other}, but most are in "
                f"{usual}. Choose one kind of row, as with --where {column}={usual}."
            )
        factors[rows] = factor
        if factor != 1:
            note(f"Converted {len(rows):,} values of {value} from {other} to {unit}.")
    if (factors != 1).any():
        names = [table.find(name) for name in (value, *alike)]
        table = table.with_columns({name: table.numbers(name) * factors for name in names})
    return replace(table, units={**table.units, table.find(value): unit})


def _folded(unit: str) -> str:
    return unit.casefold().replace(" ", "")


def _factor(unit: str, target: str) -> float | None:
    (size, kind), (wanted_size, wanted_kind) = _measure(unit), _measure(target)
    return size / wanted_size if kind == wanted_kind else None


def _measure(unit: str) -> tuple[float, str]:
    """A unit as a multiple of the plain one of its kind."""
    if (unit := _folded(unit)) in _PARTS:
        return _PARTS[unit], "parts"
    parts = _CONCENTRATION.fullmatch(unit)
    return (_PREFIXES[parts[1]], parts[2]) if parts else (1.0, unit)
