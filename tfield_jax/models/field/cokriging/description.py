"""Several fitted outputs in plain words."""

import itertools

import numpy as np

from tfield_jax.core.description import Description, TextTable, kernel_title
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
    ways = ["fitted" if way == "warp" else way or "none" for way in transforms]
    columns = names, counts, [", ".join(each) for each in sources], map(kernel_title, kernels), ways
    header = ["variable", "values", "regressed on", "covariance model", "transformation"]
    correlations = _distinct(mixture.correlations())
    pairs = [
        (
            f"{names[a]} and {names[b]}",
            *(round(float(each[a, b]), 2) for each in correlations.values()),
        )
        for a, b in itertools.combinations(range(len(names)), 2)
    ]
    fitted = (
        f"The {len(names)} variables were cokriged over {listing(schema.coordinates, 20)}, from "
        f"{sum(counts):,} values in {len(data.y):,} rows. Each variable is modelled as a "
        "regression on those that were measured more often, plus a spatial residual with its own "
        "covariance model and nugget. So a measurement of one variable improves the predictions "
        "of all that are correlated with it."
    )
    choice = (
        f"Predictions average over {mixture.size} plausible sets of covariance models. The table "
        "shows the most probable set."
    )
    return Description(
        headline=f"Student-t field of {listing(names, 8)} on {len(data.y):,} points: "
        f"{listing(dict.fromkeys(map(kernel_title, kernels)))} covariance, {first.trend} "
        f"trend{', lengths in km' if first.lonlat else ''}",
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
            "df": "degrees of freedom: few if the variables are closely related",
            "scale": "prior standard deviation of each variable's residual",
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
