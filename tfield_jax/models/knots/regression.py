"""The regression without random effects: where a fit starts, and whether it can succeed."""

import numpy as np

from tfield_jax.core.errors import InputError, listing, row_name
from tfield_jax.core.formulas import INTERCEPT
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.models.knots.response import Family
from tfield_jax.models.knots.survey import Survey
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, stop_gradient, while_loop, xp
from tfield_jax.numerics.dispatch import on_host_if_concrete

_MOST_STEPS = 25
_EXACT = (
    "The values are constant, or the covariates and offset give them exactly, so there is no "
    "field to fit. Check that the right column was given."
)
_SEPARATED = "The covariates predict some rows exactly, so a coefficient would be infinite."
_Search = tuple[Array, Array, Array, Array]


def link_unit(family: Family, survey: Survey) -> Scalar:
    """The size of what the covariates leave unexplained, on the link's scale."""
    if family.is_discrete:
        return 1.0
    (y, observed), basis = survey.responses(), survey.orthogonal_terms()[0]
    values = observed * (family.start(y, survey.samples.trials) - survey.samples.offset)
    left = observed * (values - basis @ (values @ basis) / observed.sum())
    unit = xp.sqrt(xp.sum(left**2) / observed.sum())
    exact = unit <= 1e-13 * xp.max(abs(values))
    if is_concrete(exact) and exact:
        raise InputError(_EXACT)
    return warned_if(exact, _EXACT, unit)


def first_coefficients(family: Family, survey: Survey, rows: Array) -> Array:
    """Coefficients by reweighted least squares. Where they never settle, the data are separated."""
    family = type(family)()  # the model's own parameters may be traced
    (y, observed), (basis, to_terms) = survey.responses(), survey.orthogonal_terms()
    data = y, survey.samples.trials, survey.samples.offset, observed[:, None] * basis
    tolerance = 1e-6 if xp.result_type(*data) == np.float64 else 1e-3

    def advance(search: _Search, data: tuple[Array, ...]) -> _Search:
        (link, last, _, count), (y, trials, offset, basis) = search, data
        score, weight = family.derivatives(y, link, trials)
        inverse = xp.linalg.pinv(basis.T * weight @ basis, hermitian=True)
        estimate = inverse @ (basis.T @ (score + weight * (link - offset)))
        link = link + observed * xp.clip(offset + basis @ estimate - link, -2, 2)
        return link, estimate, estimate - last, count + 1

    def unfinished(search: _Search) -> Array:
        return (search[3] < _MOST_STEPS - 1) & (abs(held[3] @ search[2]).max() > tolerance)

    held, zero = stop_gradient(data), np.zeros(basis.shape[1])
    search: _Search = family.start(y, data[1]), zero, zero + 1, np.zeros((), np.int32)
    # Going on from least squares on its logs would let one extreme slice set a gamma's mean.
    if not family.is_discrete:
        return to_terms @ advance(search, data)[1]
    with on_host_if_concrete(data):
        search = while_loop(unfinished, lambda state: advance(state, held), stop_gradient(search))
    _, estimate, change, _ = advance(search, data)  # Newton's last step carries the derivative
    drifting = abs(data[3] @ change) > 0.1
    if is_concrete(drifting) and drifting.any():
        raise _separation(survey, to_terms @ change, rows[drifting])
    return warned_if(drifting.any(), _SEPARATED, to_terms @ estimate)


def _separation(survey: Survey, change: Array, rows: Array) -> InputError:
    sizes = abs(change) * np.std(survey.samples.design, axis=0)
    terms = zip(survey.design.terms, sizes, strict=True)
    names = [term for term, size in terms if size > sizes.max() / 10 and term != INTERCEPT]
    if np.ptp(survey.y) == 0 or not names:
        outcome = "0" if survey.y.max() == 0 else "a success in every trial"
        return InputError(f"Every value is {outcome}, so there is nothing to fit.")
    return InputError(
        f"Perfect separation by {listing(map(repr, names))}: the response is predicted exactly in "
        f"{len(rows)} rows, the first being {row_name(rows[0])}, so a coefficient would be "
        "infinite. Leave the covariate out, or merge the category with another."
    )
