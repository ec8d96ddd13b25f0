"""A normal law fitted to each column of a table in which some values are only limits."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import is_concrete, scan, special, xp

_NEWTON_STEPS = 12
# A standard normal prior, worth these many values, gives every column a mean and a spread.
PRIOR_FOR_MEAN, _PRIOR_FOR_SPREAD = 0.01, 0.5
_PRIOR_FOR_SCALES = 4  # how many values the columns' typical variance is worth


class CensoredNormal(NamedTuple):
    """The posterior of a law under which slope·(value − pivot) − offset is standard normal.

    The likelihood is concave in those terms (Olsen's), and about the pivot their errors are
    independent. With no censored value this is the exact normal-inverse-χ², with no offset.

    Attributes:
        slope: 1/σ. Its square is known as well as a χ² with `df` degrees of freedom.
        offset_variance: Of the offset's error, which is normal.
        log_evidence: Up to a constant, by Laplace's method.
    """

    slope: Array
    df: Array
    pivot: Array
    offset: Array
    offset_variance: Array
    log_evidence: Array

    @classmethod
    def of(
        cls,
        values: Float[Array, "*fits rows columns"],
        seen: Bool[Array, "rows columns"],
        side: Int[Array, "rows columns"],
        terms: Scalar = 1.0,
    ) -> Self:
        """`values` are finite and roughly standardised, by `centres_and_scales`.

        Args:
            side: −1 where the truth lay below the value, +1 above it, and 0 where it is exact.
            terms: How many degrees of freedom each column's mean has taken.
        """
        if is_concrete(side) and 0 < (slow := side.any(axis=0)).sum() < slow.size:
            # Only the columns with a censored value need Newton's steps.
            parts = [cls.of(values[..., c], seen[:, c], side[:, c], terms) for c in (~slow, slow)]
            back = np.argsort(np.argsort(slow, kind="stable"))
            return cls(*(xp.concatenate(two, -1)[..., back] for two in zip(*parts, strict=True)))
        exact = seen & (side == 0)
        count = exact.sum(axis=0) + PRIOR_FOR_MEAN
        df = xp.maximum(exact.sum(axis=0) - terms, 0) + _PRIOR_FOR_SPREAD
        total = xp.sum(exact * values, axis=-2)
        squares = xp.sum(exact * values**2, axis=-2) + _PRIOR_FOR_SPREAD
        if is_concrete(side):  # only each column's censored values add anything below
            rows = np.argsort(side == 0, axis=0, kind="stable")[: np.abs(side).sum(axis=0).max()]
            columns = np.arange(side.shape[1])
            values, side = values[..., rows, columns], side[rows, columns]

        def newton(state: tuple[Array, Array], _: Array) -> tuple[tuple[Array, Array], Self]:
            slope, mean = state  # the mean is in units of σ
            margin = side * (mean[..., None, :] - slope[..., None, :] * values)
            log_chance = special.log_ndtr(margin)
            hazard = xp.exp(-(margin**2) / 2 - log_chance) / (2 * np.pi) ** 0.5
            pull, weight = side * hazard, side**2 * xp.clip(hazard * (hazard + margin), 0, 1)
            by_mean = slope * total - mean * count + pull.sum(axis=-2)
            by_slope = df / slope - slope * squares + mean * total - xp.sum(pull * values, axis=-2)
            precision = count + weight.sum(axis=-2)
            pivot = (total + xp.sum(weight * values, axis=-2)) / precision
            scatter = squares + xp.sum(weight * values**2, axis=-2) - pivot**2 * precision
            own_df = (df + slope**2 * scatter) / 2
            misfit = slope**2 * squares - 2 * slope * mean * total + mean**2 * count
            evidence = df * xp.log(slope) + xp.sum(side**2 * log_chance, axis=-2)
            evidence -= (misfit + xp.log(precision * own_df)) / 2
            step = xp.maximum((by_slope + pivot * by_mean) * slope**2 / (2 * own_df), -slope / 2)
            found = cls(slope, own_df, pivot, mean - pivot * slope, 1 / precision, evidence)
            return (slope + step, mean + by_mean / precision + pivot * step), found

        slope = xp.sqrt(df / (squares - total**2 / count))
        steps = np.arange(_NEWTON_STEPS if len(side) else 1)
        return cls(*(part[-1] for part in scan(newton, (slope, slope * total / count), steps)))

    def quantile_beyond(self, share: Array, limits: Array, side: Array) -> Array:
        """The value that leaves this share of the law's mass beyond each limit further out."""
        side = xp.where(side == 0, 1, side)
        margin = side * (self.offset - self.slope * (limits - self.pivot))
        # Far out the chance underflows, and the value is then the limit itself.
        score = xp.minimum(special.ndtri(share * special.ndtr(xp.maximum(margin, -8))), margin)
        return self.pivot + (self.offset - side * score) / self.slope


def centres_and_scales(values: Array, seen: Array) -> tuple[Array, Array]:
    """Each column's mean, and its standard deviation drawn a little toward the typical one."""
    counts = xp.maximum(seen.sum(axis=0), 1)
    centres = xp.sum(seen * values, axis=0) / counts
    squares = xp.sum(seen * (values - centres) ** 2, axis=0)
    typical = squares.sum() / xp.maximum(xp.sum(counts - 1), 1)
    typical = xp.where(typical > 0, typical, 1.0)
    variances = (squares + _PRIOR_FOR_SCALES * typical) / (counts - 1 + _PRIOR_FOR_SCALES)
    return centres, xp.sqrt(variances)
