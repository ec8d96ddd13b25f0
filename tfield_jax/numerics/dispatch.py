"""Ways to run one formula well both on the host and under a transform."""

import functools
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.numerics.arrays import Array, Key, Scalar
from tfield_jax.numerics.backend import (
    is_concrete,
    map_rows,
    stop_gradient,
    to_host,
    under_transform,
)

P = ParamSpec("P")
T = TypeVar("T")

_NORMALS_AT_ONCE = 4096
# Each of these takes a third off the time to compile, and makes the code a little slower.
_QUICKER = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_QUICK_OPTIONS: dict[str, Any] = {
    name: value for name, value in _QUICKER.items() if name not in os.environ.get("XLA_FLAGS", "")
}


def compiled_unless(on_host: Callable[..., bool]) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Compile a function, but for the calls whose arguments satisfy `on_host`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        compiled = eqx.filter_jit(function)

        @functools.wraps(function)
        def call(*args: P.args, **options: P.kwargs) -> T:
            return (function if on_host(*args, **options) else compiled)(*args, **options)

        return call

    return decorate


def compiled_when_traced(function: Callable[P, T]) -> Callable[P, T]:
    """A plain call compiles nothing, and a bare `grad` or `vmap` compiles its loops only once."""
    return compiled_unless(lambda *_, **__: not under_transform())(function)


def quickly_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`filter_jit` for a long program, whose compiling a user would wait for."""
    usual = eqx.filter_jit(function)
    quick = eqx.filter_jit(function, compiler_options=_QUICK_OPTIONS)  # type: ignore[call-overload]

    @functools.wraps(function)
    def call(*args: P.args, **options: P.kwargs) -> T:
        # Only the outermost program can take options.
        chosen = usual if under_transform() or not _takes_quick_options() else quick
        return chosen(*args, **options)

    return call


@functools.cache
def _takes_quick_options() -> bool:
    """XLA's options come and go with its versions."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile(_QUICK_OPTIONS)
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True


def on_host_if_concrete(*trees: Any) -> AbstractContextManager[Any]:
    """A block whose loops stay on the host, even under a transform, if these are concrete."""
    return jax.core.eval_context() if is_concrete(trees) else nullcontext()


def called_on_host(function: Callable[..., T], result: Any, *inputs: Any) -> T:
    """Run NumPy code now or, if any input is traced, whenever the program runs.

    `result` gives its shapes and types, which should be of 32 bits: the thread that runs it does
    not share the caller's precision. It has no derivative.
    """
    if is_concrete(inputs):
        with jax.core.eval_context():
            return function(*to_host(inputs))
    known, traced = eqx.partition(inputs, is_concrete)

    def call(traced: Any) -> T:
        return function(*to_host(eqx.combine(known, traced)))

    return jax.pure_callback(call, result, stop_gradient(traced), vmap_method="sequential")


def apply_where(mask: Array, function: Callable[..., Array], args: Any, otherwise: Scalar) -> Array:
    """`where(mask, function(*args), otherwise)`. The host works only where the mask holds.

    The leading axes of every array in `args` broadcast to the mask's.
    """
    if under_transform():
        return jnp.where(mask, function(*args), otherwise)

    def chosen(array: Array) -> Array:
        return np.broadcast_to(array, mask.shape + np.shape(array)[mask.ndim :])[mask]

    result = np.full(mask.shape, otherwise)
    if mask.any():
        result[mask] = function(*jax.tree.map(chosen, args))
    return result


def normals(key: Key, shape: tuple[int, ...], stream: int, label: Array | int = 0) -> Array:
    """Standard normal draws, independent for each `stream` and `label`.

    They are made in blocks of one size, so that a new shape compiles nothing.
    """
    count = math.prod(shape)
    blocks = np.arange(max(math.ceil(count / _NORMALS_AT_ONCE), 1))
    drawn = map_rows(functools.partial(_block_of_normals, key, stream, label), blocks)
    return drawn.ravel()[:count].reshape(shape)


@jax.jit
def _block_of_normals(key: Key, *labels: Array) -> Array:
    folded = jax.lax.scan(
        lambda key, label: (jax.random.fold_in(key, label), None), key, jnp.array(labels, "uint32")
    )
    return jax.random.normal(folded[0], (_NORMALS_AT_ONCE,))
