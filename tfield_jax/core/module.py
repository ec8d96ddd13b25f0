"""The base of every object whose methods a user may hand to JAX."""

from collections.abc import Callable
from types import MethodType
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax


class Module(eqx.Module):
    """An immutable pytree that can be hashed although it holds arrays.

    `jax.jit(posterior.predict)` hashes the method, and with it the object that it is bound to.
    """

    def __hash__(self) -> int:
        try:
            return super().__hash__()
        except TypeError:
            return id(self)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            found = object.__getattribute__(self, name)
            if type(found) is MethodType and found.__self__ is self and not name.startswith("__"):
                return _Method(found)
            return found


@jax.tree_util.register_pytree_node_class
class _Method:
    """A bound method that is a pytree, as Equinox's are.

    Those are whole modules, and making one at every call takes a third of the time of a small fit.
    """

    def __init__(self, method: MethodType) -> None:
        self.__wrapped__, self.__doc__ = method, method.__doc__

    def __call__(self, /, *args: Any, **options: Any) -> Any:
        return self.__wrapped__(*args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Method) and self.__wrapped__ == other.__wrapped__

    def __hash__(self) -> int:
        return hash(self.__wrapped__)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.__self__, self.__name__)

    def tree_flatten(self) -> tuple[tuple[Any], Callable[..., Any]]:
        return (self.__self__,), self.__func__

    @classmethod
    def tree_unflatten(cls, function: Callable[..., Any], children: tuple[Any]) -> Self:
        return cls(MethodType(function, *children))
