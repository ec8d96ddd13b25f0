"""Several fitted outputs in plain words."""

import itertools

import numpy as np

from tfield_jax.core.description import Description, TextTable
from tfield_jax.core.errors import listing
from tfield_jax.core.schema import Schema
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.prior import CoFieldPrior
from tfield_jax.models.field.description import WARP_MEANINGS
from tfield_jax.numerics.arrays import Array


def describe_outputs(model: CoFieldPrior, mixture: Mixture, schema: Schema) -> Description:
    """`model` is the most probable of the mixture's members."""
    data, first = mixture.data, model.fields[0]
    names, counts = data.names, data.observed.sum(axis=0).tolist()
    fields = [model.field_of(output) for output in range(len(names))]
    kernels = [field.kernel.name for field in fields]
    transforms = [field.transform and type(field.transform).__name__.lower() for field in fields]
    links, rank = np.asarray(model.prior(data).links.any(axis=1)), np.argsort(data.order)
    sources = [
        [name for name, linked in zip(names, row & (rank < own), strict=True) if linked]
        for row, own in zip(links, rank, strict=True)
    ]
    columns = names, counts, [", ".join(each) for each in sources], kernels, transforms
    header = ["output", "values", "regressed on", "kernel", "transform"]
    correlations = _distinct(mixture.correlations())
    pairs = [
        (
            f"{names[a]} and {names[b]}",
            *(round(float(each[a, b]), 2) for each in correlations.values()),
        )
        for a, b in itertools.combinations(range(len(names)), 2)
    ]
    fitted = (
        f"A Student-t field of {len(names)} outputs over {listing(schema.coordinates, 20)}, from "
        f"{sum(counts):,} values in {len(data.y):,} rows. Each output is a regression on more "
        "measured ones, plus a field of its own, which its kernel and nugget describe. A value of "
        "any output informs all that are related to it."
    )
    choice = (
        f"The data leave the kernels uncertain, so predictions average over {mixture.size} "
        "plausible sets. The table shows the most probable."
    )
    return Description(
        headline=f"Student-t field of {listing(names, 8)} on {len(data.y):,} points: "
        f"{listing(dict.fromkeys(type(field.kernel).__name__ for field in fields))} kernel, "
        f"{first.trend} trend{', lengths in km' if first.lonlat else ''}",
        story=[fitted, choice] if mixture.size > 1 else [fitted],
        facts={
            "rows": len(data.y),
            "lonlat": first.lonlat,
            "trend": first.trend,
            "averaged": mixture.size > 1,
            "outputs": {
                name: {"values": count, "regressed_on": on, "kernel": kernel, "transform": way}
                for name, count, on, kernel, way in zip(
                    names, counts, sources, kernels, transforms, strict=True
                )
            },
            "correlations": correlations,
        },
        meanings=WARP_MEANINGS
        | {
            "df": "of the prior on the outputs' covariance: few if they are closely related",
            "scale": "the prior's guess at the size of each output's own field",
        },
        entries={"scale": names},
        omitted=["correlation"],
        tables=[
            TextTable(header, list(zip(*columns, strict=True))),
            TextTable(["correlation of", *correlations], pairs),
        ],
    )


def _distinct(correlations: dict[str, Array]) -> dict[str, Array]:
    """Those of the structures that are present, if they differ."""
    present = {name: each for name, each in correlations.items() if each.any()}
    if "long range" not in present:
        present = {name.replace("short range", "field"): each for name, each in present.items()}
    whole = present["in all"]
    return (
        present
        if any(np.abs(each - whole).max() > 0.005 for each in present.values())
        else {"in all": whole}
    )
