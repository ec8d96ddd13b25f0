"""Historical floods, which are on record only because they were great."""

import dataclasses

import numpy as np
from jaxtyping import Bool

from tfield_jax.models.wishart.censoring import ABOVE, BELOW, EXACT
from tfield_jax.models.wishart.network import Network
from tfield_jax.numerics.arrays import Array


def historical_floods(network: Network, minima: bool) -> Bool[Array, "years sites responses"]:
    """The values that passed a perception threshold, among years known only not to have.

    A check cannot score those quiet years, and to score the floods alone would fail any forecast.
    """
    found = np.zeros(network.values.shape, bool)
    if network.censoring is None:
        return found
    order = np.argsort(network.years)
    outward, kinds = (-1 if minima else 1) * network.values[order], network.censoring.kind[order]
    quiet = kinds == (ABOVE if minima else BELOW)
    for site, response in np.argwhere(quiet.any(axis=0)):
        record, kind, own = (each[:, site, response] for each in (outward, kinds, quiet))
        exact = (kind == EXACT) & ~np.isnan(record)
        for limit in np.unique(record[own]):
            if exact.any() and limit > np.median(record[exact]):
                # The period is the run of years that no value under its threshold interrupts.
                run = np.cumsum(~own & (record < limit))
                inside = np.isin(run, run[own & (record == limit)])
                found[order, site, response] |= inside & exact & (record >= limit)
    return found


def without_historical_floods(network: Network, minima: bool) -> Network:
    """With gaps in their place, for the values on which forecasts are scored."""
    floods = historical_floods(network, minima)
    return dataclasses.replace(network, values=np.where(floods, np.nan, network.values))
