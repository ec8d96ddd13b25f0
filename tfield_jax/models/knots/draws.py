"""Realisations of the random effects, which any number of targets can then be read from."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Self, final

import jax
import numpy as np

from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError
from tfield_jax.models.knots import chain, laplace
from tfield_jax.models.knots.effects import Effects
from tfield_jax.models.knots.projection import Projection
from tfield_jax.models.knots.scales import prior_at_scores
from tfield_jax.models.knots.survey import Samples, Survey
from tfield_jax.numerics.arrays import Array

if TYPE_CHECKING:
    from tfield_jax.models.knots.model import KnotField

_BATCH = 2**22  # numbers in the matrices of one batch of draws


@final
@dataclass(frozen=True)
class Draws:
    """Coefficients, and states by time step, with draws on axis 0.

    A time that is asked for the first time is drawn given its neighbours and joins `states`, so
    that targets read in several calls belong to the same realisations.
    """

    model: "KnotField"
    survey: Survey
    projection: Projection
    generator: np.random.Generator
    coefficients: Array
    states: dict[float, Array]

    @classmethod
    def from_prior(cls, model: "KnotField", survey: Survey, key: Array, count: int) -> Self:
        generator, projection = generator_from(key), Projection.of(model.kernel, survey.knots)
        coefficients = np.tile(model.coefficients, (_checked(count), 1))
        first = np.zeros((count, len(survey.knots) + 1))
        size = model.scale * np.sqrt(prior_at_scores(model.df, generator.normal(size=(count, 1))))
        first[:, :-1] = size * generator.normal(size=first[:, :-1].shape)
        draws = cls(model, survey, projection, generator, coefficients, {0.0: first})
        for step in survey.steps.tolist():
            draws._state(step)
        return draws

    @classmethod
    def from_posterior(
        cls, model: "KnotField", survey: Survey, effects: Effects, key: Array, count: int
    ) -> Self:
        generator, states, drawn = generator_from(key), effects.states, []
        moves = generator.normal(size=(_checked(count), len(model.coefficients)))
        for batch in np.array_split(
            moves, min(count, 1 + count * states.information.size // _BATCH)
        ):
            shift = states.shift[..., :1] + states.shift[..., 1:] @ batch.T
            log_w = effects.scales.at_scores(generator.normal(size=(len(batch), len(shift))))
            runs = laplace.with_scales(states, log_w.T)._replace(shift=shift.mT[..., None])
            drawn.append(chain.draw(runs, generator)[..., 0])
        by_step = dict(zip(survey.steps.tolist(), np.concatenate(drawn, axis=1), strict=True))
        coefficients = model.coefficients + moves @ effects.coefficient_root.T
        return cls(model, survey, effects.projection, generator, coefficients, by_step)

    def at(self, targets: Samples, *, latent: bool = False, link: bool = False) -> Array:
        """Responses, of shape (draws, targets); or their expected values; or their links."""
        shape = len(self.coefficients), len(targets.x)
        limits.SIMULATED_VALUES.check(shape[0] * shape[1], "The simulation")
        complete = ~inputs.incomplete_rows(*targets)
        targets, family = targets.select(complete), self.model.family
        values, lost_variance = self.links(targets)
        if self.model.variance_correction:
            values = self.generator.normal(values, np.sqrt(lost_variance))
        if not link:
            values = (
                family.mean(values)
                if latent
                else family.sample(self.generator, values, targets.trials)
            )
        result = np.full(shape, np.nan)
        result[:, complete] = values
        return result

    def links(self, targets: Samples) -> tuple[Array, Array]:
        """The links at complete targets, and the variance that the correction would add."""
        steps = self.survey.in_steps(targets.time)
        basis, lost = self.projection.onto(self.survey.frame.embed(targets.x))
        links = self.coefficients @ targets.design.T + targets.offset
        for step, rows in by_value(steps):
            links[:, rows] += self._state(step) @ basis[rows].T
        return links, lost * self.model.dynamics(self.survey).variance_at(steps)

    def _state(self, step: float) -> Array:
        if step not in self.states:
            known = sorted(self.states)
            bridge = self.model.dynamics(self.survey).bridge(np.array(known), step)
            mean = bridge.before_weight * self.states[known[bridge.before]]
            mean = mean + bridge.after_weight * self.states[known[bridge.after]]
            w = prior_at_scores(self.model.df, self.generator.normal(size=len(mean)))
            self.states[step] = self.generator.normal(mean, np.sqrt(bridge.variance_given(w)))
        return self.states[step]


def generator_from(key: Array) -> np.random.Generator:
    """NumPy's generator, seeded by a JAX key: its gamma and Poisson draws are many times faster."""
    return np.random.default_rng(np.asarray(jax.random.key_data(key)))


def by_value(values: Array) -> list[tuple[float, Array]]:
    """Each distinct value, in ascending order, with the positions that hold it."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return list(zip(distinct.tolist(), np.split(order, starts[1:]), strict=False))


def _checked(count: int) -> int:
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(f"draws must be a whole number from 1, not {count!r}.")
    limits.DRAWS.check(count, "The simulation")
    return count
