"""From starting points to the optimum and its curvature, on the host or under a transform."""

from __future__ import annotations

import dataclasses
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.module import Module
from tfield_jax.core.precision import checked_rounding
from tfield_jax.core.progress import task
from tfield_jax.core.search_space import SearchSpace
from tfield_jax.core.threads import map_rows_in_threads
from tfield_jax.fitting import loop
from tfield_jax.fitting.loop import Point, State, Status
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import (
    map_rows,
    row_of,
    take,
    to_host,
    under_transform,
    xp,
)

if TYPE_CHECKING:
    import optax

PRIOR_DF = 5
_NOISY_STEPS = 16
AT_LIMIT = 0.05  # a limit that costs less log likelihood than this is as good as the optimum


class Objective(Module):
    """The loss at a position: minus the log marginal likelihood and the log priors."""

    space: SearchSpace
    data: Any
    priors: dict[str, Any]
    precision: Scalar = 0.0  # of a multivariate t prior on the position itself
    share: Scalar = 1.0  # of the likelihood's terms that were looked at; the loss claims no more

    def __call__(self, position: Array) -> Array:
        evidence = self.space.build(position).log_evidence(self.data)
        return -self.share * (evidence + self.log_prior(position))

    def log_prior(self, position: Array) -> Array:
        total = self.space.build(position).log_prior(self.data)
        values = self.space.values(position) if self.priors else {}
        for name, prior in self.priors.items():
            total += jnp.sum(getattr(prior, "log_prob", prior)(values[name]))
        return total + self.log_t_prior(position)

    def log_t_prior(self, position: Array) -> Array:
        """Of one position, or of a stack."""
        squares = (self.precision * position**2).sum(axis=-1)
        return -(PRIOR_DF + position.shape[-1]) / 2 * xp.log1p(squares / PRIOR_DF)


@dataclasses.dataclass(frozen=True)
class Search:
    """An objective with an optimiser. Every method reuses the one compiled loop."""

    objective: Objective
    optimizer: optax.GradientTransformation | None
    max_steps: int
    tolerance: Scalar

    def evaluate(self, position: Array) -> Point:
        return to_host(self._advance(self.begin(position), 1).best)

    def losses(self, positions: Array) -> Array:
        return _each(lambda position: self.evaluate(position).loss, positions)

    def hessian(self, at: Point) -> Array:
        """By differences of the gradient. Entries of separate terms of the loss share a step."""
        space, model = self.objective.space, self.objective.space.model
        step = model.curvature_step if at.position.dtype == np.float64 else 3e-2
        term = np.zeros(space.size, int)
        for slot in space.slots:
            term[slot.span] = model.term_of(slot.name)
        together, common = term[:, None] == term, term == 0
        # The common entries go first, one at a time, and then one entry of each term at once.
        turn = np.tril(together, -1).sum(axis=1) + ~common * common.sum()
        nearby = at.position[None] + step * (np.arange(turn.max() + 1)[:, None] == turn)
        each = map_rows_in_threads if model.small_matrices else map_rows
        rows = (each(self.evaluate, nearby).gradient[turn] - at.gradient[None]) / step
        return xp.where(together | common[:, None], rows, common[None] * rows.T)

    def run(self, position: Array) -> State:
        return self.resume(self.begin(position))

    def resume(self, state: State) -> State:
        if under_transform():
            return self._advance(state, self.max_steps)
        steps, stride = int(state.steps), 1
        with task("Fitting") as advance:
            while int(state.status) == Status.RUNNING and steps < self.max_steps:
                started = time.perf_counter()
                state = self._advance(state, min(steps + stride, self.max_steps))
                advance(int(state.steps) - steps)
                steps = int(state.steps)
                # Return to the host now and then, for the progress bar and for Ctrl-C.
                stride *= 4 if time.perf_counter() - started < 0.1 else 1
        return state

    def best_run(self, starts: Array, runs: int) -> State:
        """Run from the `runs` most promising starting points, and keep the best."""
        if len(starts) > runs:
            starts = take(starts, self.losses(starts).argsort()[:runs])
        states = _each(self.run, starts)
        best = states.best.loss.argmin()
        return row_of(states, best)

    def cost_of_limits(self, optimum: Point) -> Array:
        """For each entry beyond its plausible range, the loss from moving it on to its limit."""
        space, position = self.objective.space, optimum.position
        limit = xp.where(position > 0, space.high, space.low)
        suspect = xp.isfinite(limit) & (xp.abs(position) > space.spread)
        beyond = xp.where(
            position > 0, xp.maximum(limit + 5, position), xp.minimum(limit - 5, position)
        )

        def cost(entry: Array) -> Scalar:
            moved = xp.where((np.arange(space.size) == entry) & suspect, beyond, position)
            if not under_transform() and not suspect[entry]:
                return np.inf
            return self.evaluate(moved).loss - optimum.loss

        return xp.where(suspect, _each(cost, np.arange(space.size)), np.inf)

    def covariance(self, optimum: Point, at_limit: Array) -> tuple[Array, Array]:
        """The inverse Hessian, and the entries that it leaves loose."""
        hessian = self.hessian(optimum)
        inside = xp.outer(~at_limit, ~at_limit)
        curvatures, directions = xp.linalg.eigh(xp.where(inside, hessian + hessian.T, 0) / 2)
        flat = curvatures < 1e-4  # a standard error of 100, where plausible ranges are a few wide
        loose = directions**2 @ flat > 0.1
        covariance = (directions * ~flat / xp.where(flat, 1, curvatures)) @ directions.T
        return covariance * xp.outer(~loose, ~loose), loose

    def begin(self, position: Array) -> State:
        return loop.begin(xp.asarray(position), self.optimizer, self.max_steps)

    def _advance(self, state: State, until: int) -> State:
        limits = np.asarray(until, np.int32), xp.asarray(self.tolerance)
        advance = loop.advance_sooner if self.objective.space.model.long_program else loop.advance
        return advance(self.objective, self.optimizer, state, *limits)


def _each(function: Callable[[Array], Any], rows: Array) -> Any:
    return map_rows(lambda row: to_host(function(row)), rows)


@eqx.filter_custom_jvp
def implicit_optimum(objective: Objective, position: Array) -> Array:
    """The optimum `position`, made differentiable in the data by the implicit function theorem."""
    return position


@implicit_optimum.def_jvp
def _implicit_optimum_jvp(
    primals: tuple[Objective, Array], tangents: tuple[Objective, Array]
) -> tuple[Array, Array]:
    (objective, position), change = primals, tangents[0]
    moves = jax.tree.map(lambda _, tangent: tangent is not None, objective, change)
    moving, fixed = eqx.partition(objective, moves)
    slopes = jax.grad(lambda at, moving: eqx.combine(moving, fixed)(at), (0, 1))

    def newton(at: Array, _: None) -> tuple[Array, tuple[Array, Array, Objective]]:
        # The Hessian and the mixed derivative come from one pass, which halves what is compiled.
        both = jax.jacfwd(lambda at: (slopes(at, moving),) * 2, has_aux=True)
        (hessian, mixed), (gradient, _) = both(at)
        inverse = jnp.linalg.pinv(hessian, hermitian=True)
        return at - jnp.clip(inverse @ gradient, -0.2, 0.2), (at, inverse, mixed)

    # Float32 hides the last of the climb in the loss's rounding, and leaves noise in its slopes.
    # Newton's steps finish the climb and then wander in that noise, which shows and averages it.
    single = position.dtype == np.float32
    steps = jax.lax.scan(newton, position, length=_NOISY_STEPS + 1 if single else 1)[1]
    top, inverse, mixed = jax.tree.map(lambda each: each[-_NOISY_STEPS:].mean(axis=0), steps)
    noise = steps[1][-_NOISY_STEPS:].std(axis=0).max() / jnp.abs(inverse).max()
    inverse = checked_rounding(inverse, noise / np.finfo(np.float32).eps)
    pulls = jax.tree.map(lambda by, slope: jnp.tensordot(by, slope, by.ndim), change, mixed)
    return top, -inverse @ sum(jax.tree.leaves(pulls), jnp.zeros_like(top))
