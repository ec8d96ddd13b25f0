"""Moment estimates of the parameters that a user leaves unset."""

from typing import TYPE_CHECKING

import numpy as np

from tfield_jax.core import inputs
from tfield_jax.core.errors import InputError, note
from tfield_jax.models.wishart.network import Network, site_means
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp

if TYPE_CHECKING:
    from tfield_jax.models.wishart.model import WishartField


def starting_values(model: "WishartField", network: Network) -> dict[str, Array]:
    """Defaults from the data for whatever is None, and the right shapes for the rest."""
    residuals = model.records(network) - network.given_mean.T
    design = model.regressors.over_years(network.time_covariates)[:, 1:]
    slopes = _regional_slopes(residuals, design)
    covariates, responses = slopes.shape
    residuals = residuals - (design @ slopes)[..., None]
    terms = model.regressors.over_sites(model.points(network.x), network.covariates)
    recorded = ~xp.isnan(residuals).all(axis=0)
    means = xp.where(recorded, site_means(residuals), xp.nanmean(residuals, (0, 2))[:, None])
    each = () if network.responses is None else (responses,)
    defaults = {
        "scale": yearly_spread(residuals).reshape(each),
        "coefficients": ((means @ terms).T / len(terms)).reshape(terms.shape[1], *each),
        "slopes": slopes.reshape(covariates, *each),
        "slope_ratio": np.full(covariates, 0.02),
    }
    found = {
        name: _shaped(name, getattr(model, name), default) for name, default in defaults.items()
    }
    if responses > 1:
        found["response_correlation"] = _correlation(model.response_correlation, residuals)
    return found


def _regional_slopes(records: Array, design: Array) -> Array:
    """Each response's least-squares slopes within sites, as (time covariates, responses)."""
    if not design.size or not is_concrete(records, design):
        return np.zeros((design.shape[1], records.shape[1]))
    slopes = []
    for table in records.transpose(1, 0, 2):
        seen = ~np.isnan(table)
        columns = np.where(seen[..., None], design[:, None], np.nan)
        slopes.append(np.linalg.lstsq((columns - site_means(columns))[seen], table[seen])[0])
    return np.transpose(slopes)


def yearly_spread(records: Array) -> Array:
    """Each response's standard deviation within sites, or 1 where there is none."""
    spread = xp.sqrt(xp.nanmean((records - site_means(records)) ** 2, axis=(0, 2)))
    return xp.where(spread > 1e-14 * xp.nanmax(xp.abs(records)), spread, 1.0)


def _shaped(name: str, given: Array | None, default: Array) -> Array | None:
    if given is None:
        return default if default.size else None
    if given.shape not in ((), default.shape) or not default.size:
        raise InputError(f"{name} has shape {given.shape}, but these data need {default.shape}.")
    return xp.broadcast_to(given, default.shape)


def _correlation(given: Array | None, records: Array) -> Array:
    """The responses' correlation: as given, or that of anomalies where all are recorded."""
    size = records.shape[1]
    if given is None:
        rows = (records - site_means(records)).transpose(0, 2, 1).reshape(-1, size)
        rows = rows[~np.isnan(rows).any(axis=1)]
        if len(rows) < 2 * size or not rows.any(axis=0).all():
            note("Too few site-years hold all the responses, so they are taken as uncorrelated.")
            return np.eye(size)
        given = np.corrcoef(rows.T)
    matrix = inputs.as_numbers(given, "response_correlation")
    if matrix.shape != (size, size) or (
        is_concrete(matrix) and np.linalg.eigvalsh(matrix)[0] < 1e-9
    ):
        raise InputError(
            f"The responses' correlation must be a positive definite {size} × {size} matrix. "
            "Leave out any response that copies another."
        )
    return matrix
