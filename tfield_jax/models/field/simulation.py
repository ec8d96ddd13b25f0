"""Conditional simulation: which method draws which fields, and in what order."""

from collections.abc import Iterator
from typing import Any, Literal

import jax
import numpy as np
from scipy.linalg import lapack

from tfield_jax.core import limits
from tfield_jax.core.errors import InputError, note, suggest
from tfield_jax.core.inputs import checked_count
from tfield_jax.core.precision import precise
from tfield_jax.core.progress import shown_by, task
from tfield_jax.kernels.spectra import has_spectrum
from tfield_jax.models.field import AnyFieldPosterior, FieldPosterior
from tfield_jax.models.field.arguments import field_posterior
from tfield_jax.models.field.spectral import spectral_draws
from tfield_jax.numerics.arrays import Array

Method = Literal["auto", "exact", "spectral"]

EXACT_TARGETS = 2048  # the most that "auto" draws exactly
_BATCH_NUMBERS = 2**22


@precise
def simulate(
    posterior: AnyFieldPosterior,
    key: Array,
    x: Any,
    *,
    draws: int = 1,
    covariates: Any = None,
    latent: bool = False,
    method: Method = "auto",
) -> Array:
    """Joint draws of the field at the rows of `x`: (draws, rows), in the data's units.

    Each draw has one scale σ for all its rows, and one set of kernel parameters if the posterior
    averages over them. A row with a missing value gets NaN. This runs on the host; inside `jit`,
    use `posterior.predict_joint(x).sample(key)`.

    Args:
        key: A JAX random key, such as `jax.random.key(0)`.
        latent: Draw the field itself, without the noise of new measurements.
        method: "exact" factorises the joint covariance. "spectral" takes time linear in the rows,
            and has the exact mean and covariance. "auto" is exact up to 2,048 rows.
    """
    posterior, draws = field_posterior(posterior, "simulate"), checked_count(draws, "draws")
    random = _generator(key)
    points, basis, incomplete = posterior.data.locate(x, covariates)
    limits.SIMULATED_VALUES.check(draws * len(points), f"{draws:,} draws of {len(points):,} points")
    fields = np.full((draws, len(points)), np.nan)
    if incomplete.all():
        return fields
    # Batches come member by member; shuffled, any leading share of the draws is a fair sample.
    rows, columns, done = random.permutation(draws), np.flatnonzero(~incomplete), 0
    for batch in joint_draws(
        posterior, points[columns], basis[columns], draws, random, latent=latent, method=method
    ):
        values = batch if posterior.transform is None else posterior.transform.inverse(batch)
        fields[np.ix_(rows[done : done + len(batch)], columns)] = values
        done += len(batch)
    return fields


def joint_draws(
    posterior: AnyFieldPosterior,
    points: Array,
    basis: Array,
    draws: int,
    random: np.random.Generator,
    *,
    latent: bool,
    method: Method = "auto",
) -> Iterator[Array]:
    """Batches (draws, targets) on the model's scale, for targets from `Observations.locate`."""
    weights, members = zip(*posterior.members(), strict=True)
    exact = _choose(method, members, len(points)) == "exact"
    counts = random.multinomial(draws, np.asarray(weights, float) / np.sum(weights, dtype=float))
    with task("Simulating", draws) as advance:
        for member, count in zip(members, counts, strict=True):
            if count == 0:
                continue
            scales = member.scale * np.sqrt(member.df / random.chisquare(member.df, count))
            if exact:
                batches = _exact_draws(member, points, basis, scales, random)
            else:
                batches = spectral_draws(member, points, basis, scales, random)
            for batch in _quietly(batches):
                own, scales = scales[: len(batch), None], scales[len(batch) :]
                if not latent and member.model.nugget > 0:
                    batch += own * np.sqrt(member.model.nugget) * random.normal(size=batch.shape)
                yield batch
                advance(len(batch))


def _generator(key: Array) -> np.random.Generator:
    try:
        return np.random.default_rng(np.asarray(jax.random.key_data(key)).ravel())
    except (TypeError, ValueError):
        raise InputError(
            f"key must be a JAX random key, such as jax.random.key(0), outside jit; not {key!r}."
        ) from None


def _choose(method: Method, members: tuple[FieldPosterior, ...], targets: int) -> Method:
    methods = ("auto", "exact", "spectral")
    if method not in methods:
        raise InputError(f"There is no method {method!r}. {suggest(str(method), methods)}")
    possible = all(has_spectrum(member.model.kernel) for member in members)
    if method == "spectral" and not possible:
        raise InputError("Spectral simulation needs built-in kernels. Use method='exact'.")
    if method == "auto" and possible and targets > EXACT_TARGETS:
        note(f"Simulated {targets:,} points by the spectral method, which suits large sets.")
        return "spectral"
    if method != "spectral":
        limits.EXACT_SIMULATION.check(targets, "x")
    return "exact" if method == "auto" else method


def _exact_draws(
    member: FieldPosterior, points: Array, basis: Array, scales: Array, random: np.random.Generator
) -> Iterator[Array]:
    joint = member.joint(points, basis, np.zeros(len(points), bool), latent=True)
    root = _pivoted_root(joint.scale_matrix / member.scale**2)
    for scale in np.array_split(scales, 1 + len(scales) * len(points) // _BATCH_NUMBERS):
        yield joint.loc + scale[:, None] * (random.normal(size=(len(scale), len(root))) @ root)


def _pivoted_root(covariance: Array) -> Array:
    """U of shape (rank, targets) with U′U = covariance, which may be singular: it needs no jitter.

    Pivoting stops at the rounding error of the unit prior variance that the covariance came from.
    """
    rounding = 4 * np.finfo(covariance.dtype).eps * len(covariance) ** 0.5
    rounding *= max(covariance.diagonal().max(), 1)
    lower, pivots, rank, _ = lapack.dpstrf(covariance.T, rounding, lower=True, overwrite_a=True)
    return np.triu(lower.T[:rank]).take(np.argsort(pivots), axis=1)


def _quietly(batches: Iterator[Array]) -> Iterator[Array]:
    """Hide the progress of the predictions inside each batch."""
    while True:
        with shown_by(None):
            batch = next(batches, None)
        if batch is None:
            return
        yield batch
