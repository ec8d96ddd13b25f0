"""A weighted mixture of Student t's: what averaging over uncertain parameters predicts."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.distribution import (
    Distribution,
    as_shape,
    checked_probability,
    common_shape,
    describe,
    refuse,
)
from tfield_jax.core.errors import InputError
from tfield_jax.core.improvement import log_or_minus_infinity
from tfield_jax.core.precision import precise
from tfield_jax.core.threads import map_in_threads
from tfield_jax.distributions.improvement import log_sum
from tfield_jax.distributions.student import StudentT
from tfield_jax.numerics import student
from tfield_jax.numerics.arrays import Array, ArrayLike, Key
from tfield_jax.numerics.backend import as_real, is_concrete, special, take, xp
from tfield_jax.numerics.quadrature import integrate
from tfield_jax.numerics.roots import find_root

# Components × targets worked at once on the host: few enough to stay in the processor's cache.
_BLOCK = 2**17
# From this many components × targets, tabulating a shared df's cdf repays its cost.
_TABULATE_FROM = 2**13

# (weights, components, argument) ↦ result, with components on axis 0 and targets on axis 1.
_Rule = Callable[[Array, StudentT, Array], Array]


@final
class StudentTMixture(Distribution):
    """Σₖ weightsₖ · StudentT(dfₖ, locₖ, scaleₖ), with exact quantiles.

    Every argument has the components on axis 0 and the targets, if it varies over them, after
    that. A single number is shared by all. The weights are normalised.
    """

    weights: Array
    df: Array
    loc: Array
    scale: Array

    def __init__(self, weights: ArrayLike, df: ArrayLike, loc: ArrayLike, scale: ArrayLike) -> None:
        weights = as_real(weights)
        if weights.ndim == 0 or len(weights) == 0:
            raise InputError("A mixture needs one weight for each component, and at least one.")
        refuse("weights", weights, lambda weight: weight < 0, "zero or positive")
        refuse("The sum of the weights", weights.sum(axis=0), lambda total: total == 0, "positive")
        self.weights = weights / weights.sum(axis=0)
        self.df, self.loc, self.scale = as_real(df), as_real(loc), as_real(scale)
        weights, *parameters = self._aligned()
        common_shape(weights=weights.shape, components=StudentT(*parameters).shape)

    def __repr__(self) -> str:
        return describe(self, "weights", "df", "loc", "scale")

    @property
    def shape(self) -> tuple[int, ...]:
        return xp.broadcast_shapes(*(part.shape for part in self._aligned()))[1:]

    def __getitem__(self, index: Any) -> "StudentTMixture":
        def pick(part: Array) -> Array:
            components_last = xp.moveaxis(xp.broadcast_to(part, (len(part), *self.shape)), 0, -1)
            indices = index if isinstance(index, tuple) else (index,)
            return xp.moveaxis(take(components_last, (*indices, slice(None))), -1, 0)

        weights, df, loc, scale = self._aligned()
        weights = self.weights if self.weights.ndim == 1 else pick(weights)
        df = self.df if np.ndim(self.df) <= 1 else pick(df)
        return StudentTMixture(weights, df, pick(loc), pick(scale))

    @property
    def components(self) -> tuple[Array, StudentT]:
        """The weights and the t's, with the components on axis 0 and the targets after it."""
        weights, *parameters = self._aligned()
        return weights, StudentT(*parameters)

    @property
    @precise
    def mean(self) -> Array:
        """The weighted mean of the components' means; NaN where df ≤ 1."""
        return self._apply(lambda weights, t, _: _weighted(weights, t.mean), 0.0)

    @property
    @precise
    def sd(self) -> Array:
        """The standard deviation, within and between components; infinite where df ≤ 2."""
        return self._apply(_sd, 0.0)

    @precise
    def log_prob(self, value: ArrayLike) -> Array:
        return self._apply(_log_prob, value)

    @precise
    def cdf(self, value: ArrayLike) -> Array:
        return self._apply(_cdf, value)

    @precise
    def sf(self, value: ArrayLike) -> Array:
        return self._apply(_sf, value)

    @precise
    def quantile(self, probability: ArrayLike) -> Array:
        return self._apply(_quantile, checked_probability(probability))

    @precise
    def crps(self, value: ArrayLike) -> Array:
        """Σ wₖ·CRPSₖ in closed form, less ∫ Σ wₖ·(Fₖ − F)² dx by quadrature."""
        return self._apply(_crps, value)

    @precise
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        return _sample(self._aligned(), key, as_shape(shape) + self.shape)

    def _log_improvement(self, best: Array, side: int, transform: Any) -> Array:
        def mixed(weights: Array, t: StudentT, best: Array) -> Array:
            each = t._log_improvement(best, side, transform)
            return log_sum(each + log_or_minus_infinity(weights))

        if transform is None:
            return self._apply(mixed, best)
        # A transform may differ between targets, so they keep their shape.
        rank = max(best.ndim, len(self.shape))
        weights, *parameters = (_with_rank(part, rank) for part in self._aligned())
        return mixed(weights, StudentT(*parameters), best)

    def _aligned(self) -> list[Array]:
        """Weights, df, loc and scale, given trailing axes until their ranks agree."""
        parts = [as_real(part) for part in (self.weights, self.df, self.loc, self.scale)]
        rank = max(part.ndim for part in parts)
        return [part.reshape(part.shape + (1,) * (rank - part.ndim)) for part in parts]

    def _apply(self, rule: _Rule, argument: ArrayLike) -> Array:
        """Run `rule` on all the targets: at once if traced, else block by block."""
        argument = as_real(argument)
        shape = common_shape(argument=argument.shape, targets=self.shape)
        parts = [_with_rank(part, len(shape)) for part in (*self._aligned(), argument[None])]
        if not is_concrete(parts):
            weights, df, loc, scale, argument = parts
            return jnp.broadcast_to(rule(weights, StudentT(df, loc, scale), argument[0]), shape)
        size = math.prod(shape)
        parts = [
            (part if part[0].size == 1 else np.broadcast_to(part, (len(part), *shape))).reshape(
                len(part), -1
            )
            for part in parts
        ]
        result, width = np.empty(size), max(_BLOCK // len(self.weights), 1)

        def fill(start: int) -> None:
            block = slice(start, start + width)
            weights, df, loc, scale, argument = (
                part if part.shape[1] == 1 else part[:, block] for part in parts
            )
            with np.errstate(all="ignore"):
                result[block] = rule(weights, StudentT(df, loc, scale), argument[0])

        with jax.core.eval_context():
            list(map_in_threads(fill, range(0, size, width)))
        return result.reshape(shape)


def _with_rank(part: Array, rank: int) -> Array:
    """With new axes after the components', until so many follow it."""
    return part.reshape(len(part), *(1,) * (rank + 1 - part.ndim), *part.shape[1:])


def _weighted(weights: Array, values: Array) -> Array:
    return (weights * values).sum(axis=0)


def _sd(weights: Array, t: StudentT, _: Array) -> Array:
    within = xp.where(weights > 0, t.sd, 0.0) ** 2
    variance = _weighted(weights, within + (t.loc - _weighted(weights, t.loc)) ** 2)
    return xp.where(variance == 0, 0.0, xp.sqrt(xp.where(variance == 0, 1.0, variance)))


def _log_prob(weights: Array, t: StudentT, value: Array) -> Array:
    terms = t.log_prob(value) + xp.log(xp.where(weights == 0, 1.0, weights))
    return special.logsumexp(xp.where(weights == 0, -np.inf, terms), axis=0)


def _table(t: StudentT) -> Callable[[Array], tuple[Array, Array]] | None:
    """The fast standard cdf and density, if these components can use it and are many enough."""
    if not is_concrete(t.df) or (is_concrete(t) and math.prod(t.shape) < _TABULATE_FROM):
        return None
    df = float(np.ravel(t.df)[0])
    return student.tabulated(df) if df >= 2 and np.all(np.equal(t.df, df)) else None


def _component_cdf(t: StudentT, value: Array, *, upper: bool = False) -> Array:
    if not is_concrete(t, value) or (table := _table(t)) is None:
        return t.sf(value) if upper else t.cdf(value)
    z = np.where((t.scale == 0) & (value == t.loc), np.inf, (value - t.loc) / t.scale)
    return np.where(np.isinf(z), (z > 0) != upper, table(-z if upper else z)[0])


def _cdf(weights: Array, t: StudentT, value: Array) -> Array:
    return _weighted(weights, _component_cdf(t, value)).clip(max=1)


def _sf(weights: Array, t: StudentT, value: Array) -> Array:
    return _weighted(weights, _component_cdf(t, value, upper=True)).clip(max=1)


def _centre_and_width(weights: Array, t: StudentT) -> tuple[Array, Array]:
    """The location and scale of a single t that resembles the mixture."""
    centre = _weighted(weights, t.loc)
    square = _weighted(weights, t.scale**2 + (t.loc - centre) ** 2)
    return centre, xp.sqrt(xp.where(square == 0, 1.0, square))


def _quantile(weights: Array, t: StudentT, probability: Array) -> Array:
    """Newton's method on log cdf, between the least and the greatest component quantile."""
    table = _table(t)
    # Upper quantiles are lower ones of the mirror image, where the cdf has relative accuracy.
    side = xp.where(probability > 0.5, -1.0, 1.0)
    tail = xp.where(probability > 0.5, 1 - probability, probability)
    inner_tail = xp.where(tail == 0, 0.25, tail)
    centre, width = _centre_and_width(weights, t)
    loc, scale = (t.loc - centre) * (side / width), t.scale / width
    low, near, high = student.quantile_bounds(
        t.df[(slice(1),) * t.df.ndim] if table else t.df, inner_tail
    )
    lowest = loc + scale * low
    bracket = lowest.min(axis=0), (lowest if high is low else loc + scale * high).max(axis=0)

    def excess(cdf_and_pdf: Any, x: Array, *parts: Array) -> tuple[Array, Array]:
        weights, df, loc, rate, tail = parts
        z = (x - loc) * rate
        cdf, pdf = (
            cdf_and_pdf(z) if cdf_and_pdf else (student.cdf(df, z), xp.exp(student.log_pdf(df, z)))
        )
        total = _weighted(weights, cdf)
        return xp.log(total / tail), _weighted(weights, pdf * rate) / total

    # A point mass becomes a step too narrow to see, yet too wide to pass for convergence.
    rate = 1 / xp.maximum(scale, xp.finfo(scale.dtype).eps)
    start = _weighted(weights, near)
    arguments = (weights, t.df, loc, rate, inner_tail)
    exact, fast = partial(excess, None), partial(excess, table)
    # A rough search ends sooner, and could step over a component far narrower than the whole.
    rough = 2 if table and is_concrete(rate) and not (rate > 1e3).any() else 0
    root = find_root(exact, *bracket, start=start, args=arguments, stand_in=fast, rough_steps=rough)
    if not is_concrete(tail) or (tail == 0).any():
        root = xp.where((tail == 0) & (_weighted(weights, scale) > 0), -np.inf, root)
    return centre + side * width * root


def _crps(weights: Array, t: StudentT, value: Array) -> Array:
    centre, width = _centre_and_width(weights, t)

    def disagreement(node: Array) -> Array:
        each = _component_cdf(t, centre + width * xp.sinh(node) / 2)
        return _weighted(weights, (each - _weighted(weights, each)) ** 2)

    nodes = np.linspace(-9, 9, 241)
    between = width * integrate(disagreement, nodes, np.cosh(nodes) * (nodes[1] - nodes[0]) / 2)
    return _weighted(weights, t.crps(value)) - between


@eqx.filter_jit
def _sample(parts: list[Array], key: Key, shape: tuple[int, ...]) -> Array:
    weights, *parameters = parts
    choice_key, value_key = jax.random.split(key)
    thresholds = jnp.moveaxis(jnp.cumsum(weights, axis=0)[:-1], 0, -1)
    choice = jnp.sum(jax.random.uniform(choice_key, (*shape, 1)) >= thresholds, axis=-1)

    def chosen(part: Array) -> Array:
        part = jnp.expand_dims(part, tuple(range(1, len(shape) + 2 - part.ndim)))
        return jnp.take_along_axis(part, choice[None], axis=0, mode="clip")[0]

    return StudentT(*map(chosen, parameters)).sample(value_key)
