"""Long tables, as a laboratory exports them: a row for each site, date and constituent."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, listing, note, suggest
from tfield_jax.core.names import SITE_NAMES, recognise
from tfield_jax.io.tables.sites import site_positions
from tfield_jax.io.tables.table import Table

_PREFIXES = {"k": 1e3, "": 1.0, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "n": 1e-9, "p": 1e-12}
_CONCENTRATION = re.compile(r"([kmuµμnp]?)(g|mol|eq|bq)/(\w+)")
_SPAN = re.compile(r"(.*?)\.\.(.*)")


def matching_rows(table: Table, wanted: Mapping[str, str]) -> Table:
    """The rows whose cell in each column is the wanted one, or lies in a range such as 1..5."""
    for name, value in wanted.items():
        chosen = _matches(table, name, value)
        if not chosen.any():
            cells = pd.unique(_shown(table, name)[~table.missing(name)])
            raise InputError(
                f"No row of {table.source} has {name}={value}"
                f"{' among those chosen so far' * (name != next(iter(wanted)))}. "
                f"{suggest(value, sorted(cells))}"
            )
        note(f"Kept the {chosen.sum():,} of {len(table):,} rows in which {name} is {value}.")
        table = table.select(chosen)
    return table


def _matches(table: Table, name: str, value: str) -> np.ndarray:
    if (kind := table.kind(name)) == "text":
        return np.array([cell.strip().casefold() for cell in table.text(name)]) == value.casefold()
    span = _SPAN.fullmatch(value)
    typed = pd.DataFrame({"value": list(span.groups()) if span else [value] * 2}, index=[1, 1])
    ends = Table(f"--where {name}={value}", typed, table.options)
    if kind == "date":  # a day stands for all of its hours
        cells, (low, high) = (
            each.astype("M8[D]") for each in (table.dates(name), ends.dates("value"))
        )
    else:
        cells, (low, high) = table.numbers(name), ends.numbers("value")
    return ~table.missing(name) & ~(cells < low) & ~(cells > high)


def _shown(table: Table, name: str) -> np.ndarray:
    dated = table.kind(name) == "date"
    return table.dates(name).astype("M8[D]").astype(str) if dated else table.text(name)


def with_positions(table: Table, sites: Table, site: str | None) -> Table:
    """The table with the other columns of its rows' `sites`. `site` names the column of ids."""
    shared = [name for name in table.columns if sites.has(name) and table.kind(name) == "text"]
    site = site or recognise(table.columns, SITE_NAMES) or (shared[0] if len(shared) == 1 else None)
    if site is None:
        raise InputError(
            f"Name the column that links {table.source} to {sites.source}, with --site. It has: "
            f"{listing(table.columns, most=20)}."
        )
    codes, ids = pd.factorize(table.text(site))
    positions = site_positions(list(ids), sites, site, aliases=True)
    if unknown := [repr(name) for name in ids[positions < 0]]:
        raise InputError(
            f"{sites.source} does not list these sites of {table.source}: {listing(unknown)}. Add "
            "them, or remove their rows."
        )
    found = sites.select(positions[codes])
    further = [name for name in sites.columns if not table.has(name)]
    note(f"Took {listing(further, 8)} from {sites.source}, by {table.find(site)!r}.")
    joined = table.with_columns({name: found.typed(name).to_numpy() for name in further})
    return replace(
        joined, geometry=sites.geometry, crs=sites.crs, units={**sites.units, **table.units}
    )


def in_one_unit(table: Table, value: str) -> Table:
    """With the values in the commonest of the units that a column of units gives for them."""
    column = recognise(table.columns, ("units", "unit", "resultunit", "resultunits", "uom"))
    if column is None or table.kind(column) != "text" or table.unit(value):
        return table
    written = pd.Series(table.text(column))[~table.missing(column) & ~table.missing(value)]
    folded = written.str.casefold().str.replace(" ", "")
    if written.empty:
        return table
    unit = written[folded == folded.mode()[0]].mode()[0]
    factors = np.ones(len(table))
    for other, rows in written[folded != folded.mode()[0]].groupby(written).groups.items():
        if (factor := _factor(str(other), unit)) is None:
            raise InputError(
                f"{table.where(rows[0], column)}: this value is in {other}, but most are in "
                f"{unit}. Choose one kind of row, as with --where {column}={unit}."
            )
        factors[rows] = factor
        note(f"Converted {len(rows):,} values of {table.source} from {other} to {unit}.")
    converted = (
        table.with_columns({value: table.numbers(value) * factors}) if np.ptp(factors) else table
    )
    return replace(converted, units={**table.units, value: unit})


def _factor(unit: str, target: str) -> float | None:
    given, wanted = (
        _CONCENTRATION.fullmatch(u.casefold().replace(" ", "")) for u in (unit, target)
    )
    if not (given and wanted) or given.groups()[1:] != wanted.groups()[1:]:
        return None
    return _PREFIXES[given[1]] / _PREFIXES[wanted[1]]
