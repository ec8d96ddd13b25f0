"""A fitted field in plain words, with units."""

from collections.abc import Sequence
from typing import Any

from tfield_jax.core.description import TextTable, number, span
from tfield_jax.core.errors import listing
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.report.content import Section
from tfield_jax.report.parameters import parameter_table

_MEANS = {
    "zero": "is zero",
    "constant": "is constant",
    "linear": "is linear in the coordinates",
    "quadratic": "is quadratic in the coordinates",
}


def field_values(posterior: AnyFieldPosterior) -> dict[str, Any]:
    model = posterior.model
    return {
        "rows": len(posterior.y),
        "lonlat": model.lonlat,
        "kernel": model.kernel.name,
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
    scale = (units or "of values") if posterior.transform is None else "transformed"
    fit = posterior.parameters, posterior.intervals, coords, posterior.model.lonlat
    tables = [parameter_table(*fit, {"scale": scale}, {})]
    if len(terms := _coefficients(posterior)) > 1:
        rows = [[term, estimate, span(*ends)] for term, estimate, *ends in terms]
        tables.append(TextTable(["term of the mean", "coefficient", "95% interval"], rows))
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
    kernel = model.kernel.name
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


def _coefficients(posterior: AnyFieldPosterior) -> list[tuple[str, float, float, float]]:
    """Each term of the trend with its estimate and interval, at the most probable kernel."""
    typical: Any = getattr(posterior, "typical", posterior)
    t = typical.coefficients
    return list(zip(posterior.data.term_names, t.loc, *t.interval(0.95), strict=True))
