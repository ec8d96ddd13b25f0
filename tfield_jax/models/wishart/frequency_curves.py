"""Each gauge's own law for a future year, and the map to it from the field's t."""

import dataclasses
from typing import Any, NamedTuple, Self, final

import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.distributions import StudentT
from tfield_jax.distributions.transforms import Log, SinhArcsinh, Transform
from tfield_jax.models.wishart.moments import SiteLaw
from tfield_jax.models.wishart.tails import normal_score, t_score, with_stormy_years
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import special, take, xp
from tfield_jax.numerics.roots import find_root

_KNOTS = 3 * np.sinh(np.linspace(-1.7, 1.7, 65))[:, None]  # normal scores, from −8 to 8
_FURTHEST = 5.0  # a true level is sought within sinh of this many scales of the centre
_LEAST_DF = 4.0  # with fewer, the normal law of 1/σ would reach below zero


def scales_of(transform: Transform | None) -> tuple[Transform, Transform]:
    """The field's transform, and the one to the scale of the curves, which have their own skew."""
    identity = SinhArcsinh(log=False)  # with no skew, it leaves values as they are
    if isinstance(transform, SinhArcsinh):
        return transform, Log() if transform.log else identity
    return transform or identity, transform or identity


def unskewed(values: Array, skew: Array, power: Array) -> tuple[Array, Array]:
    """The map that makes a law of about this skew normal, and its slope. −`skew` gives its inverse.

    On the side of the long tail it is a root. The cube root is Wilson and Hilferty's, which gives
    Pearson's type III, and higher ones tend to the three-parameter log-normal. On the other side
    it is the `power` itself, so that no value is impossible.
    """
    reach = xp.maximum(xp.abs(skew * values) * power / (3 * (power - 1)), 1e-12)
    long = skew * values > 0
    logs = xp.where(long, xp.log1p(reach) / power, xp.minimum(power * xp.log1p(reach / power), 30))
    factor = xp.where(long, power, 1) * xp.expm1(logs) / reach
    return values * factor, xp.exp(logs) / (1 + xp.where(long, reach, reach / power))


class FrequencyCurves(NamedTuple):
    """The posterior of each gauge's law, as a mixture over its skew. Gauges are the last axis.

    Given the skew, slope·(unskewed((v − centre)/scale) − pivot) − offset is standard normal, as in
    `CensoredNormal`. Here v is a value on the curves' scale, which is mostly its log.

    Attributes:
        own: Whether the gauge follows its curve, and not the field's law.
        centre: As stored, it counts from the field's median, which may move with time.
        offset_variance: As stored, what censoring adds to the field's doubt of the mean.
        misfit: A normal score, of the gauge's own skew against the region's.
    """

    own: Bool[Array, " gauges"]
    centre: Float[Array, " gauges"]
    scale: Float[Array, " gauges"]
    power: Float[Array, " gauges"]
    misfit: Float[Array, " gauges"]
    skew: Float[Array, "skews gauges"]
    weight: Float[Array, "skews gauges"]
    slope: Float[Array, "skews gauges"]
    df: Float[Array, "skews gauges"]
    pivot: Float[Array, "skews gauges"]
    offset: Float[Array, "skews gauges"]
    offset_variance: Float[Array, "skews gauges"]

    def placed(self, sites: Array, law: SiteLaw, transform: Transform | None) -> Self:
        """At some of the gauges, in a year for which the field has this `law` there."""
        regional, inner = scales_of(transform)
        chosen = type(self)(*(xp.take(part, sites, axis=-1) for part in self))
        doubt = law.mean_variance / law.variance
        return chosen._replace(
            centre=chosen.centre + inner.forward(regional.inverse(law.loc)),
            offset_variance=xp.maximum(chosen.offset_variance + doubt, doubt / 4),
        )

    def table(self, year_df: Scalar) -> tuple[Float[Array, "gauges knots"], Array]:
        """Rising values on the curves' scale, and the normal score of each in a future year."""
        df, factor = with_stormy_years(self.df, year_df)
        widths = xp.sqrt(1 + self.offset_variance)
        typical = self.pivot + (self.offset + _KNOTS[:, None] * widths) / self.slope
        knots = xp.sum(self.weight * unskewed(typical, -self.skew, self.power)[0], axis=1)
        t = self._scores(knots)[0] / (factor * widths)
        # The spread's error acts on the distance from the pivot, which an offset is no part of.
        scores = t * normal_score(t + self.offset / (factor * widths), df)[1]
        below, above = (xp.sum(self.weight * special.ndtr(s), axis=1) for s in (scores, -scores))
        tail = special.ndtri(xp.clip(xp.minimum(below, above), 1e-35, 0.5 + 1e-6))
        scores = xp.where(below < above, tail, -tail)
        rises = xp.cumsum(xp.maximum(1e-4 - xp.diff(scores, axis=0, prepend=scores[:1] - 1), 0), 0)
        return (self.centre + self.scale * knots).T, (scores + rises - rises[len(rises) // 2]).T

    def true_level(self, probability: Array, score: Array) -> Array:
        """A quantile of the value at which the true law has this `score`, on the curves' scale.

        Given the skew, that is Jennett and Welch's normal approximation of a noncentral t.
        """
        df = xp.maximum(self.df, _LEAST_DF)
        probability, score, _ = xp.broadcast_arrays(probability, score, self.centre)

        def excess(point: Array) -> tuple[Array, Array]:
            scores, slopes = self._scores(xp.sinh(point))
            distance, shrink = scores + self.offset, 1 - 1 / (4 * df)
            sd = xp.sqrt(self.offset_variance + distance**2 / (2 * df))
            margin = (shrink * distance - self.offset - score[..., None, :]) / sd
            rate = slopes * (shrink - margin * distance / (2 * df * sd)) / sd
            density = xp.sum(self.weight * rate * xp.exp(-(margin**2) / 2), axis=-2)
            chance = xp.sum(self.weight * special.ndtr(margin), axis=-2)
            return chance - probability, density * xp.cosh(point) / (2 * np.pi) ** 0.5

        reach = xp.full_like(score, _FURTHEST)
        found = find_root(excess, -reach, reach, start=xp.arcsinh(score))
        return self.centre + self.scale * xp.sinh(found)

    def _scores(self, standard: Float[Array, "*values gauges"]) -> tuple[Array, Array]:
        """The normal score under each skew's best estimates, and its slope."""
        normal, slopes = unskewed(standard[..., None, :], self.skew, self.power)
        return self.slope * (normal - self.pivot) - self.offset, self.slope * slopes


class Climate(NamedTuple):
    """The field's `SiteLaw` at some targets, with the `curves` of gauges that have any."""

    df: Array
    loc: Array
    variance: Array
    mean_variance: Array
    curves: FrequencyCurves | None = None

    def true_levels(
        self, ends: Array, probability: Array, score: Array, transform: Transform | None
    ) -> Array:
        """Quantiles of a true level in the data's units, given the field's own as `ends`."""
        ends = ends if transform is None else transform.inverse(ends)
        if self.curves is None:
            return ends
        own = scales_of(transform)[1].inverse(self.curves.true_level(probability, score))
        return xp.where(self.curves.own, own, ends)


@final
class CurveTransform(Transform):
    """For each gauge, the map that takes its frequency curve to the field's t, chance for chance.

    So the field says how the gauges vary together, and each curve what values its gauge takes.

    Attributes:
        regional: The field's transform, which serves where a gauge has no curve of its `own`.
        inner: To the curves' scale.
        df, loc, scale: Of the field's t.
        values, scores: From `FrequencyCurves.table`, joined by straight lines.
    """

    regional: Transform
    inner: Transform
    own: Bool[Array, " gauges"]
    df: Float[Array, " gauges"]
    loc: Float[Array, " gauges"]
    scale: Float[Array, " gauges"]
    values: Float[Array, "gauges knots"]
    scores: Float[Array, "gauges knots"]

    @classmethod
    def of(
        cls,
        curves: FrequencyCurves,
        year: StudentT,
        year_df: Scalar,
        transform: Transform | None,
    ) -> Self:
        df, loc, scale = xp.broadcast_arrays(year.df, year.loc, year.scale)
        return cls(*scales_of(transform), curves.own, df, loc, scale, *curves.table(year_df))

    def __repr__(self) -> str:
        return "CurveTransform(each gauge's frequency curve)"

    def at(self, index: Any) -> Self:
        gauges = take(np.arange(len(self.own)), index)
        names = "own", "df", "loc", "scale", "values", "scores"
        chosen: dict[str, Any] = {name: take(getattr(self, name), gauges) for name in names}
        return dataclasses.replace(self, **chosen)

    def forward(self, y: Array) -> Array:
        inner = self.inner.forward(y)
        z = self.loc + self.scale * t_score(self._score(inner)[0], self.df)
        return xp.where(self.own & xp.isfinite(inner), z, self.regional.forward(y))

    def inverse(self, z: Array) -> Array:
        t = (xp.where(xp.isinf(z), 0, z) - self.loc) / self.scale
        inner = _interpolated(normal_score(t, self.df)[0], self.scores, self.values)[0]
        return xp.where(
            self.own & ~xp.isinf(z), self.inner.inverse(inner), self.regional.inverse(z)
        )

    def log_derivative(self, y: Array) -> Array:
        score, slope = self._score(self.inner.forward(y))
        t = t_score(score, self.df)
        size, ratio = normal_score(0 * t, self.df)[1], normal_score(t, self.df)[1]
        own = xp.log(self.scale * slope * ratio / size**2) + xp.log1p(t**2 / self.df)
        return xp.where(
            self.own, own + self.inner.log_derivative(y), self.regional.log_derivative(y)
        )

    def _score(self, inner: Array) -> tuple[Array, Array]:
        return _interpolated(xp.where(xp.isinf(inner), 0, inner), self.values, self.scores)


def _interpolated(points: Array, knots: Array, heights: Array) -> tuple[Array, Array]:
    """A broken line for each gauge, which runs straight on beyond its ends, and its slope."""
    points, index = xp.broadcast_arrays(points, np.zeros(knots.shape[:-1], np.int32))

    def at(table: Array, index: Array) -> Array:
        table = table.reshape(*[1] * (index.ndim + 1 - table.ndim), *table.shape)
        return xp.take_along_axis(table, index[..., None], axis=-1)[..., 0]

    step = (knots.shape[-1] - 1) // 2  # a binary search, over a power of two of segments
    while step:
        index, step = xp.where(points >= at(knots, index + step), index + step, index), step // 2
    slope = at(xp.diff(heights, axis=-1) / xp.diff(knots, axis=-1), index)
    return at(heights, index) + slope * (points - at(knots, index)), slope
