"""Float64 for calls on concrete arrays, without touching the user's JAX settings."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from tfield_jax.errors import InputError

P = ParamSpec("P")
T = TypeVar("T")

# NumPy from a concrete call and a tracer under a transform. Type checkers cannot follow
# arithmetic through that union, so the alias documents it and leaves it unchecked.
Array: TypeAlias = Any

_float64: ContextVar[bool] = ContextVar("float64", default=True)

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


@contextmanager
def precision(dtype: Literal["float32", "float64"]) -> Iterator[None]:
    """Choose the precision of calls on concrete arrays inside this block. Default: float64."""
    if dtype not in ("float32", "float64"):
        raise InputError(f"Precision must be 'float32' or 'float64', not {dtype!r}.")
    token = _float64.set(dtype == "float64")
    try:
        yield
    finally:
        _float64.reset(token)


def precise(function: Callable[P, T]) -> Callable[P, T]:
    """Mark a public entry point.

    Outside all JAX transforms it runs in the chosen precision and returns NumPy arrays, because
    a float64 JAX array is cut to float32 by the first operation, or unpickling, with x64 off.
    Inside a transform the user's setting rules: switching there would break their `grad`.
    """

    @functools.wraps(function)
    def entry_point(*args: P.args, **kwargs: P.kwargs) -> T:
        with jax.default_matmul_precision("highest"):
            if under_transform():
                return function(*args, **kwargs)
            with jax.enable_x64(_float64.get()):
                return _writable(to_host(function(*args, **kwargs)))

    return entry_point


def under_transform() -> bool:
    """Whether the caller runs inside `jit`, `grad`, `vmap` or the like."""
    return bool(get_opaque_trace_state() != _UNTRANSFORMED)


def is_concrete(*trees: Any) -> bool:
    """Whether every leaf has a value that the host can read."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> Any:
    """NumPy for concrete values, which keeps float64 and compiles nothing; else `jax.numpy`."""
    return np if is_concrete(*trees) else jnp


def as_real(value: Any) -> Array:
    """A float64 NumPy array, or a floating tracer. Never a weak type, which would recompile."""
    return namespace(value).asarray(value, dtype=float)


def to_host(tree: T) -> T:
    """The same pytree, with NumPy arrays in place of JAX's."""

    def fetch(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf)
        return leaf

    return jax.tree.map(fetch, tree)


def _writable(result: Any) -> Any:
    """Bare arrays are the user's to change; arrays inside our immutable objects are not."""
    if type(result) is tuple:
        return tuple(_writable(item) for item in result)
    if isinstance(result, np.ndarray):
        return result[()] if result.ndim == 0 else np.require(result, requirements="W")
    return result
