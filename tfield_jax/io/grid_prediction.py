"""Predictions as named columns, and on a grid as labelled xarray data."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from tfield_jax.core.errors import InputError, listing
from tfield_jax.io.crs import LONLAT
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.grids.netcdf import dataset_grid
from tfield_jax.io.read import read_grid
from tfield_jax.io.tables.coordinates import Coordinates
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import aligned

if TYPE_CHECKING:
    import xarray

    from tfield_jax.distributions import Distribution

# An averaged posterior holds a location and a scale for each of its members at each target.
_MOST_COMPONENTS_AT_ONCE = 2**22


def distribution_columns(
    distribution: Distribution, level: float, exceed: float | None = None
) -> dict[str, np.ndarray]:
    """The columns of every model's predictions. A moment that does not exist is left out."""
    lower, upper = distribution.interval(level)
    columns = {"median": distribution.median, "lower": lower, "upper": upper}
    located = np.isfinite(columns["median"])
    for name in ("mean", "sd"):
        moment = getattr(distribution, name, None)
        if moment is not None and np.isfinite(moment[located]).all():
            columns[name] = moment
    if exceed is not None:
        columns["exceedance"] = distribution.sf(exceed)
    return columns


def prediction_columns(
    posterior: Any,
    x: np.ndarray,
    covariates: Any,
    level: float,
    exceed: float | None,
    **options: Any,
) -> dict[str, np.ndarray]:
    """`distribution_columns` at any number of targets, in bounded memory."""
    members = len(posterior.members()) if hasattr(posterior, "members") else 1
    batch, parts = _MOST_COMPONENTS_AT_ONCE // members, []
    for start in range(0, len(x) or 1, batch):
        rows = slice(start, start + batch)
        given = {} if covariates is None else {"covariates": covariates[rows]}
        distribution = posterior.predict(x[rows], **given, **options)
        parts.append(distribution_columns(distribution, level, exceed))
    names = [name for name in parts[0] if all(name in part for part in parts)]
    return {name: np.concatenate([part[name] for part in parts]) for name in names}


def predict_grid(
    posterior: Any,
    grid: Any = None,
    *,
    bounds: Sequence[float] | None = None,
    level: float = 0.95,
    exceed: float | None = None,
    **options: Any,
) -> xarray.Dataset:
    """Predict on a grid: `median`, `lower` and `upper`, and `mean` and `sd` where they exist.

    Args:
        posterior: Of any of the three models.
        grid: The number of cells, as (columns, rows) or along the longer side; or xarray data, or
            the path of a raster, whose cells, mask and covariates (by name) are used.
        bounds: The outer cell centres, as (xmin, ymin, xmax, ymax). By default, the data's.
        level: The probability between `lower` and `upper`.
        exceed: Adds `exceedance`, the probability of a value above this one.
        options: Passed to `posterior.predict`, such as `latent=True` or a knot field's `time`.
    """
    fitted = getattr(posterior, "unbounded", posterior)
    x, names, covariates = _inputs_of(fitted)
    lonlat = fitted.model.lonlat
    if grid is None or isinstance(grid, int | np.integer | tuple | list):
        shape = None if grid is None else np.atleast_1d(grid).tolist()
        cells = Grid.covering(x, shape, names=names, lonlat=lonlat, bounds=bounds)
    elif bounds is not None:
        raise InputError("This grid has its own extent, so leave out bounds.")
    else:
        cells = _given_grid(grid)
        names = names or (cells.names if x.shape[1] == 2 else [f"x{i}" for i in range(x.shape[1])])
        cells = aligned(cells, Coordinates(tuple(names), lonlat, LONLAT if lonlat else None))
    if covariates and not cells.layers:
        raise InputError(
            f"The model needs {listing(covariates)} in each cell. As the grid, give xarray data or "
            "a raster that holds them under those names."
        )

    def compute(chunk: Table) -> dict[str, np.ndarray]:
        points = chunk.matrix(names or cells.names)
        given = chunk.frame(covariates) if covariates else None
        return prediction_columns(posterior, points, given, level, exceed, **options)

    return cells.evaluate(compute).assign_attrs(level=level)


def _given_grid(grid: Any) -> Grid:
    import xarray

    if isinstance(grid, str | os.PathLike):
        return read_grid(grid)
    if isinstance(grid, xarray.DataArray):
        grid = grid.to_dataset(name=grid.name or "value")
    cells = dataset_grid(grid, "The grid") if isinstance(grid, xarray.Dataset) else None
    if cells is None:
        raise InputError(
            "The grid must be a number of cells, such as (500, 400); a raster's path; or xarray "
            "data on the coordinates x and y, or lon and lat."
        )
    return cells


def _inputs_of(posterior: Any) -> tuple[np.ndarray, Sequence[str] | None, Sequence[str]]:
    """The fitted places, their column names if they had any, and the covariates' names."""
    if hasattr(posterior, "survey"):
        survey = posterior.survey
        return survey.samples.x, survey.coordinates, survey.design.columns
    data: Any = getattr(posterior, "network", None) or getattr(posterior, "data", None)
    if not hasattr(data, "covariates"):
        raise InputError(f"predict_grid takes a posterior, not a {type(posterior).__name__}.")
    covariates = data.covariate_names or ()
    if len(covariates) < data.covariates.shape[1]:
        raise InputError(
            "A grid's covariates go by name, so fit the model with a data frame or a dict of them."
        )
    return data.x, data.coordinate_names, covariates
