"""A fitted `KnotField` in plain words."""

import dataclasses
from typing import Any, final

import numpy as np

from tfield_jax.core.description import Description, TextTable, kernel_title, span
from tfield_jax.core.errors import listing
from tfield_jax.numerics.arrays import Array

_GAUSSIAN_DF = 999  # a fit's upper limit, less rounding
_MEANINGS = {
    "scale": "standard deviation of the field in a typical time step",
    "df": "degrees of freedom: the fewer, the more extreme some times",
    "autocorrelation": "correlation of the field from one time step to the next",
    "walk_scale": "standard deviation of the mean's change in one time step",
    "noise_sd": "standard deviation of an observation about the field",
    "cv": "coefficient of variation of an observation",
    "size": "the smaller, the more the counts vary beyond Poisson",
    "power": "the variance is dispersion × mean^power",
    "dispersion": "the larger, the more the values vary, and the more are zero",
    "persistent_scale": "standard deviation of the persistent spatial field",
    "persistent_length_scale": "range of the persistent spatial field",
}


@dataclasses.dataclass(frozen=True)
class ByTime:
    """An estimate with its interval at each time. `pd.DataFrame(vars(result))` makes a table.

    Attributes:
        time: The times.
        median: The estimate at each time, which is the posterior median.
        lower: The lower end of its interval.
        upper: The upper end of its interval.
    """

    time: Array
    median: Array
    lower: Array
    upper: Array


@final
@dataclasses.dataclass(frozen=True)
class Index(ByTime):
    """An abundance index, which is a total over an area at each time.

    `pd.DataFrame(vars(index))` makes a table of it.

    Attributes:
        time: The times.
        median: The estimated total at each time, which is the posterior median.
        lower: The lower end of its interval.
        upper: The upper end of its interval.
        cv: The coefficient of variation, which is the estimate's relative standard error.
    """

    cv: Array


def describe(posterior: Any) -> Description:
    model, parameters, intervals = posterior.model, posterior.parameters, posterior.intervals
    link, covariates = model.family.link_name, posterior.survey.covariates
    size = (posterior.schema.units or "data units") if link == "identity" else f"{link} scale"
    meanings = _MEANINGS | {term.name: term.meaning for term in covariates.random.terms}
    sizes = ["scale", "walk_scale", "noise_sd", "persistent_scale", *covariates.random.spans]
    units, tables = dict.fromkeys(sizes, size), []
    facts: dict[str, Any] = {}
    headings = {"": f"term ({size})"}
    if model.family.is_delta:
        headings = {"": "positive catch (log scale)", "presence_": "presence (logit scale)"}
        units |= {f"presence_{name}": "logit scale" for name in sizes}
        of_presence = {"length_scale": "range of the field"} | meanings
        meanings |= {f"presence_{k}": f"presence: {v}" for k, v in of_presence.items()}
    for prefix, heading in headings.items():
        name, terms = f"{prefix}coefficients", covariates.design.terms
        values = dict(zip(terms, parameters.pop(name).tolist(), strict=True))
        ends = dict(zip(terms, np.transpose(intervals.get(name, [])), strict=False))
        rows = [[term, each, span(*ends.get(term, (0, 0)))] for term, each in values.items()]
        tables.append(TextTable([heading, "coefficient", "95% interval"], rows))
        facts |= {name: values, f"{prefix}coefficient_intervals": ends}
    return Description(
        headline=f"Spatiotemporal model (KnotField): {model.family.name} response, "
        f"{len(posterior.x):,} rows, {len(posterior.times)} time steps, "
        f"{len(posterior.knots)} knots, {kernel_title(model.kernel.name)} covariance",
        story=[_story(posterior)],
        facts={
            "rows": len(posterior.x),
            "lonlat": model.lonlat,
            "family": model.family.name,
            "kernel": model.kernel.name,
            "knots": posterior.knots,
            "parameters": parameters,
            "intervals": {name: intervals[name] for name in parameters if name in intervals},
            "covariates": covariates.columns,
            **facts,
            "slice_scales": vars(posterior.slice_scales()),
        },
        meanings=meanings,
        units=units,
        omitted=["coefficients", "presence_coefficients"],
        tables=tables,
    )


def _story(posterior: Any) -> str:
    model, times = posterior.model, posterior.times
    value, coords = posterior.schema.value, posterior.schema.coordinates
    slices = f"{len(times)} time steps from {times[0]:g} to {times[-1]:g}"
    tails = "Gaussian" if model.df > _GAUSSIAN_DF else "Student-t"
    sentences = [
        f"A {model.family.name} model with the {model.family.link_name} link was fitted to "
        f"{len(posterior.survey.y):,} values of {value}, in "
        f"{slices if len(times) > 1 else 'one time step'}.",
        f"Each time step has its own {tails} spatial field over {listing(coords, 20)}, with the "
        f"{kernel_title(model.kernel.name)} covariance model. The field is estimated at "
        f"{len(posterior.knots)} knots, and interpolated between them.",
        ("A second model of the same form gives the probability of presence (a value above zero).")
        * model.family.is_delta,
        "A persistent spatial field holds the pattern that all time steps share."
        * model.persistent,
        "Each time step's field is correlated with the one before (AR(1))." * model.ar1,
        "The overall mean follows a random walk over time." * (model.time_effect == "walk"),
        "The variance lost between knots is added back as noise." * model.variance_correction,
    ]
    return " ".join(filter(None, sentences))
