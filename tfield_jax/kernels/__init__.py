"""Correlation functions. Subclass `Kernel` or `Radial` to write your own."""

from tfield_jax.errors import InputError, suggest
from tfield_jax.kernels.base import Kernel, Product, Sum
from tfield_jax.kernels.radial import (
    Exponential,
    Gaussian,
    Matern,
    Matern32,
    Matern52,
    PowerExponential,
    Radial,
    RationalQuadratic,
    Spherical,
    Wave,
)
from tfield_jax.parameters import Domain, parameter

__all__ = [
    "Domain",
    "Exponential",
    "Gaussian",
    "Kernel",
    "Matern",
    "Matern32",
    "Matern52",
    "PowerExponential",
    "Product",
    "Radial",
    "RationalQuadratic",
    "Spherical",
    "Sum",
    "Wave",
    "named",
    "parameter",
]

BY_NAME: dict[str, type[Radial]] = {
    "exponential": Exponential,
    "matern32": Matern32,
    "matern52": Matern52,
    "matern": Matern,
    "gaussian": Gaussian,
    "power-exponential": PowerExponential,
    "rational-quadratic": RationalQuadratic,
    "spherical": Spherical,
    "wave": Wave,
}


def named(name: str) -> Kernel:
    """The kernel that a name such as "matern32" or "exponential+gaussian" stands for."""
    for symbol, combination in (("+", Sum), ("*", Product)):
        if symbol in name:
            left, right = name.rsplit(symbol, 1)
            return combination(named(left), named(right))
    key = name.strip().lower().replace("_", "-")
    if key not in BY_NAME:
        raise InputError(f"There is no kernel {name!r}. {suggest(key, BY_NAME)}")
    return BY_NAME[key]()


def as_kernel(kernel: Kernel | str) -> Kernel:
    """A kernel from itself or its name."""
    if isinstance(kernel, str):
        return named(kernel)
    if not isinstance(kernel, Kernel):
        raise InputError(f"Expected a kernel, such as kernels.Matern32(), but got {kernel!r}.")
    return kernel
