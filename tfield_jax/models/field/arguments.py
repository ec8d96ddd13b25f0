"""Checks on the arguments that several analyses share."""

from typing import Any

import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.models.field import AnyFieldPosterior
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, is_concrete


def field_posterior(posterior: Any, purpose: str) -> AnyFieldPosterior:
    if not isinstance(posterior, AnyFieldPosterior):
        raise InputError(
            f"{purpose} needs a Field's posterior, from krige(x, y), field.condition(x, y) or "
            f"fit(...).posterior, but was given a {type(posterior).__name__}."
        )
    return posterior


def model_threshold(posterior: AnyFieldPosterior, value: Any, name: str) -> Array:
    """A threshold in the data's units, on the scale where the model holds."""
    value = as_real(value)
    if value.ndim or (is_concrete(value) and np.isnan(value)):
        raise InputError(f"{name} must be one number, not {value}.")
    return value if posterior.transform is None else posterior.transform.forward(value)
