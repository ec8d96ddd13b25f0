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
}


@final
@dataclasses.dataclass(frozen=True)
class ByTime:
    """A quantity's posterior median and interval at each time. `pd.DataFrame(vars(...))` works."""

    time: Array
    median: Array
    lower: Array
    upper: Array


def describe(posterior: Any) -> Description:
    model, parameters, intervals = posterior.model, posterior.parameters, posterior.intervals
    del parameters["coefficients"]
    link, coefficients = model.family.link_name, posterior.coefficients
    size = (posterior.schema.units or "as the values") if link == "identity" else f"{link} scale"
    ends = dict(zip(coefficients, np.transpose(intervals.get("coefficients", [])), strict=False))
    terms = [[term, each, span(*ends.get(term, (0, 0)))] for term, each in coefficients.items()]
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
            "coefficients": coefficients,
            "coefficient_intervals": ends,
            "slice_scales": vars(posterior.slice_scales()),
        },
        meanings=_MEANINGS,
        units=dict.fromkeys(["scale", "walk_scale", "noise_sd"], size),
        omitted=["coefficients"],
        tables=[TextTable([f"term ({size})", "coefficient", "95% interval"], terms)],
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
        "Each field builds on the one before." * model.ar1,
        "The overall level follows a random walk." * (model.time_effect == "walk"),
        "The variance lost between knots is added back as noise." * model.variance_correction,
    ]
    return " ".join(filter(None, sentences))
