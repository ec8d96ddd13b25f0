"""The table of a fit's parameters, worded alike for all models."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from tfield_jax.core.description import TextTable, span

_MEANINGS = {
    "length_scale": "how far apart values still resemble each other",
    "azimuth": "the first length-scale's direction, clockwise from north",
    "smoothness": "0.5 is rough, and above 2.5 very smooth",
    "nugget": "the variance of noise, as a share of the field's",
    "scale": "the field's typical distance from its mean",
    "df": "degrees of freedom: the fewer, the heavier the tails",
}


def parameter_table(
    parameters: Mapping[str, Any],
    intervals: Mapping[str, Any],
    coords: Sequence[str],
    lonlat: bool,
    units: Mapping[str, str],
    meanings: Mapping[str, str],
) -> TextTable:
    """`units` and `meanings` add a model's own, by the last part of a parameter's name."""
    rows = parameter_rows(parameters, intervals, coords, lonlat, units, meanings)
    return TextTable(["parameter", "estimate", "95% interval", "unit", "meaning"], list(rows))


def parameter_rows(
    parameters: Mapping[str, Any],
    intervals: Mapping[str, Any],
    coords: Sequence[str],
    lonlat: bool,
    units: Mapping[str, str],
    meanings: Mapping[str, str],
) -> Iterator[list[object]]:
    """A row for each number: a length-scale per axis takes several."""
    units = {"length_scale": "km" if lonlat else "of coordinates", "azimuth": "degrees", **units}
    meanings = {**_MEANINGS, **meanings}
    for name, estimate in parameters.items():
        kind, estimates = name.rpartition(".")[2], np.ravel(estimate)
        axes = ["east", "north"] if lonlat else list(coords)
        if name.replace("length_scale", "azimuth") in parameters:
            axes[:2] = ["along", "across"]
        by_axis = kind == "length_scale" and len(estimates) <= len(axes)
        ends = np.reshape(intervals.get(name, []), (2, -1))
        for index, each in enumerate(estimates):
            part = f" ({axes[index] if by_axis else index + 1})" if len(estimates) > 1 else ""
            interval = span(*ends[:, index]) if ends.size == 2 * len(estimates) else ""
            meaning = meanings.get(kind, "") if index == 0 else ""
            yield [name + part, float(each), interval, units.get(kind, ""), meaning]
