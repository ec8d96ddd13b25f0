"""Fittable parameters: each declares its domain once, and users see natural units."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.errors import InputError, suggest
from tfield_jax.numerics.arrays import Array, ArrayLike, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete


@dataclasses.dataclass(frozen=True)
class Domain:
    """The values that a parameter may take, and where `fit` should look for it.

    Args:
        log: Whether the parameter is positive, and so is searched on the log scale.
        starts: The range of plausible values. None starts from the value that the model holds.
        limits: The (lower, upper) limits that the search stays between.
        unit: `starts` and `limits` are multiples of this entry of `Model.units`. For a free vector
            it may be a matrix, whose columns are the directions to search along.
        at_low, at_high: What it means when the fit runs to that limit, for the fit's message.

    Example:
        >>> domain = tj.kernels.Domain(log=True, starts=(0.1, 10), limits=(1e-3, 1e3))
    """

    log: bool = False
    starts: tuple[float, float] | None = None
    limits: tuple[float, float] | None = None
    unit: str | None = None
    at_low: str = ""
    at_high: str = ""


def parameter(domain: Domain = Domain(), **field_options: Any) -> Any:
    """Declare a parameter of your own covariance model or transformation, for `fit` to learn.

    The field holds a number, an array, None, or a module such as a neural network.

    Args:
        domain: The values that it may take, and where to look for it.
        **field_options: As for `equinox.field`, such as `default`.

    Returns:
        A field for the body of a class.

    Example:
        >>> class Cosine(tj.kernels.Kernel):
        ...     period: float = tj.kernels.parameter(tj.kernels.Domain(log=True), default=1.0)
        ...     def evaluate(self, a, b):
        ...         return jax.numpy.cos(2 * np.pi * (a - b).sum() / self.period)
    """
    return eqx.field(converter=_as_parameter, metadata={"domain": domain}, **field_options)


def converted(converter: Callable[[Any], Any], **field_options: Any) -> Any:
    """Declare a field of type `Converted`: the constructor passes it through `converter`."""
    return eqx.field(converter=converter, **field_options)


def _as_parameter(value: Any) -> Any:
    if value is None or isinstance(value, eqx.Module | dict):
        return value
    try:
        return as_real(value)
    except (TypeError, ValueError):
        raise InputError(f"A parameter must be a number or an array, not {value!r}.") from None


def require_positive(name: str, value: ArrayLike, *, or_zero: bool = False) -> None:
    """Refuse a concrete value that is not finite and positive."""
    if is_concrete(value):
        value = np.asarray(value)
        if not np.all(np.isfinite(value) & (value >= 0 if or_zero else value > 0)):
            wanted = "zero or positive" if or_zero else "positive"
            raise InputError(f"{name} must be finite and {wanted}, but is {value}.")


class Parameter(NamedTuple):
    """A declared parameter found in a model; `leaf` is its place in the flattened pytree.

    Attributes:
        columns: Those of the inputs that its kernel acts on, if that is not all.
    """

    name: str
    path: str
    leaf: int
    value: Array
    domain: Domain
    columns: list[int] | None

    def is_called(self, name: str) -> bool:
        """Any run of the dotted path names it: "kernel", "length_scale", "kernel.length_scale"."""
        return f".{name}." in f".{self.path}."


def find_parameters(model: Any) -> list[Parameter]:
    """Every declared parameter, named by the shortest ending of its path that is unique.

    A field with a "prefix" in its metadata names its parameters among themselves, and puts that in
    front. So adding such a field to a model renames none of the others.
    """
    found = list(_declared_leaves(model))

    def short_name(prefix: str, path: tuple[str, ...]) -> str:
        rivals = [other for scope, other, *_ in found if scope == prefix]
        for length in range(1, len(path)):
            ending = path[-length:]
            if not ending[0].isdigit() and sum(other[-length:] == ending for other in rivals) == 1:
                return prefix + ".".join(ending)
        return prefix + ".".join(path)

    return [Parameter(short_name(prefix, path), *rest) for prefix, path, *rest in found]


def _declared_leaves(model: Any) -> Iterator[tuple[Any, ...]]:
    for index, (keys, leaf) in enumerate(jax.tree.flatten_with_path(model)[0]):
        node, domain, columns, prefix, scope = model, None, None, "", 0
        for depth, key in enumerate(keys, 1):
            if own := getattr(node, "input_columns", None):
                columns = [columns[each] if columns else each for each in own]
            if isinstance(key, jax.tree_util.GetAttrKey):
                if dataclasses.is_dataclass(node):
                    declared = node.__dataclass_fields__[key.name].metadata
                    domain = declared.get("domain", domain)
                    if "prefix" in declared:
                        prefix, scope = prefix + declared["prefix"], depth
                node = getattr(node, key.name)
            else:
                node = node[key.key if isinstance(key, jax.tree_util.DictKey) else key.idx]
        if domain is not None and eqx.is_inexact_array(leaf):
            path = tuple(jax.tree_util.keystr((key,), simple=True) for key in keys)
            yield prefix, path[scope:], ".".join(path), index, leaf, domain, columns


def parameter_values(model: Any) -> dict[str, Array]:
    """The model's parameters by name: floats for scalars, arrays otherwise."""
    return {found.name: plain(found.value) for found in find_parameters(model)}


def plain(value: Scalar) -> Any:
    """A concrete scalar as a Python float; anything else as it is."""
    return float(value) if is_concrete(value) and np.ndim(value) == 0 else value


def readable(value: Any) -> str:
    """Numbers to four figures, long arrays by their shape, anything else by its repr."""
    if not (isinstance(value, float) or (eqx.is_array(value) and is_concrete(value))):
        return repr(value)
    if np.ndim(value) == 0:
        return f"{float(value):.4g}" if not 1e4 <= abs(value) < 1e7 else f"{float(value):.0f}"
    if np.size(value) > 12:
        return f"<array of shape {np.shape(value)}>"
    return f"[{', '.join(map(readable, np.asarray(value)))}]"


def constructor_repr(module: Any) -> str:
    """A module as the call that would build it, without the options that are unset."""
    fields = (field.name for field in dataclasses.fields(module) if field.repr)
    arguments = ((name, getattr(module, name)) for name in fields)
    shown = [
        f"{name}={readable(value)}"
        for name, value in arguments
        if value is not None and value is not False
    ]
    return f"{type(module).__name__}({', '.join(shown)})"


def select(parameters: Sequence[Parameter], name: str) -> list[Parameter]:
    """The parameters that a user's name stands for."""
    exact = [found for found in parameters if found.name == name]
    if matches := exact or [found for found in parameters if found.is_called(name)]:
        return matches
    remedy = suggest(name, [found.name for found in parameters])
    raise InputError(f"The model has no parameter {name!r}. {remedy}")
