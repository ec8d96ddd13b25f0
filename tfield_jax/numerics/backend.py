"""The one place that chooses between NumPy and JAX.

A formula is written once, with `xp` and `special`. Each call runs in NumPy if its arguments are
concrete, which keeps float64 and compiles nothing, and in JAX if any of them is traced.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax.export import is_symbolic_dim
from jax.extend.core import get_opaque_trace_state

from tfield_jax.numerics.arrays import Array

T = TypeVar("T")

CACHED_NUMBERS = 2**15  # in an array that NumPy passes over again and again
_PLAIN = frozenset({np.ndarray, np.float64, float, int, bool})

with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def under_transform() -> bool:
    """Whether the caller runs inside `jit`, `grad`, `vmap` or the like."""
    return bool(get_opaque_trace_state() != _UNTRANSFORMED)


def alone_on_cpu() -> bool:
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def host_may_compute() -> bool:
    """Whether NumPy may stand in for a program: outside transforms, in float64, on one CPU."""
    return (
        not under_transform()
        and alone_on_cpu()
        and jax.dtypes.canonicalize_dtype(float) == np.float64
    )


def is_concrete(*trees: Any) -> bool:
    """Whether the host can read every leaf: none is a tracer, or a size that export leaves open."""
    for leaf in jax.tree.leaves(trees):
        if type(leaf) not in _PLAIN and (
            isinstance(leaf, jax.core.Tracer) or is_symbolic_dim(leaf)
        ):
            return False
    return True


def either(on_host: Callable[..., T], traced: Callable[..., T]) -> Callable[..., T]:
    """One function from two that agree, for where a library's routine exists on one side only."""

    def call(*args: Any, **options: Any) -> T:
        plain = _PLAIN.issuperset(map(type, (*args, *options.values())))  # with no pytree to walk
        return (on_host if plain or is_concrete(args, options) else traced)(*args, **options)

    return call


class _Namespace:
    """The functions that two modules have in common, each chosen by `either`."""

    def __init__(self, on_host: Any, traced: Any) -> None:
        self._modules = on_host, traced

    def __getattr__(self, name: str) -> Any:
        setattr(self, name, either(*(getattr(module, name) for module in self._modules)))
        return getattr(self, name)


xp: Any = _Namespace(np, jnp)
xp.linalg = _Namespace(np.linalg, jnp.linalg)
special: Any = _Namespace(scipy.special, jax.scipy.special)


def as_real(value: Any) -> Array:
    """A float64 NumPy array, or a floating tracer. Never a weak type, which would recompile."""
    array = xp.asarray(value, dtype=float)
    return array.view() if type(array) is np.ndarray else array  # as `unshared` does


def unshared(tree: T) -> T:
    """The same pytree with a new view of each NumPy array.

    While a compiled function holds on to an array, JAX remembers the precision in which it first
    met that object, and uses it again whatever the setting. A view is a new object.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def to_host(tree: T) -> T:
    """The same pytree, with NumPy arrays in place of JAX's concrete ones."""

    def fetch(leaf: Any) -> Any:
        known = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
        if known and not jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return np.asarray(leaf)
        return leaf

    return jax.tree.map(fetch, tree)


def stop_gradient(tree: T) -> T:
    """The same values, with no derivative. Concrete leaves stay concrete."""
    return jax.tree.map(either(lambda leaf: leaf, jax.lax.stop_gradient), tree)


def take(array: Array, index: Any) -> Array:
    """`array[index]`, where the index may be traced although the array is not."""
    return array[index] if is_concrete(index) else jnp.asarray(array)[index]


def stack(trees: Sequence[T]) -> T:
    """Like pytrees as one, with a leading axis on every array. One alone is not copied."""

    def stacked(first: Any, *rest: Any) -> Any:
        if not eqx.is_array(first):
            return first
        return xp.stack([first, *rest]) if rest else first[None]

    return jax.tree.map(stacked, *trees)


def row_of(stacked: T, index: Any) -> T:
    """One of the pytrees in a `stack`."""
    return jax.tree.map(lambda leaf: take(leaf, index) if eqx.is_array(leaf) else leaf, stacked)


def scan(
    step: Callable[[Any, Any], tuple[Any, Any]],
    carry: Any,
    inputs: Any,
    *,
    reverse: bool = False,
    on_host: bool = False,
) -> Any:
    """The stacked outputs of `jax.lax.scan`; outside a transform, by a loop on the host.

    `on_host` keeps it there under a transform too, for a step that is known to be concrete.
    """
    if under_transform() and not on_host:
        return jax.lax.scan(step, carry, inputs, reverse=reverse)[1]
    leaves, structure = jax.tree.flatten(inputs)
    order, outputs = slice(None, None, -1 if reverse else 1), []
    for row in zip(*(leaf[order] for leaf in leaves), strict=True):
        carry, output = step(carry, jax.tree.unflatten(structure, row))
        outputs.append(output)
    return jax.tree.map(lambda *rows: np.stack(rows[order]), *outputs)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """`function` of each row in turn, stacked. `vmap` would batch LAPACK calls, which can hang."""
    arrays, rest = eqx.partition(rows, eqx.is_array)
    return scan(lambda _, row: (None, function(eqx.combine(row, rest))), None, arrays)


def while_loop(unfinished: Callable[[T], Any], advance: Callable[[T], T], state: T) -> T:
    """`jax.lax.while_loop`; outside a transform, a loop on the host."""
    if under_transform():
        return jax.lax.while_loop(unfinished, advance, state)
    while unfinished(state):
        state = advance(state)
    return state


def _segment_sum_on_host(values: np.ndarray, segments: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, *values.shape[1:]))
    np.add.at(sums, segments, values)
    return sums


segment_sum: Callable[[Array, Array, int], Array] = either(
    _segment_sum_on_host, jax.ops.segment_sum
)
