"""Float64 for calls on concrete arrays, without touching the user's JAX settings."""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.errors import InputError
from tfield_jax.core.traced_warnings import warned_if
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import (
    is_concrete,
    stop_gradient,
    to_host,
    under_transform,
    unshared,
    xp,
)

P = ParamSpec("P")
T = TypeVar("T")

_float64: ContextVar[bool] = ContextVar("float64", default=True)
_entered: ContextVar[bool] = ContextVar("inside an entry point", default=False)
_MOST_AMPLIFICATION = 0.01 / float(np.finfo(np.float32).eps)


@contextmanager
def precision(dtype: Literal["float32", "float64"]) -> Iterator[None]:
    """Choose single or double precision for the calls inside a `with` block.

    Inside your own `jit`, `vmap` or `grad`, `jax_enable_x64` rules instead.

    Args:
        dtype: "float64", the default everywhere, or "float32", which is faster on most GPUs.

    Returns:
        A context manager.

    Example:
        >>> with tj.precision("float32"):
        ...     prediction = tj.Field("matern32").condition(x, y).predict(x[:3])
    """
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
    def entry_point(*args: Any, **kwargs: Any) -> T:
        if not _entered.get():
            args = tuple(map(_own, args))
            kwargs = {name: _own(value) for name, value in kwargs.items()}
        token = _entered.set(True)
        try:
            with jax.default_matmul_precision("highest"):
                if under_transform():
                    return function(*args, **kwargs)
                with jax.enable_x64(_float64.get()):
                    return _writable(to_host(function(*args, **kwargs)))
        finally:
            _entered.reset(token)

    return entry_point


def _own(argument: Any) -> Any:
    """Dicts are left alone, as a pytree's round trip would sort their columns."""
    double = jnp.result_type(float) == np.float64 if under_transform() else _float64.get()
    if double and isinstance(argument, eqx.Module):
        argument = jax.tree.map(_widened, argument)
    return unshared(argument) if isinstance(argument, np.ndarray | eqx.Module) else argument


def _widened(leaf: Any) -> Any:
    """A float32 program's posterior may meet float64 targets, and LAPACK takes one type alone."""
    return to_host(leaf).astype(float) if getattr(leaf, "dtype", None) == np.float32 else leaf


def _writable(result: Any) -> Any:
    """Bare arrays are the user's to change; arrays inside our immutable objects are not."""
    if type(result) is tuple:
        return tuple(_writable(item) for item in result)
    if isinstance(result, np.ndarray):
        return result[()] if result.ndim == 0 else np.require(result, requirements="W")
    return result


def require_host(what: str, instead: str) -> None:
    """Refuse, under a transform, a call that makes its choices on the host."""
    if under_transform():
        raise InputError(f"{what} runs on the host, outside jit, vmap and grad. {instead}")


def refuse_derivative(value: Array, message: str) -> None:
    """Raise if `value` is being differentiated, where a result would silently lack that part."""

    def refuse(*_: Any) -> Any:
        raise InputError(message)

    if not is_concrete(value):
        watched: Any = jax.custom_jvp(lambda value: value)
        watched.defjvp(refuse)
        watched(value)


def checked_rounding(result: Array, amplification: Scalar, bound: Scalar = np.inf) -> Array:
    """`result`, with a warning if float32 may have moved it by more than 1% of its scale.

    Args:
        amplification: How many times over one rounding error shows in the result.
        bound: A bound on that, from the nugget. If it is known and low, nothing is checked.
    """
    if result.dtype != np.float32 or (is_concrete(bound) and bound < _MOST_AMPLIFICATION):
        return result
    message = (
        "This is too ill-conditioned for float32: results may be off by more than 1% of their "
        "scale. Use float64 (inside jit, set jax_enable_x64), or a larger nugget."
    )
    return warned_if(
        xp.logical_not(stop_gradient(amplification) < _MOST_AMPLIFICATION), message, result
    )
