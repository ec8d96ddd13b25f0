"""The covariates of sites: their formula, and new sites that lie beyond the gauges in one."""

import functools
from collections.abc import Sequence

import numpy as np

from tfield_jax.core import formulas, inputs, suspects
from tfield_jax.core.errors import InputError, listing
from tfield_jax.core.inputs import Names
from tfield_jax.numerics.arrays import Array, Data
from tfield_jax.numerics.backend import is_concrete


def read_covariates(covariates: Data, formula: str | None, sites: int) -> tuple[Array, Names]:
    """The columns that the trend reads, and their names."""
    if formula is None:
        return inputs.as_covariates(covariates, sites), inputs.covariate_names(covariates)
    names = _design(formula).columns
    table = inputs.as_covariates(covariates, sites, names)
    if table.shape[1] != len(names):
        raise InputError(f"The formula needs the covariates {listing(names)}. Give their table.")
    return table, names


def covariate_terms(covariates: Array, formula: str | None) -> Array:
    """What the columns add to the trend: themselves, or the terms of the formula."""
    return covariates if formula is None else _design(formula).terms_at(covariates)


def covariate_term_names(names: Sequence[str], formula: str | None) -> Sequence[str]:
    return names if formula is None else _design(formula).terms


def check_new_covariates(
    covariates: Array, gauged: Array, names: Sequence[str], formula: str | None
) -> None:
    """Warn of new sites whose covariates are codes, or lie well beyond the `gauged` ones."""
    if is_concrete(covariates, gauged):
        suspects.warn_of_coded_columns(covariates, names, beside=gauged)
        design = None if formula is None else _design(formula)
        suspects.warn_of_extrapolated_covariates(covariates, names, beside=gauged, design=design)


@functools.lru_cache(maxsize=32)
def _design(formula: str) -> formulas.Design:
    if categories := formulas.declared_categories(formula):
        raise InputError(
            f"A Wishart model's formula takes numbers, and no categories ({listing(categories)}). "
            "Give each category a column of 0 and 1."
        )
    if not (columns := dict.fromkeys(formulas.columns_of(formula), np.zeros(1))):
        raise InputError(f"The formula {formula!r} names no covariate. Leave it out.")
    return formulas.Design.of(formula, columns, np.arange(1), intercept=False)
