"""Joining a table of sites to the ids in a table of maxima."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.names import SITE_NAMES, recognise, role, split_unit
from tfield_jax.io.tables.table import Table


def site_positions(
    ids: Sequence[str], table: Table, site: str | None, aliases: bool = False
) -> np.ndarray:
    """The row of `table` that describes each id, or -1. Ids are text, and so 007 is not 7.

    With `aliases`, several spellings among the ids may mean one site.
    """
    column = _id_column(ids, table, site)
    codes, known = pd.factorize(table.text(column))
    firsts = np.unique(codes, return_index=True)[1]
    found = pd.Index(known).get_indexer(pd.Index(ids))
    _match_loosely(ids, known, found, table.source, aliases)
    for name in filter(role, table.columns):
        place = pd.factorize(table.text(name))[0]
        moved = (place != place[firsts[codes]]) & np.isin(codes, found) & ~table.missing(name)
        if moved.any():
            row = int(moved.argmax())
            raise InputError(
                f"{table.where(row, name)}: site {known[codes[row]]!r} has another position in "
                f"row {table.rows[firsts[codes[row]]]}. Give each site one position."
            )
    return np.where(found < 0, -1, firsts[found])


def _id_column(ids: Sequence[str], table: Table, site: str | None) -> str:
    if site is not None and table.has(site):
        return table.find(site)
    wanted = set(map(_loose, ids))
    usual = recognise(table.columns, SITE_NAMES)
    columns = sorted(table.columns, key=lambda name: name != usual)
    shared = {name: len(wanted & set(map(_loose, set(table.text(name))))) for name in columns}
    best = max(shared, key=shared.__getitem__)
    if not shared[best]:
        raise InputError(f"No column of {table.source} holds the site ids {listing(ids)}.")
    note(f"Using {best!r} of {table.source} as the site id.")
    return best


def _match_loosely(
    ids: Sequence[str], known: np.ndarray, found: np.ndarray, source: str, aliases: bool
) -> None:
    """Fill in ids whose case or leading zeros a spreadsheet has changed, where only one fits."""
    free = np.setdiff1d(np.arange(len(known)), [] if aliases else found)
    lost = np.flatnonzero(found < 0).tolist()
    offers = Counter(_loose(known[index]) for index in free)
    claims = Counter(_loose(ids[index]) for index in lost)
    rows = {_loose(known[index]): index for index in free}
    offered = [i for i in lost if offers[_loose(ids[i])] == 1]
    matched = [i for i in offered if aliases or claims[_loose(ids[i])] == 1]
    for index in matched:
        found[index] = rows[_loose(ids[index])]
    if matched:
        pairs = listing((f"{ids[i]!r} to {known[found[i]]!r}" for i in matched), most=3)
        note(f"Matched site ids that are spelt differently in {source}: {pairs}.")


def _loose(site: str) -> str:
    return re.sub(r"^0+(?=\d)|\.0$|[\s_]", "", split_unit(site)[0].casefold())
