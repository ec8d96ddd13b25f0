"""A fitted field in plain words."""

import numpy as np

from tfield_jax.core.description import Description, TextTable, kernel_title, number, span
from tfield_jax.core.errors import listing
from tfield_jax.core.parameters import find_parameters
from tfield_jax.core.schema import Schema
from tfield_jax.distributions import StudentT
from tfield_jax.distributions.warp import Warp
from tfield_jax.models.field.mean import name_of
from tfield_jax.models.field.observations import Observations
from tfield_jax.models.field.prior import FieldPrior

_MEANS = {
    "zero": "is zero",
    "constant": "is constant",
    "linear": "is linear in the coordinates",
    "quadratic": "is quadratic in the coordinates",
}
_MEANINGS = {"gradient_nugget": "error variance of a gradient, relative to its own"}
WARP_MEANINGS = {
    "skew": "transformation: above 0 for a long tail of high values",
    "curve": "transformation: 1 is a logarithm, 0.5 a square root",
}


def describe_field(
    model: FieldPrior, data: Observations, schema: Schema, coefficients: StudentT, members: int
) -> Description:
    """For a posterior of so many `members`, of which `model` is the most probable."""
    transform = None if model.transform is None else type(model.transform).__name__
    form = (
        ", transformed values"
        if transform == "Warp"
        else f", {transform} transform" * bool(transform)
    )
    y, kernel, mean = np.compress(data.observed, data.y), model.kernel.name, _MEANS[data.trend.kind]
    design = data.trend.design
    if model.mean is not None:
        rest = "" if data.trend.kind == "zero" else f" plus a part that {mean}"
        mean = f"is the function {name_of(model.mean)}{rest}"
    if covariates := schema.covariates if design is None else design.terms:
        each = "each of " * (len(covariates) > 1)
        mean += f", plus a multiple of {each}{listing(covariates, 20)}"
    fitted = (
        f"The model is a Student-t random field over {listing(schema.coordinates, 20)}, fitted to "
        f"{len(y):,} values of {schema.value} between {number(y.min())} and {number(y.max())}. Its "
        f"mean {mean}."
    )
    if data.slopes is not None:
        fitted += f" It is also given {data.slopes.observed.known:,} observed slopes."
    if isinstance(model.transform, Warp):
        fitted += (
            " The parameters describe the transformed values, and predictions are "
            "back-transformed to the data's units."
        )
    elif transform:
        fitted += (
            f" The parameters describe the values after the {transform.lower()} transformation, "
            "and predictions are back-transformed to the data's units."
        )
    choice = (
        f"Predictions average over {members} plausible covariance models. The table shows a "
        f"typical one of the most probable type, which is {kernel_title(kernel)}."
        if members > 1
        else f"The covariance model is {kernel_title(kernel)}, with the parameters below."
    )
    terms = zip(data.term_names, coefficients.loc, *coefficients.interval(0.95), strict=True)
    rows = [(term, estimate, span(*ends)) for term, estimate, *ends in terms]
    table = TextTable(["term of the trend", "coefficient", "95% interval"], rows)
    units, entries = _chosen_columns(model, schema)
    return Description(
        headline=f"Student-t field on {len(y):,} points: {kernel_title(kernel)} covariance, "
        f"{model.trend} trend{' plus covariates' * bool(covariates)}{form}{_length_units(schema)}",
        story=[fitted, choice],
        facts={
            "rows": len(y),
            "lonlat": model.lonlat,
            "kernel": kernel,
            "trend": model.trend,
            "transform": transform and transform.lower(),
            "neighbours": model.neighbours,
            "averaged": members > 1,
            "coefficients": {term: estimate for term, estimate, _ in rows},
        },
        units={"scale": "transformed" if transform else schema.units or "data units", **units},
        entries=entries,
        meanings=_MEANINGS | (WARP_MEANINGS if transform == "Warp" else {}),
        tables=[table] if len(rows) > 1 else [],
    )


def _chosen_columns(
    model: FieldPrior, schema: Schema
) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """The units and the entries of lengths and periods that are not one for each coordinate."""
    units, entries = {}, {}
    for found in find_parameters(model):
        if not found.path.startswith("kernel.") or found.value.size > len(schema.coordinates):
            continue
        columns = found.columns or range(len(schema.coordinates))
        if found.is_called("period") or (found.columns and found.domain.unit == "length"):
            units[found.name] = [schema.length_unit(column) for column in columns]
            entries[found.name] = [schema.coordinates[column] for column in columns]
        elif found.is_called("length_scale") and found.domain.unit is None:
            units[found.name] = [""] * found.value.size
    return units, entries


def _length_units(schema: Schema) -> str:
    dated = [name for name in schema.coordinates if name in schema.times]
    return ", lengths in km" * schema.lonlat + f", {listing(dated)} in days" * bool(dated)
