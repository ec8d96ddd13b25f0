"""Moment estimates of the parameters that a user leaves unset."""

import numpy as np

from tfield_jax.core.errors import InputError, note
from tfield_jax.core.guards import refuse_if
from tfield_jax.models.wishart.matrix_t import Record
from tfield_jax.models.wishart.network import site_anomalies, site_means
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import is_concrete, xp
from tfield_jax.numerics.linalg import safe_sqrt


def starting_values(
    residuals: Record, terms: Array, design: Array, each: tuple[int, ...]
) -> tuple[dict[str, Array], Record]:
    """Defaults by name, and the residuals less the regional change over time.

    Args:
        terms, design: The regressors over sites, and over years without the constant.
        each: The shape of a parameter that has a value for each response.
    """
    slopes = _regional_slopes(residuals, design)
    residuals = residuals - (design @ slopes)[..., None]
    recorded = ~xp.isnan(residuals).all(axis=0)
    means = xp.where(recorded, site_means(residuals), xp.nanmean(residuals, (0, 2))[:, None])
    defaults = {
        "scale": yearly_spread(residuals).reshape(each),
        "coefficients": ((means @ terms).T / len(terms)).reshape(terms.shape[1], *each),
        "slopes": slopes.reshape(len(slopes), *each),
        "slope_ratio": np.full(len(slopes), 0.02),
    }
    return defaults, residuals


def _regional_slopes(records: Record, design: Array) -> Array:
    """Each response's least-squares slopes within sites, as (time covariates, responses)."""
    if not design.size:
        return np.zeros((0, records.shape[1]))
    columns = site_anomalies(xp.where(xp.isnan(records)[..., None], np.nan, design[:, None, None]))
    inverse = xp.linalg.pinv(xp.einsum("trsi,trsj->rij", columns, columns), rtol=1e-12)
    return xp.einsum(
        "rij,rj->ir", inverse, xp.einsum("trsj,trs->rj", columns, site_anomalies(records))
    )


def yearly_spread(records: Record) -> Array:
    """Each response's standard deviation within sites, or 1 where there is none."""
    counts = xp.sum(~xp.isnan(records), axis=(0, 2))
    spread = safe_sqrt(xp.sum(site_anomalies(records) ** 2, axis=(0, 2)) / counts)
    rounding = 45 * np.finfo(spread.dtype).eps * xp.nanmax(xp.abs(records))
    return xp.where(spread > rounding, spread, 1.0)


def given_or_default(name: str, given: Array | None, default: Array) -> Array | None:
    """A parameter in the shape that the data need, or None if they need none."""
    if given is None:
        return default if default.size else None
    if given.shape not in ((), default.shape) or not default.size:
        raise InputError(f"{name} has shape {given.shape}, but these data need {default.shape}.")
    return xp.broadcast_to(given, default.shape)


def response_correlation(given: Array | None, records: Record) -> Array:
    """As given, or that of the anomalies where all the responses are recorded."""
    size = records.shape[1]
    if given is None:
        whole = ~xp.isnan(records).any(axis=1, keepdims=True)
        rows = site_anomalies(xp.where(whole, site_anomalies(records), np.nan).mT.reshape(-1, size))
        squares = xp.sum(rows**2, axis=0)
        enough = (whole.sum() >= 2 * size) & (squares > 0).all()
        if is_concrete(enough) and not enough:
            note("Too few site-years hold all the responses, so they are taken as uncorrelated.")
        rows = rows / xp.sqrt(xp.where(enough, squares, 1))
        given = xp.where(enough, rows.T @ rows, np.eye(size))
    message = (
        f"The responses' correlation must be a positive definite {size} × {size} matrix. "
        "Leave out any response that copies another."
    )
    if given.shape != (size, size):
        raise InputError(message)
    least = xp.linalg.eigvalsh(given)[0]
    return refuse_if(least < max(1e-9, 10 * np.finfo(least.dtype).eps), message, given)
