"""A fitted `KnotField` in plain words."""

import dataclasses
from typing import Any, final

import numpy as np

from tfield_jax.core.description import Description, TextTable, span
from tfield_jax.core.errors import listing
from tfield_jax.numerics.arrays import Array

_MEANINGS = {
    "scale": "the usual size of one slice's change in the field",
    "df": "degrees of freedom: the fewer, the more extreme some slices are",
    "autocorrelation": "the share of the field that one step of time keeps",
    "walk_scale": "the usual change in the overall level in one step of time",
    "noise_sd": "the sd of a measurement about the field",
    "cv": "a measurement's sd, as a share of its mean",
    "size": "the smaller, the more the counts vary beyond Poisson",
    "power": "the variance is dispersion × mean^power",
    "dispersion": "the larger, the more the values vary, and the more are zero",
    "persistent_scale": "the usual size of the pattern that all slices share",
    "persistent_length_scale": "how far that lasting pattern stays alike",
}


@dataclasses.dataclass(frozen=True)
class ByTime:
    """A quantity's posterior median and interval at each time. `pd.DataFrame(vars(...))` works."""

    time: Array
    median: Array
    lower: Array
    upper: Array


@final
@dataclasses.dataclass(frozen=True)
class Index(ByTime):
    """A total at each time. Its `median` is the estimate, and `cv` its relative standard error."""

    cv: Array


def describe(posterior: Any) -> Description:
    model, parameters, intervals = posterior.model, posterior.parameters, posterior.intervals
    link, covariates = model.family.link_name, posterior.survey.covariates
    size = (posterior.schema.units or "as the values") if link == "identity" else f"{link} scale"
    meanings = _MEANINGS | {term.name: term.meaning for term in covariates.random.terms}
    sizes = ["scale", "walk_scale", "noise_sd", "persistent_scale", *covariates.random.spans]
    units, tables = dict.fromkeys(sizes, size), []
    facts: dict[str, Any] = {}
    headings = {"": f"term ({size})"}
    if model.family.is_delta:
        headings = {"": "size of a catch (log scale)", "presence_": "chance of one (logit scale)"}
        units |= {f"presence_{name}": "logit scale" for name in sizes}
        of_presence = {"length_scale": "how far the field stays alike"} | meanings
        meanings |= {f"presence_{k}": f"for presence: {v}" for k, v in of_presence.items()}
    for prefix, heading in headings.items():
        name, terms = f"{prefix}coefficients", covariates.design.terms
        values = dict(zip(terms, parameters.pop(name).tolist(), strict=True))
        ends = dict(zip(terms, np.transpose(intervals.get(name, [])), strict=False))
        rows = [[term, each, span(*ends.get(term, (0, 0)))] for term, each in values.items()]
        tables.append(TextTable([heading, "coefficient", "95% interval"], rows))
        facts |= {name: values, f"{prefix}coefficient_intervals": ends}
    return Description(
        headline=f"KnotField posterior: {model.family.name} response, {len(posterior.x):,} rows, "
        f"{len(posterior.times)} time slices, {len(posterior.knots)} knots, "
        f"{type(model.kernel).__name__} kernel",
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
    slices = f"{len(times)} time slices from {times[0]:g} to {times[-1]:g}"
    sentences = [
        f"A {model.family.name} model of {len(posterior.survey.y):,} values of {value}, with the "
        f"{model.family.link_name} link, in {slices if len(times) > 1 else 'one time slice'}.",
        f"Each slice has a {'Gaussian' if np.isinf(model.df) else 'Student-t'} field over "
        f"{listing(coords, 20)}, carried by {len(posterior.knots)} knots with the "
        f"{model.kernel.name} kernel.",
        "A second such model gives the chance of a value above zero." * model.family.is_delta,
        "A persistent field holds the pattern that all slices share." * model.persistent,
        "Each field builds on the one before." * model.ar1,
        "The overall level follows a random walk." * (model.time_effect == "walk"),
        "The variance lost between knots is added back as noise." * model.variance_correction,
    ]
    return " ".join(filter(None, sentences))
