"""Which columns of a user's table play which part in a `KnotField`."""

from collections.abc import Collection, Mapping
from typing import Any

from tfield_jax.cli.lazy import io, np
from tfield_jax.core.errors import InputError, note
from tfield_jax.core.schema import Schema


def survey_arguments(
    table: "io.Table",
    schema: Schema,
    words: Collection[str],
    year: float | None = None,
    usual: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """All but the table's coordinates and values, as the library's keywords.

    Args:
        words: The covariates that hold words, though a chunk may hold only digits.
        year: Takes the place of the table's column of times.
        usual: Effort that the table lacks is the median of that column here, or else one unit.
    """

    def effort(role: str, unit: float) -> "np.ndarray":
        name, source = schema.column(role), "one unit of effort"
        if name and table.has(name):
            return table.numbers(name)
        if name and usual and name in usual:
            unit, source = np.nanquantile(usual[name], 0.5, method="lower"), "the data's median"
        if name:
            note(f"The targets have no column {name!r}, so it is taken as {unit:g}, {source}.")
        return np.full(len(table), unit, dtype=float)

    time, exposure = schema.column("time"), effort("exposure", 1.0)
    if (bad := np.flatnonzero(exposure <= 0)).size:
        raise InputError(
            f"{table.where(bad[0], schema.column('exposure') or '')} is {exposure[bad[0]]:g}, but "
            "an exposure must be positive. Leave out the rows with no effort."
        )
    times = np.full(len(table), year) if year is not None else table.times(time) if time else None
    given = {time: times} if time in schema.covariates else {}
    read = table.frame([name for name in schema.covariates if name not in given], words)
    return {
        "time": times,
        "covariates": given | {name: read[name] for name in read} if schema.covariates else None,
        "offset": effort("offset", 0.0) + np.log(exposure),
        "trials": effort("trials", 1.0) if schema.column("trials") else None,
    }
