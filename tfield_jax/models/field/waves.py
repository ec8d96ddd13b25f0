"""Draws of a field without data, as sums of random waves."""

import math
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core.lattice import Lattice
from tfield_jax.kernels import Kernel
from tfield_jax.numerics.arrays import Array, Scalar
from tfield_jax.numerics.backend import host_may_compute, xp
from tfield_jax.numerics.sine import sin_pi
from tfield_jax.solvers.batching import map_batches

WAVES = 1024
SHARING = 16  # draws that share one set of frequencies, each with its own amplitudes
_HOST_POINTS = 3000  # so few are summed before a program is compiled


class WaveSums(NamedTuple):
    """Up to `SHARING` draws: Σ a·sin(π·f·x) + b·cos(π·f·x), with a and b in `amplitudes`."""

    half_turns: Float[Array, "axes waves"]
    amplitudes: Float[np.ndarray, "2 waves draws"]

    @classmethod
    def drawn(
        cls, kernel: Kernel, axes: int, count: int, emphasis: Scalar, random: np.random.Generator
    ) -> Self:
        waves = kernel.waves(axes, WAVES, emphasis, random.integers(2**32, size=2, dtype=np.uint32))
        amplitudes = random.standard_normal((2, len(waves.weights), SHARING))[..., :count]
        return cls(waves.frequencies.T / np.pi, amplitudes * np.sqrt(waves.weights)[:, None])

    def at(self, points: Array) -> Float[Array, "points draws"]:
        count = self.amplitudes.shape[-1]
        if host_may_compute() and len(points) <= _HOST_POINTS:
            sines, cosines = _sines_and_cosines(points @ self.half_turns)
            return sines @ self.amplitudes[0] + cosines @ self.amplitudes[1]
        padded = np.pad(self.amplitudes, ((0, 0), (0, 0), (0, SHARING - count)))
        on_device = jnp.asarray(self.half_turns), jnp.asarray(padded)
        sums = map_batches(lambda batch: _wave_sum(batch, *on_device), points, width=WAVES)
        return sums[:, :count]

    def on(self, lattice: Lattice) -> Float[Array, "points draws"]:
        """A wave is a product of one along each axis, so a draw is one product of matrices."""
        north, east = lattice.axes
        sines, cosines = _sines_and_cosines(np.outer(east, self.half_turns[0]))
        down = np.hstack(_sines_and_cosines(np.outer(north, self.half_turns[1])))

        acrosses = (
            np.hstack([a * cosines - b * sines, a * sines + b * cosines])
            for a, b in self.amplitudes.transpose(2, 0, 1)
        )
        return np.array([(down @ across.T).take(lattice.cells) for across in acrosses]).T


def spectral_emphasis(variances: Array) -> Scalar:
    """How hard to oversample the spectrum's tail: more, the less variance the data leave."""
    return xp.maximum(-0.8 * xp.log(xp.quantile(variances, 0.1) + 1e-12), 2)


def suits(lattice: Lattice) -> bool:
    """Whether `WaveSums.on` is the faster way, and its tables of sines are small."""
    return host_may_compute() and all(32 <= side <= 10_000 for side in lattice.targets.shape)


def _sines_and_cosines(half_turns: Array) -> tuple[Array, Array]:
    return sin_pi(half_turns), sin_pi(half_turns + 0.5)


@jax.jit
def _wave_sum(points: Array, half_turns: Array, amplitudes: Array) -> Array:
    def tile(own: Array) -> Array:
        first, *rest = (own[:, axis, None] * half_turns[axis] for axis in range(own.shape[1]))
        phase = sum(rest, first)
        return sin_pi(phase) @ amplitudes[0] + sin_pi(phase + 0.5) @ amplitudes[1]

    # Small tiles keep the table of sines in the processor's cache.
    tiles = points.reshape(-1, math.gcd(len(points), 64), points.shape[1])
    return jax.lax.map(tile, tiles).reshape(len(points), -1)
