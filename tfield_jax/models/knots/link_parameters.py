"""The parameters of one linear predictor. A delta family has a second set, for presence."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self, final

import numpy as np

from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.module import Module
from tfield_jax.core.parameters import (
    Domain,
    constructor_repr,
    converted,
    parameter,
    require_positive,
)
from tfield_jax.kernels import Gaussian, Kernel, as_kernel
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array, ArrayLike, Converted, OptionalReal, Real
from tfield_jax.numerics.backend import as_real, is_concrete

_SCALE = Domain(log=True, starts=(0.2, 1.5), limits=(1e-4, 1e4), unit="link")
_FIELD_SCALE = dataclasses.replace(_SCALE, at_low="the data show no spatial field")
_PERSISTENT_SCALE = dataclasses.replace(
    _SCALE, at_low="no pattern lasts from one time step to the next"
)
_TERM_SCALE = dataclasses.replace(
    _SCALE, starts=(0.05, 1), at_low="a smooth is a straight line, and groups do not differ"
)
_AUTOCORRELATION = Domain(
    starts=(0.3, 0.8),
    limits=(-0.999, 0.999),
    at_low="the field changes sign at each step",
    at_high="the field persists: each time step adds to the last",
)
_WALK_SCALE = Domain(
    log=True,
    starts=(0.05, 0.5),
    limits=(1e-4, 1e2),
    unit="link",
    at_low="the overall level does not change with time",
)


def _optional_kernel(kernel: Kernel | str | None) -> Kernel | None:
    return None if kernel is None else as_kernel(kernel)


def _as_scales(scales: Mapping[str, ArrayLike] | None) -> dict[str, Array] | None:
    if scales is not None and not isinstance(scales, Mapping):
        raise InputError(f"term_scales goes by name, as in {{'s(depth)': 0.5}}, not {scales!r}.")
    return {term: as_real(scale) for term, scale in scales.items()} if scales else None


class LinkParameters(Module):
    """What `KnotField` describes, less the family and df."""

    kernel: Converted[Kernel | str, Kernel] = converted(as_kernel, default_factory=Gaussian)
    _: dataclasses.KW_ONLY
    scale: Real = parameter(_FIELD_SCALE, default=1.0)
    autocorrelation: OptionalReal = parameter(_AUTOCORRELATION, default=None)
    walk_scale: OptionalReal = parameter(_WALK_SCALE, default=None)
    persistent_kernel: Converted[Kernel | str | None, Kernel | None] = converted(
        _optional_kernel, default=None, metadata={"prefix": "persistent_"}
    )
    persistent_scale: OptionalReal = parameter(_PERSISTENT_SCALE, default=None)
    term_scales: Converted[Mapping[str, ArrayLike] | None, dict[str, Array] | None] = converted(
        _as_scales, default=None, metadata={"domain": _TERM_SCALE}
    )
    coefficients: Converted[ArrayLike | None, Array] = parameter(
        Domain(unit="design"), default=None
    )

    def __check_init__(self) -> None:
        scales = {name: getattr(self, name) for name in ("scale", "walk_scale", "persistent_scale")}
        for name, scale in (scales | (self.term_scales or {})).items():
            if scale is not None:
                require_positive(name, scale)
        phi = self.autocorrelation
        if phi is not None and is_concrete(phi) and not np.all(np.abs(phi) < 1):
            raise InputError(f"autocorrelation must lie strictly between -1 and 1, but is {phi}.")

    def suited_to(self, survey: Survey) -> Self:
        """With a scale for each of the survey's random terms, and any coefficients checked."""
        terms, given = survey.design.terms, self.term_scales or {}
        names, coefficients = list(survey.covariates.random.spans), self.coefficients
        for name in given.keys() - names:
            raise InputError(f"The formula has no term {name!r}. Its own are: {listing(names)}.")
        if coefficients is not None and np.size(coefficients) != len(terms):
            raise InputError(
                f"There are {np.size(coefficients)} coefficients, but the model needs one for "
                f"each of: {listing(terms, 20)}."
            )
        return dataclasses.replace(
            self,
            term_scales={name: given.get(name, 0.5) for name in names},
            coefficients=None if coefficients is None else coefficients.reshape(-1),
        )

    def link_values(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in dataclasses.fields(LinkParameters)}


@final
class Presence(LinkParameters):
    """The parameters of a delta family's chance of a catch, on the logit scale.

    Args:
        kernel, scale, autocorrelation, walk_scale: As for `KnotField`, whose options decide
            which are used. Where one is needed and is None, it is the model's own.
        persistent_kernel, persistent_scale, term_scales: Likewise.
        coefficients: Those of the formula's terms. None estimates them.

    Example:
        >>> rarely = tj.families.Presence(tj.kernels.Gaussian(0.3), coefficients=[-1])
        >>> truth = tj.KnotField(family="delta-gamma", knots=4, presence=rarely)
        >>> [catch] = truth.simulate(jax.random.key(0), x, time)
    """

    _: dataclasses.KW_ONLY
    coefficients: Converted[ArrayLike | None, Array] = parameter(
        Domain(unit="presence_design"), default=None
    )

    def __repr__(self) -> str:
        return constructor_repr(self)
