"""Realisations of the random effects, which any number of targets can then be read from."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.precision import precise
from tfield_jax.models.knots import chain, laplace
from tfield_jax.models.knots.batches import at_times, in_batches
from tfield_jax.models.knots.dynamics import neighbours
from tfield_jax.models.knots.effects import Effects
from tfield_jax.models.knots.prior import KnotPrior
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.scales import prior_at_scores
from tfield_jax.models.knots.survey import Samples, Survey
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import is_concrete, map_rows, scan, take, under_transform, xp
from tfield_jax.numerics.dispatch import compiled_when_traced, normals
from tfield_jax.numerics.linalg import safe_sqrt

_NUMBERS_AT_ONCE, _VALUES_AT_ONCE = 2**22, 2**14
_Stream = enum.IntEnum("_Stream", "COEFFICIENTS STATES NEW_TIME LOST_VARIANCE RESPONSE")


@final
class Draws(eqx.Module):
    """Joint draws of the coefficients, and of the states at some times, in order."""

    model: KnotPrior
    survey: Survey
    projection: Projection
    key: Key
    coefficients: Float[Array, "draws terms"]
    times: Float[Array, " times"]
    states: Float[Array, "times draws size"]

    @classmethod
    def from_prior(cls, model: KnotPrior, survey: Survey, key: Key, count: int) -> Self:
        noise = normals(key, (1, _checked(count), len(survey.knots) + 1), _Stream.STATES)
        # The time effect starts at 0, so its column of noise is free to give w.
        size = xp.sqrt(prior_at_scores(model.df, noise[0, :, -1]))[:, None]
        first = size * noise * model.dynamics(survey).along(survey.times[:1])[1]
        projection = Projection.of(model.kernel, survey.knots).checked()
        coefficients = xp.tile(model.coefficients, (count, 1))
        draws = cls(model, survey, projection, key, coefficients, survey.times[:1], first)
        return draws.including(survey.times)

    @classmethod
    @compiled_when_traced
    def from_posterior(
        cls, model: KnotPrior, survey: Survey, effects: Effects, key: Key, count: int
    ) -> Self:
        states, root = effects.states, effects.coefficient_root
        batches = min(_checked(count), 1 + count * states.information.size // _NUMBERS_AT_ONCE)
        (slices, size), each = states.decay.shape, -(-count // batches)
        moves = normals(key, (batches, each, len(root)), _Stream.COEFFICIENTS)

        def paths(batch: tuple[Array, Array]) -> Array:
            moves, label = batch
            noise = normals(key, (slices, each, size + 1), _Stream.STATES, label)
            shift = states.shift[..., :1] + states.shift[..., 1:] @ moves.T
            runs = laplace.with_scales(states, effects.scales.at_scores(noise[..., 0].T).T)
            return chain.draw(runs._replace(shift=shift.mT[..., None]), noise[..., 1:, None])

        drawn = map_rows(paths, (moves, np.arange(batches))).swapaxes(0, 1)
        coefficients = (
            model.coefficients + moves.reshape(batches * each, len(root))[:count] @ root.T
        )
        by_time = drawn.reshape(slices, -1, size)[:, :count]
        return cls(model, survey, effects.projection, key, coefficients, survey.times, by_time)

    def including(self, times: Array) -> Self:
        """With states at these times too: in order, each is drawn given its neighbours."""
        if is_concrete(times):  # a time that is known, or that repeats, would only be copied
            times = np.setdiff1d(
                times[~np.isnan(times)], self.times if is_concrete(self.times) else []
            )
        if not times.size:
            return self
        times = xp.sort(xp.where(xp.isnan(times), self.times[0], times).ravel())
        dynamics, (count, size) = self.model.dynamics(self.survey), self.states.shape[1:]

        def draw(last: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
            positions, (earlier, later) = neighbours(self.times, time)
            before, after = take(self.states, positions)
            nearer = xp.isnan(earlier) | (last[0] > earlier)
            bridge = dynamics.bridge(time, xp.where(nearer, last[0], earlier), later)
            state = bridge.before_weight * xp.where(nearer, last[1], before)
            label = xp.asarray(dynamics.steps(time), dtype=np.float32).view(np.uint32)
            noise = normals(self.key, (count, size + 1), _Stream.NEW_TIME, label)
            sd = safe_sqrt(bridge.variance_given(prior_at_scores(self.model.df, noise[:, 0])))
            state = state + bridge.after_weight * after + sd * noise[:, 1:]
            return (time, state), state

        drawn = scan(draw, (np.nan * times[0], np.zeros((count, size))), times)
        times, states = xp.append(self.times, times), xp.concatenate([self.states, drawn])
        order = xp.argsort(times)
        return dataclasses.replace(self, times=times[order], states=take(states, order))

    def links(self, targets: Samples) -> tuple[Float[Array, "draws targets"], Array]:
        """At complete targets whose times are included: the links, and the correction's sd."""

        def at_time(time: Array, x: Array, design: Array, offset: Array) -> tuple[Array, Array]:
            basis, lost = self.projection.onto_targets(self.survey.frame.embed(x))
            state = take(self.states, neighbours(self.times, time)[0][0])
            links = (self.coefficients @ design.T + state @ basis.T + offset).T
            return links, safe_sqrt(self.model.added_variance(self.survey, time, lost))

        rows = targets.x, targets.design, targets.offset
        links, sd = at_times(at_time, targets.time, rows, self.states[0].size)
        return links.T, sd

    def values(self, targets: Samples, part: int, latent: bool, link: bool) -> Array:
        """Responses, expected values or links. Each `part` of the targets has its own noise."""
        missing, family = inputs.incomplete_rows(*targets), self.model.family
        targets = self.survey.filled(targets)
        values, sd = self.links(targets)
        if self.model.variance_correction:
            values = values + sd * normals(self.key, values.shape, _Stream.LOST_VARIANCE, part)
        if not (link or latent):
            scores = normals(self.key, (values.size,), _Stream.RESPONSE, part)
            rows = scores, values.ravel(), xp.tile(targets.trials, len(values))
            drawn = in_batches(type(family).at_scores, [family], rows, _VALUES_AT_ONCE)
            values = drawn.reshape(values.shape)
        return xp.where(missing, np.nan, family.mean(values) if latent and not link else values)

    def sampler(self, *, latent: bool, link: bool) -> Callable[[Samples], Array]:
        """A function from targets to their values, of shape (draws, targets).

        Plain calls on further targets continue the same realisations, with noise of their own. A
        traced call is always a first call.
        """
        known, parts = self, dict[int, int]()

        @precise
        def sample(targets: Samples) -> Array:
            nonlocal known
            limits.SIMULATED_VALUES.check(len(self.coefficients) * len(targets.x), "The simulation")
            if under_transform():
                return self.including(targets.time).values(targets, 0, latent, link)
            known = known.including(targets.time)
            contents = hash(tuple(column.tobytes() for column in jax.tree.leaves(targets)))
            return known.values(targets, parts.setdefault(contents, len(parts)), latent, link)

        return sample


def _checked(count: int) -> int:
    limits.DRAWS.check(inputs.checked_count(count, "draws"), "The simulation")
    return count
