"""More samples, or more cells of the same samples, for several outputs."""

import dataclasses
from typing import Any

import jax
import numpy as np

from tfield_jax.core import inputs, suspects
from tfield_jax.models.field.cokriging.mixture import Mixture
from tfield_jax.models.field.cokriging.samples import NO_SAMPLE, Samples, as_outputs
from tfield_jax.models.field.floors import Limits
from tfield_jax.models.field.readings import Readings
from tfield_jax.models.field.updating import within_limits
from tfield_jax.numerics.arrays import Array, Data


def with_rows(
    mixture: Mixture, x: Array, y: Data, covariates: Array, error_variances: Data
) -> tuple[dict[str, Any], list[Limits]]:
    """The record of the data with these rows, and the limits that each output then has."""
    data = mixture.data
    if len(x) == 1:  # one sample may come as plain numbers
        names = inputs.column_names(y)
        y = {name: np.ravel(y[name]) for name in names} if names else np.reshape(y, (1, -1))
    y, bounds = as_outputs(y, len(x), data.names)[0], []
    given = np.ones(len(x)) if error_variances is None else error_variances
    weights = inputs.as_vector(given, "error_variances", len(x))
    for output, (name, column) in enumerate(zip(data.names, y.T, strict=True)):
        suspects.warn_of_missing_codes(column, what := f"Output {name!r}")
        if (transform := mixture.transforms[output]) is not None:
            transform.check(column, what)
        if mixture.alone:
            bounds.append(within_limits(mixture.alone[output].adaptation.limits, column, what)[1])
    any_value = np.where(np.isnan(y).all(axis=1), np.nan, 0)
    used = inputs.complete_rows(x, covariates, weights, any_value)

    filled, added = np.array(data.y), []
    samples = data.sample_at(data.sites.locate(x, covariates))
    for row in used:
        measured = ~np.isnan(y[row])
        sample = samples[row, measured].max()
        if sample != NO_SAMPLE and np.isnan(filled[sample, measured]).all():
            filled[sample, measured] = y[row, measured]
        else:
            added.append(row)
    record = data.record() | {"y": np.vstack([filled, y[added]])}
    new = {"x": x, "covariates": covariates, "error_variances": weights}
    record["sites"] |= {key: np.concatenate([record["sites"][key], new[key][added]]) for key in new}
    record["sites"]["y"] = np.linspace(0, 1, len(record["y"]))
    if data.readings is not None:
        record["readings"] = vars(_extended_readings(data, len(added)))
    return record, bounds


def _extended_readings(data: Samples, rows: int) -> Readings:
    """Every new cell is an ordinary measurement, with its output's median known error."""
    assert data.readings is not None
    typical = np.nanmedian(np.where(data.observed, data.readings.error_sd, np.nan), axis=0)
    grown = jax.tree.map(lambda part: np.pad(part, ((0, rows), (0, 0))), data.readings)
    known = np.pad(data.observed, ((0, rows), (0, 0)))
    return dataclasses.replace(grown, error_sd=np.where(known, grown.error_sd, typical))
