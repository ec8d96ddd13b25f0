"""The base of every object whose methods a user may hand to JAX."""

import equinox as eqx


class Module(eqx.Module):
    """An immutable pytree that can be hashed although it holds arrays.

    `jax.jit(posterior.predict)` hashes the method, and with it the object that it is bound to.
    """

    def __hash__(self) -> int:
        try:
            return super().__hash__()
        except TypeError:
            return id(self)
