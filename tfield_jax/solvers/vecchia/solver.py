"""The nearest-neighbour solver and its factor."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, under_transform
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor, Solver
from tfield_jax.solvers.batching import map_on_devices
from tfield_jax.solvers.metric import rough_metric_of
from tfield_jax.solvers.vecchia import conditionals, neighbours
from tfield_jax.solvers.vecchia.conditionals import System
from tfield_jax.solvers.vecchia.neighbours import ABSENT

BLOCK_SIZES = (4, 32, 256)  # targets that share one factorisation


@final
class Vecchia(Solver):
    """About n·m³/3 operations and n·m numbers, for m neighbours. It is exact for m = n − 1.

    Attributes:
        metric: Distances are measured in `points @ metric`.
        sets: In coarse-to-fine order, each point's earlier neighbours and then the point itself.
        weights: How many points each set stands for: 1, unless `sampled`.
    """

    metric: Array
    sets: Array
    weights: Array
    neighbours: int = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, points: Array, count: int) -> Self:
        """Laid out for these points. A traced kernel is taken to be isotropic for that."""
        dimension = math.prod(points.shape[1:])
        metric = rough_metric_of(kernel, dimension) if is_concrete(kernel) else np.eye(dimension)
        width = min(count, len(points) - 1)
        sets = _on_host(functools.partial(_sets, width), (len(points), width + 1), points, metric)
        return cls(metric, sets, np.ones(len(points)), count)

    def suited_to(self, kernel: Kernel, points: Array) -> Self:
        if not is_concrete(self, kernel, points):
            return self
        alike = np.allclose(rough_metric_of(kernel, len(self.metric)), self.metric)
        complete = len(self.sets) == len(points)
        return self if alike and complete else self.of(kernel, points, self.neighbours)

    def thinned(self, count: int) -> Self:
        """The same layout with the nearest `count` neighbours alone."""
        if count >= self.neighbours:
            return self
        sets = np.column_stack([self.sets[:, :-1][:, :count], self.sets[:, -1]])
        return dataclasses.replace(self, sets=sets, neighbours=count)

    def sampled(self, size: int, including: Array = ()) -> Self:
        """An estimate of the likelihood from `size` of the sets, good for fitting alone.

        The first sets are all kept, as they are the few that tell of long ranges. So are those of
        the rows in `including`.
        """
        count = len(self.sets)
        if count <= size:
            return self
        first = np.union1d(
            np.arange(size // 4), np.flatnonzero(np.isin(self.sets[:, -1], including))
        )
        others = np.setdiff1d(np.arange(count), first)
        stride = len(others) / max(size - len(first), 1)
        others = others[(stride * np.arange(max(size - len(first), 1))).astype(int)]
        weights = np.concatenate([np.ones(len(first)), np.full(len(others), stride)])
        return dataclasses.replace(self, sets=self.sets[np.r_[first, others]], weights=weights)

    def reduce(
        self, kernel: Kernel, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        system = System(kernel, points, noise, columns)
        return conditionals.reduce(system, sets=self.sets, weights=self.weights)

    @eqx.filter_jit
    def factorise(
        self, kernel: Kernel, points: Array, noise: Array, columns: Array
    ) -> "VecchiaFactor":
        system = System(kernel, points, noise, columns)
        rows = conditionals.factor_rows(system, self.sets)
        whitened = conditionals.whiten(system, self.sets, rows)
        log_det, gram = conditionals.totals(rows, whitened, self.weights)
        # The jitter is always there, but is worth a word only where it shapes a variance.
        least = conditionals.least_noise(self.sets.shape[1])
        matters = (jnp.min(noise) < least) & (jnp.max(rows[:, -1]) ** -2 < 100 * least)
        jitter = jnp.where(matters, least, 0)
        return VecchiaFactor(kernel, points, log_det, gram, jitter, self, noise, columns, rows)


@final
class VecchiaFactor(Factor):
    """R⁻¹ ≈ U′U, with the entries of the sparse U in `rows`, at the columns in `solver.sets`."""

    solver: Vecchia
    noise: Array
    columns: Array
    rows: Array

    @property
    def system(self) -> System:
        return System(self.kernel, self.points, self.noise, self.columns)

    def project(self, targets: Array) -> tuple[Array, Array]:
        """Each target is kriged from its own neighbourhood. This batches any number of them."""
        size = self._set_size
        if under_transform():
            sets = self._own_sets(targets)
            sums, variance = map_on_devices(
                krige_blocks, self.system, sets, targets[:, None], width=size**2
            )
            return sums[:, 0], variance[:, 0]
        sets, cell = _neighbourhoods(self.solver, self.points, targets)
        blocks, slots = _blocks(cell, size)
        sums, variance = map_on_devices(
            krige_blocks, self.system, sets[cell[blocks[:, 0]]], targets[blocks], width=size**2
        )
        return sums.reshape(-1, sums.shape[-1])[slots], variance.reshape(-1)[slots]

    def joint(self, targets: Array) -> tuple[Array, Array]:
        """`project`'s marginals, correlated as when each target also sees earlier targets."""
        sums, variance = self.project(targets)
        observed, count = len(self.points), len(targets)
        width = min(self.solver.neighbours, max(count - 1, 0))
        among = _on_host(
            functools.partial(_sets, width), (count, width + 1), targets, self.solver.metric
        )
        order = among[:, -1]
        sets = jnp.hstack(
            [self._own_sets(targets)[order], jnp.where(among == ABSENT, ABSENT, among + observed)]
        )
        noise = jnp.concatenate([self.noise, jnp.zeros(count)])
        points = jnp.concatenate([self.points, targets])
        rows = conditionals.factor_rows(System(self.kernel, points, noise, noise[:, None]), sets)
        ranks, steps = jnp.argsort(order), jnp.arange(count)
        # An absent neighbour's entry is negligible, so it does no harm wherever it is added.
        lower = (
            jnp.zeros((count, count)).at[steps[:, None], ranks[among]].add(rows[:, -width - 1 :])
        )
        root = solve_triangular(lower, jnp.eye(count), lower=True)[ranks]
        root *= safe_sqrt(variance / jnp.sum(root**2, axis=1))[:, None]
        return sums, root @ root.T

    def inverse_parts(self) -> tuple[Array, Array]:
        sets, rows = self.solver.sets, self.rows
        whitened = conditionals.whiten(self.system, sets, rows)
        solved = jnp.zeros_like(self.columns).at[sets].add(rows[..., None] * whitened[:, None])
        return solved, jnp.zeros_like(self.noise).at[sets].add(rows**2)

    def amplification(self) -> float:
        return self._set_size / 10 * float(np.max(self.rows[:, -1])) ** 2

    @property
    def _set_size(self) -> int:
        return neighbours.neighbourhood_size(len(self.points), self.solver.neighbours)

    def _own_sets(self, targets: Array) -> Array:
        def search(solver: Vecchia, points: np.ndarray, targets: np.ndarray) -> np.ndarray:
            sets, cell = _neighbourhoods(solver, points, targets)
            return sets[cell]

        return _on_host(search, (len(targets), self._set_size), self.solver, self.points, targets)


def krige_blocks(system: System, sets: Array, targets: Array) -> tuple[Array, Array]:
    """k′R⁻¹Z and k(x, x) − k′R⁻¹k for blocks of targets, each from one set of observations."""

    def one(members: Array, targets: Array) -> tuple[Array, Array]:
        lower = jax.lax.linalg.cholesky(system.matrix(members).T, symmetrize_input=False)
        cross = system.kernel.matrix(targets, system.points[members])
        both = solve_triangular(
            lower, jnp.vstack([cross, system.columns[members].T]).T, lower=True
        ).T
        weights, whitened = both[: len(targets)], both[len(targets) :]
        variance = system.kernel.diagonal(targets) - jnp.sum(weights**2, axis=1)
        return weights @ whitened.T, jnp.maximum(variance, 0)

    return devices.each(one, sets, targets)


def _sets(count: int, points: np.ndarray, metric: np.ndarray) -> np.ndarray:
    if not len(points):
        return np.zeros((0, count + 1), np.int32)
    places = neighbours.untied(neighbours.standardised(points, metric, like=points))
    order = neighbours.coarse_to_fine(places)
    earlier = neighbours.earlier_neighbours(places[order], count)
    return np.column_stack([_renumbered(earlier, order), order]).astype(np.int32)


def _neighbourhoods(
    solver: Vecchia, points: np.ndarray, targets: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    order = solver.sets[:, -1]
    observed, places = (
        neighbours.standardised(p, solver.metric, points) for p in (points, targets)
    )
    sets, cell = neighbours.neighbourhoods(
        neighbours.untied(observed)[order], places, solver.neighbours
    )
    return _renumbered(sets, order), cell


def _renumbered(ranks: np.ndarray, order: np.ndarray) -> np.ndarray:
    return np.where(ranks == ABSENT, ABSENT, order[ranks]).astype(np.int32)


def _blocks(cell: np.ndarray, set_size: int) -> tuple[np.ndarray, np.ndarray]:
    """Equal blocks of targets that share a cell, and each target's place among them all."""
    counts = np.bincount(cell)
    # Factorising a set costs about as much as kriging as many targets as it has members.
    size = min(BLOCK_SIZES, key=lambda size: np.ceil(counts / size).sum() * (size + set_size))
    padded = -(-counts // size) * size
    order = np.argsort(cell, kind="stable")
    slots = np.empty(len(cell), int)
    slots[order] = (
        np.arange(len(cell)) + (np.cumsum(padded - counts) - (padded - counts))[cell[order]]
    )
    blocks = np.zeros(padded.sum(), int)
    blocks[slots] = np.arange(len(cell))
    return blocks.reshape(-1, size), slots


def _on_host(search: Callable[..., np.ndarray], shape: tuple[int, int], *inputs: object) -> Array:
    """Run a neighbour search now or, for traced points, whenever the program runs."""
    if is_concrete(inputs):
        return search(*inputs)
    return jax.pure_callback(
        lambda *inputs: search(*jax.tree.map(np.asarray, inputs)),
        jax.ShapeDtypeStruct(shape, np.int32),
        *jax.lax.stop_gradient(inputs),
        vmap_method="sequential",
    )
