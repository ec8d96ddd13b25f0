"""Long tables, as a laboratory exports them: a row for each site, date and constituent."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.core.names import SITE_NAMES, key, matches, recognise
from tfield_jax.io.tables import numerals
from tfield_jax.io.tables.selection import days_of, matching_rows
from tfield_jax.io.tables.sites import site_positions
from tfield_jax.io.tables.table import Table

_CONSTITUENT_NAMES = (
    *("constituent", "analyte", "analytename", "parameter", "parametername", "determinand"),
    *("characteristicname", "chemicalname", "chemname", "compound", "substance", "pollutant"),
)
_RESULT_NAMES = ("result", "resultvalue", "resultmeasurevalue", "concentration", "value")
_WELL_NAMES = ("well", "wellname", "wellid", "borehole", "locationid", "locationcode")
_QUALIFIER_NAMES = (
    *("qualifier", "qualifiers", "labqualifier", "labqualifiers", "resultqualifier", "prefix"),
    *("flag", "flags", "remark", "remarkcode"),
)
_DETECTED_NAMES = ("detected", "detect", "detectflag")
_LIMIT_NAMES = ("reportinglimit", "rl", "loq", "detectionlimit", "mdl", "dl", "lod")
_BELOW = ("<", "<=", "u", "uj", "nd", "n.d.", "bdl", "<dl", "<lod", "<loq")
_YES, _NO = ("y", "yes", "true", "1"), ("n", "no", "false", "0")


def chosen_results(
    table: Table, value: str | None, where: Mapping[str, str], inputs: Collection[str] = ()
) -> tuple[Table, str | None]:
    """The rows that are asked for, and their column of values.

    A laboratory's rows must be of one constituent, unless that is among the model's `inputs`.
    `value` or `where` names it, and the results take its name.
    """
    column, result = (recognise(table.columns, n) for n in (_CONSTITUENT_NAMES, _RESULT_NAMES))
    columns = [
        table.find(name) for name in {value, *(value or "").split(",")} if name and table.has(name)
    ]
    if (
        not (column and result and table.kind(column) == "text")
        or set(columns) - {result}
        or any(matches(name, [column]) for name in inputs)
    ):
        return matching_rows(table, where), value
    named = {column: value} if value and not columns else {}
    table = matching_rows(table, named, where)
    chosen = named or any(matches(name, [column]) for name in where)
    written = pd.Series(table.text(column)[~table.missing(column)]).str.strip()
    names = written[~written.str.casefold().duplicated()].tolist()
    if len(names) > 1:
        raise InputError(
            f"{table.source} has the results of {len(names)} constituents in one column: "
            f"{listing(sorted(names), 20)}. Choose one, as with --value {written.mode()[0]!r}."
        )
    table = _with_limits_written_in(table, result)
    if not (chosen and names) or table.has(names[0]):
        return table, result
    units = {names[0]: unit} if (unit := table.unit(result)) else {}
    cells = table.cells.rename(columns={result: names[0]})
    return replace(table, cells=cells, units={**table.units, **units}), names[0]


def marked_below_limit(table: Table, name: str) -> np.ndarray:
    """Where a column of words says that the value is a detection limit: "<", "U", "ND" or "yes"."""
    return _among(table, name, (*_BELOW, *_YES))


def _among(table: Table, name: str | None, words: Collection[str]) -> np.ndarray:
    if name is None:
        return np.zeros(len(table), bool)
    return table.column(name).each(lambda cell: cell.strip().casefold() in words, bool)


def _with_limits_written_in(table: Table, result: str) -> Table:
    """With "<0.5" as each result that other columns mark as not detected."""
    qualifier, detected, limit = (
        recognise(table.columns, names)
        for names in (_QUALIFIER_NAMES, _DETECTED_NAMES, _LIMIT_NAMES)
    )
    signs = {qualifier: _among(table, qualifier, _BELOW), detected: _among(table, detected, _NO)}
    unstated = _among(table, result, _BELOW)
    if not (below := np.any([*signs.values(), unstated], axis=0)).any():
        return table
    cells, used = table.text(result).copy(), [name for name, rows in signs.items() if rows.any()]
    if limit and (lacking := below & (unstated | table.missing(result))).any():
        cells[lacking] = table.text(limit)[lacking]
        used.append(limit)
    below[below] = [numerals.is_number(cell) for cell in cells[below]]
    if below.any():
        cells[below] = "<" + cells[below]
        note(f"Going by {listing(map(repr, used))}, {below.sum():,} results are detection limits.")
    return table.with_columns({result: cells})


def with_positions(table: Table, sites: Table, site: str | None) -> Table:
    """The table with the other columns of its rows' `sites`. `site` names the column of ids."""
    site = table.find(site or _linking_column(table, sites))
    further = [name for name in sites.columns if name in sites.geometry or not table.has(name)]
    subject = f"{table.source}, joined to {sites.source},"
    limits.TABLE_CELLS.check(len(table) * (len(table.columns) + len(further)), subject)
    codes, ids = pd.factorize(table.text(site))
    positions = site_positions(list(ids), sites, site, aliases=True)
    unknown, listed = listing(map(repr, ids[positions < 0])), positions[codes] >= 0
    if not listed.any():
        raise InputError(
            f"{sites.source} lists none of the sites of {table.source}, such as {unknown}. Name "
            "the column of their ids with --site."
        )
    if unknown:
        warn(
            f"Left out {(~listed).sum():,} of the {len(table):,} rows of {table.source}, whose "
            f"sites are not in {sites.source}: {unknown}."
        )
    note(f"Took {listing(further, 8)} from {sites.source}, by {site!r}.")
    rows = positions[codes[listed]]
    found = {name: sites.typed(name).to_numpy()[rows] for name in further}
    joined, units = table.select(listed).with_columns(found), {**sites.units, **table.units}
    place = sites if sites.geometry else table
    return replace(joined, geometry=place.geometry, crs=place.crs, units=units)


def _linking_column(table: Table, sites: Table) -> str:
    """A column of words that both have, and that tells the sites apart; or a usual name."""
    shared = [name for name in table.columns if sites.has(name)]
    distinct = {n: len(set(sites.text(n))) for n in shared if sites.kind(n) == "text"}
    if 2 * max(distinct.values(), default=0) > len(sites):
        return max(distinct, key=distinct.__getitem__)
    usual = (*_WELL_NAMES, *SITE_NAMES)
    if found := recognise(shared, usual) or recognise(table.columns, usual):
        return found
    raise InputError(
        f"Name the column that links {table.source} to {sites.source}, with --site. It has: "
        f"{listing(table.columns, most=20)}."
    )


def warn_of_pooled_dates(table: Table, coordinates: Collection[str], used: Collection[str]) -> None:
    """Say so if places were sampled on several dates, of which the model knows nothing."""
    inputs = [table.find(name) for name in (*coordinates, *used) if table.has(name)]
    named = [name for name in table.columns if "date" in key(name) and name not in table.repeated]
    repeats = table.cells.duplicated([table.find(name) for name in coordinates]).mean()
    if repeats < 0.2 or any(map(table.holds_times, inputs)):
        return
    for name in [*filter(table.holds_times, named)][:1]:
        try:
            days = days_of(table, name)
        except InputError:  # the dates of a column that nobody asked for need not be readable
            return
        if table.cells.duplicated([*inputs, name]).mean() < repeats / 2 and len(days) > 1:
            warn(
                f"The values of {len(days)} dates, from {days.index.min()} to {days.index.max()}, "
                "are pooled as if they were repeats. To map one date, choose it, as with --where "
                f"{name}={days.index[0]}; to model time too, add {name} to --coords."
            )
