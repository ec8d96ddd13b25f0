"""Which time or depth of a dataset `--layer` picks."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from tfield_jax.core.errors import InputError, check_choice, note

if TYPE_CHECKING:
    from xarray import Dataset


def other_dimensions(dataset: Dataset, names: tuple[str, ...]) -> list[str]:
    """The dimensions, such as time, along which the places `names` repeat."""
    spatial = {dimension for name in names if name in dataset for dimension in dataset[name].dims}
    return [
        str(d) for d, size in dataset.sizes.items() if spatial and d not in spatial and size > 1
    ]


def chosen_layer(
    dataset: Dataset, names: tuple[str, ...], layer: str | None, source: str
) -> Dataset:
    """`layer` is a step of the first other dimension, or a list such as time=2020-06,depth=10."""
    for wish in (layer or "").split(",") if layer and other_dimensions(dataset, names) else ():
        others, (named, _, wanted) = other_dimensions(dataset, names), wish.strip().rpartition("=")
        if named or not others:
            check_choice(named or wanted, others, f"dimension of {source} for --layer named")
        dimension = named or others[0]
        dataset = dataset.isel({dimension: _step(dataset, dimension, wanted, source)})
    return dataset


def _step(dataset: Dataset, dimension: str, wanted: str, source: str) -> int:
    """A value of the coordinate goes before a count from 1."""
    values = dataset[dimension].to_numpy()
    labels = [str(label).removesuffix(" 00:00:00") for label in dataset.get_index(dimension)]
    counted = wanted.isdecimal() and 1 <= int(wanted) <= len(labels)
    if dimension not in dataset.coords:
        found = []
    elif values.dtype.kind in "fiu" and re.fullmatch(r"[-+]?\d*\.?\d+", wanted):
        found = np.flatnonzero(np.isclose(values, float(wanted), rtol=1e-6, atol=0)).tolist()
    else:
        begun = re.compile(
            re.escape(wanted.replace("T", " ") if values.dtype.kind == "M" else wanted) + r"(?!\w)"
        )
        found = [index for index, label in enumerate(labels) if begun.match(label)]
    if len(found) != 1 and not counted:
        raise InputError(
            f"--layer {wanted} does not pick one step of {dimension!r} in {source}. Give a "
            f"number from 1 to {len(labels)}, or a value from {labels[0]} to {labels[-1]}."
        )
    step = found[0] if len(found) == 1 else int(wanted) - 1
    note(f"Using step {step + 1} of {dimension!r} in {source}: {labels[step]}.")
    return step
