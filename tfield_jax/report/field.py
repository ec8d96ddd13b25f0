"""A fitted field in plain words, with units."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from tfield_jax.errors import listing
from tfield_jax.kernels import BY_NAME, Kernel, Product, Sum
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.report.content import Section, Table, number

_MEANINGS = {
    "length_scale": "how far apart values still resemble each other",
    "azimuth": "the direction of the first length-scale, clockwise from north",
    "smoothness": "0.5 is rough, and above 2.5 very smooth",
    "nugget": "the variance of noise, as a share of the field's",
    "scale": "the field's typical distance from its mean",
    "df": "degrees of freedom: the fewer, the heavier the tails",
    "power": "the exponent",
}
_MEANS = {
    "zero": "is zero",
    "constant": "is constant",
    "linear": "is linear in the coordinates",
    "quadratic": "is quadratic in the coordinates",
}


def kernel_name(kernel: Kernel) -> str:
    """The name that `--kernel` takes."""
    if isinstance(kernel, Sum | Product):
        symbol = "+" if isinstance(kernel, Sum) else "*"
        return symbol.join(map(kernel_name, (kernel.left, kernel.right)))
    names = {kind: name for name, kind in BY_NAME.items()}
    return names.get(type(kernel), type(kernel).__name__)


def field_values(posterior: AnyFieldPosterior) -> dict[str, Any]:
    model = posterior.model
    return {
        "rows": len(posterior.y),
        "lonlat": model.lonlat,
        "kernel": kernel_name(model.kernel),
        "trend": model.trend,
        "transform": _transform_name(posterior),
        "neighbours": model.neighbours,
        "averaged": len(posterior.members()) > 1,
        "parameters": posterior.parameters,
        "intervals": posterior.intervals,
        "coefficients": {term: estimate for term, estimate, *_ in _coefficients(posterior)},
    }


def field_section(
    posterior: AnyFieldPosterior, value: str, coords: Sequence[str], units: str | None
) -> Section:
    rows = list(_parameter_rows(posterior, coords, units))
    tables = [Table(["parameter", "estimate", "95% interval", "unit", "meaning"], rows)]
    if len(terms := _coefficients(posterior)) > 1:
        rows = [[term, estimate, _span(*ends)] for term, estimate, *ends in terms]
        tables.append(Table(["term of the mean", "coefficient", "95% interval"], rows))
    return Section("What was fitted", _story(posterior, value, coords), tables)


def _story(posterior: AnyFieldPosterior, value: str, coords: Sequence[str]) -> list[str]:
    model, y = posterior.model, posterior.y
    mean = _MEANS[model.trend]
    if covariates := posterior.data.covariate_names:
        mean += (
            f", plus a multiple of {'each of ' * (len(covariates) > 1)}{listing(covariates, 20)}"
        )
    story = [
        f"A Student-t field over {listing(coords, 20)}, from {len(y):,} values of {value} between "
        f"{number(y.min())} and {number(y.max())}. Its mean {mean}."
    ]
    if transform := _transform_name(posterior):
        story[0] += f" It holds for the {transform} transform; predictions are transformed back."
    kernel = kernel_name(model.kernel)
    if (members := len(posterior.members())) > 1:
        story.append(
            f"The data leave the kernel uncertain, so predictions average over {members} "
            f"plausible ones. The table shows the most probable, which is {kernel}."
        )
    else:
        story.append(f"The kernel is {kernel}, and predictions use the estimates below.")
    return story


def _transform_name(posterior: AnyFieldPosterior) -> str | None:
    return None if posterior.transform is None else type(posterior.transform).__name__.lower()


def _parameter_rows(
    posterior: AnyFieldPosterior, coords: Sequence[str], units: str | None
) -> Iterator[list[object]]:
    """A row for each number: a length-scale per axis takes several."""
    lonlat, parameters = posterior.model.lonlat, posterior.parameters
    unit_of = {
        "length_scale": "km" if lonlat else "as the coordinates",
        "azimuth": "degrees",
        "scale": (units or "as the values") if posterior.transform is None else "transformed",
    }
    for name, estimate in parameters.items():
        kind, estimates = name.rpartition(".")[2], np.ravel(estimate)
        axes = ["east", "north"] if lonlat else list(coords)
        if name.replace("length_scale", "azimuth") in parameters:
            axes[:2] = ["along", "across"]
        ends = np.reshape(posterior.intervals.get(name, []), (2, -1))
        for index, each in enumerate(estimates):
            label = f"{name} ({axes[index]})" if 1 < len(estimates) <= len(axes) else name
            span = _span(*ends[:, index]) if ends.size == 2 * len(estimates) else ""
            meaning = _MEANINGS.get(kind, "") if index == 0 else ""
            yield [label, float(each), span, unit_of.get(kind, ""), meaning]


def _coefficients(posterior: AnyFieldPosterior) -> list[tuple[str, float, float, float]]:
    """Each term of the trend with its estimate and interval, at the most probable kernel."""
    t = getattr(posterior, "typical", posterior).coefficients
    return list(zip(posterior.data.term_names, t.loc, *t.interval(0.95), strict=True))


def _span(lower: float, upper: float) -> str:
    return f"{number(lower)} to {number(upper)}" if lower < upper else ""
