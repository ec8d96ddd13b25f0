"""Refusing bad input where only a running program can see it."""

from typing import TypeVar

import equinox as eqx
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete

T = TypeVar("T")


def refuse_if(bad: Array, message: str, result: T) -> T:
    """`result`, unless any entry of `bad` is true. Traced, it fails when `result` is computed."""
    if not is_concrete(bad):
        return eqx.error_if(result, bad, message)
    if np.any(bad):
        raise InputError(message)
    return result
