"""Posteriors as JSON and plain arrays, and back again.

JSON's own values stand for themselves. Anything else is an object with a key that starts with $.
"""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import equinox as eqx
import numpy as np

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError
from tfield_jax.core.model import Model
from tfield_jax.core.posterior import Posterior

ARRAY_KINDS = "biufUM"
_OWN = "user."


class UnknownClassError(InputError):
    """A file names a class that this version, or this call, does not supply."""


def encode(value: Any, store: Callable[[np.ndarray], str]) -> Any:
    """`value` as JSON. `store` takes each array, and returns the name under which it is kept."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list):
        return [encode(item, store) for item in value]
    if type(value) is tuple:
        return {"$tuple": encode(list(value), store)}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: encode(item, store) for key, item in value.items()}
        return {"$dict": encode([list(pair) for pair in value.items()], store)}
    if hasattr(value, "__array__"):
        return {"$array": store(_plain_array(value))}
    if inspect.isfunction(value) and value.__name__.isidentifier():
        return {"$function": _OWN + value.__name__}
    return {"$class": _name_of(type(value)), "record": encode(_record_of(value), store)}


def decode(value: Any, fetch: Callable[[str], np.ndarray], kernels: Iterable[Callable] = ()) -> Any:
    """The inverse of `encode`. `kernels` are the caller's own classes and functions."""
    own = {_OWN + kernel.__name__: kernel for kernel in kernels}

    def build(node: Any) -> Any:
        match node:
            case list():
                return [build(item) for item in node]
            case {"$float": str(text)}:
                return float(text)
            case {"$tuple": list(items)}:
                return tuple(build(items))
            case {"$dict": list(pairs)}:
                return dict(build(pairs))
            case {"$array": str(name)}:
                return fetch(name)
            case {"$function": str(name)} if name.startswith(_OWN):
                return _class_named(name, own)
            case {"$class": str(name), "record": dict(record)}:
                cls, record = _class_named(name, own), build(record)
                return cls.from_record(record) if hasattr(cls, "from_record") else cls(**record)
            case dict():
                return {key: build(item) for key, item in node.items()}
        return node

    return build(value)


def _plain_array(value: Any) -> np.ndarray:
    array = np.asarray(value)
    if array.dtype == object and all(isinstance(item, str) for item in array.flat):
        array = array.astype(str)
    if array.dtype.kind not in ARRAY_KINDS:
        raise InputError(f"An array of {array.dtype} cannot be saved. Use numbers or text.")
    return array


def _record_of(value: Any) -> dict[str, Any]:
    if hasattr(value, "to_record"):
        return value.to_record()
    arguments = inspect.signature(type(value).__init__).parameters
    try:
        return {name: getattr(value, name) for name in list(arguments)[1:]}
    except AttributeError as error:
        raise InputError(
            f"{type(value).__name__} cannot be saved, since it does not keep its constructor's "
            f"argument {error.name!r} as an attribute of that name."
        ) from None


def _name_of(cls: type) -> str:
    if name := registry.name_in(registry.SAVED, cls):
        return name
    part = issubclass(cls, eqx.Module) and not issubclass(cls, Model | Posterior)
    if part and not cls.__module__.startswith(("tfield_jax.", "equinox.")):
        return _OWN + cls.__name__
    raise InputError(
        f"A {cls.__name__} cannot be saved: a model file holds numbers, text, kernels, transforms, "
        "families and this package's models, and never code. Give a mean function a name with def. "
        "For a model with a neural network inside, use equinox.tree_serialise_leaves."
    )


def _class_named(name: str, own: Mapping[str, Callable]) -> Any:
    if name in registry.SAVED:
        return registry.resolve(registry.SAVED[name])
    if name in own:
        return own[name]
    if name.startswith(_OWN):
        name = name.removeprefix(_OWN)[:60]
        raise UnknownClassError(
            f"uses {name!r}, which is its author's own, and a model file holds no code. "
            f"Define it in Python and call load(path, kernels=[{name}])."
        )
    raise UnknownClassError(
        f"holds a {name[:60]!r}, which this version does not know. Upgrade tfield-jax."
    )
