"""Loops and functions that run in NumPy on concrete values, compiling nothing, and else in JAX."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.special

from tfield_jax.numerics.precision import Array, is_concrete, under_transform


def special(*values: Any) -> Any:
    """`scipy.special`, or its JAX twin."""
    return scipy.special if is_concrete(*values) else jax.scipy.special


def held(tree: Any) -> Any:
    """The same values, with no derivative."""
    return tree if is_concrete(tree) else jax.lax.stop_gradient(tree)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, inputs: Any, *, reverse: bool = False
) -> Any:
    """The stacked outputs of `jax.lax.scan`."""
    if not under_transform():
        leaves, structure = jax.tree.flatten(inputs)
        order, outputs = slice(None, None, -1 if reverse else 1), []
        for row in zip(*(leaf[order] for leaf in leaves), strict=True):
            carry, output = step(carry, jax.tree.unflatten(structure, row))
            outputs.append(output)
        return jax.tree.map(lambda *rows: np.stack(rows[order]), *outputs)
    return jax.lax.scan(step, carry, inputs, reverse=reverse)[1]


def segment_sum(values: Array, segments: Array, count: int) -> Array:
    """The sum of the rows of `values` in each of `count` segments."""
    if not is_concrete(values, segments):
        return jax.ops.segment_sum(values, segments, count)
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, segments, values)
    return sums
