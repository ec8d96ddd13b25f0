"""The four families that `krige` weighs, in a form that one compilation serves."""

from dataclasses import KW_ONLY
from typing import final

import numpy as np

from tfield_jax.kernels.base import Kernel
from tfield_jax.kernels.families import Exponential, Gaussian, Matern32, Matern52
from tfield_jax.kernels.radial import Radial
from tfield_jax.kernels.spectra import Radii
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, xp

FAMILIES = (Exponential(), Matern32(), Matern52(), Gaussian())  # from rough to smooth
# Each is (1 + a·r + b·r²)·exp(−c·r − d·r²), with these a, b, c and d.
_TERMS = [(0, 0, 1, 0), (3**0.5, 0, 3**0.5, 0), (5**0.5, 5 / 3, 5**0.5, 0), (0, 0, 0, 0.5)]


@final
class _AnyFamily(Radial):
    """A device that works on many families at once pays for one exponential, and no branch."""

    _: KW_ONLY
    terms: tuple[Array, ...]
    bend: Array

    def profile(self, r: Array) -> Array:
        a, b, c, d = self.terms
        return (1 + r * (a + b * r)) * xp.exp(-r * (c + d * r))

    @property
    def curvature(self) -> Scalar:
        return self.bend

    def radii(self, space: int, tail: np.ndarray, random: np.random.Generator) -> Radii:
        return _family(self).radii(space, tail, random)


def interchangeable(kernel: Kernel) -> Kernel:
    """An equal kernel whose family is in its arrays and not its type, if it is one of the four."""
    for family, terms in zip(FAMILIES, _TERMS, strict=True):
        if isinstance(kernel, Radial) and type(kernel) is type(family):
            *numbers, bend = map(as_real, (*terms, family.curvature))
            return _AnyFamily(kernel.length_scale, **kernel.angles, terms=tuple(numbers), bend=bend)
    return kernel


def ordinary(kernel: Kernel) -> Kernel:
    """The inverse of `interchangeable`, where the family is known."""
    if isinstance(kernel, _AnyFamily) and is_concrete(kernel):
        return type(_family(kernel))(kernel.length_scale, **kernel.angles)
    return kernel


def _family(kernel: _AnyFamily) -> Radial:
    return FAMILIES[np.abs(np.subtract(_TERMS, kernel.terms)).sum(axis=1).argmin()]
