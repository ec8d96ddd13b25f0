"""Fresh kernels for a search whose posterior has only been updated."""

import functools
import math
import pickle

import jax
import numpy as np

from tfield_jax.core.errors import note
from tfield_jax.models.field import tuning
from tfield_jax.models.field.krige import krige
from tfield_jax.models.field.observations import recorded_inputs
from tfield_jax.models.field.posterior import AnyFieldPosterior

_GROWTH = 0.1  # of the data, between one choice of the kernels and the next


def refitted(posterior: AnyFieldPosterior) -> AnyFieldPosterior:
    """Kernels that `krige` chose on the first few runs are too rough to close in on an optimum.

    They are chosen again on fixed numbers of rows, so that several steps of a loop share one fit.
    """
    data, model, searched = posterior.data, posterior.model, posterior.adaptation.searched_rows
    rows, most = searched, min(len(data.y), tuning.AVERAGE_UP_TO)
    while rows and (later := rows + math.ceil(_GROWTH * rows)) <= most:
        rows = later
    if rows == searched:
        return posterior
    note(
        f"The covariance model had been fitted to only {searched} rows, so suggest fitted it again "
        "to all of them."
    )
    floor, ceiling, guessed = posterior.adaptation.limits
    errors = {"error_variances": data.error_variances}
    if data.readings is not None and data.readings.need_scale:
        rows = len(data.y)  # later rows may need a scale that the first ones do not
        errors["censored"] = (data.readings.side < 0) & (data.y > floor)
        if data.readings.error_sd.any():
            errors = {"censored": errors["censored"], "error_sd": data.readings.error_sd}
    options = {
        "lonlat": model.lonlat,
        "trend": model.trend,
        "floor": "auto" if guessed else floor if np.isfinite(floor) else None,
        "ceiling": ceiling if np.isfinite(ceiling) else None,
        "scale_prior": model.scale_prior,
        **{name: column[:rows] for name, column in errors.items()},
    }
    fresh = _kriged(
        pickle.dumps((data.record(slice(rows)), options)),
        jax.numpy.result_type(float) == np.float64,
    )
    if rows == len(data.y):
        return fresh
    rest = {"covariates": data.covariates[rows:], "error_variances": data.error_variances[rows:]}
    return fresh.update(data.x[rows:], posterior.observed[rows:], **rest)


@functools.lru_cache(maxsize=1)
def _kriged(arguments: bytes, double: bool) -> AnyFieldPosterior:
    """The arguments come pickled, since arrays cannot be a cache's key."""
    record, options = pickle.loads(arguments)
    return krige(recorded_inputs(record), record["y"], **options)
