"""The small regressions of each point on its neighbours, and the likelihood that they make up.

A set lists a point's neighbours and then the point. With b the regression's coefficients and d
its variance, u = (−b, 1)/√d is a row of the sparse factor U in R⁻¹ ≈ U′U.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax.linalg import cholesky, triangular_solve

from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array
from tfield_jax.solvers import devices
from tfield_jax.solvers.base import Reduction, amplification
from tfield_jax.solvers.vecchia.neighbours import ABSENT

DROWNING_NOISE = 1e24
BATCH_NUMBERS = {True: 2**17, False: 2**24}  # on a CPU, to stay in cache; elsewhere, to fill it


class System(NamedTuple):
    """R = K + diag(noise), and the columns Z."""

    kernel: Kernel
    points: Array
    noise: Array
    columns: Array
    one_device: bool = False

    def matrix(self, members: Array) -> jax.Array:
        """R among the members of one set."""
        points = self.points[members]
        return self.noise_among(members) * np.eye(len(members)) + self.kernel.matrix(points, points)

    def noise_among(self, members: Array) -> jax.Array:
        """An absent member is drowned in it. A mask would do, but stops XLA from vectorising."""
        noise = jnp.maximum(self.noise[members], least_noise(len(members)))
        return jnp.where(members == ABSENT, DROWNING_NOISE, noise)


def least_noise(size: int) -> float:
    """The jitter with which a correlation matrix of this size survives rounding."""
    return 4 * size * float(jnp.finfo(jnp.result_type(float)).eps)


def factor_rows(system: System, sets: Array) -> Array:
    """u for each set."""
    return _over_sets(lambda system, sets: _regress(system, sets)[0], system, sets)


def _regress(system: System, sets: Array) -> tuple[Array, Array]:
    """For a batch of sets: u, and w = R⁻¹Z among the whole set."""

    def solve(matrix: jax.Array, values: jax.Array) -> Array:
        lower = cholesky(matrix.T, symmetrize_input=False)
        whitened = triangular_solve(lower, values, left_side=True, lower=True)
        last = jnp.zeros_like(values[:, :1]).at[-1].set(1)
        both = jnp.hstack([last, whitened])
        return triangular_solve(lower, both, left_side=True, lower=True, transpose_a=True)

    solved = devices.each(solve, jax.vmap(system.matrix)(sets), system.columns[sets])
    return solved[..., 0], solved[..., 1:]


def whiten(system: System, sets: Array, rows: Array) -> Array:
    """UZ."""
    return jnp.sum(rows[..., None] * system.columns[sets], axis=-2)


def totals(rows: Array, whitened: Array, weights: Array) -> Reduction:
    """log|R| and Z′R⁻¹Z, each set counting `weights` times."""
    log_det, gram = -2 * weights @ jnp.log(rows[:, -1]), whitened.T @ (weights[:, None] * whitened)
    return Reduction(log_det, gram, amplification(rows.shape[1], jnp.max(rows[:, -1]) ** -2))


@eqx.filter_custom_jvp
def reduce(system: System, *, sets: Array, weights: Array) -> Reduction:
    """`totals`, with a derivative that needs no second factorisation."""
    rows = factor_rows(system, sets)
    return totals(rows, whiten(system, sets, rows), weights)


@reduce.def_jvp
def _reduce_jvp(
    primals: tuple[System], tangents: tuple[System], *, sets: Array, weights: Array
) -> tuple[Reduction, Reduction]:
    """A set's matrix enters only through q = dR·u, so that its cotangent has rank one:

    d log d = u′q, and for z = u′Z, dz = u′dZ − q′w + ½(u′q)z.
    """
    (system,) = primals
    rows, solved = _over_sets(_regress, system, sets)
    whitened = whiten(system, sets, rows)

    @eqx.filter_checkpoint  # else the reverse pass would keep every set's matrix
    def change(system: System, sets: Array, rows: Array, solved: Array) -> tuple[Array, Array]:
        product = jnp.sum(jax.vmap(system.matrix)(sets) * rows[:, None], axis=-1)
        shift = whiten(system, sets, rows) - jnp.sum(product[..., None] * solved, axis=1)
        return jnp.sum(rows * product, axis=1), shift

    _, (d_logs, d_whitened) = eqx.filter_jvp(
        lambda system: _over_sets(change, system, sets, rows, solved), primals, tangents
    )
    if d_logs is None:  # only Z varies
        d_logs = jnp.zeros_like(rows[:, -1])
    d_whitened += d_logs[:, None] * whitened / 2
    half_d_gram = whitened.T @ (weights[:, None] * d_whitened)
    changes = weights @ d_logs, half_d_gram + half_d_gram.T, jnp.zeros((), rows.dtype)
    return totals(rows, whitened, weights), Reduction(*changes)


def _over_sets(function: Callable[..., Any], system: System, sets: Array, *others: Array) -> Any:
    """`function(system, sets, *others)`, in batches, on all devices if each would have one."""
    count, width = sets.shape
    batch = max(BATCH_NUMBERS[devices.on_cpu()] // width**2, 1)
    shares = jax.device_count() if count > batch and not system.one_device else 1
    steps = -(-count // (batch * shares)) * shares
    batch = -(-count // steps)

    def in_batches(array: Array) -> Array:
        padding = [(0, steps * batch - count)] + [(0, 0)] * (array.ndim - 1)
        return jnp.pad(array, padding, mode="edge").reshape(steps, batch, *array.shape[1:])

    def run(system: System, batches: Any) -> Any:
        return jax.lax.map(lambda batch: function(system, *batch), batches)

    system = devices.placed(system)
    batches = [in_batches(array) for array in (sets, *others)]
    outputs = run(system, batches) if shares == 1 else devices.sharded(run, system, batches)
    return jax.tree.map(lambda out: out.reshape(steps * batch, *out.shape[2:])[:count], outputs)
