"""The picture of a model's predictions, from as many of them as a picture can show."""

import functools
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, final

from tfield_jax.cli.fitted import Fitted
from tfield_jax.cli.predict import Columns, Predictor, table_of
from tfield_jax.core.description import number, percent
from tfield_jax.report.content import Picture, Section

if TYPE_CHECKING:
    import numpy as np

    from tfield_jax import io

_MOST_KEPT = 1_000_000
_FEWEST_FOR_A_MAP = 500  # fewer targets would be a scatter of dots
_PIXELS = 600
_MOST_PROFILES, _PROFILE_POINTS = 12, 100


@final
class Preview:
    """A predictor that remembers its answers, thinned to one a pixel once they are too many."""

    def __init__(self, fitted: Fitted, predictor: Predictor) -> None:
        self._coords, self._predictor = fitted.coords, predictor
        self._parts: list[tuple[np.ndarray, Columns]] = []
        self._pixel: float | None = None

    def __call__(self, chunk: "io.Table") -> Columns:
        columns = self._predictor(chunk)
        self._parts.append((chunk.matrix(self._coords), columns))
        if sum(len(points) for points, _ in self._parts) > _MOST_KEPT:
            self._parts = [self._thinned(*self._joined())]
        return columns

    def kept(self) -> tuple["np.ndarray", Columns]:
        return self._thinned(*self._joined()) if self._pixel else self._joined()

    def _joined(self) -> tuple["np.ndarray", Columns]:
        import numpy as np

        points, parts = zip(*self._parts, strict=True)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return np.concatenate(points), columns

    def _thinned(self, points: "np.ndarray", columns: Columns) -> tuple["np.ndarray", Columns]:
        import numpy as np
        import pandas as pd

        extent = np.max(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))
        self._pixel = self._pixel or float(extent) / _PIXELS or 1.0
        pixels = np.rint(points / self._pixel)
        first = np.flatnonzero(~pd.DataFrame(pixels).duplicated())[:_MOST_KEPT]
        return pixels[first] * self._pixel, {name: each[first] for name, each in columns.items()}


def default_map(fitted: Fitted, predictor: Predictor) -> tuple["np.ndarray", Columns]:
    """Predictions on a modest grid, or at the sites if a grid would lack their covariates."""
    from tfield_jax import io

    preview = Preview(fitted, predictor)
    if fitted.covariates or len(fitted.coords) > 2:
        preview(table_of(fitted, fitted.sites, fitted.site_columns))
    else:
        grid = io.Grid.covering(fitted.sites, names=fitted.coords, lonlat=fitted.lonlat)
        for chunk in grid.chunks():
            preview(chunk)
    return preview.kept()


def prediction_section(
    fitted: Fitted,
    predictor: Predictor,
    made: tuple["np.ndarray", Columns] | None = None,
    flags: Mapping[str, Any] | None = None,
    *,
    fade: bool = True,
) -> Section:
    """Maps, or curves unless there are two coordinates.

    `made` are predictions at hand. `fade` suits a bounding box, but not a region the user chose.
    """
    from tfield_jax.report.maps import remoteness
    from tfield_jax.report.prediction import prediction_maps, profile_figure

    flags = flags or {}
    interval = f"{percent(flags.get('level', 0.95))} interval"
    shared: dict[str, Any] = {
        "coords": fitted.coords,
        "sites": fitted.sites,
        "observed": fitted.posterior.y if fitted.model == "field" else None,
        "label": fitted.label,
        "interval": interval,
    }
    subject = "the underlying field" if flags.get("latent") else "a new measurement"
    caption = f"The median and {interval} of {subject}"
    if len(fitted.coords) > 2:
        caption += ", along each input with the others held at their medians."
        draw = functools.partial(profile_figure, _profiles(fitted, predictor), **shared)
        return Section("Predictions", pictures=[Picture(caption, draw)])
    if made is None or len(made[0]) < (1 if fitted.covariates else _FEWEST_FOR_A_MAP):
        made, fade = default_map(fitted, predictor), not fitted.covariates
    points, columns = made
    if len(fitted.coords) == 1:
        draw = functools.partial(profile_figure, [(points[:, 0], columns)], **shared)
        return Section("Predictions", pictures=[Picture(f"{caption}.", draw)])
    remote = remoteness(points, fitted.sites, fitted.lonlat) if fade else None
    caption += ". Dots mark the data."
    if remote is not None and remote.any():
        caption += " Places far from all of them are faded, and may lie beyond the colour scale."
    limit = f"Chance of exceeding {number(flags.get('exceed', 0))}"
    shared |= {"lonlat": fitted.lonlat, "exceedance": limit, "remote": remote}
    draw = functools.partial(prediction_maps, points, columns, **shared)
    return Section("Predictions", pictures=[Picture(caption, draw)])


def _profiles(fitted: Fitted, predictor: Predictor) -> list[tuple["np.ndarray", Columns]]:
    import numpy as np

    typical = {
        name: np.repeat(np.sort(column)[len(column) // 2], _PROFILE_POINTS)
        for name, column in fitted.site_columns.items()
    }
    profiles = []
    for axis, values in enumerate(fitted.sites.T[:_MOST_PROFILES]):
        points = np.tile(np.median(fitted.sites, axis=0), (_PROFILE_POINTS, 1))
        points[:, axis] = np.linspace(values.min(), values.max(), _PROFILE_POINTS)
        profiles.append((points[:, axis], predictor(table_of(fitted, points, typical))))
    return profiles
