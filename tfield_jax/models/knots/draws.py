"""Realisations of the random effects, which any number of targets can then be read from."""

import dataclasses
import enum
import functools
from collections.abc import Callable
from typing import Self, final

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core import inputs, limits
from tfield_jax.core.precision import precise
from tfield_jax.core.threads import map_rows_in_threads, one_blas_thread
from tfield_jax.models.knots import chain, delta, laplace
from tfield_jax.models.knots.batches import at_times, in_batches
from tfield_jax.models.knots.dynamics import neighbours
from tfield_jax.models.knots.effects import Effects
from tfield_jax.models.knots.part import Part, Projections
from tfield_jax.models.knots.scales import prior_at_scores
from tfield_jax.models.knots.survey import Samples
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.numerics.backend import is_concrete, scan, take, under_transform, xp
from tfield_jax.numerics.dispatch import compiled_when_traced, normals
from tfield_jax.numerics.linalg import safe_sqrt

_NUMBERS_AT_ONCE, _VALUES_AT_ONCE = 2**22, 2**14
_Stream = enum.IntEnum("_Stream", "COEFFICIENTS STATES NEW_TIME LOST_VARIANCE RESPONSE")


@final
class Draws(eqx.Module):
    """Joint draws for one linear predictor: the states at some times, in order, and the rest."""

    part: Part
    projections: Projections
    key: Key
    regression: Float[Array, "draws effects"]  # the coefficients, then the shared effects
    times: Float[Array, " times"]
    states: Float[Array, "times draws size"]

    @classmethod
    def from_prior(cls, part: Part, key: Key, count: int) -> Self:
        survey, key = part.survey, _key_of(part, key)
        noise = normals(key, (1, _checked(count), len(survey.knots) + 1), _Stream.STATES)
        # The time effect starts at 0, so its column of noise is free to give w.
        size = xp.sqrt(prior_at_scores(part.df, noise[0, :, -1]))[:, None]
        first = size * noise * part.dynamics.along(survey.times[:1])[1]
        shared = normals(key, (count, part.shared_size), _Stream.COEFFICIENTS)
        regression = xp.column_stack([xp.tile(part.link.coefficients, (count, 1)), shared])
        draws = cls(part, part.projections().checked(), key, regression, survey.times[:1], first)
        return draws.including(survey.times)

    @classmethod
    @one_blas_thread()
    @compiled_when_traced
    def from_posterior(cls, part: Part, effects: Effects, key: Key, count: int) -> Self:
        states, root, key = effects.states, effects.regression[:, 1:], _key_of(part, key)
        batches = min(_checked(count), 1 + count * states.information.size // _NUMBERS_AT_ONCE)
        (slices, size), each = states.decay.shape, -(-count // batches)
        moves = normals(key, (batches, each, len(root)), _Stream.COEFFICIENTS)

        def paths(batch: tuple[Array, Array]) -> Array:
            moves, label = batch
            noise = normals(key, (slices, each, size + 1), _Stream.STATES, label)
            shift = states.shift[..., :1] + states.shift[..., 1:] @ moves.T
            runs = laplace.with_scales(states, effects.scales.at_scores(noise[..., 0].T).T)
            return chain.draw(runs._replace(shift=shift.mT[..., None]), noise[..., 1:, None])

        drawn = map_rows_in_threads(paths, (moves, np.arange(batches))).swapaxes(0, 1)
        moved = moves.reshape(batches * each, len(root))[:count] @ root.T
        by_time = drawn.reshape(slices, -1, size)[:, :count]
        regression = effects.regression[None, :, 0] + moved
        return cls(part, effects.projections, key, regression, part.survey.times, by_time)

    def including(self, times: Array) -> Self:
        """With states at these times too: in order, each is drawn given its neighbours."""
        if is_concrete(times):  # a time that is known, or that repeats, would only be copied
            times = np.setdiff1d(
                times[~np.isnan(times)], self.times if is_concrete(self.times) else []
            )
        if not times.size:
            return self
        times = xp.sort(xp.where(xp.isnan(times), self.times[0], times).ravel())
        dynamics, (count, size) = self.part.dynamics, self.states.shape[1:]

        def draw(last: tuple[Array, Array], time: Array) -> tuple[tuple[Array, Array], Array]:
            positions, (earlier, later) = neighbours(self.times, time)
            before, after = take(self.states, positions)
            nearer = xp.isnan(earlier) | (last[0] > earlier)
            bridge = dynamics.bridge(time, xp.where(nearer, last[0], earlier), later)
            state = bridge.before_weight * xp.where(nearer, last[1], before)
            label = xp.asarray(dynamics.steps(time), dtype=np.float32).view(np.uint32)
            noise = normals(self.key, (count, size + 1), _Stream.NEW_TIME, label)
            sd = safe_sqrt(bridge.variance_given(prior_at_scores(self.part.df, noise[:, 0])))
            state = state + bridge.after_weight * after + sd * noise[:, 1:]
            return (time, state), state

        drawn = scan(draw, (np.nan * times[0], np.zeros((count, size))), times)
        times, states = xp.append(self.times, times), xp.concatenate([self.states, drawn])
        order = xp.argsort(times)
        return dataclasses.replace(self, times=times[order], states=take(states, order))

    def links(self, targets: Samples) -> tuple[Float[Array, "draws targets"], Array]:
        """At complete targets whose times are included: the links, and the correction's sd."""

        def at_time(rows: Samples) -> tuple[Array, Array]:
            offset, shared, basis, variance = self.part.loadings(self.projections, rows)
            state = take(self.states, neighbours(self.times, rows.time)[0][0])
            known = self.regression @ xp.column_stack([rows.design, shared]).T
            return (known + state @ basis.T + offset).T, safe_sqrt(variance)

        links, sd = at_times(at_time, targets, width=self.states[0].size + self.regression.size)
        return links.T, sd

    def noisy_links(self, targets: Samples, label: int) -> Array:
        """With the variance correction's noise, which is new for each `label`."""
        links, sd = self.links(targets)
        if not self.part.variance_correction:
            return links
        return links + sd * normals(self.key, links.shape, _Stream.LOST_VARIANCE, label)

    def responses(self, links: Array, trials: Array, label: int) -> Array:
        scores, family = normals(self.key, (links.size,), _Stream.RESPONSE, label), self.part.family
        rows = scores, links.ravel(), xp.tile(trials, len(links))
        drawn = in_batches(type(family).at_scores, [family], rows, _VALUES_AT_ONCE)
        return drawn.reshape(links.shape)


def sampler(parts: list[Draws], *, latent: bool, link: bool) -> Callable[[Samples], Array]:
    """A function from targets to their values, of shape (draws, targets).

    Plain calls on further targets continue the same realisations, with noise of their own. A
    traced call is always a first call.
    """
    known, labels = list(parts), dict[int, int]()

    def values(parts: list[Draws], targets: Samples, label: int) -> Array:
        missing, targets = inputs.incomplete_rows(*targets), parts[0].part.survey.filled(targets)
        links = [each.noisy_links(targets, label) for each in parts]
        pairs = zip(parts, links, strict=True)
        if link:
            found = links[0] if len(links) == 1 else delta.log_mean(*links)
        elif latent:
            found = functools.reduce(xp.multiply, (each.part.family.mean(at) for each, at in pairs))
        else:
            drawn = (each.responses(at, targets.trials, label) for each, at in pairs)
            found = functools.reduce(xp.multiply, drawn)
        return xp.where(missing, np.nan, found)

    @precise
    def sample(targets: Samples) -> Array:
        limits.SIMULATED_VALUES.check(len(parts[0].regression) * len(targets.x), "The simulation")
        if under_transform():
            return values([each.including(targets.time) for each in parts], targets, 0)
        known[:] = [each.including(targets.time) for each in known]
        contents = hash(tuple(column.tobytes() for column in jax.tree.leaves(targets)))
        return values(known, targets, labels.setdefault(contents, len(labels)))

    return sample


def _key_of(part: Part, key: Key) -> Key:
    return jax.random.fold_in(key, 2**31) if part.is_presence else key


def _checked(count: int) -> int:
    limits.DRAWS.check(inputs.checked_count(count, "draws"), "The simulation")
    return count
