"""A field's mean over each polygon, and the area of each that lies above a limit."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from tfield_jax.core import geodata, inputs, limits
from tfield_jax.core.distribution import checked_probability
from tfield_jax.core.errors import InputError, listing, warn
from tfield_jax.core.posterior import Posterior
from tfield_jax.core.precision import require_host
from tfield_jax.core.progress import shown_by, task
from tfield_jax.io.grid_prediction import suffixes_of
from tfield_jax.io.output import PathLike
from tfield_jax.io.polygons import Polygons
from tfield_jax.io.slices import Slice
from tfield_jax.io.tables.model_columns import model_arguments
from tfield_jax.io.tables.table import Table, row_list
from tfield_jax.io.targets import with_rasters

POINTS = 512  # in each polygon: one number for all, so that their draws share a program


def predict_polygons(
    posterior: Posterior,
    polygons: Any,
    *,
    above: float | None = None,
    level: float = 0.95,
    hold: Mapping[str, Any] | None = None,
    rasters: Mapping[str, PathLike] | None = None,
    draws: int = 2000,
    seed: int = 0,
    **when: Any,
) -> pd.DataFrame:
    """Estimate the mean over each polygon, and the area above a limit, with intervals.

    Both come from conditional simulations of the field, without its nugget, at 512 points in each
    polygon. So the mean is the arithmetic one in the data's units, under any transformation.

    Args:
        posterior: A fitted model with two coordinates, or whose others are in `hold`. A
            `WishartField` simulates whole years of maxima, and a `KnotField` the expected value.
        polygons: A file's path, a GeoDataFrame or GeoSeries, or shapely polygons. Those in another
            reference system than the model's are reprojected.
        above: Adds the area in which the field exceeds this value.
        level: The probability of the intervals.
        hold: One value for each further coordinate or covariate, as for `predict_grid`.
        rasters: Files to take covariates from, by name.
        draws: The number of realisations.
        seed: The random seed.
        **when: As `predict` takes it: a knot model's `time`, or a Wishart model's `year`.

    Returns:
        A table with a row for each polygon. It has the `area`, the median estimate of the `mean`
        with `mean_lower` and `mean_upper`, and likewise `area_above`. Areas are in the square of
        the coordinates' unit, or in km² for longitude and latitude. GeoPandas data come back with
        these as further columns.

    Example:
        >>> import shapely
        >>> halves = [shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)]
        >>> tj.predict_polygons(tj.Field("matern32").condition(x, y), halves, draws=100).shape
        (2, 4)
    """
    require_host("predict_polygons", "Inside them, average the draws of simulate.")
    posterior = Posterior.require(posterior, "predict_polygons")
    part = Slice.of(posterior.schema, hold)
    read = polygons if isinstance(polygons, Polygons) else Polygons.of(polygons)
    limits.POLYGONS.check(len(read.shapes), read.table.source)
    shapes = part.near_the_data(read, posterior.x)
    needed = [*part.coordinates.names[2:], *posterior.schema.covariates]
    given = {*part.held, *(rasters or ()), *part.coordinates.names[:2]}
    if lacking := [name for name in needed if name not in given]:
        raise InputError(
            f"The model needs {listing(lacking)} throughout each polygon. Give a raster named "
            "after each, or hold each at one value."
        )
    count, draws = len(shapes.shapes), inputs.checked_count(draws, "draws", 20)
    tails = 0.5 + float(checked_probability(level, "level", ends=False)) * np.array([0, -0.5, 0.5])
    smooth = {} if posterior.kind == "wishart" else {"latent": True}  # a year has no noise to drop
    sample = posterior.sampler(jax.random.key(seed), draws, **smooth)
    points = np.vstack([shapes.points_in(number, POINTS) for number in range(count)])
    cells = pd.DataFrame(points, columns=list(part.coordinates.east_first[:2]))
    places = with_rasters(Table(read.table.source, cells), part.coordinates, rasters or {})
    places, rows, areas = part.applied(places), [], shapes.areas()
    with task("Polygons", count) as advance, shown_by(None):
        for number, area in enumerate(areas):
            own = places.select(np.arange(POINTS) + number * POINTS)
            fields = sample(posterior.targets(**model_arguments(own, posterior.schema), **when))
            rows.append({"area": area} | _summary(posterior, fields, area, above, tails))
            advance(1)
    found = pd.DataFrame(rows)
    if (partial := found.pop("covered") < 1).any():
        warn(
            f"Covariates are missing in parts of {row_list(read.table.rows[partial])} of "
            f"{read.table.source}. The rest of each polygon stands for the whole."
        )
    if geodata.geometry_of(polygons) is None:
        return found
    frame = polygons.to_frame("geometry") if isinstance(polygons, pd.Series) else polygons
    return frame.assign(**{name: column.to_numpy() for name, column in found.items()})


def _outputs(posterior: Any) -> Sequence[str]:
    return posterior.network.responses if posterior.kind == "wishart" else posterior.outputs


def _summary(
    posterior: Posterior, fields: Any, area: float, above: float | None, tails: np.ndarray
) -> dict[str, float]:
    """From draws of shape (draws, points) or (draws, points, outputs)."""
    suffixes = suffixes_of(_outputs(posterior)) if fields.ndim == 3 else [""]
    fields = np.atleast_3d(fields)
    known = ~np.isnan(fields[0]).any(axis=1)
    totals = {"mean": fields} | ({} if above is None else {"area_above": area * (fields > above)})
    row = {"covered": known.mean()}
    for name, values in totals.items():
        ends = np.full((3, len(suffixes)), np.nan)
        if known.any():
            ends = np.quantile(values[:, known].mean(axis=1), tails, axis=0)
        for suffix, own in zip(suffixes, ends.T, strict=True):
            row |= {
                name + end + suffix: v for end, v in zip(("", "_lower", "_upper"), own, strict=True)
            }
    return row
