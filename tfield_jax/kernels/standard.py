"""The four families that `krige` weighs, in a form that one compilation serves."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import final

import jax
import numpy as np
from jaxtyping import Int

from tfield_jax.kernels.base import Kernel
from tfield_jax.kernels.families import Exponential, Gaussian, Matern32, Matern52
from tfield_jax.kernels.radial import Radial
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, take

FAMILIES = (Exponential(), Matern32(), Matern52(), Gaussian())  # from rough to smooth


def profile_of(family: Int[Array, ""], families: Sequence[Radial], r: Array) -> Array:
    """The correlation under `families[family]`, where the index may be traced."""
    return jax.lax.switch(family, [lambda r, each=each: each.profile(r) for each in families], r)


@final
class _AnyFamily(Radial):
    _: KW_ONLY
    family: Int[Array, ""]

    def profile(self, r: Array) -> Array:
        return profile_of(self.family, FAMILIES, r)

    @property
    def curvature(self) -> Scalar:
        return take(np.array([each.curvature for each in FAMILIES]), self.family)


def interchangeable(kernel: Kernel) -> Kernel:
    """An equal kernel whose family is an array and not a type, if it is one of the four."""
    for index, family in enumerate(FAMILIES):
        if isinstance(kernel, Radial) and type(kernel) is type(family):
            number = np.asarray(index, np.int32)
            return _AnyFamily(kernel.length_scale, azimuth=kernel.azimuth, family=number)
    return kernel


def ordinary(kernel: Kernel) -> Kernel:
    """The inverse of `interchangeable`, where the family is known."""
    if isinstance(kernel, _AnyFamily) and is_concrete(kernel.family):
        return type(FAMILIES[int(kernel.family)])(kernel.length_scale, azimuth=kernel.azimuth)
    return kernel
