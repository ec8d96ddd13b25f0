"""Fitting with gaps: Newton's method on the observed-data likelihood, by Monte Carlo.

The complete-data gradient, averaged over draws of the gaps, is the observed-data gradient
(Fisher's identity). Differencing it under common random numbers gives the observed information.
Each round hands the optimiser that local model of the likelihood. Plain Monte Carlo EM takes
steps shorter by the share of the information that is missing, which for δ can pass 99%.
"""

import dataclasses
from typing import NamedTuple, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from tfield_jax.core.progress import task
from tfield_jax.core.search_space import SearchSpace, Slot
from tfield_jax.core.threads import map_in_threads, one_blas_thread
from tfield_jax.fitting.quasi_newton import bfgs_update
from tfield_jax.models.wishart.gibbs import GapSampler, first_chains
from tfield_jax.models.wishart.imputation import Effort
from tfield_jax.models.wishart.network import Network
from tfield_jax.models.wishart.prior import WishartPrior
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import to_host, xp
from tfield_jax.numerics.dispatch import quickly_compiled

MOST_ROUNDS = 30
_NEAR = 1.0  # a step that promises less log likelihood than this is near the top
_FAR = 5.0  # beyond this promise, half the draws show the way as well
_ROUNDS_NEAR = 3  # how many gradients near the top are averaged
_KEPT = 4  # states of each chain in one batch
_STEP = 1e-3
_LEAST_INFORMATION = 0.2


class _Schedule(NamedTuple):
    """The sweeps for one gradient: before the first state kept, and between states."""

    burn: int
    thin: int
    batches: int

    @classmethod
    def of(cls, effort: Effort, unsettled_rounds: int, promise: float) -> Self:
        # Rounds that fail to settle are most likely held up by noise, so they draw more.
        batches = -(-effort.draws // (_KEPT * effort.chains)) * (1 + unsettled_rounds // 15) ** 2
        if promise <= _FAR:
            return cls(4 * effort.thin, effort.thin, batches)
        return cls((10 if np.isinf(promise) else 2) * effort.thin, effort.thin, -(-batches // 2))


@final
class ParameterVector(eqx.Module):
    """All of a model's parameters as one unit-free vector, with logs for the positive ones."""

    widths: Array
    slots: tuple[Slot, ...] = eqx.field(static=True)

    def of(self, model: WishartPrior) -> Array:
        leaves = jax.tree.leaves(model)
        parts = [xp.log(leaves[s.leaf]) if s.domain.log else leaves[s.leaf] for s in self.slots]
        return xp.concatenate([xp.ravel(part) for part in parts]) / self.widths

    def moved(self, model: WishartPrior, step: Array) -> WishartPrior:
        leaves, structure = jax.tree.flatten(model)
        for slot in self.slots:
            change, old = (step * self.widths)[slot.span].reshape(slot.shape), leaves[slot.leaf]
            leaves[slot.leaf] = xp.asarray(
                old * xp.exp(change) if slot.domain.log else old + change
            )
        return jax.tree.unflatten(structure, leaves)


@final
class LocalLikelihood(eqx.Module):
    """The local model of the likelihood around `centre`, and the chains that measured it."""

    network: Network
    vector: ParameterVector
    centre: Array
    gradient: Array
    information: Array
    measured_at: Array  # where the information was
    rounds_near: Array
    chains: Array

    @classmethod
    def begun(cls, model: WishartPrior, network: Network) -> Self:
        space = SearchSpace.for_data(model, network)
        vector = ParameterVector(space.width, space.slots)
        effort, random = Effort.of(network.missing), np.random.default_rng([int(network.seed), 1])
        chains = first_chains(model.prior(network), model.records(network), effort.chains, random)
        centre, flat, none = vector.of(model), np.zeros(space.size), np.asarray(0)
        blank = cls(network, vector, centre, flat, np.diag(flat), centre, none, chains)
        return blank._measured(model, round=0, promise=np.inf)

    def log_likelihood(self, model: WishartPrior) -> Array:
        """Up to a constant. The quartic factor keeps a step where the quadratic can be trusted."""
        step = self.vector.of(model) - self.centre
        return self.gradient @ step - step @ self.information @ step * (1 + step @ step) / 2

    @property
    def settled(self) -> bool:
        return bool(self.rounds_near >= _ROUNDS_NEAR)

    def continued(self, model: WishartPrior, round: int) -> Self | None:
        """The next round's local model, around where the optimiser has put `model`."""
        if self.settled or round >= MOST_ROUNDS:
            return None
        step = self.vector.of(model) - self.centre
        return self._measured(model, round, promise=float(step @ self.information @ step / 2))

    def _measured(self, model: WishartPrior, round: int, promise: float) -> Self:
        """`promise` is the gain in log likelihood that the step to `model` was taken for.

        It is infinite in the first round, whose chains have yet to burn in.
        """
        rounds_near = int(self.rounds_near) + 1 if promise < _NEAR else 0
        effort, centre = Effort.of(self.network.missing), self.vector.of(model)
        gradient, chains = self._gradient(
            model, self.chains, round, _Schedule.of(effort, round - rounds_near, promise)
        )
        carried = self.gradient - self.information @ (centre - self.centre)
        fresh = dataclasses.replace(
            self,
            centre=centre,
            gradient=(gradient + rounds_near * carried) / (1 + rounds_near),
            rounds_near=np.asarray(rounds_near),
            chains=chains,
        )
        # Measuring the information is most of the cost, so on the way up it is only updated.
        arrived = rounds_near == 1 and np.abs(centre - self.measured_at).max() > 0.7
        if arrived or (round % 10 == 0 and not rounds_near):
            information = fresh._information(model, round, effort)
            return dataclasses.replace(fresh, information=information, measured_at=centre)
        if rounds_near:  # steps are too short to show the curvature through the noise
            return fresh
        secant = self.information, centre - self.centre, self.gradient - gradient
        return dataclasses.replace(fresh, information=bfgs_update(*map(np.asarray, secant)))

    def _information(self, model: WishartPrior, round: int, effort: Effort) -> Array:
        steps = _STEP * np.eye(len(self.centre) + 1, len(self.centre), k=-1)
        gradients, half = [], self.chains[::2]
        # A difference under common random numbers has little noise for thinning to remove.
        schedule = _Schedule(burn=5 * effort.thin - 1, thin=1, batches=1)
        like = GapSampler.of(model.prior(self.network), self.network.missing)

        def nudged(step: Array) -> Array:
            moved = self.vector.moved(model, step)
            return self._gradient(moved, half, -1 - round, schedule, like)[0]

        with task("Allowing for missing values", len(steps)) as advance, one_blas_thread():
            for gradient in map_in_threads(nudged, steps):
                gradients.append(gradient)
                advance(1)
        slopes = (gradients[0] - np.array(gradients[1:])) / _STEP
        values, vectors = np.linalg.eigh((slopes + slopes.T) / 2)
        return vectors * np.maximum(np.abs(values), _LEAST_INFORMATION) @ vectors.T

    @one_blas_thread()
    def _gradient(
        self,
        model: WishartPrior,
        chains: Array,
        stream: int,
        schedule: _Schedule,
        like: GapSampler | None = None,
    ) -> tuple[Array, Array]:
        """The observed-data gradient, and the chains' last state."""
        network, missing = self.network, self.network.missing
        random = np.random.default_rng([int(network.seed), 2, stream % 2**32])
        sampler = GapSampler.of(model.prior(network), missing, like)
        burn, thin, batches = schedule
        chains = sampler.run(np.where(missing, chains, model.records(network)), random, 1, burn)[0]
        gradients, size = [], _KEPT * len(self.chains) // 2
        for _ in range(batches):
            states = sampler.run(chains, random, _KEPT, thin)
            chains, draws = states[-1], states.reshape(-1, *missing.shape)
            for part in np.split(draws, len(draws) // size):
                gradients.append(_complete_gradient(model, network, self.vector, part))
        return np.mean(to_host(gradients), axis=0, dtype=float), chains


@quickly_compiled
def _complete_gradient(
    model: WishartPrior, network: Network, vector: ParameterVector, draws: Array
) -> Array:
    def log_likelihood(step: Array) -> Array:
        return vector.moved(model, step).completed_log_likelihood(network, draws)

    return jax.grad(log_likelihood)(jnp.zeros_like(vector.widths))
