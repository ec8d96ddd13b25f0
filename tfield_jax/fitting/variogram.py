"""Sample semivariograms: half the mean squared difference of pairs, by distance and direction."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, final

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from tfield_jax.core import inputs, progress, suspects
from tfield_jax.core.encoding import Inputs
from tfield_jax.core.errors import InputError, check_choice, warn
from tfield_jax.core.geometry import Frame, check_lonlat
from tfield_jax.core.parameters import require_positive
from tfield_jax.core.precision import require_host
from tfield_jax.core.trends import DEGREES, Trend
from tfield_jax.distributions.transforms import Transform, as_transform
from tfield_jax.fitting.variogram_models import Variogram
from tfield_jax.numerics.arrays import Data

_TILE = 256
_MOST_CLASSES = 10_000
_ROUNDING = 1e-9  # keeps a pair that lies on a class's edge, as on any grid, inside that class


def variogram(
    x: Data,
    y: Data,
    *,
    width: float | None = None,
    cutoff: float | None = None,
    azimuths: Sequence[float] | None = None,
    angle_tolerance: float | None = None,
    lonlat: bool = False,
    transform: Transform | str | None = None,
    trend: str = "constant",
    covariates: Any = None,
    anomalies: bool = False,
) -> Variogram:
    """Compute the sample (experimental) variogram.

    It uses every pair of points, in memory that does not grow with the number of pairs.

    Args:
        x: Coordinates, a row for each point.
        y: The value at each point, or a table of years × points to pool. NaN marks a missing value.
        width: The width of the lag classes, which are (0, width], (width, 2·width] and so on. By
            default there are 15 classes.
        cutoff: The longest lag distance. By default, a third of the diagonal of the data's extent.
        azimuths: Directions in degrees clockwise from north, for a directional variogram in each.
        angle_tolerance: How many degrees a pair may lie from a direction. By default, 90 divided by
            the number of directions.
        lonlat: Whether `x` is longitude and latitude in degrees. Distances are then in km.
        transform: A transformation to apply to the values first, such as "log".
        trend: A trend in the coordinates, as for `krige`, to fit by least squares and subtract
            first.
        covariates: Columns to add to that trend.
        anomalies: Whether to subtract each site's mean over the years, in place of a trend.

    Returns:
        A `Variogram`, with each class's `distance`, `semivariance` and `pairs`, and methods to
        `fit` a variogram model and to `plot`.

    Example:
        >>> sample = tj.variogram(x, y, width=0.1, cutoff=0.6)
    """
    require_host("variogram", "Inside them, learn the kernel with fit.")
    name, chosen = inputs.series_name(y) or "value", as_transform(transform)
    given = Inputs.of_coordinates(x, lonlat=lonlat)
    given = given.with_covariates(covariates, None, np.ones(len(given.x), bool))
    (points, values, covariates), lonlat = _checked(given, y, chosen), given.lonlat
    frame = Frame.around(points, lonlat=lonlat)
    points = np.asarray(frame.embed(points))
    if not anomalies:
        values = _detrended(values, trend, np.asarray(frame.horizontal(points)), covariates)
    elif len(values) > 1:
        values = values - np.nanmean(values, axis=0)
    else:
        raise InputError("Anomalies from each site's mean need more than one year.")
    classes = _Classes.of(points, width, cutoff, azimuths, angle_tolerance)
    totals = classes.totals(points, values)
    direction, distance = np.nonzero(totals[0])
    if not len(direction):
        raise InputError(f"No pair lies within the cutoff of {classes.cutoff:g}. Raise it.")
    pairs, distances, squares = totals[:, direction, distance]
    return Variogram(
        distance=distances / pairs,
        semivariance=np.maximum(squares, 0) / pairs / 2,
        pairs=np.rint(pairs).astype(int),
        azimuth=None if classes.azimuths is None else classes.azimuths[direction],
        variance=float(np.nanvar(values, ddof=1)),
        dimension=points.shape[1],
        label=name if chosen is None else f"{type(chosen).__name__.lower()} {name}",
        lonlat=lonlat,
    )


def _checked(
    given: Inputs, y: Any, transform: Transform | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, transformed values (years × points) and covariates, for the points with data."""
    points, name, design = given.x, inputs.label(y, "y"), given.encoding.design
    if given.lonlat:
        check_lonlat(points, given.coordinate_names)
    values = inputs.as_numbers(y, name)
    if values.ndim != 2 or values.shape[1] != len(points):
        values = inputs.as_vector(values, name, len(points))
    suspects.warn_of_missing_codes(values, name)
    if transform is not None:
        transform.check(values, name)
        values = transform.anchored(values).forward(values)
    values = np.atleast_2d(values)
    covariates = given.covariates if design is None else design.terms_at(given.covariates)[:, 1:]
    kept = inputs.complete_rows(points, covariates, np.fmax.reduce(values, initial=np.nan))
    if len(kept) < 2 or not np.ptp(points[kept], axis=0).any():
        raise InputError("A variogram needs values at two or more different places.")
    if np.nanmin(values) == np.nanmax(values):
        warn(f"{name} is constant, so its variogram is zero.")
    return np.asarray(points[kept]), values[:, kept], np.asarray(covariates[kept])


def _detrended(
    values: np.ndarray, trend: str, coordinates: np.ndarray, covariates: np.ndarray
) -> np.ndarray:
    check_choice(trend, DEGREES, "trend")
    values = values - np.nanmean(values)  # changes no difference, and keeps their squares exact
    kind = "constant" if trend == "zero" else trend
    basis = Trend.of(kind, coordinates, covariates).basis(coordinates, covariates)
    return values - basis @ (basis.T @ np.nanmean(values, axis=0)) / len(basis)


@final
@dataclass(frozen=True)
class _Classes:
    width: float
    cutoff: float
    azimuths: np.ndarray | None
    angle_tolerance: float

    @classmethod
    def of(
        cls,
        points: np.ndarray,
        width: float | None,
        cutoff: float | None,
        azimuths: Sequence[float] | None,
        angle_tolerance: float | None,
    ) -> "_Classes":
        cutoff = float(np.linalg.norm(np.ptp(points, axis=0)) / 3) if cutoff is None else cutoff
        width = cutoff / 15 if width is None else width
        require_positive("cutoff", cutoff)
        require_positive("width", width)
        if cutoff / width > _MOST_CLASSES:
            raise InputError(
                f"A width of {width:g} up to {cutoff:g} makes over {_MOST_CLASSES:,} classes. "
                "Give both in the coordinates' units (km for lon/lat)."
            )
        if azimuths is None:
            return cls(width, cutoff, None, 90.0)
        directions = np.unique(inputs.as_numbers(azimuths, "azimuths"))
        if points.shape[1] < 2 or not len(directions) or np.isnan(directions).any():
            raise InputError("Directions need two coordinates, and azimuths in degrees.")
        tolerance = 90 / len(directions) if angle_tolerance is None else angle_tolerance
        if not 0 < tolerance <= 90:
            raise InputError(f"angle_tolerance must be above 0 and at most 90, not {tolerance}.")
        return cls(width, cutoff, directions, tolerance)

    def totals(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Sums of 1, the distance and the squared difference: (3, directions, classes)."""
        count = int(np.ceil(self.cutoff / self.width))
        totals = np.zeros((3, 1 if self.azimuths is None else len(self.azimuths), count))
        seen, filled = np.isfinite(values).astype(float), np.nan_to_num(values)
        # Σ(a − b)² over the years that both sites have is one product of these two stacks.
        left = np.vstack([filled**2, seen, filled])
        right = np.vstack([seen, filled**2, -2 * filled])
        for rows, columns in _nearby_tiles(points, self.cutoff * (1 + _ROUNDING)):
            distance = cdist(points[rows], points[columns])
            index = (distance / self.width - _ROUNDING).astype(np.intp)
            index[distance > self.cutoff + _ROUNDING * self.width] = count
            if rows is columns:
                index[np.tril_indices(len(rows))] = count
            years = seen[:, rows].T @ seen[:, columns]
            terms = years, years * distance, left[:, rows].T @ right[:, columns]
            for direction, chosen in enumerate(self._sectors(points[rows], points[columns], index)):
                for total, term in zip(totals, terms, strict=True):
                    total[direction] += np.bincount(chosen.ravel(), term.ravel(), count)[:count]
        return totals

    def _sectors(self, a: np.ndarray, b: np.ndarray, index: np.ndarray) -> Iterator[np.ndarray]:
        """For each direction, `index` with pairs outside its sector sent past the last class."""
        if self.azimuths is None:
            yield index
            return
        east, north = (a[:, None, axis] - b[None, :, axis] for axis in (0, 1))
        least = np.hypot(east, north) * (np.cos(np.radians(self.angle_tolerance)) - _ROUNDING)
        for angle in np.radians(self.azimuths):
            inside = np.abs(east * np.sin(angle) + north * np.cos(angle)) >= least
            yield np.where(inside, index, _MOST_CLASSES)


def _nearby_tiles(points: np.ndarray, cutoff: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each pair of compact groups of points whose bounding boxes lie within the cutoff, once."""
    order = KDTree(points).indices
    tiles = [order[start : start + _TILE] for start in range(0, len(order), _TILE)]
    low = np.array([points[tile].min(axis=0) for tile in tiles])
    high = np.array([points[tile].max(axis=0) for tile in tiles])
    with progress.task("Pairing the points", len(tiles) * (len(tiles) + 1) // 2) as advance:
        for first, tile in enumerate(tiles):
            gaps = np.maximum(low[first:] - high[first], low[first] - high[first:]).clip(0)
            for other in itertools.compress(tiles[first:], np.linalg.norm(gaps, axis=1) <= cutoff):
                yield tile, other
            advance(len(tiles) - first)
