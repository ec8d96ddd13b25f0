"""The law of a new observation, when its link follows a mixture of normals."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import numpy as np
from scipy import special

from tfield_jax.core.distribution import as_shape, checked_probability, common_shape, describe
from tfield_jax.distributions import Distribution, StudentTMixture, Transformed
from tfield_jax.models.knots.draws import generator_from
from tfield_jax.models.knots.families import Binomial, Family, GaussianFamily, SkewedFamily
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real
from tfield_jax.numerics.quadrature import gauss_hermite
from tfield_jax.numerics.roots import find_root

_BLOCK = 2048
_LARGEST_LINK = 300.0  # its exponential can still be squared


def expected(family: Family, link: StudentTMixture) -> Distribution:
    """The law of the response's expected value."""
    return link if family.link_function is None else Transformed(link, family.link_function)


def observed(family: Any, link: StudentTMixture, trials: Array, light_tails: bool) -> Distribution:
    """The law of a new observation."""
    if not isinstance(family, GaussianFamily):
        return Compound(family, link, trials, light_tails or isinstance(family, Binomial))
    loc, scale = link.loc + family.bias, np.hypot(link.scale, family.noise_sd)
    return expected(family, StudentTMixture(link.weights, np.inf, loc, scale))


class _Targets(NamedTuple):
    """Flat targets on the last axis; the first three have the link's components before it."""

    weights: Array
    loc: Array
    scale: Array
    trials: Array

    def select(self, index: Any) -> "_Targets":
        return _Targets(*(part[..., index] for part in self))


@final
class Compound(Distribution):
    """A gamma or count response, averaged over its uncertain link by quadrature on the host.

    Under a log link a t field has no finite mean, and then there is no `mean` or `sd`.
    """

    family: SkewedFamily
    link: StudentTMixture
    trials: Array
    has_moments: bool

    def __repr__(self) -> str:
        return describe(self, "family", "link")

    @property
    def shape(self) -> tuple[int, ...]:
        return self.link.shape

    @property
    def discrete(self) -> bool:
        return self.family.is_discrete

    def __getitem__(self, index: Any) -> "Compound":
        return Compound(self.family, self.link[index], self.trials[index], self.has_moments)

    @property
    def mean(self) -> Array:
        return self._moment(0)

    @property
    def sd(self) -> Array:
        return self._moment(1)

    def log_prob(self, value: Array) -> Array:
        return self._apply(_log_prob, value)

    def cdf(self, value: Array) -> Array:
        return self._apply(_cdf, value)

    def sf(self, value: Array) -> Array:
        return self._apply(lambda *arguments: _cdf(*arguments, upper=True), value)

    def quantile(self, probability: Array) -> Array:
        return self._apply(_quantile, checked_probability(probability))

    def crps(self, value: Array) -> Array:
        """The CRPS of this law held between its 0.1% and 99.9% quantiles, as for `Transformed`.

        Each side of `value` is cut into cells that grow geometrically, and for small counts are
        the integers themselves.
        """
        low, high = self.interval(0.998)
        kink = np.clip(as_real(value), low, high)
        total, shift = np.abs(value - kink), 1.0 if self.discrete else high / 100
        fractions = np.linspace(0, 1, 25).reshape(-1, *(1,) * np.ndim(kink))
        for start, end, miss in ((low, kink, self.cdf), (kink, high, self.sf)):
            edges = (start + shift) * ((end + shift) / (start + shift)) ** fractions - shift
            edges = np.round(edges) if self.discrete else edges
            for left, right in itertools.pairwise(edges):
                middle = np.where(right > left, (left + right - self.discrete) / 2, np.nan)
                total = total + (right - left) * np.nan_to_num(miss(middle)) ** 2
        return total

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        generator, targets = generator_from(key), self._flattened(self.shape)
        shape = as_shape(shape)
        chance = generator.uniform(size=(math.prod(shape), 1, len(targets.trials)))
        chosen = np.sum(chance > np.cumsum(targets.weights, axis=0)[:-1], axis=1)
        link = generator.normal(*(np.take_along_axis(part, chosen, 0) for part in targets[1:3]))
        missing = np.isnan(link + targets.trials)
        values = self.family.sample(generator, np.nan_to_num(link), np.nan_to_num(targets.trials))
        return np.where(missing, np.nan, values).reshape(shape + self.shape)

    def _moment(self, which: int) -> Array:
        if not self.has_moments:
            raise AttributeError("Under a log link a t field has no mean or sd: use the median.")
        return self._apply(lambda family, targets, _: _mean_and_sd(family, targets)[which], 0.0)

    def _flattened(self, shape: tuple[int, ...]) -> _Targets:
        index = np.broadcast_to(np.arange(math.prod(self.shape)).reshape(self.shape), shape).ravel()
        link, count = self.link, len(self.link.weights)
        parts = (link.weights, link.loc, link.scale)
        flat = [np.broadcast_to(part.T, (*self.shape[::-1], count)).T for part in parts]
        weights, loc, scale = (part.reshape(count, -1)[:, index] for part in flat)
        return _Targets(weights, loc, scale, np.ravel(self.trials)[index])

    def _apply(self, rule: Callable[[Any, _Targets, Array], Array], argument: Array) -> Array:
        """Run `rule` on blocks of the complete targets."""
        shape = common_shape(argument=np.shape(argument), targets=self.shape)
        targets, argument = (
            self._flattened(shape),
            np.broadcast_to(as_real(argument), shape).ravel(),
        )
        complete = np.flatnonzero(~np.isnan(targets.loc[0] + targets.trials + argument))
        result = np.full(len(argument), np.nan)
        with np.errstate(all="ignore"):
            for start in range(0, len(complete), _BLOCK):
                block = complete[start : start + _BLOCK]
                result[block] = rule(self.family, targets.select(block), argument[block])
        return result.reshape(shape)[()]


def _top(family: SkewedFamily, trials: Array) -> Array:
    return trials if isinstance(family, Binomial) else np.full(trials.shape, np.inf)


def _mean_and_sd(family: SkewedFamily, targets: _Targets) -> tuple[Array, Array]:
    scores, weights = gauss_hermite(48)
    weights = weights[:, None, None] * targets.weights
    each = family.mean(targets.loc + targets.scale * scores[:, None, None])
    mean = np.sum(weights * targets.trials * each, axis=(0, 1))
    squares = family.variance(each, targets.trials) + (targets.trials * each - mean) ** 2
    return mean, np.sqrt(np.sum(weights * squares, axis=(0, 1)))


def _log_prob(family: SkewedFamily, targets: _Targets, value: Array) -> Array:
    """Gauss-Hermite quadrature, centred and scaled at the mode of each component's integrand."""
    weights, loc, scale, trials = targets
    possible = family.supports(value, trials) & np.isfinite(value)
    y, scale = np.where(possible, value, np.minimum(trials, 1)), scale.clip(min=1e-9)

    def slopes(link: Array) -> tuple[Array, Array]:
        score, weight = family.derivatives(y, link, trials)
        return (link - loc) / scale**2 - score, weight + scale**-2

    best = family.start(y, trials) + 0 * loc
    mode = find_root(slopes, np.minimum(loc, best) - 50, np.maximum(loc, best) + 50, start=best)
    width = slopes(mode)[1] ** -0.5
    scores, masses = (part[:, None, None] for part in gauss_hermite(32))
    link = mode + width * scores
    terms = family.log_prob(y, link, trials) + (scores**2 - ((link - loc) / scale) ** 2) / 2
    total = special.logsumexp(terms + np.log(masses * weights * width / scale), axis=(0, 1))
    return np.where(possible, total, -np.inf)


def _cdf(family: SkewedFamily, targets: _Targets, value: Array, *, upper: bool = False) -> Array:
    """P(Y ≤ y) is P(link < T), for the T whose survival function is the family's cdf at y.

    Quadrature runs over the narrower of the link and T, so that the integrand is smooth.
    """
    y = np.floor(value) if family.is_discrete else value
    result = ((y >= _top(family, targets.trials)) != upper).astype(float)
    inside = family.supports(y, targets.trials) & (y < _top(family, targets.trials))
    y, (weights, loc, scale, trials) = y[inside], targets.select(inside)
    scores, masses = gauss_hermite(12)
    thresholds = _thresholds(family, y, special.ndtr(scores), trials)
    widths = -np.diff(thresholds, axis=1) / np.diff(scores)  # T's local sd, which varies
    usual, sharpest = widths[:, 5], widths[:, 3:8].min(axis=1)

    each = np.zeros_like(loc)
    at = np.nonzero((scale > usual) & (weights > 0))
    z = (thresholds[at[1]] - loc[at][:, None]) / scale[at][:, None]
    each[at] = special.ndtr(-z if upper else z) @ masses
    side, narrow = family.sf if upper else family.cdf, scale <= sharpest / 2.5
    for chosen, nodes in ((narrow, 4), (~narrow & ~(scale > usual), 12)):
        at, (scores, masses) = np.nonzero(chosen & (weights > 0)), gauss_hermite(nodes)
        link = loc[at][:, None] + scale[at][:, None] * scores
        each[at] = side(y[at[1], None], link, trials[at[1], None]) @ masses
    result[inside] = np.sum(weights * each, axis=0).clip(max=1)
    return result


def _thresholds(family: SkewedFamily, y: Array, probabilities: Array, trials: Array) -> Array:
    """T's quantiles for each y. They are slow to find, and counts repeat."""
    pairs, inverse = np.unique(y + 1j * trials, return_inverse=True)
    return family.link_at(pairs.real[:, None], probabilities, pairs.imag[:, None])[inverse]


def _quantile(family: SkewedFamily, targets: _Targets, probability: Array) -> Array:
    result = np.where(probability == 0, 0.0, _top(family, targets.trials))
    inside = (probability > 0) & (probability < 1)
    targets, probability = targets.select(inside), probability[inside]
    # Markov's inequality, at a link that half of the upper tail's probability lies above.
    half_tail = (1 - probability) / 2
    link = StudentTMixture(targets.weights, np.inf, targets.loc, targets.scale)
    highest = family.mean(link.quantile(1 - half_tail).clip(-_LARGEST_LINK, _LARGEST_LINK))
    bound = np.minimum(targets.trials * highest / half_tail, result[inside])
    search = _count_quantile if family.is_discrete else _continuous_quantile
    result[inside] = search(family, targets, probability, bound)
    return result


def _count_quantile(
    family: SkewedFamily, targets: _Targets, probability: Array, bound: Array
) -> Array:
    """Bisection on the log scale, with the answer always in [low, high]."""
    low, high = np.zeros_like(bound), np.floor(bound)
    while (rows := np.flatnonzero(high > low * (1 + 1e-9))).size:
        middle = np.floor(np.sqrt((low[rows] + 0.5) * high[rows])).clip(low[rows], high[rows] - 1)
        enough = _cdf(family, targets.select(rows), middle) >= probability[rows]
        high[rows[enough]], low[rows[~enough]] = middle[enough], middle[~enough] + 1
    return high


def _continuous_quantile(
    family: SkewedFamily, targets: _Targets, probability: Array, bound: Array
) -> Array:
    """Newton's method on log y, for the normal score of the cdf, which is nearly straight."""

    def excess(log_y: Array, goal: Array, *parts: Array) -> tuple[Array, Array]:
        here, near = (
            special.ndtri(_cdf(family, _Targets(*parts), np.exp(log_y + step)))
            for step in (0, 1e-6)
        )
        return here - goal, (near - here) / 1e-6

    start, lowest = np.sum(targets.weights * targets.loc, axis=0), np.full_like(bound, -700)
    arguments = (special.ndtri(probability), *targets)
    return np.exp(find_root(excess, lowest, np.log(bound), start=start, args=arguments))
