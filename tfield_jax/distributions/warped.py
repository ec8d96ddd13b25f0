"""A t, or a mixture of t's, under a transform whose tails leave it a mean and an sd."""

import math
from typing import Any, final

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
        """Each t's mean and variance: a limit's share exactly, and the rest by quadrature.

        The nodes are spread over asinh(t), which suits a normal's tails and a Cauchy's.
        """
        centres = self.transform.inverse(t.loc)
        last = -student.quantile(t.df, as_real(_TAIL))
        scale = xp.where(t.scale > 0, t.scale, 1)
        ends, heaped, chance_inside = [], 0.0, 1.0
        for side, limit in zip((-1, 1), self.transform.limits, strict=True):
            edge = self.transform.forward(as_real(limit))
            standard = (xp.where(xp.isinf(edge), 0, edge) - t.loc) / scale
            end = xp.where(xp.isinf(edge) | (t.scale == 0), side * last, standard.clip(-last, last))
            chance = xp.where(side * end < last, student.sf(t.df, side * end), 0)
            distance = xp.where(chance > 0, limit - centres, 0)
            heaped += chance * xp.stack([distance, distance**2])
            chance_inside -= chance
            ends.append(xp.arcsinh(end))

        def weighted_powers(fraction: Array) -> Array:
            angle = ends[0] + fraction * (ends[1] - ends[0])
            z = xp.sinh(angle)
            weight = xp.exp(student.log_pdf(t.df, z)) * xp.cosh(angle)
            distance = self.transform.inverse(t.loc + t.scale * z) - centres
            return xp.stack([weight, weight * distance, weight * distance**2])

        sums = integrate(weighted_powers, *gauss_legendre(_NODES))
        shifts, squares = heaped + chance_inside * sums[1:] / sums[0]
        return centres + shifts, squares - shifts**2
