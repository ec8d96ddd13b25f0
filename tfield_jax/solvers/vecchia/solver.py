"""The nearest-neighbour solver and its factor."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Float
from scipy import sparse

from tfield_jax.core.threads import one_blas_thread
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array, ArrayLike, Scalar
from tfield_jax.numerics.backend import alone_on_cpu, is_concrete, under_transform
from tfield_jax.numerics.linalg import safe_sqrt
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Factor, Reduction, Solver, amplification
from tfield_jax.solvers.batching import (
    BATCH_SIZES,
    batch_size,
    in_chunks,
    in_threads,
    map_on_devices,
)
from tfield_jax.solvers.dense import Dense
from tfield_jax.solvers.metric import rough_metric_of
from tfield_jax.solvers.stack import KernelStack
from tfield_jax.solvers.vecchia import conditionals
from tfield_jax.solvers.vecchia.conditionals import System
from tfield_jax.solvers.vecchia.layout import Layout
from tfield_jax.solvers.vecchia.neighbours import ABSENT, neighbourhood_size
from tfield_jax.solvers.vecchia.stacked import reduce_stack

BLOCK_SIZES = (4, 16, 64, 256, 1024)  # targets that share one factorisation
_FEW_COLUMNS = 16
_TARGETS_A_THREAD = 2**14  # at a time


@final
class Vecchia(Solver):
    """About n·m³/3 operations and n·m numbers, for m neighbours. It is exact for m = n − 1.

    Attributes:
        weights: How many points each set stands for: 1, unless `sampled`.
        one_device: The layout comes from a call to the host, on which devices can deadlock.
    """

    layout: Layout
    weights: Float[Array, " sets"]
    neighbours: int = eqx.field(static=True)
    one_device: bool = eqx.field(static=True)

    @classmethod
    def of(cls, kernel: Kernel, points: Array, count: int, observed: Array | None = None) -> Self:
        """Laid out for these points, with "near" as the kernel has it."""
        layout = Layout.of(_metric(kernel, points), points, count, observed)
        return cls(layout, np.ones(len(points)), count, not is_concrete(layout))

    @property
    def sets(self) -> Array:
        return self.layout.sets

    def suited_to(self, kernel: Kernel, points: Array) -> Self:
        known = is_concrete(self, kernel, points) and len(self.sets) == len(points)
        if known and np.allclose(_metric(kernel, points), self.layout.metric):
            return self
        return self.of(kernel, points, self.neighbours, self.layout.observed)

    def thinned(self, count: int) -> Self:
        """The same layout with the nearest `count` neighbours alone."""
        if count >= self.neighbours:
            return self
        sets = np.column_stack([self.sets[:, :-1][:, :count], self.sets[:, -1]])
        return dataclasses.replace(self, layout=self.layout._replace(sets=sets), neighbours=count)

    def sampled(self, size: int, including: ArrayLike = ()) -> Self:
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
        layout = self.layout._replace(sets=self.sets[np.r_[first, others]])
        return dataclasses.replace(self, layout=layout, weights=weights)

    def reduce(self, kernel: Kernel, points: Array, noise: Array, columns: Array) -> Reduction:
        points, noise, columns = map(jnp.asarray, (points, noise, columns))
        system = System(kernel, points, noise, columns, self.one_device)
        return conditionals.reduce(system, sets=self.sets, weights=self.weights)

    def reduce_stack(
        self, kernels: KernelStack, points: Array, noise: Array, columns: Array
    ) -> tuple[Array, Array]:
        return reduce_stack(kernels, points, noise, columns, self.sets, self.weights)

    @eqx.filter_jit
    def factorise(
        self, kernel: Kernel, points: Array, noise: Array, columns: Array
    ) -> "VecchiaFactor":
        system = System(kernel, points, noise, columns, self.one_device)
        rows = conditionals.factor_rows(system, self.sets)
        whitened = conditionals.whiten(system, self.sets, rows)
        log_det, gram, _ = conditionals.totals(rows, whitened, self.weights)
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
        """Each target is kriged from its own neighbourhood."""
        sets = self.solver.layout.sets_for(self.points, targets, self.solver.neighbours)
        sums, variance = self._kriged(sets, targets[:, None])
        return sums[:, 0], variance[:, 0]

    def has_shortcut(self, targets: Array, tolerance: float) -> bool:
        return not under_transform()

    def project_many(self, targets: Array, tolerance: float, noise: Scalar) -> tuple[Array, Array]:
        """On the host, the targets that share a set share its factorisation too."""
        if not self.has_shortcut(targets, tolerance):
            return self.project(targets)
        sets, cell = self.solver.layout.cells(self.points, targets, self.solver.neighbours)
        blocks, slots = _blocks(cell, sets.shape[1])
        sums, variance = self._kriged(sets[cell[blocks[:, 0]]], targets[blocks])
        return sums.reshape(-1, sums.shape[-1])[slots], variance.reshape(-1)[slots]

    def kriged(self, columns: Array, targets: Array) -> Array:
        """Whitening the columns, as `applied_to` does, would take a copy for each neighbour."""
        return dataclasses.replace(self, columns=columns).project_many(targets, 0.0, 0.0)[0]

    def joint(self, targets: Array) -> tuple[Array, Array]:
        """`project`'s marginals, correlated as when each target also sees earlier targets."""
        sums, variance = self.project(targets)
        observed, count = len(self.points), len(targets)
        layout, neighbours = self.solver.layout, self.solver.neighbours
        among = jnp.asarray(Layout.of(layout.metric, targets, neighbours).sets)
        order, width = among[:, -1], among.shape[1] - 1
        own = layout.sets_for(self.points, targets, neighbours)[order]
        sets = jnp.hstack([own, jnp.where(among == ABSENT, ABSENT, among + observed)])
        noise = jnp.concatenate([self.noise, jnp.zeros(count)])
        points = jnp.concatenate([self.points, targets])
        rows = conditionals.factor_rows(
            System(self.kernel, points, noise, noise[:, None], under_transform()), sets
        )
        ranks, steps = jnp.argsort(order), jnp.arange(count)
        # An absent neighbour's entry is negligible, so it does no harm wherever it is added.
        lower = (
            jnp.zeros((count, count)).at[steps[:, None], ranks[among]].add(rows[:, -width - 1 :])
        )
        root = solve_triangular(lower, jnp.eye(count), lower=True)[ranks]
        root *= safe_sqrt(variance / jnp.sum(root**2, axis=1))[:, None]
        return sums, root @ root.T

    def map_exact(self, function: Callable[..., Any], targets: Array, *rows: Array) -> Any:
        system = jax.tree.map(
            lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, self.system
        )

        def one(members: Array, *row: Array) -> Any:
            data = system.points[members], system.noise_among(members), system.columns[members]
            return function(Dense().factorise(self.kernel, *data), *row)

        sets = self.solver.layout.sets_for(self.points, targets, self.solver.neighbours)
        return devices.each(one, sets, *rows)

    def inverse_parts(self) -> tuple[Array, Array]:
        sets, rows = self.solver.sets, self.rows
        whitened = conditionals.whiten(self.system, sets, rows)
        solved = jnp.zeros_like(self.columns).at[sets].add(rows[..., None] * whitened[:, None])
        return solved, jnp.zeros_like(self.noise).at[sets].add(rows**2)

    def inverse_at(self, columns: np.ndarray) -> np.ndarray:
        sets, count = np.asarray(self.solver.sets), len(self.points)
        starts = np.arange(0, sets.size + 1, sets.shape[1])
        root = sparse.csr_array((np.ravel(self.rows), sets.ravel() % count, starts), (count, count))
        transposed = root.T.tocsr()

        def entries(rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
            inverse = transposed[rows] @ root
            return inverse[np.arange(len(rows))[:, None], columns].toarray()

        return in_chunks(entries, np.arange(count), columns, size=2**14)

    @eqx.filter_jit
    def applied_to(self, columns: Array) -> Self:
        whitened = conditionals.whiten(
            self.system._replace(columns=columns), self.solver.sets, self.rows
        )
        return dataclasses.replace(self, columns=columns, gram=whitened.T @ whitened)

    @property
    def amplification(self) -> Array:
        size = neighbourhood_size(self.rows.shape[-2], self.solver.neighbours)
        return amplification(size, self.rows[..., -1].max(axis=-1) ** -2)

    def _kriged(self, sets: Array, blocks: Array) -> tuple[Array, Array]:
        width = sets.shape[1] ** 2
        if under_transform() or not alone_on_cpu():
            return map_on_devices(krige_blocks, self.system, sets, blocks, width=width)
        system = devices.placed(self.system)
        krige = functools.partial(map_on_devices, krige_blocks, system, width=width)
        # A program takes the sets in turn, and BLAS's own threads only get in each other's way.
        fitting = (size for size in BATCH_SIZES if size * blocks.shape[1] <= _TARGETS_A_THREAD)
        with one_blas_thread():
            return in_threads(
                krige, sets, blocks, size=min(max(fitting), batch_size(len(sets), width))
            )


def krige_blocks(system: System, sets: Array, targets: Array) -> tuple[Array, Array]:
    """k′R⁻¹Z and k(x, x) − k′R⁻¹k for blocks of targets, each from one set of observations."""

    def one(members: Array, targets: Array) -> tuple[Array, Array]:
        lower = jax.lax.linalg.cholesky(system.matrix(members).T, symmetrize_input=False)
        cross = system.kernel.matrix(targets, system.points[members])
        columns = system.columns[members]
        if columns.shape[1] > max(len(targets), _FEW_COLUMNS):  # so solve for the targets twice
            weights = solve_triangular(lower, cross.T, lower=True).T
            sums = solve_triangular(lower, weights.T, lower=True, trans=1).T @ columns
        else:
            both = solve_triangular(lower, jnp.vstack([cross, columns.T]).T, lower=True).T
            weights, whitened = both[: len(targets)], both[len(targets) :]
            sums = weights @ whitened.T
        variance = system.kernel.diagonal(targets) - jnp.sum(weights**2, axis=1)
        return sums, jnp.maximum(variance, 0)

    return devices.each(one, sets, targets)


def _metric(kernel: Kernel, points: Array) -> Array:
    return rough_metric_of(kernel, math.prod(points.shape[1:]))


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
