"""The Student t with a location and a scale."""

from typing import Any, final

import equinox as eqx
import jax
import numpy as np

from tfield_jax.core.distribution import (
    Distribution,
    as_shape,
    checked_probability,
    common_shape,
    describe,
    refuse,
)
from tfield_jax.core.improvement import finite_improvement, log_or_minus_infinity
from tfield_jax.core.precision import precise
from tfield_jax.distributions.improvement import log_transformed_improvement
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, take, xp


@final
class StudentT(Distribution):
    """Student's t distribution, with a location and a scale.

    It is that of loc + scale·T, where T is a standard t with `df` degrees of freedom.

    The variance is scale²·df/(df − 2). `df=inf` is the normal, and `scale=0` a known value.

    Args:
        df: The degrees of freedom. The fewer they are, the heavier the tails.
        loc: The centre, which is also the median.
        scale: The width. All three are numbers, or arrays that broadcast together.

    Example:
        >>> round(float(tj.StudentT(df=4, loc=10, scale=2).sf(15)), 4)
        0.0334
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(self, df: ArrayLike, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0) -> None:
        self.df, self.loc, self.scale = as_real(df), as_real(loc), as_real(scale)
        common_shape(df=self.df.shape, loc=self.loc.shape, scale=self.scale.shape)
        refuse("df", self.df, lambda df: df <= 0, "positive")
        refuse("scale", self.scale, lambda scale: scale < 0, "zero or positive")

    def __repr__(self) -> str:
        return describe(self, "df", "loc", "scale")

    @property
    def shape(self) -> tuple[int, ...]:
        return xp.broadcast_shapes(*map(np.shape, (self.df, self.loc, self.scale)))

    def __getitem__(self, index: Any) -> "StudentT":
        def pick(array: Array) -> Array:
            return take(xp.broadcast_to(array, self.shape), index)

        df = self.df if np.ndim(self.df) == 0 else pick(self.df)
        return StudentT(df, pick(self.loc), pick(self.scale))

    @property
    def components(self) -> tuple[Array, "StudentT"]:
        """As a mixture of one: the weight, and this t with a leading axis."""
        loc, scale = (xp.broadcast_to(part, self.shape)[None] for part in (self.loc, self.scale))
        return np.ones((1,) * loc.ndim), StudentT(self.df, loc, scale)

    @property
    @precise
    def median(self) -> Array:
        return xp.broadcast_to(self.loc, self.shape)

    @property
    @precise
    def mean(self) -> Array:
        """`loc`; NaN where df ≤ 1, as no mean exists."""
        return xp.where(self.df > 1, self.median, np.nan)

    @property
    @precise
    def sd(self) -> Array:
        """scale·√(df/(df − 2)); infinite where df ≤ 2."""
        sd = self.scale / xp.sqrt(1 - 2 / xp.where(self.df <= 2, 3.0, self.df))
        sd = xp.where((self.df <= 2) & (self.scale > 0), np.inf, sd)
        return xp.where(xp.isnan(self.loc), np.nan, sd)

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        z, scale, known = self._standardise(value)
        point_mass = xp.where(z == 0, np.inf, -np.inf)
        return xp.where(known, point_mass, student.log_pdf(self.df, z) - xp.log(scale))

    @precise
    def cdf(self, value: ArrayLike) -> Array:
        z, _, known = self._standardise(value)
        return xp.where(known, z >= 0, student.cdf(self.df, z))

    @precise
    def sf(self, value: ArrayLike) -> Array:
        z, _, known = self._standardise(value)
        return xp.where(known, z < 0, student.sf(self.df, z))

    @precise
    def quantile(self, probability: ArrayLike) -> Array:
        probability = checked_probability(probability)
        common_shape(probability=probability.shape, targets=self.shape)
        z = student.quantile(self.df, probability)
        return self.loc + self.scale * xp.where((self.scale == 0) & xp.isinf(z), 0.0, z)

    @precise
    def crps(self, value: ArrayLike) -> Array:
        z, scale, known = self._standardise(value)
        return xp.where(known, xp.abs(z), scale * student.crps(self.df, z))

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        return _sample(self, key, as_shape(shape) + self.shape)

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        if transform is not None:
            return log_transformed_improvement(self.df, self.loc, self.scale, transform, best, side)
        z, scale, known = self._standardise(best)
        df = xp.where(self.df <= 1, 2.0, self.df)
        uncertain = xp.log(scale) + student.log_improvement(df, -side * z)
        result = xp.where(known, log_or_minus_infinity(-side * z), uncertain)
        return finite_improvement((self.df <= 1) & (self.scale > 0), result)

    def _standardise(self, value: ArrayLike) -> tuple[Array, Array, Array]:
        """(value − loc)/scale, the scale used, and where 1 stood in for a scale of 0."""
        value = as_real(value)
        common_shape(value=value.shape, targets=self.shape)
        scale = xp.where(self.scale == 0, 1.0, self.scale)
        known_difference = xp.where(xp.isinf(value), 0.0, value) - self.loc
        # An infinite value is kept out of the division, where it would spoil every gradient.
        z = known_difference / scale + xp.where(xp.isinf(value), value, 0.0)
        return z, scale, (self.scale == 0) & ~xp.isnan(z)


@eqx.filter_jit
def _sample(t: StudentT, key: Key, shape: tuple[int, ...]) -> Array:
    normal_key, scale_key = jax.random.split(key)
    standard = jax.random.normal(normal_key, shape) * student.scale_draws(scale_key, t.df, shape)
    return t.loc + t.scale * standard
