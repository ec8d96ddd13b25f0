"""The picture of a model's predictions, from as many of them as a picture can show."""

from collections.abc import Mapping
from typing import Any, final

from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.places import Columns, Predictor, needed_covariates, table_of
from tfield_jax.core.description import number, percent
from tfield_jax.core.schema import Schema
from tfield_jax.report.content import Picture, Section

MAPS, _PROFILES = "report.prediction:prediction_maps", "report.prediction:profile_figure"
_MOST_KEPT = 1_000_000
_FEWEST_FOR_A_MAP = 500  # fewer targets would be a scatter of dots
_PIXELS = 600
_MOST_PROFILES, _PROFILE_POINTS = 12, 100


@final
class Preview:
    """A predictor that remembers its answers, thinned to one a pixel once they are too many."""

    def __init__(self, schema: Schema, predictor: Predictor) -> None:
        self._coords, self._predictor = schema.coordinates, predictor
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
        points, parts = zip(*self._parts, strict=True)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return np.concatenate(points), columns

    def _thinned(self, points: "np.ndarray", columns: Columns) -> tuple["np.ndarray", Columns]:
        extent = np.max(np.nanmax(points, axis=0) - np.nanmin(points, axis=0))
        self._pixel = self._pixel or float(extent) / _PIXELS or 1.0
        pixels = np.rint(points / self._pixel)
        first = np.flatnonzero(~pd.DataFrame(pixels).duplicated())[:_MOST_KEPT]
        return pixels[first] * self._pixel, {name: each[first] for name, each in columns.items()}


def mapped(
    fitted: Adapter, predictor: Predictor, targets: "io.Targets | None" = None
) -> tuple["np.ndarray", Columns]:
    """By default on a modest grid, or at the sites if a grid would lack their covariates."""
    schema, preview = fitted.schema, Preview(fitted.schema, predictor)
    if targets is None and needed_covariates(schema):
        targets = fitted.sites
    elif targets is None:
        targets = io.Grid.covering(fitted.posterior.x, **vars(io.Coordinates.of(schema)))
    for chunk in targets.chunks():
        preview(chunk)
    return preview.kept()


def prediction_section(
    fitted: Adapter, asked: Mapping[str, Any], made: Preview | None = None, *, fade: bool = True
) -> Section:
    """Maps, or curves unless there are two coordinates, of the last quantity that was `asked` for.

    `made` are predictions at hand. `fade` suits a bounding box, but not a region the user chose.
    """
    from tfield_jax.report.ground import remoteness

    predictor, spread = fitted.predictor(**asked), asked["spread"]
    *_, (suffix, schema) = fitted.quantities(asked).items()
    interval, sites = f"{percent(spread.level)} interval", fitted.posterior.x
    subject = "the underlying field" if asked.get("latent") else "a new measurement"
    caption, gridded = f"The median and {interval} of {subject}", not needed_covariates(schema)

    def own(points: "np.ndarray", columns: Columns) -> tuple["np.ndarray", Columns]:
        return points, {n.removesuffix(suffix): v for n, v in columns.items() if n.endswith(suffix)}

    def section(caption: str, figure: str, *shown: Any) -> Section:
        picture = Picture.of(caption, figure, schema, sites, fitted.observed, interval, *shown)
        return Section("Predictions", pictures=[picture])

    if len(schema.coordinates) > 2:
        caption += ", along each input with the others held at their medians."
        return section(caption, _PROFILES, [own(*each) for each in _profiles(fitted, predictor)])
    kept = made.kept() if made else None
    if kept is None or len(kept[0]) < (_FEWEST_FOR_A_MAP if gridded else 1):
        kept, fade = mapped(fitted, predictor), gridded
    points, columns = own(*kept)
    if len(schema.coordinates) == 1:
        return section(f"{caption}.", _PROFILES, [(points[:, 0], columns)])
    remote = remoteness(points, sites, schema.lonlat) if fade else None
    caption += ". Dots mark the data."
    if remote is not None and remote.any():
        caption += " Places far from all of them are faded, and may lie beyond the colour scale."
    limit = f"Chance of exceeding {number(spread.exceed or 0)}"
    return section(caption, MAPS, points, columns, limit, remote)


def _profiles(fitted: Adapter, predictor: Predictor) -> list[tuple["np.ndarray", Columns]]:
    sites, profiles = fitted.posterior.x, []
    typical = {
        name: np.repeat(np.sort(column)[len(column) // 2], _PROFILE_POINTS)
        for name, column in fitted.posterior.columns.items()
        if name not in fitted.schema.coordinates
    }
    for axis, values in enumerate(sites.T[:_MOST_PROFILES]):
        points = np.tile(np.median(sites, axis=0), (_PROFILE_POINTS, 1))
        points[:, axis] = np.linspace(values.min(), values.max(), _PROFILE_POINTS)
        profiles.append((points[:, axis], predictor(table_of(fitted.schema, points, typical))))
    return profiles
