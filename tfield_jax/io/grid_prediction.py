"""Predictions as named columns, and on a grid as labelled xarray data."""

from __future__ import annotations

import numbers
import os
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from tfield_jax.core.distribution import Distribution
from tfield_jax.core.errors import InputError, listing, note
from tfield_jax.core.names import split_unit
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import require_host
from tfield_jax.distributions.outputs import Outputs
from tfield_jax.io.grids.axes import grid_of_axes
from tfield_jax.io.grids.grid import Grid
from tfield_jax.io.grids.interpolation import Interpolation, lattice_worth_interpolating
from tfield_jax.io.grids.netcdf import dataset_grid
from tfield_jax.io.polygons import mask_of
from tfield_jax.io.read import read_grid
from tfield_jax.io.slices import Slice
from tfield_jax.io.tables.coordinates import Coordinates
from tfield_jax.io.tables.model_columns import model_arguments
from tfield_jax.io.tables.table import Table
from tfield_jax.io.targets import aligned
from tfield_jax.models.field.cokriging import CoPosterior

if TYPE_CHECKING:
    import xarray

ColumnPredictor = Callable[[Table], dict[str, np.ndarray]]

IN_DATA_UNITS = ("median", "lower", "upper", "mean", "sd")
_OF_QUADRATURE = 5e-3  # a warped mean and sd are no smoother than this share of the sd
_FEW, _ALWAYS_FIT, _MOST_NUMBERS_AT_ONCE = 2**10, 2**17, 2**23


def suffixes_of(outputs: Sequence[str]) -> list[str]:
    """What tells each output's columns apart, as in median_zinc. Every file format takes these."""
    plain = ["_" + re.sub(r"\W+", "_", split_unit(name)[0]).strip("_") for name in outputs]
    return [end if plain.count(end) == 1 else f"{end}_{at + 1}" for at, end in enumerate(plain)]


def distribution_columns(
    distribution: Distribution, level: float, exceed: float | None = None
) -> dict[str, np.ndarray]:
    """The columns of every model's predictions. A moment that does not exist is left out."""
    if isinstance(distribution, Outputs):
        return {
            name + suffix: column
            for suffix, one in zip(suffixes_of(distribution.names), distribution.each, strict=True)
            for name, column in distribution_columns(one, level, exceed).items()
        }
    lower, upper = distribution.interval(level)
    columns = {"median": distribution.median, "lower": lower, "upper": upper}
    located = np.isfinite(columns["median"])
    for name, moment in zip(("mean", "sd"), getattr(distribution, "moments", ()), strict=False):
        if np.isfinite(moment[located]).all():
            columns[name] = moment
    if exceed is not None:
        columns["exceedance"] = distribution.sf(exceed)
    return {name: np.asarray(column) for name, column in columns.items()}


def column_predictor(
    predict: Callable[[Table], Distribution], level: float, exceed: float | None
) -> ColumnPredictor:
    """`distribution_columns` as a function of any number of targets, in bounded memory.

    A mixture holds numbers for each member at each target, so a few targets show how many fit.
    """
    fitting: int | None = None

    def columns(table: Table) -> dict[str, np.ndarray]:
        nonlocal fitting
        start, parts = 0, list[dict[str, np.ndarray]]()
        while start < len(table) or not parts:
            batch = fitting or (_ALWAYS_FIT if len(table) <= _ALWAYS_FIT else _FEW)
            rows = table.select(np.arange(start, min(start + batch, len(table))))
            parts.append(distribution_columns(distribution := predict(rows), level, exceed))
            held = sum(np.size(leaf) for leaf in jax.tree.leaves(distribution))
            start, fitting = start + batch, len(rows) * _MOST_NUMBERS_AT_ONCE // max(held, 1)
        names = [name for name in parts[0] if all(name in part for part in parts)]
        return {name: np.concatenate([part[name] for part in parts]) for name in names}

    return columns


def interpolating(
    columns: ColumnPredictor, posterior: Posterior, level: float, tolerance: float | None
) -> ColumnPredictor:
    """The same columns, within `tolerance` of the scale, from fewer targets if they form a grid."""
    schema, usual = posterior.schema, posterior.map_tolerance
    share = usual if tolerance is None else tolerance
    if usual is None or not share or share < 0 or len(schema.coordinates) < 2:
        return columns

    def interpolated(table: Table) -> dict[str, np.ndarray]:
        points, sites = table.matrix(schema.coordinates), np.array(posterior.x, float)
        if not (points[:, 2:] == points[:1, 2:]).all():  # a map holds any further coordinates
            return columns(table)
        points, sites = points[:, :2], sites[:, :2]
        if (lattice := lattice_worth_interpolating(points, len(sites))) is None:
            return columns(table)
        if schema.lonlat:
            west = lattice.axes[1].mean() - 180
            sites[:, 0] = (sites[:, 0] - west) % 360 + west
        names: list[str] = []

        def compute(rows: np.ndarray) -> np.ndarray:
            found = columns(table.select(rows))
            names[:] = names or found
            return np.array([found.get(name, np.full(len(rows), np.nan)) for name in names])

        def allowed(layers: np.ndarray) -> np.ndarray:
            return _allowed(dict(zip(names, layers, strict=True)), level, share)

        if (layers := Interpolation(lattice, compute, allowed, sites).layers()) is None:
            note(f"Interpolation misses a tolerance of {share:g} here, so every cell is computed.")
            return columns(table)
        note(
            "To save time, the map is interpolated between computed cells where it is smooth. The "
            f"error is within {share:g} of a prediction's standard error."
        )
        return dict(zip(names, layers, strict=True))

    return interpolated


def _allowed(columns: dict[str, np.ndarray], level: float, share: float) -> np.ndarray:
    """That share of the predictive scale, in each column's units."""
    each: dict[str, dict[str, np.ndarray]] = {}
    for name, column in columns.items():
        kind, _, output = name.partition("_")
        each.setdefault(output, {})[kind] = column
    return np.concatenate([_allowed_in_one(own, level, share) for own in each.values()])


def _allowed_in_one(columns: dict[str, np.ndarray], level: float, share: float) -> np.ndarray:
    width = (columns["upper"] - columns["lower"]) / (2 * NormalDist().inv_cdf((1 + level) / 2))
    sd = columns.get("sd", width)
    # At a floor, an interval may have no width.
    scale = np.where(width > 0, np.fmin(width, sd), np.fmax(sd, np.nanmean(width) / 100))
    of_moments = max(share, _OF_QUADRATURE) * np.fmax(scale, sd)
    chance = np.full(scale.shape, share * NormalDist().pdf(0))
    special = {"mean": of_moments, "sd": of_moments, "exceedance": chance}
    return np.array([special.get(name, share * scale) for name in columns])


def predict_grid(
    posterior: Posterior,
    grid: Any = None,
    *,
    bounds: Sequence[float] | None = None,
    level: float = 0.95,
    exceed: float | None = None,
    hold: Mapping[str, Any] | None = None,
    cell: float | str | None = None,
    mask: Any = None,
    **options: Any,
) -> xarray.Dataset:
    """Predict on a regular grid, and return the map as an xarray dataset.

    The dataset has `median`, `lower` and `upper`, and `mean` and `sd` where they exist.

    Args:
        posterior: A fitted model of any kind.
        grid: The number of cells, as (columns, rows) or along the longer side. Or their centres: an
            axis for each coordinate, in a tuple or a dict, or the arrays from `np.meshgrid`. Or
            xarray data or the path of a raster, in any reference system, whose cells, mask and
            covariates (by name) are used.
        bounds: The outer cell centres, as (xmin, ymin, xmax, ymax). By default, the data's.
        level: The probability between `lower` and `upper`.
        exceed: Adds `exceedance`, the probability of a value above this one.
        hold: One value for each coordinate or covariate that the grid does not span, such as
            `{"time": "2024-06-01", "soil": "clay"}`.
        cell: In place of `grid`, the side of a cell: in the coordinates' units, or as "2km".
        mask: Polygons, outside which cells are left empty: a file's path, GeoPandas data or shapely
            shapes; or "hull", for the outline of the data. By default the grid covers them.
        **options: Passed to `posterior.predict`, such as `latent=True` or a `KnotField`'s `time`. A
            large map of a field is interpolated where it is smooth, to within `tolerance` of the
            prediction's standard error. The default is 0.01 for an average over covariance models,
            and otherwise 0.001. With `tolerance=0` every cell is computed.

    Returns:
        A dataset on the grid's coordinates, with the fitted model's `units` and `crs`. After
        cokriging, each name ends in its variable's, as `median_zinc` does.

    Example:
        >>> tj.predict_grid(tj.krige(x, y), (5, 4))["median"].shape
        (4, 5)
    """
    require_host("predict_grid", "Inside them, call predict at the cells' centres.")
    posterior = Posterior.require(posterior, "predict_grid")
    part = Slice.of(posterior.schema, hold)
    area = None if mask is None else part.near_the_data(mask_of(mask), posterior.x)
    if grid is None or _is_shape(grid):
        shape = None if grid is None else np.ravel(grid).tolist()
        cells = part.covering(posterior.x, shape, bounds, cell, area)
    elif bounds is not None or cell is not None:
        raise InputError("This grid has its own cells, so leave out bounds and cell.")
    else:
        cells = _given_grid(grid, part.coordinates)
        if not part.schema.named and len(part.schema.coordinates) == len(cells.names):
            part = replace(part, schema=replace(part.schema, coordinates=cells.names))
        cells = aligned(cells, part.coordinates)
    cells, schema = area.clipped(cells, part.coordinates) if area else cells, part.schema
    lacking = [n for n in schema.covariates if n not in (*schema.coordinates, *part.held)]
    if lacking and not cells.layers:
        raise InputError(
            f"The model needs {listing(lacking)} in each cell. As the grid, give xarray data or "
            "a raster that holds them under those names; or give each one value, with hold."
        )

    def predict(rows: Table) -> Distribution:
        if schema.kinds:
            return posterior.predict(**model_arguments(rows, schema), **options)
        given = {"covariates": rows.frame(schema.covariates)} if schema.covariates else {}
        return posterior.predict(rows.matrix(schema.coordinates), **given, **options)

    units = dict.fromkeys(IN_DATA_UNITS, None if options.get("link") else schema.units)
    if isinstance(posterior, CoPosterior):
        each = zip(suffixes_of(posterior.outputs), posterior.outputs, strict=True)
        units = {kind + end: posterior[name].schema.units for end, name in each for kind in units}
    columns = column_predictor(predict, level, exceed)
    named = posterior.labelled(coordinates=schema.coordinates)
    columns = interpolating(columns, named, level, options.get("tolerance"))
    return part.labelled(part.applied(cells).evaluate(columns, units)).assign_attrs(level=level)


def _is_shape(grid: Any) -> bool:
    counts = grid if isinstance(grid, tuple | list) else [grid]
    return all(isinstance(count, numbers.Real) for count in counts)


def _given_grid(grid: Any, coordinates: Coordinates) -> Grid:
    import xarray

    if isinstance(grid, str | os.PathLike):
        return read_grid(grid)
    if isinstance(grid, xarray.DataArray):
        grid = grid.to_dataset(name=grid.name or "value", promote_attrs=True)
    if isinstance(grid, xarray.Dataset):
        cells = dataset_grid(grid, "The grid")
    elif isinstance(grid, Mapping | tuple | list | np.ndarray):
        cells = grid_of_axes(grid, coordinates)
    else:
        cells = None
    if cells is None:
        raise InputError(
            "The grid must be a number of cells, such as (500, 400); an axis for each coordinate; "
            "a raster's path; or xarray data on the coordinates x and y, or lon and lat."
        )
    return cells
