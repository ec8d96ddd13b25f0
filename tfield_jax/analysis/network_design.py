"""Where to add sites to a network, so that they most cut the uncertainty over a region."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from tfield_jax.analysis.site_search import Comparison, best_sites, exchanged, greedy
from tfield_jax.analysis.suggested_sites import SuggestedSites
from tfield_jax.core import inputs, limits, progress
from tfield_jax.core.errors import InputError, note, row_name, warn
from tfield_jax.core.holdout import members_of, spatial_blocks
from tfield_jax.core.kriging_errors import MemberErrors
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import precise, precision, require_host
from tfield_jax.numerics.arrays import Data

_COVARIANCES = 3 * 10**7  # worked out in one round of the search
_PRODUCTS = 10**10  # of them, in comparing all the candidates at once
_KEPT = 10**7  # covariances between candidates
_SHORTEST_LIST, _USUAL_LIST, _LISTED_PER_SITE = 100, 300, 6
_VOTES, _REFINEMENTS = 4, 2
_LEAST_NOISE = 1e-10  # of the field's variance, so that a site at a known place removes nothing


def suggest_sites(
    posterior: Posterior,
    candidates: Data,
    count: int = 1,
    *,
    targets: Data = None,
    weights: Data = None,
    covariates: Data = None,
    target_covariates: Data = None,
) -> SuggestedSites:
    """Choose new sites for a monitoring network, to reduce the mean kriging variance most.

    For a `Field` that is the variance of the field itself, in the data's units, and each new
    measurement has the model's noise. For a `WishartField` it is the variance of a year's field
    between the gauges, on the transformed scale, given what they all record in that year.

    Args:
        posterior: A fitted `Field` or `WishartField`.
        candidates: Where a site could go, a row each, as `predict` takes them.
        count: How many to choose. They are chosen together, and no row twice.
        targets: Where the uncertainty matters. By default, at the candidates.
        weights: How much each target matters, such as its area or its population.
        covariates: Their values at the candidates, if the model has any and that table lacks them.
        target_covariates: The same for the targets.

    Returns:
        The chosen `rows` and `places`, the most useful first, with the `shares` of the variance
        that they remove. `np.asarray` gives the places, and `plot` a picture.

    Example:
        >>> cells = np.random.default_rng(0).random((200, 2))
        >>> np.asarray(tj.suggest_sites(tj.krige(x, y), cells, count=3)).shape
        (3, 2)
    """
    require_host("suggest_sites", "Return the posterior from them, and choose the sites outside.")
    posterior = Posterior.require(posterior, "suggest_sites")
    count = inputs.checked_count(count, "count")
    if not posterior.is_single:
        raise InputError("suggest_sites takes one posterior, not a stack or a batch. Pick one.")
    if targets is None and target_covariates is not None:
        raise InputError("target_covariates belong to targets: give those too.")
    limits.NEW_SITES.check(count, "count")
    tables = [(candidates, covariates), *([(targets, target_covariates)] * (targets is not None))]
    with precision("float64"):  # the search subtracts squares that nearly cancel
        return _suggested(posterior, tables, count, weights)


@precise
def _suggested(
    posterior: Posterior, tables: Sequence[tuple[Data, Data]], count: int, weights: Data
) -> SuggestedSites:
    places = [np.asarray(posterior.coordinates_of(*table)) for table in tables]
    size = max(sum(map(len, places)), len(posterior.x))
    least = min(max(2 * count, _SHORTEST_LIST), len(places[0]))
    limits.DESIGN_PAIRS.check(size * least, f"Comparing {least:,} sites over {size:,} places")
    if not all(map(len, places)):
        raise InputError("The candidates and the targets each need at least one row.")
    errors = posterior.errors_at(tables)
    offered, wanted = slice(len(places[0])), slice(-len(places[-1]), None)
    usable = np.flatnonzero(~errors.incomplete[offered])
    if lacking := int(errors.incomplete.sum()):
        warn(f"Left out {lacking:,} candidates or targets with a missing value.")
    if count > len(usable):
        raise InputError(
            f"count is {count:,}, but only {len(usable):,} candidates are complete. Ask for fewer."
        )
    importance = np.zeros(len(errors.importance))
    importance[wanted] = errors.importance[wanted] * _checked_weights(weights, len(places[-1]))

    members, length = _affordable(errors.members, size, len(usable), count)
    spots = places[0][usable].reshape(len(usable), -1)
    chosen = _search(members, importance, usable, spots, count, max(length, least))
    rows, gains, *variances = _outcome(errors.members, importance, chosen)
    total = importance @ variances[0]
    if not total > 1e-3 * _LEAST_NOISE * importance.sum() * _scale(errors.members):
        raise InputError("The posterior leaves no variance to remove at these targets.")
    before, after = (np.where(errors.incomplete, np.nan, errors.importance * v) for v in variances)
    return SuggestedSites(
        rows=rows,
        places=places[0][rows],
        shares=gains / total,
        meaning=errors.meaning,
        schema=posterior.schema,
        sites=np.asarray(posterior.x),
        targets=places[-1],
        before=before[wanted] / np.nanmean(before[wanted]),
        after=after[wanted] / np.nanmean(before[wanted]),
    )


def _scale(members: Sequence[MemberErrors]) -> float:
    return sum(member.weight for member in members)


def _checked_weights(weights: Data, targets: int) -> Any:
    if weights is None:
        return 1.0
    values = inputs.as_vector(weights, "weights", targets)
    if (bad := ~(values >= 0)).any():
        raise InputError(
            f"weights is {values[bad][0]:g} in {row_name(bad.argmax())}. Give each target a weight "
            "of 0 or more."
        )
    if not values.any():
        raise InputError("Every weight is 0. Give some target a weight above 0.")
    return values / values.max()


def _affordable(
    members: Sequence[MemberErrors], places: int, candidates: int, count: int
) -> tuple[Sequence[MemberErrors], int]:
    """The members that guide the search, and how many candidates it compares at a time."""

    def fit_at_once(kernels: int) -> bool:
        covariances = kernels * places * candidates
        few = covariances <= _COVARIANCES and kernels * candidates**2 <= _KEPT
        return few and covariances * candidates <= _PRODUCTS

    if not fit_at_once(len(members)) and len(members) > _VOTES:
        shares = np.cumsum([member.weight for member in members]) / (_scale(members) or 1)
        voters = np.searchsorted(shares[:-1], (np.arange(_VOTES) + 0.5) / _VOTES)
        members = [
            members[index]._replace(weight=votes)
            for index, votes in zip(*np.unique(voters, return_counts=True), strict=True)
        ]
    if fit_at_once(len(members)):
        return members, candidates
    wanted = max(_USUAL_LIST, _LISTED_PER_SITE * count)
    return members, min(wanted, _COVARIANCES // (len(members) * places))


def _search(
    members: Sequence[MemberErrors],
    importance: np.ndarray,
    usable: np.ndarray,
    spots: np.ndarray,
    count: int,
    length: int,
) -> np.ndarray:
    """All the candidates at once if `length` allows, and otherwise from coarse to fine."""
    if len(usable) <= length:
        return usable[best_sites(_among(members, importance, usable), count)]
    note(
        f"Of {len(usable):,} candidates, {length:,} spread over the region were compared first, "
        "and then those around the best."
    )
    spots = (spots - spots.min(axis=0)) / np.maximum(np.ptp(spots, axis=0), np.finfo(float).tiny)
    variances = max(members, key=lambda member: member.weight).covariance.variances[usable]
    blocks = members_of(spatial_blocks(spots, length))
    listed = np.array([block[variances[block].argmax()] for block in blocks])
    chosen = listed[best_sites(_among(members, importance, usable[listed]), count)]
    tree, around = KDTree(spots), min(length // count, len(blocks[0]) + 8)
    for _ in range(_REFINEMENTS):
        listed = np.concatenate(
            [chosen, np.setdiff1d(tree.query(spots[chosen], around)[1], chosen)]
        )
        found = exchanged(_among(members, importance, usable[listed]), np.arange(count))
        chosen = listed[found]
        if max(found) < count:
            break
    return usable[chosen]


def _among(
    members: Sequence[MemberErrors], importance: np.ndarray, sites: np.ndarray
) -> Comparison:
    each = []
    with progress.task("Comparing sites", len(members)) as advance, progress.shown_by(None):
        for member in members:
            each.append(_compared(member, member.covariance.columns(sites), importance, sites))
            advance(1)
    return Comparison.joined(each)


def _compared(
    member: MemberErrors, columns: np.ndarray, importance: np.ndarray, sites: np.ndarray
) -> Comparison:
    # Rounding and nearest neighbours leave the covariance not quite symmetric.
    covariance, noise = (columns[sites] + columns[sites].T) / 2, member.noise + _LEAST_NOISE
    weighted = columns * np.sqrt(member.weight * importance)[:, None]
    measured, gram = covariance + noise * np.eye(len(sites)), weighted.T @ weighted
    return Comparison(measured[None], gram[None], np.array([[noise]]))


def _outcome(
    members: Sequence[MemberErrors], importance: np.ndarray, sites: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The sites by merit, what each removes in that order, and the variances before and after."""
    before, after = np.zeros((2, len(importance)))
    parts = []
    for member in members:
        variances, columns = member.covariance.variances, member.covariance.columns(sites)
        parts.append(_compared(member, columns, importance, sites))
        learnt = np.einsum("ij,ji->i", columns, np.linalg.solve(parts[-1].covariance[0], columns.T))
        before += member.weight * variances
        after += member.weight * np.clip(variances - learnt, 0, variances)
    order, gains = greedy(Comparison.joined(parts), len(sites))
    return sites[order], gains.clip(min=0), before, after
