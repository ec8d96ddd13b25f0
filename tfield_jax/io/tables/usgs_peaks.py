"""The annual peak files of the U.S. Geological Survey, and their qualification codes."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tfield_jax.core.errors import InputError, listing, note, warn
from tfield_jax.io.tables.numerals import is_missing
from tfield_jax.io.tables.readings import ABOVE, BELOW, Readings
from tfield_jax.io.tables.table import Table

DATE, FLOW, STAGE = "peak_dt", "peak_va", "gage_ht"
FIRST_MONTH = 10
UNITS = {FLOW: "ft³/s", STAGE: "ft"}

# For each measurement: its column of codes, and those for "less than" and "greater than".
_LIMITS = {FLOW: ("peak_cd", "4", "8"), STAGE: ("gage_ht_cd", "4", "2")}
_CODES = re.compile(r"[0-9A-FMOR,;. ]*", re.IGNORECASE)
_HISTORIC = "7"
_LEFT_OUT = {"3": "come from a dam failure", "O": "were measured by chance, outside the record"}
_DOUBTFUL = {
    "1": "are daily means, which lie below the instant's peak",
    "6": "are affected by regulation or diversion",
    "C": "are affected by urbanisation, mining or changes to the channel",
}


def with_qualifications(readings: Readings, table: Table) -> tuple[Readings, np.ndarray]:
    """The readings as their codes qualify them, and which of them are historic peaks."""
    if not table.has("peak_cd") or len(readings.rows) != len(table):
        return readings, np.zeros(len(readings.rows), bool)
    values, sides = readings.values.copy(), readings.sides.copy()
    for index, name in enumerate(readings.responses):
        column, less, greater = _LIMITS.get(name, _LIMITS[FLOW])
        if table.has(column):
            sides[_marked(table, column, less), index] = BELOW
            sides[_marked(table, column, greater), index] = ABOVE
    present = ~np.isnan(values).all(axis=1)

    def named(chosen: np.ndarray) -> str:
        rows: Sequence = np.flatnonzero(chosen).tolist()
        return listing([*(readings.place(row, table) for row in rows[:3]), *rows[3:]], most=3)

    if not present.all():
        note(f"{table.source} gives no value for the peaks {named(~present)}.")
    for code, reason in _LEFT_OUT.items():
        if (chosen := present & _marked(table, "peak_cd", code)).any():
            warn(
                f"Left out the peaks of {table.source} that {reason} (code {code}): "
                f"{named(chosen)}."
            )
            values[chosen] = np.nan
    for code, reason in _DOUBTFUL.items():
        if (chosen := present & _marked(table, "peak_cd", code)).any():
            warn(
                f"{chosen.sum():,} of the {present.sum():,} peaks in {table.source} {reason} (code "
                f"{code}): {named(chosen)}. They were used as they stand."
            )
    if count := np.sum(present & _marked(table, "peak_cd", "5")):
        note(f"{count:,} peaks in {table.source} are regulated to an unknown degree (code 5).")
    return replace(readings, values=values, sides=sides), _marked(table, "peak_cd", _HISTORIC)


def _marked(table: Table, column: str, code: str) -> np.ndarray:
    """Codes stand with commas between them or, in older files, with nothing."""
    cells = ["" if is_missing(cell) else cell for cell in table.text(column)]
    if odd := [row for row, cell in enumerate(cells) if not _CODES.fullmatch(cell)]:
        raise InputError(
            f"{table.where(odd[0], column)}: {cells[odd[0]][:60]!r} is no list of the USGS's "
            "qualification codes, such as 2,7,Bd. Correct it, or empty the cell."
        )
    return np.array([code in re.sub("B[DM]", "B", cell.upper()) for cell in cells], bool)
