"""The compiled loop that minimises a loss with L-BFGS or with any optax optimiser."""

from __future__ import annotations

import enum
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from tfield_jax.core.errors import InputError
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.dispatch import quickly_compiled

if TYPE_CHECKING:
    import optax

Loss = Callable[[Array], Array]

LONGEST_FIRST_STEP = 2.0  # positions are mostly logs, so this is a factor of 7
MOST_TRIALS = 12
PATIENCE = 100
NEGLIGIBLE_GAIN = 1e-3


class Status(enum.IntEnum):
    RUNNING = 0
    CONVERGED = 1
    STALLED = 2
    NOT_FINITE = 3
    UNSETTLED = 4  # the loop converged, but the model's own outer rounds did not


class Point(NamedTuple):
    position: Array
    loss: Array
    gradient: Array

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.loss) & jnp.all(jnp.isfinite(self.gradient))


class State(NamedTuple):
    """The loop between two evaluations. `history` holds the best loss after each."""

    trial: Array
    best: Point
    memory: Any
    status: Array
    steps: Array
    history: Array


class _LineSearch(NamedTuple):
    curvature: optax.OptState
    origin: Point
    direction: Array
    length: Array
    too_short: Array
    too_long: Array
    trials: Array


@functools.cache
def _lbfgs() -> optax.GradientTransformation:
    import optax  # slow to import, and an average over kernels needs none

    return optax.scale_by_lbfgs(memory_size=12)


@eqx.filter_jit
def begin(position: Array, optimizer: optax.GradientTransformation | None, max_steps: int) -> State:
    """The state before the first evaluation. With no optimiser, L-BFGS is used."""
    zero = jnp.zeros((), position.dtype)
    unseen = Point(position, zero + jnp.inf, jnp.zeros_like(position))
    count = jnp.zeros((), jnp.int32)
    if optimizer is None:
        memory = _LineSearch(_lbfgs().init(position), unseen, 0 * position, zero, zero, zero, count)
    else:
        memory = optimizer.init(position)
        _refuse_lookahead(memory)
    return State(position, unseen, memory, count, count, jnp.full(max_steps, unseen.loss))


def _refuse_lookahead(memory: optax.OptState) -> None:
    import optax

    def looks_ahead(node: Any) -> bool:
        return isinstance(node, optax.LookaheadState)

    if any(map(looks_ahead, jax.tree.leaves(memory, is_leaf=looks_ahead))):
        raise InputError(
            "optax.lookahead keeps two sets of parameters, and fit has one. Give fit the inner "
            "optimiser, or write your own loop with unconstrain."
        )


def _advance(
    loss: Loss,
    optimizer: optax.GradientTransformation | None,
    state: State,
    until: Array,
    tolerance: Array,
) -> State:
    """Run until the loop stops or has made `until` evaluations in all.

    The loss is traced once, and `until` is an array. So one compilation also serves to screen
    starting points, to take the Hessian by differences, and to return to the host for Ctrl-C.
    """

    def step(state: State) -> State:
        point = Point(state.trial, *jax.value_and_grad(loss)(state.trial))
        if optimizer is None:
            return lbfgs_step(state, point, tolerance)
        return _after(state, point, *_optax_step(optimizer, loss, state, point, tolerance))

    return jax.lax.while_loop(
        lambda state: (state.status == Status.RUNNING) & (state.steps < until), step, state
    )


advance, advance_sooner = eqx.filter_jit(_advance), quickly_compiled(_advance)


@jax.jit
def lbfgs_step(state: State, point: Point, tolerance: Array) -> State:
    """One turn of the loop, given the loss and its gradient at the state's trial."""
    return _after(state, point, *_line_search(state.memory, point, tolerance))


def _after(state: State, point: Point, trial: Array, memory: Any, status: Array) -> State:
    best = _where(point.finite & (point.loss <= state.best.loss), point, state.best)
    history = jnp.where(jnp.arange(len(state.history)) >= state.steps, best.loss, state.history)
    return State(trial, best, memory, status.astype(jnp.int32), state.steps + 1, history)


def _optax_step(
    optimizer: optax.GradientTransformation,
    loss: Loss,
    state: State,
    point: Point,
    tolerance: Array,
) -> tuple[Array, Any, Array]:
    import optax

    def value_fn(position: Array, obj_fn: Any = None) -> Array:
        """Sophia needs `obj_fn`, and a line search refuses any extra that this does not take."""
        return loss(position)

    extras = {"value": point.loss, "grad": point.gradient, "value_fn": value_fn, "obj_fn": loss}
    updates, memory = optax.with_extra_args_support(optimizer).update(
        point.gradient, state.memory, point.position, **extras
    )
    # With no estimate of the curvature, take it to be 100: a standard error of 0.1.
    expected_gain = point.gradient @ point.gradient / 100
    flat = expected_gain < jnp.maximum(tolerance, _rounding(point))
    # A fixed learning rate circles an optimum, or creeps along a ridge, for ever.
    recent_gain = state.history[jnp.maximum(state.steps - PATIENCE, 0)] - state.best.loss
    settled = (state.steps > PATIENCE) & (recent_gain < NEGLIGIBLE_GAIN) & (expected_gain < 1e-5)
    status = jnp.where(point.finite, (flat | settled) * Status.CONVERGED, Status.NOT_FINITE)
    return point.position + updates, memory, status


def _line_search(
    search: _LineSearch, point: Point, tolerance: Array
) -> tuple[Array, _LineSearch, Array]:
    """optax's L-BFGS direction, with a bisecting line search for the weak Wolfe conditions.

    `optax.lbfgs` has a line search too, but traces the loss several times and so multiplies the
    time to compile, which is most of a first fit.
    """
    origin, first = search.origin, jnp.isinf(search.origin.loss)
    slope = origin.gradient @ search.direction
    enough = origin.loss + 1e-4 * search.length * slope + _rounding(point)
    descended = point.finite & (first | (point.loss <= enough))
    levelled = point.gradient @ search.direction >= 0.9 * slope
    out_of_trials = search.trials >= MOST_TRIALS
    accepted = descended & (first | levelled | out_of_trials)

    too_short = jnp.where(descended, search.length, search.too_short)
    too_long = jnp.where(descended, search.too_long, search.length)
    narrowed = search._replace(
        length=jnp.where(
            jnp.isinf(too_long), 2 * too_short, too_short + 0.3 * (too_long - too_short)
        ),
        too_short=too_short,
        too_long=too_long,
        trials=search.trials + 1,
    )
    search = _where(accepted, _line_from(point, search.curvature), narrowed)

    expected_gain = -search.origin.gradient @ search.direction
    done = accepted & (expected_gain < jnp.maximum(tolerance, _rounding(point)))
    # A search that fails when next to nothing is left to gain has met the loss's own rounding.
    noisy = ~descended & (expected_gain < NEGLIGIBLE_GAIN) & (search.trials > 3)
    status = jnp.select(
        [first & ~point.finite, done | noisy, ~accepted & out_of_trials],
        [Status.NOT_FINITE, Status.CONVERGED, Status.STALLED],
        Status.RUNNING,
    )
    return search.origin.position + search.length * search.direction, search, status


def _line_from(point: Point, curvature: optax.OptState) -> _LineSearch:
    ascent, curvature = _lbfgs().update(point.gradient, curvature, point.position)
    # A step accepted without levelling can leave the curvature indefinite: then start afresh.
    usable = ascent @ point.gradient > 0
    direction = -jnp.where(usable, ascent, point.gradient)
    curvature = _where(usable, curvature, _lbfgs().init(point.position))
    length = jnp.minimum(1, LONGEST_FIRST_STEP / jnp.max(jnp.abs(direction)))
    zero = jnp.zeros_like(length)
    return _LineSearch(curvature, point, direction, length, zero, zero + jnp.inf, jnp.int32(0))


def _rounding(point: Point) -> Array:
    return 4 * jnp.finfo(point.loss.dtype).eps * jnp.abs(point.loss)


def _where(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
