"""The exception and the warning that the library raises."""

from tfield_jax.core.errors import InputError, TFieldWarning

__all__ = ["InputError", "TFieldWarning"]
