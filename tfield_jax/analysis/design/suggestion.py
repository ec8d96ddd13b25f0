"""The next runs of a search for the least or the greatest value."""

import warnings
from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from tfield_jax.analysis.design.acquisition import Acquisition
from tfield_jax.analysis.design.refitting import refitted
from tfield_jax.analysis.design.region import Box, Shortlist
from tfield_jax.analysis.design.runs import Runs
from tfield_jax.core import inputs, limits
from tfield_jax.core.errors import InputError, TFieldWarning
from tfield_jax.core.precision import precise, require_host
from tfield_jax.core.progress import task
from tfield_jax.core.threads import one_blas_thread
from tfield_jax.distributions.transforms import PositiveTransform
from tfield_jax.models.field.posterior import AnyFieldPosterior
from tfield_jax.numerics.arrays import Data


@precise
def suggest(
    posterior: AnyFieldPosterior,
    bounds: Data = None,
    count: int = 1,
    *,
    maximize: bool = False,
    pending: Data = None,
    candidates: Data = None,
    covariates: Data = None,
    refit: bool = True,
    seed: int = 0,
) -> Float[np.ndarray, "count axes"]:
    """Propose where to run an experiment next, to find the least value in few runs.

    This is Bayesian optimisation. Each proposed run has the greatest expected improvement, given
    the runs before it. A run that would mostly measure noise counts for less, and none that was
    made already is proposed again.

    Args:
        posterior: A fitted field of one variable, from `krige`, `condition`, `fit` or `update`.
        bounds: A row of (lower, upper) for each input, or a dict of those by name. Equal ends, or
            in a dict one value, hold an input fixed.
        count: How many runs to make at once.
        maximize: Look for the greatest value instead.
        pending: The inputs of runs that are under way, which the new ones keep clear of.
        candidates: In place of `bounds`, a table of the only runs that can be made.
        covariates: If the model has any: with `bounds`, the value at which each is held; with
            `candidates` that do not hold them, their own.
        refit: Whether to fit the covariance model again, if `krige` chose it and `update` has added
            rows since. That happens each time the data have grown by a tenth, up to 300 rows.
        seed: The same seed and data give the same runs.

    Returns:
        An array of shape (count, inputs), with the columns in the order of `posterior.x`.

    Example:
        >>> tj.suggest(tj.krige(x, y), [[0, 1], [0, 1]], count=3).shape
        (3, 2)
    """
    options = {"pending": pending, "candidates": candidates, "covariates": covariates}
    return next_runs(posterior, bounds, count, maximize, seed, refit=refit, **options).x


@precise
def next_runs(
    posterior: AnyFieldPosterior,
    bounds: Data,
    count: int,
    maximize: bool,
    seed: int,
    *,
    refit: bool = True,
    pending: Data,
    candidates: Data,
    covariates: Data,
) -> Runs:
    """`suggest`, with the runs' covariates."""
    require_host("suggest", "Inside them, climb a prediction's log_expected_improvement.")
    posterior = AnyFieldPosterior.require(posterior, "suggest")
    limits.PROPOSED_RUNS.check(count := inputs.checked_count(count, "count"), "count")
    if (bounds is None) == (candidates is None):
        raise InputError("Say where the runs may lie: give bounds or candidates, but not both.")
    region: Box | Shortlist
    if candidates is None:
        region = Box.of(posterior, bounds, covariates)
    else:
        region = Shortlist(Runs.read(posterior, candidates, covariates, "candidates"))
    unfinished = _pending_runs(posterior, pending, region)
    random = np.random.default_rng([inputs.checked_count(seed, "seed", 0), len(posterior.y)])
    chosen: list[Runs] = []
    # Of the user's own rows all was said already, and of imagined ones nothing need be.
    quietly = warnings.catch_warnings(action="ignore", category=TFieldWarning)
    with quietly, one_blas_thread(), task("Choosing runs", count) as advance:
        posterior = refitted(posterior) if refit else posterior
        finished = len(posterior.y)
        for _ in range(count):
            posterior = posterior if unfinished is None else _believing(posterior, unfinished)
            made = Runs.made(posterior)
            worth = Acquisition(posterior, maximize)
            chosen.append(unfinished := region.best(worth, made, len(made.x) - finished, random))
            advance(1)
    return Runs(*map(np.concatenate, zip(*chosen, strict=True)))


def _pending_runs(
    posterior: AnyFieldPosterior, pending: Data, region: Box | Shortlist
) -> Runs | None:
    if pending is None or not (isinstance(pending, Mapping) or np.size(pending)):
        return None
    held, names = None, inputs.column_names(pending) or ()
    if isinstance(region, Box) and not set(posterior.schema.covariates) <= set(names):
        rows = len(pending[names[0]]) if names else np.size(pending) // len(region.low)
        held = region.covariates.repeat(rows, axis=0)
    return Runs.read(posterior, pending, held, "pending")


def _believing(posterior: AnyFieldPosterior, runs: Runs) -> AnyFieldPosterior:
    """As if these runs had found, without error, just what was predicted."""
    values = posterior.predict_at(runs.targets(posterior), latent=True).median
    if isinstance(posterior.transform, PositiveTransform):
        values = np.maximum(values, 1e-3 * posterior.y.min())
    errors = {"error_variances": 0.0, "error_sd": 0.0}
    return posterior.update(runs.x, values, covariates=runs.covariates, **errors)
