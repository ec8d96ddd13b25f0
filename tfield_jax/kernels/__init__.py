"""Correlation functions. Subclass `Kernel` or `Radial` to write your own."""

from tfield_jax.core import registry
from tfield_jax.core.parameters import Domain, parameter
from tfield_jax.kernels import families
from tfield_jax.kernels.base import Kernel, Product, Sum
from tfield_jax.kernels.columns import OnColumns
from tfield_jax.kernels.families import *  # noqa: F403
from tfield_jax.kernels.linear import Linear
from tfield_jax.kernels.names import as_kernel as as_kernel
from tfield_jax.kernels.names import named
from tfield_jax.kernels.periodic import Periodic
from tfield_jax.kernels.radial import Radial

__all__ = [
    "Domain",
    "Kernel",
    "Linear",
    "OnColumns",
    "Periodic",
    "Product",
    "Radial",
    "Sum",
    "named",
    "parameter",
]
__all__ += families.__all__

BY_NAME = {name: registry.resolve(path) for name, path in registry.KERNELS.items()}
