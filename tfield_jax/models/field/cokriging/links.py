"""Choosing an output's regressors, by what each gains in log likelihood. It runs on the host."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist
from scipy.special import softmax

from tfield_jax.models.field.cokriging.regressions import (
    FIELD,
    LONG_RANGE,
    MEASUREMENT,
    Chain,
    Step,
)
from tfield_jax.numerics.arrays import Array

# The first link costs 1 + ¼·log(rows × candidates²), which keeps unrelated outputs apart. After
# it, Akaike's price serves prediction best.
FURTHER_PRICES = {MEASUREMENT: 1.0, FIELD: 1.0, LONG_RANGE: 2.0}
HINT = 3.0  # the gain from a moving average that is worth a search for two scales
_BANDWIDTHS = (0.04, 0.08, 0.16)  # of those averages, as shares of the data's extent
_SPARE = 2  # degrees of freedom that the regressors leave
_FEWEST_SHARED = 3  # rows that must hold both outputs before their noises are related
_DISTINCT = 1e-3  # the share of a regressor's size that the others must leave unexplained


def chosen(
    chain: Chain, means: Float[Array, "cells regressors"], step: Step, links: np.ndarray
) -> Bool[Array, "kinds outputs"]:
    """These `links` of the chain's next output, and the others that are worth their price."""
    data, done, links = chain.data, len(chain.steps), np.array(links)
    rows, earlier, free = data.rows[done], data.order[:done], step.reduced.free
    columns = step.whitener @ means
    values = step.whitener @ chain.cells.values[rows, data.order[done]]
    shared = data.counted[rows].sum(axis=0) >= _FEWEST_SHARED
    while done and links.sum() < free - _SPARE:
        prices = np.full(links.shape, np.inf)
        for kind, price in FURTHER_PRICES.items():
            prices[kind, earlier] = price if links.any() else 1 + np.log(free * done**2) / 4
        prices[MEASUREMENT, ~shared] = np.inf
        worth = _gains(columns[:, links.ravel()], columns, values, free) - prices.ravel()
        if worth.max() <= 0:
            break
        links.flat[worth.argmax()] = True
    return links


def long_range_hints(chain: Chain) -> list[int]:
    """The outputs whose moving average tells a later one something that its regressors do not."""
    data, hints = chain.data, set()
    if data.sites.frame is None:
        return []
    extent = np.ptp(data.sites.points, axis=0)
    points = data.sites.points / np.where(extent > 0, extent, 1)
    values = data.cells(chain.cells.values)
    for later, step in enumerate(chain.steps):
        given = step.whitener @ step.means[:, step.coefficients != 0]
        for earlier in range(later):
            squares = cdist(points[data.rows[later]], points[data.rows[earlier]], "sqeuclidean")
            weights = (softmax(-squares / width**2 / 2, axis=1) for width in _BANDWIDTHS)
            averages = step.whitener @ np.column_stack([each @ values[earlier] for each in weights])
            gains = _gains(given, averages, step.whitener @ values[later], step.reduced.free)
            if gains.max() > HINT:
                hints.add(int(data.order[earlier]))
    return sorted(hints)


def _gains(given: Array, candidates: Array, values: Array, free: Array) -> Array:
    """In log likelihood, from adding each of the whitened candidates to those `given`."""
    spanned = np.linalg.qr(given)[0]
    left, values = (each - spanned @ (spanned.T @ each) for each in (candidates, values))
    squares = (left**2).sum(axis=0)
    distinct = squares > _DISTINCT**2 * (candidates**2).sum(axis=0)
    explained = (values @ left) ** 2 / np.where(distinct, squares * (values @ values), np.inf)
    return -(free - given.shape[1]) / 2 * np.log1p(-np.minimum(explained, 1 - 1e-15))
