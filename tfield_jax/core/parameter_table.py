"""The table of a fit's parameters, worded alike for all models."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from tfield_jax.core.description import Description, TextTable, span
from tfield_jax.core.schema import Schema

_ANGLES = "azimuth", "dip", "twist"
_MEANINGS = {
    "length_scale": "range: how far apart values are still correlated",
    "azimuth": "direction of the first range, clockwise from north",
    "dip": "how steeply the layers fall towards the azimuth",
    "twist": "angle of the first range from the dip, within the layers",
    "period": "the length of one cycle",
    "smoothness": "0.5 is rough, and above 2.5 very smooth",
    "nugget": "nugget variance divided by the partial sill",
    "scale": "standard deviation: the square root of the partial sill",
    "df": "degrees of freedom: the fewer, the heavier the tails",
}


def parameter_table(
    told: Description, schema: Schema, parameters: Mapping[str, Any], intervals: Mapping[str, Any]
) -> TextTable:
    header = ["parameter", "estimate", "95% interval", "unit", "meaning"]
    return TextTable(header, list(_rows(told, schema, parameters, intervals)))


def _rows(
    told: Description, schema: Schema, parameters: Mapping[str, Any], intervals: Mapping[str, Any]
) -> Iterator[list[object]]:
    """A row for each number: a length-scale per axis takes several."""
    meanings = {**_MEANINGS, **told.meanings}
    units = {**dict.fromkeys(_ANGLES, "degrees"), **told.units}
    for name, estimate in parameters.items():
        kind, estimates = name.rpartition(".")[2], np.ravel(estimate)
        if kind in told.omitted:
            continue
        axes = list(schema.coordinates)
        if name.replace("length_scale", "dip") in parameters:
            axes[:3] = ["along", "across", "through layers"]
        elif name.replace("length_scale", "azimuth") in parameters:
            axes[:2] = ["along", "across"]
        elif schema.lonlat:
            axes[:2] = ["east", "north"]
        meant = meanings.get(name) or meanings.get(kind, "")
        kind = next(filter(kind.endswith, ["length_scale", *_ANGLES]), kind)  # less any prefix
        entries = told.entries.get(name) or {"length_scale": axes, **told.entries}.get(kind, ())
        ends = np.array(intervals.get(name, ())).reshape(2, -1)
        for index, each in enumerate(estimates):
            entry = entries[index] if len(estimates) <= len(entries) else index + 1
            label = f"{name} ({entry})" if len(estimates) > 1 else name
            interval = span(*ends[:, index]) if ends.size == 2 * len(estimates) else ""
            meaning = "" if index else meant or meanings.get(kind, "")
            axis = 0 if entry == "across" else index  # turned axes share the first one's unit
            unit = schema.length_unit(axis) if kind == "length_scale" else ""
            own = units.get(name, units.get(kind, unit))
            unit = own if isinstance(own, str) else own[index]
            yield [label, float(each), interval, unit, meaning]
