"""Conditional draws at any number of targets, in time linear in that number.

A sum of random waves is a draw of the field without data. Kriging its misfit to the data, and
adding that to it, makes it a draw given the data (Matheron's rule).
"""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from tfield_jax.core.progress import shown_by, task
from tfield_jax.kernels import Kernel
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.solvers.batching import map_batches
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE, project

WAVES = 1024
SHARING = 16  # draws that share one set of frequencies, each with its own amplitudes
_MOST_NUMBERS = 2**24  # targets × draws kriged in one pass

# sin(πt)/t as a polynomial in t², to rounding error on |t| ≤ ½.
_SINE = [(-1) ** k * math.pi ** (2 * k + 1) / math.factorial(2 * k + 1) for k in range(10)]


def spectral_draws(
    members: Sequence[Kriging],
    weights: Array,
    data: Observations,
    values: Array,
    key: Key,
    draws: int,
    targets: FieldTargets,
    latent: bool,
) -> Iterator[Float[np.ndarray, "batch targets"]]:
    """Batches of joint draws given the transformed `values`, each batch from one of the members."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    counts = random.multinomial(draws, np.asarray(weights, float) / np.sum(weights, dtype=float))
    used = np.flatnonzero(~targets.incomplete) if targets.incomplete.any() else slice(None)
    known = targets.select(used)
    points, basis = known.points, known.basis
    width = SHARING * (4 if 4 * SHARING * len(points) <= _MOST_NUMBERS else 1)
    with task("Simulating", draws) as advance:
        for member, count in zip(members, counts, strict=True):
            adapt = _adapter(member, known, latent) if count else None
            for size in np.diff(np.r_[0:count:width, count]):
                scales = member.scale * np.sqrt(member.df / random.chisquare(member.df, size))
                batch = np.zeros((size, len(targets.points)))
                with shown_by(None):
                    batch[:, used] = _fields(member, data, values, points, basis, scales, random)
                if not latent and member.noise > 0:
                    batch += scales[:, None] * member.noise**0.5 * random.normal(size=batch.shape)
                if adapt is not None:
                    batch[:, used] = adapt(batch[:, used], scales / member.scale, random)
                yield batch
                advance(size)


def _adapter(
    member: Kriging, targets: FieldTargets, latent: bool
) -> Callable[[Array, Array, np.random.Generator], Array] | None:
    """From draws of the closed form and their relative scales, to draws of the adapted one."""
    if member.tails is None and targets.bump is None:
        return None
    plain = dataclasses.replace(member, tails=None)
    with shown_by(None):
        loc, scale = plain.marginals(FieldTargets(*targets[:3]), latent, DEFAULT_TOLERANCE)
    moved, spread, shared = member.adapted(loc, scale, targets)

    def adapt(fields: Array, scales: Array, random: np.random.Generator) -> Array:
        amounts = scales[:, None] * random.standard_normal((len(scales), len(shared)))
        return moved + spread * (fields - loc) + amounts @ np.array(shared)

    return adapt


def _fields(
    member: Kriging,
    data: Observations,
    values: Array,
    points: Array,
    basis: Array,
    scales: Array,
    random: np.random.Generator,
) -> Array:
    """One draw of the latent field for each of the `scales` σ."""
    count, everywhere = len(values), np.vstack([data.points, points])
    probes = points[np.linspace(0, len(points) - 1, 256).astype(int)]
    emphasis = spectral_emphasis(project(member.factor, probes, 0)[1])
    groups = [
        _unconditional(member.factor.kernel, everywhere, emphasis, random)[:, : len(scales) - first]
        for first in range(0, len(scales), SHARING)
    ]
    field, trend = np.hstack(groups) * scales, member.regression.least_squares
    errors = np.sqrt(member.noise_at(data) + member.factor.jitter)[:, None] * scales
    measured = field[:count] + errors * random.standard_normal(errors.shape)
    misfit = (values - data.basis @ trend)[:, None] - measured
    return (field[count:] + _kriged(member, data, misfit, points, basis)).T + basis @ trend


def spectral_emphasis(variances: Array) -> float:
    """How hard to oversample the spectrum's tail: more, the less variance the data leave."""
    return max(-0.8 * math.log(np.quantile(variances, 0.1) + 1e-12), 2)


def _unconditional(
    kernel: Kernel, points: Array, emphasis: float, random: np.random.Generator
) -> Array:
    waves = kernel.waves(points.shape[1], WAVES, emphasis, random)
    amplitudes = random.standard_normal((2, len(waves.weights), SHARING))
    amplitudes *= np.sqrt(waves.weights)[:, None]
    on_device = jnp.asarray(waves.frequencies.T / np.pi), jnp.asarray(amplitudes)
    return map_batches(lambda batch: _wave_sum(batch, *on_device), points, width=WAVES)


@jax.jit
def _wave_sum(points: Array, half_turns: Array, amplitudes: Array) -> Array:
    def tile(own: Array) -> Array:
        first, *rest = (own[:, axis, None] * half_turns[axis] for axis in range(own.shape[1]))
        phase = sum(rest, first)
        return _sin_pi(phase) @ amplitudes[0] + _sin_pi(phase + 0.5) @ amplitudes[1]

    # Small tiles keep the table of sines in the processor's cache.
    tiles = points.reshape(-1, math.gcd(len(points), 64), points.shape[1])
    return jax.lax.map(tile, tiles).reshape(len(points), -1)


def _sin_pi(t: Array) -> Array:
    """sin(πt). XLA vectorises this polynomial, and not its own float64 sine."""
    t = t - 2 * jnp.floor(t / 2 + 0.25)
    t = jnp.minimum(t, 1 - t)
    total = 0.0
    for coefficient in reversed(_SINE):
        total = total * (t * t) + coefficient
    return t * total


def _kriged(
    member: Kriging, data: Observations, values: Array, points: Array, basis: Array
) -> Array:
    """The kriging prediction, trend included, from each column of `values`."""
    terms, count = basis.shape[1], values.shape[1]
    padding = next(size for size in (4, SHARING, 4 * SHARING) if size >= count) - count
    columns = np.hstack([data.basis, np.pad(values, ((0, 0), (0, padding)))])
    factor = member.factor.applied_to(columns * data.counted[:, None])
    projected = project(factor, points)[0]
    coefficients = member.regression.covariance @ np.asarray(factor.gram)[:terms, terms:]
    return (projected[:, terms:] + (basis - projected[:, :terms]) @ coefficients)[:, :count]
