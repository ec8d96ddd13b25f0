"""A t, or a mixture of t's, under a transform whose tails leave it a mean and an sd."""

import math
from typing import Any, NamedTuple, Self, final

import numpy as np

from tfield_jax.core.precision import precise
from tfield_jax.distributions.mixture import StudentTMixture
from tfield_jax.distributions.moment_table import FEWEST_TABULATED, tabulated_moments
from tfield_jax.distributions.student import StudentT
from tfield_jax.distributions.transformed import Transformed
from tfield_jax.distributions.transforms import Transform
from tfield_jax.distributions.warp import Warp
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, under_transform, xp
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.numerics.quadrature import gauss_legendre, integrate

_NODES = 48
_TAIL = 1e-8  # the probability beyond the last node


def transformed(base: Any, transform: Transform | None) -> Any:
    """`base` in the data's units, with a mean and an sd if they exist."""
    if transform is None:
        return base
    has_moments = transform.keeps_moments and isinstance(base, StudentT | StudentTMixture)
    return (Warped if has_moments else Transformed)(base, transform)


@final
class Warped(Transformed):
    """What `krige` predicts where it has chosen a warp or a floor. All is in the data's units.

    `loc`, `scale` and `df` describe the t, or for a mixture each t, that has the same median and
    the same width one scale to either side. Take intervals from `interval`, which is exact.
    """

    base: StudentT | StudentTMixture

    @property
    def df(self) -> Array:
        return self.base.df

    @property
    def weights(self) -> Array:
        """Of a mixture's components."""
        return self.base.weights  # type: ignore[union-attr]

    @property
    @precise
    def loc(self) -> Array:
        return self.transform.inverse(self.base.loc)

    @property
    @precise
    def scale(self) -> Array:
        """It ignores a floor and a ceiling, beyond which it would be 0."""
        free, t = self._free, self.base
        if free is None:
            return t.scale
        return (free.inverse(t.loc + t.scale) - free.inverse(t.loc - t.scale)) / 2

    @property
    def mean(self) -> Array:
        return self.moments[0]

    @property
    def sd(self) -> Array:
        return self.moments[1]

    @property
    @precise
    def moments(self) -> tuple[Array, Array]:
        weights, t = self.base.components
        uniform = isinstance(self._free, Warp | None) and np.size(t.df) == 1
        if uniform and not under_transform() and math.prod(t.shape) >= FEWEST_TABULATED:
            means, variances = tabulated_moments(self._moments_of, t)
        else:
            means, variances = self._moments_of(t)
        mean = (weights * means).sum(axis=0)
        variance = (weights * (variances + (means - mean) ** 2)).sum(axis=0)
        floor, ceiling = self.transform.limits
        # Unless limits confine it, a t with so few degrees of freedom has no such moments.
        df = xp.where(xp.isfinite(ceiling - floor), np.inf, xp.min(t.df))
        mean, sd = xp.clip(mean, floor, ceiling), safe_sqrt(variance)
        return xp.where(df > 1, mean, np.nan), sd + xp.where(df > 2, 0, np.inf)

    @property
    def _free(self) -> Any:
        """The transform without its limits."""
        return getattr(self.transform, "inner", self.transform)

    def _moments_of(self, t: StudentT) -> tuple[Array, Array]:
        """Each t's mean and variance: a limit's share exactly, and the rest by quadrature."""
        centres, within = self.transform.inverse(t.loc), WithinLimits.of(t, self.transform, _TAIL)
        heaped = 0.0
        for chance, limit in zip(within.heaped, self.transform.limits, strict=True):
            distance = xp.where(chance > 0, limit - centres, 0)
            heaped += chance * xp.stack([distance, distance**2])

        def weighted_powers(fraction: Array) -> Array:
            z, weight = within.at(fraction)
            distance = self.transform.inverse(t.loc + t.scale * z) - centres
            return xp.stack([weight, weight * distance, weight * distance**2])

        sums = integrate(weighted_powers, *gauss_legendre(_NODES))
        shifts, squares = heaped + within.chance * sums[1:] / sums[0]
        return centres + shifts, squares - shifts**2


class WithinLimits(NamedTuple):
    """The part of a t that a transform takes to values between its floor and its ceiling.

    Nodes are spread over asinh(t), which suits a normal's tails and a Cauchy's.

    Attributes:
        ends: Of that part, as asinh of the standard t.
        heaped: The chances of the floor and of the ceiling.
    """

    df: Array
    ends: list[Array]
    heaped: list[Array]

    @classmethod
    def of(cls, t: StudentT, transform: Transform, tail: float) -> Self:
        """`tail` is the probability beyond the last node, where there is no limit."""
        last, scale = -student.quantile(t.df, as_real(tail)), xp.where(t.scale > 0, t.scale, 1)
        ends, heaped = [], []
        for side, limit in zip((-1, 1), transform.limits, strict=True):
            edge = transform.forward(as_real(limit))
            standard = (xp.where(xp.isinf(edge), 0, edge) - t.loc) / scale
            end = xp.where(xp.isinf(edge) | (t.scale == 0), side * last, standard.clip(-last, last))
            heaped.append(xp.where(side * end < last, student.sf(t.df, side * end), 0))
            ends.append(xp.arcsinh(end))
        return cls(t.df, ends, heaped)

    @property
    def chance(self) -> Array:
        return 1 - self.heaped[0] - self.heaped[1]

    def at(self, fraction: Array) -> tuple[Array, Array]:
        """The standard t so far from one end to the other, and a multiple of its density."""
        angle = self.ends[0] + fraction * (self.ends[1] - self.ends[0])
        z = xp.sinh(angle)
        return z, xp.exp(student.log_pdf(self.df, z)) * xp.cosh(angle)
