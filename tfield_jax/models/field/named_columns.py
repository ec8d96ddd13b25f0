"""`krige(frame, "zinc")`: arguments that name columns of the frame."""

from typing import Any

from tfield_jax.core import formulas, geodata, inputs
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.numerics.arrays import Data


def taken_from(frame: Data, formula: str | None, **arguments: Data) -> tuple[Data, list[Data]]:
    """The coordinates, and the arguments with columns in place of their names.

    The coordinates are a GeoDataFrame's points, or else the columns that nothing names. A formula's
    columns count as named only if `y` is, and they then join the covariates.
    """
    named = {role: names for role, value in arguments.items() if (names := _names_in(value))}
    if not named:
        return frame, list(arguments.values())
    if (present := inputs.column_names(frame)) is None:
        role, (name, *_) = next(iter(named.items()))
        raise InputError(f"{role} names the column {name!r}, so x must be a data frame or a dict.")
    if formula and "y" in named and arguments["covariates"] is None:
        named["covariates"] = list(formulas.columns_of(formula))
    for name in set(named.get("y", ())) & set(named.get("covariates", ())):
        raise InputError(f"{name!r} cannot explain itself. Leave it out of the covariates.")
    for role, names in named.items():
        for name in names:
            inputs.require_column(name, present, "x")
        columns = {name: frame[name] for name in names}
        several = role == "covariates" or len(names) > 1
        arguments[role] = columns if several else columns[names[0]]
    if geodata.geometry_of(frame) is None:
        taken = {name for names in named.values() for name in names}
        frame = {name: frame[name] for name in present if name not in taken}
        note(f"The coordinates are the other columns: {listing(frame, 20)}.")
    return frame, list(arguments.values())


def _names_in(value: Any) -> list[str]:
    """One name, or a list of distinct ones. A list of words with repeats is a column itself."""
    names = [value] if isinstance(value, str) else value if isinstance(value, list | tuple) else []
    are_names = all(isinstance(name, str) for name in names) and len(set(names)) == len(names)
    return list(names) if are_names else []
