"""The regression without random effects: where a fit starts, and whether it can succeed."""

import numpy as np

from tfield_jax.core.errors import InputError, listing, row_name
from tfield_jax.models.knots.families import Family
from tfield_jax.models.knots.formulas import INTERCEPT
from tfield_jax.models.knots.survey import Samples
from tfield_jax.numerics.arrays import Array

_MOST_STEPS = 25


def link_unit(family: Family, samples: Samples, y: Array) -> float:
    """The size of what the covariates leave unexplained, on the link's scale."""
    if family.is_discrete:
        return 1.0
    values = family.start(y, samples.trials) - samples.offset
    basis = np.linalg.qr(samples.design)[0]
    unit = np.sqrt(np.mean((values - basis @ (basis.T @ values)) ** 2))
    if unit <= 1e-13 * np.max(np.abs(values)):
        raise InputError(
            "The values are constant, or the covariates and offset give them exactly, so there is "
            "no field to fit. Check that the right column was given."
        )
    return float(unit)


def first_coefficients(
    family: Family, samples: Samples, y: Array, terms: tuple[str, ...], rows: Array
) -> Array:
    """Coefficients by reweighted least squares. Where they never settle, the data are separated."""
    family = type(family)()  # the model's own parameters may be traced
    basis, triangle = np.linalg.qr(samples.design)
    link, estimate = family.start(y, samples.trials), np.zeros(len(terms))
    for _ in range(_MOST_STEPS):
        score, weight = family.derivatives(y, link, samples.trials)
        pull = basis.T @ (score + weight * (link - samples.offset))
        change = np.linalg.lstsq(basis.T * weight @ basis, pull)[0] - estimate
        estimate += change
        # Going on from least squares on its logs would let one extreme slice set a gamma's mean.
        if not family.is_discrete or np.max(np.abs(basis @ change)) < 1e-6:
            break
        link = link + np.clip(samples.offset + basis @ estimate - link, -2, 2)
    drift = np.abs(basis @ change)
    if family.is_discrete and drift.max() > 0.1:
        sizes = np.abs(np.linalg.solve(triangle, change)) * np.std(samples.design, axis=0)
        names = [term for term, size in zip(terms, sizes, strict=True) if size > sizes.max() / 10]
        raise _separation([name for name in names if name != INTERCEPT], rows[drift > 0.1], y)
    return np.linalg.solve(triangle, estimate)


def _separation(names: list[str], rows: Array, y: Array) -> InputError:
    if np.ptp(y) == 0 or not names:
        outcome = "0" if y.max() == 0 else "a success in every trial"
        return InputError(f"Every value is {outcome}, so there is nothing to fit.")
    return InputError(
        f"Perfect separation by {listing(map(repr, names))}: the response is predicted exactly in "
        f"{len(rows)} rows, the first being {row_name(rows[0])}, so a coefficient would be "
        "infinite. Leave the covariate out, or merge the category with another."
    )
