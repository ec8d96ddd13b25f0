"""Correlation functions. Subclass `Kernel` or `Radial` to write your own."""

from tfield_jax.core import registry
from tfield_jax.core.errors import InputError
from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.kernels import families
from tfield_jax.kernels.base import Kernel, Product, Sum
from tfield_jax.kernels.families import *  # noqa: F403
from tfield_jax.kernels.radial import Radial

__all__ = ["Domain", "Kernel", "Product", "Radial", "Sum", "named", "parameter"]
__all__ += families.__all__

BY_NAME = {name: registry.resolve(path) for name, path in registry.KERNELS.items()}


def named(name: str) -> Kernel:
    """The kernel that a name such as "matern32" or "exponential+gaussian" stands for.

    Args:
        name: A built-in kernel's name, or several joined by "+" and "*".

    Returns:
        That kernel at its default parameters.

    Example:
        >>> tj.kernels.named("matern32")
        Matern32(length_scale=1)
    """
    for symbol, combination in (("+", Sum), ("*", Product)):
        if symbol in name:
            left, right = name.rsplit(symbol, 1)
            return combination(named(left), named(right))
    return registry.lookup(registry.KERNELS, name, "kernel")()


def as_kernel(kernel: Kernel | str) -> Kernel:
    """A kernel from itself or its name."""
    if isinstance(kernel, str):
        return named(kernel)
    if not isinstance(kernel, Kernel):
        raise InputError(f"Expected a kernel, such as kernels.Matern32(), but got {kernel!r}.")
    return kernel
