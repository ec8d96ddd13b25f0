"""Families whose predictions need quadrature, and the law of a new observation from one."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, final

import jax
import numpy as np

from tfield_jax.core.distribution import as_shape, checked_probability, common_shape, describe
from tfield_jax.core.precision import precise
from tfield_jax.distributions import Distribution, StudentTMixture
from tfield_jax.models.knots.batches import in_batches
from tfield_jax.models.knots.response import Family
from tfield_jax.numerics.arrays import Array, ArrayLike, Key, Scalar
from tfield_jax.numerics.backend import as_real, is_concrete, map_rows, special, stop_gradient, xp
from tfield_jax.numerics.counts import least_count
from tfield_jax.numerics.dispatch import apply_where, normals, on_host_if_concrete
from tfield_jax.numerics.quadrature import gauss_hermite
from tfield_jax.numerics.roots import find_root

_BATCH = 2048
LEAST_SCALE = 1e-9


class Links(NamedTuple):
    """A row for each target. The first three have a column for each of the link's components."""

    weights: Array
    loc: Array
    scale: Array
    trials: Array


class SkewedFamily(Family):
    """A family that is not normal on any scale."""

    @abc.abstractmethod
    def averaged_cdf(self, links: Links, y: Array, wanted: Array, upper: bool) -> Array:
        """P(Y ≤ y), or the `upper` tail, over each target's links. Only those `wanted` matter."""

    @abc.abstractmethod
    def variance(self, mean: Array, trials: Array) -> Array:
        """The response's variance, where `mean` is the inverse link."""

    def observed(self, link: StudentTMixture, trials: Array, light_tails: Array) -> Distribution:
        return Compound(self, link, trials, xp.asarray(light_tails | self.has_trials))

    def top(self, trials: Array) -> Array:
        """The upper end of the support."""
        return trials + (0.0 if self.has_trials else np.inf)

    def guess(self, scores: Array, link: Array, trials: Array, sd: Scalar) -> tuple[Array, Array]:
        """Wilson and Hilferty's rough quantiles for a link with this sd, and their relative sd."""
        mean = self.mean(link.clip(-30, 30))
        cv = xp.sqrt(self.variance(mean, trials) / (trials.clip(min=1) * mean) ** 2 + sd**2)
        return trials * mean * (1 - cv**2 / 9 + scores * cv / 3).clip(min=0.1) ** 3, cv


@final
class Compound(Distribution):
    """A gamma, Tweedie or count response, averaged over its uncertain link by quadrature.

    Under a log link a t field has no finite mean, and then there is no `mean` or `sd`; if df is
    traced, they are infinite. A count's quantiles and draws have no gradient.
    """

    family: SkewedFamily
    link: StudentTMixture
    trials: Array
    has_moments: Array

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
        return self._moment(_mean)

    @property
    def sd(self) -> Array:
        return self._moment(_sd)

    def log_prob(self, value: ArrayLike) -> Array:
        return self._apply(averaged_log_prob, value)

    @precise
    def mass(self, value: ArrayLike) -> Array:
        if self.discrete or not self.family.has_zeros:
            return super().mass(value)
        return (as_real(value) == 0) * xp.exp(self.log_prob(0.0))

    def cdf(self, value: ArrayLike) -> Array:
        return self._apply(_cdf, value)

    def sf(self, value: ArrayLike) -> Array:
        return self._apply(_sf, value)

    def quantile(self, probability: ArrayLike) -> Array:
        return self._apply(_quantile, checked_probability(probability))

    def crps(self, value: ArrayLike) -> Array:
        """The CRPS of this law held between its 0.1% and 99.9% quantiles, as for `Transformed`."""
        return self._apply(_crps, value)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        return self._apply(_draw, *normals(key, (3, *as_shape(shape), *self.shape), 0))

    def _moment(self, rule: Callable[..., Array]) -> Array:
        if is_concrete(self.has_moments) and not np.all(self.has_moments):
            raise AttributeError("Under a log link a t field has no mean or sd: use the median.")
        return self._apply(rule) + xp.where(self.has_moments, 0, np.inf)

    @precise
    def _apply(self, rule: Callable[..., Array], *given: ArrayLike) -> Array:
        """Run `rule` on the flattened targets and arguments."""
        arguments = [as_real(argument) for argument in given]
        shape = common_shape(argument=np.shape(arguments[0]) if given else (), targets=self.shape)

        def flat(part: Array, *components: int) -> Array:
            part = xp.moveaxis(part, 0, -1) if components and part.ndim else part
            return xp.broadcast_to(part, shape + components).reshape(math.prod(shape), *components)

        link, count = self.link, len(self.link.weights)
        parts = (flat(part, count) for part in (link.weights, link.loc, link.scale))
        rows = Links(*parts, flat(self.trials)), *map(flat, arguments)  # type: ignore[call-arg]
        with np.errstate(all="ignore"), on_host_if_concrete(self, arguments):
            return in_batches(_where_complete, (rule, self.family), rows, _BATCH).reshape(shape)


def _where_complete(rule: Any, family: SkewedFamily, targets: Links, *arguments: Array) -> Array:
    complete = ~xp.isnan(sum(arguments, targets.loc[:, 0] + targets.trials))
    # A NaN would keep the searches going, and would reach the parameters' gradients.
    rows = jax.tree.map(lambda part: xp.where(xp.isnan(part), 1, part), (targets, *arguments))
    return apply_where(complete, functools.partial(rule, family), rows, np.nan)


def largest_link(like: Array) -> float:
    """Its exponential can still be squared."""
    return 300.0 if like.dtype == np.float64 else 40.0


def _expectation(family: SkewedFamily, targets: Links, of: Callable[[Array], Array]) -> Array:
    """E[of(the inverse link)]. The targets are on the last axis of what `of` is given."""
    scores, masses = (part[:, None, None] for part in gauss_hermite(48))
    link = (targets.loc.T + targets.scale.T * scores).clip(max=largest_link(targets.loc))
    return xp.sum(masses * targets.weights.T * of(family.mean(link)), axis=(0, 1))


def _mean(family: SkewedFamily, targets: Links) -> Array:
    return targets.trials * _expectation(family, targets, lambda each: each)


def _sd(family: SkewedFamily, targets: Links) -> Array:
    mean, trials = _mean(family, targets), targets.trials

    def square(each: Array) -> Array:
        return family.variance(each, trials) + (trials * each - mean) ** 2

    return xp.sqrt(_expectation(family, targets, square))


def _draw(family: SkewedFamily, targets: Links, choice: Array, *scores: Array) -> Array:
    passed = special.ndtr(choice)[:, None] > xp.cumsum(targets.weights, axis=1)[:, :-1]
    links = targets.loc + targets.scale * scores[0][:, None]
    link = xp.take_along_axis(links, passed.sum(axis=1, keepdims=True), axis=1)[:, 0]
    return family.at_scores(scores[1], link, targets.trials)


def averaged_log_prob(family: SkewedFamily, targets: Links, value: Array) -> Array:
    """Gauss-Hermite quadrature, centred and scaled at the mode of each component's integrand."""
    weights, loc, scale, trials = (part.T for part in targets)
    possible = family.supports(value, trials) & xp.isfinite(value)
    y, scale = xp.where(possible, value, trials.clip(max=1)), scale.clip(min=LEAST_SCALE)

    def slopes(shift: Array) -> tuple[Array, Array]:
        score, weight = family.derivatives(y, loc + shift, trials)
        return shift / scale**2 - score, weight + scale**-2

    best, largest = family.start(y, trials) - loc, largest_link(loc)
    mode = find_root(slopes, best.clip(max=0) - 50, best.clip(min=0) + 50, start=best)
    width = slopes(mode)[1] ** -0.5
    scores, masses = (part[:, None, None] for part in gauss_hermite(32))
    shift = mode + width * scores
    terms = family.log_prob(y, (loc + shift).clip(-largest, largest), trials)
    terms += (scores**2 - (shift / scale) ** 2) / 2 + xp.log(masses * width / scale)
    total = special.logsumexp(terms + xp.log(stop_gradient(weights)), axis=(0, 1))
    return xp.where(possible, total, -np.inf)


def _cdf(family: SkewedFamily, targets: Links, value: Array, *, upper: bool = False) -> Array:
    y, top = xp.floor(value) if family.is_discrete else value, family.top(targets.trials)
    inside = family.supports(y, targets.trials) & (y < top)
    averaged = family.averaged_cdf(targets, xp.where(inside, y, 1), inside, upper)
    return xp.where(inside, averaged.clip(0, 1), (y >= top) != upper)


_sf = functools.partial(_cdf, upper=True)


def _quantile(family: SkewedFamily, targets: Links, probability: Array) -> Array:
    inside, top = (probability > 0) & (probability < 1), family.top(targets.trials)
    search = _count_quantile if family.is_discrete else _continuous_quantile
    if family.has_zeros and not family.is_discrete:
        zero = xp.exp(averaged_log_prob(family, targets, xp.zeros_like(probability)))
        inside &= probability > zero
        inner = xp.where(inside, probability, (1 + zero) / 2)
    else:
        inner = xp.where(inside, probability, 0.5)
    centre, sd = (xp.sum(targets.weights * part, axis=1) for part in targets[1:3])
    guess = stop_gradient(family.guess(special.ndtri(inner), centre, targets.trials, sd))
    found = apply_where(inside, functools.partial(search, family), (targets, inner, *guess), 0.0)
    return xp.where(probability == 1, top, found)


def _count_quantile(*given: Any) -> Array:
    family, targets, probability, guess, cv = stop_gradient(given)

    def enough(y: Array, targets: Links, probability: Array) -> Array:
        return _cdf(family, targets, y) >= probability

    top = family.top(targets.trials).clip(max=math.exp(largest_link(guess)))
    return least_count(enough, (targets, probability), guess, cv / 10, top)


def _continuous_quantile(
    family: SkewedFamily, targets: Links, probability: Array, guess: Array, _: Array
) -> Array:
    """Newton's method on log y, for the normal score of the cdf, which is nearly straight."""
    limits = xp.finfo(guess.dtype)
    steps = np.array([0, float(limits.eps) ** 0.38])

    def excess(log_y: Array, goal: Array, *parts: Array) -> tuple[Array, Array]:
        rows = Links(*(part.T for part in parts))
        here, near = special.ndtri(map_rows(lambda h: _cdf(family, rows, xp.exp(log_y + h)), steps))
        return here - goal, (near - here) / steps[1]

    ends = math.log(limits.tiny) + 8, largest_link(guess)
    arguments = (special.ndtri(probability), *(part.T for part in targets))
    return xp.exp(find_root(excess, *ends, start=xp.log(guess), args=arguments))


def _crps(family: SkewedFamily, targets: Links, value: Array) -> Array:
    """Each side of `value` is cut into cells that grow geometrically, or are the small counts."""
    tails = np.array([0.001, 0.999])
    low, high = map_rows(lambda p: _quantile(family, targets, xp.full_like(value, p)), tails)
    kink, shift = (
        xp.clip(value, low, high),
        xp.where(family.is_discrete | (high == 0), 1, high / 100),
    )
    starts, ends = xp.stack([low, kink]) + shift, xp.stack([kink, high]) + shift
    edges = starts * (ends / starts) ** np.linspace(0, 1, 25)[:, None, None] - shift
    edges = xp.round(edges) if family.is_discrete else edges
    widths, middles = xp.diff(edges, axis=0), (edges[1:] + edges[:-1] - family.is_discrete) / 2

    def cell(rows: tuple[Array, Array, Array]) -> Array:
        (width, middle, above), cdf = rows, functools.partial(_cdf, family)
        return width * (apply_where(width > 0, cdf, (targets, middle), 0.0) - above) ** 2

    cells = widths.reshape(48, -1), middles.reshape(48, -1), np.arange(48) % 2
    return xp.abs(value - kink) + map_rows(cell, cells).sum(axis=0)
