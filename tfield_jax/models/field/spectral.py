"""Conditional draws at any number of targets, in time linear in that number.

A sum of random waves is a draw of the field without data. Kriging its misfit to the data, and
adding that to it, makes it a draw given the data (Matheron's rule).
"""

import dataclasses
from collections.abc import Callable, Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Float

from tfield_jax.core.lattice import Lattice
from tfield_jax.core.progress import shown_by, task
from tfield_jax.models.field.kriging import Kriging
from tfield_jax.models.field.observations import FieldTargets, Observations
from tfield_jax.models.field.waves import SHARING, WaveSums, spectral_emphasis, suits
from tfield_jax.numerics.arrays import Array, Key
from tfield_jax.solvers.projection import DEFAULT_TOLERANCE, project

_MOST_NUMBERS = 2**24  # targets × draws kriged in one pass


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
    lattice = Lattice.of(np.asarray(points))
    lattice = lattice if lattice and suits(lattice) else None
    width = SHARING * (4 if 4 * SHARING * len(points) <= _MOST_NUMBERS else 1)
    with task("Simulating", draws) as advance:
        for member, count in zip(members, counts, strict=True):
            adapt = _adapter(member, known, latent) if count else None
            for size in np.diff(np.r_[0:count:width, count]):
                scales = member.scale * np.sqrt(member.df / random.chisquare(member.df, size))
                batch = np.zeros((size, len(targets.points)))
                with shown_by(None):
                    batch[:, used] = _fields(
                        member, data, values, points, basis, lattice, scales, random
                    )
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
        return None if targets.mean is None else lambda fields, *_: fields + targets.mean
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
    lattice: Lattice | None,
    scales: Array,
    random: np.random.Generator,
) -> Array:
    """One draw of the latent field for each of the `scales` σ."""
    probes = points[np.linspace(0, len(points) - 1, 256).astype(int)]
    emphasis = spectral_emphasis(project(member.factor, probes, 0)[1])
    groups = [
        WaveSums.drawn(member.factor.kernel, points.shape[1], len(scales) - first, emphasis, random)
        for first in range(0, len(scales), SHARING)
    ]
    at_data = np.hstack([group.at(data.points) for group in groups]) * scales
    field = np.hstack([group.on(lattice) if lattice else group.at(points) for group in groups])
    trend = member.regression.least_squares
    errors = np.sqrt(member.noise_at(data) + member.factor.jitter)[:, None] * scales
    measured = at_data + errors * random.standard_normal(errors.shape)
    misfit = (values - data.basis @ trend)[:, None] - measured
    return (field * scales + _kriged(member, data, misfit, points, basis)).T + basis @ trend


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
