"""The four families that `krige` weighs, in a form that one compilation serves."""

from collections.abc import Sequence
from typing import final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.kernels.base import Kernel
from tfield_jax.kernels.radial import Exponential, Gaussian, Matern32, Matern52, Radial
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import under_transform

FAMILIES = (Exponential(), Matern32(), Matern52(), Gaussian())  # from rough to smooth
SMALL = 300  # rows, up to which compiling costs more than running


def profile_of(family: Array, families: Sequence[Radial], r: Array) -> Array:
    """The correlation under `families[family]`, where the index may be traced."""
    return jax.lax.switch(family, [lambda r, each=each: each.profile(r) for each in families], r)


@final
class _AnyFamily(Radial):
    family: Array = eqx.field(kw_only=True)

    def profile(self, r: Array) -> Array:
        return profile_of(self.family, FAMILIES, r)


def interchangeable(kernel: Kernel, rows: int) -> Kernel:
    """For small data, an equal kernel whose family is an array and not a type."""
    if rows <= SMALL and not under_transform():
        for index, family in enumerate(FAMILIES):
            if isinstance(kernel, type(family)):
                number = np.asarray(index, np.int32)
                return _AnyFamily(kernel.length_scale, azimuth=kernel.azimuth, family=number)
    return kernel
