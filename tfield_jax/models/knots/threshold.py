"""The gamma and count families, whose cdf is the chance that the link is below a threshold."""

import abc
import functools
import math
from typing import ClassVar, NamedTuple

import numpy as np

from tfield_jax.models.knots.compound import LEAST_SCALE, Links, SkewedFamily, largest_link
from tfield_jax.numerics import log_f
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import special, stop_gradient, xp
from tfield_jax.numerics.counts import least_count
from tfield_jax.numerics.dispatch import apply_where
from tfield_jax.numerics.quadrature import gauss_hermite


class Threshold(NamedTuple):
    """Y ≤ y exactly when the link is below `centre` − T, where T follows `log_f` with a and b."""

    centre: Array
    a: Scalar
    b: Scalar

    def cdf(self, link: Array, *, upper: bool = False) -> Array:
        a, b, margin = self.a, self.b, self.centre - link
        return log_f.cdf(b, a, -margin) if upper else log_f.cdf(a, b, margin)


class ThresholdFamily(SkewedFamily):
    """A family in which P(Y ≤ y) is P(link < L), for a random threshold L of a known law."""

    @abc.abstractmethod
    def threshold(self, y: Array, trials: Array) -> Threshold:
        """The cdf at y as a function of the link, for y in the support and below its top."""

    def averaged_cdf(self, links: Links, y: Array, wanted: Array, upper: bool) -> Array:
        """Quadrature runs over the narrower of the link and L, so that the integrand is smooth."""
        weights, loc, scale, trials = links
        threshold = self.threshold(y[:, None], trials[:, None])
        scores, masses = gauss_hermite(12)
        levels = threshold.centre[..., None] - log_f.quantiles(threshold.a, threshold.b, scores)
        widths = -xp.diff(levels) / np.diff(scores)  # L's local sd, which varies

        def over_threshold(levels: Array, loc: Array, scale: Array) -> Array:
            z = (levels - loc[..., None]) / scale[..., None].clip(min=LEAST_SCALE)
            return special.ndtr(-z if upper else z) @ masses

        def over_link(nodes: int, threshold: Threshold, loc: Array, scale: Array) -> Array:
            scores, masses = gauss_hermite(nodes)
            links = loc + xp.tensordot(scores, scale, 0)
            return xp.tensordot(masses, threshold.cdf(links, upper=upper), 1)

        needed = wanted[:, None] & (weights > 0)
        wide, narrow = scale > widths[..., 5], scale <= widths[..., 3:8].min(axis=-1) / 2.5
        each = apply_where(needed & wide, over_threshold, (levels, loc, scale), 0.0)
        for nodes, chosen in ((4, narrow), (12, ~narrow & ~wide)):
            rule = functools.partial(over_link, nodes)
            each += apply_where(needed & chosen, rule, (threshold, loc, scale), 0.0)
        return xp.sum(weights * each, axis=1)


class CountFamily(ThresholdFamily):
    """A family of whole numbers."""

    support: ClassVar[str] = (
        "whole numbers from 0: give the raw counts, with the log of the effort as an offset"
    )
    is_discrete: ClassVar[bool] = True
    has_zeros: ClassVar[bool] = True

    def start(self, y: Array, trials: Array) -> Array:
        return xp.log(y + 0.5)

    def supports(self, y: Array, trials: Array) -> Array:
        return (y >= 0) & (y == xp.floor(y)) & (y <= self.top(trials))

    def at_scores(self, scores: Array, link: Array, trials: Array) -> Array:
        family, scores, link, trials = stop_gradient((self, scores, link, trials))

        def enough(y: Array, probability: Array, link: Array, trials: Array) -> Array:
            return family.threshold(y, trials).cdf(link) >= probability

        guess, cv = family.guess(scores, link, trials, 0.0)
        top = family.top(trials).clip(max=math.exp(largest_link(link)))
        return least_count(enough, (special.ndtr(scores), link, trials), guess, cv / 50, top)
