"""The picture of a model's predictions, from as many of them as a picture can show."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, final

from tfield_jax.cli.adapter import Adapter
from tfield_jax.cli.lazy import io, np, pd
from tfield_jax.cli.places import Columns, Predictor, needed_covariates, table_of
from tfield_jax.core.description import number
from tfield_jax.core.schema import Schema

if TYPE_CHECKING:
    from tfield_jax.drawing.view import Quantity
from tfield_jax.report.content import Picture, Section

MAPS = "drawing.prediction:view_figure"
_DRAWN = "median", "lower", "upper", "exceedance"
_MOST_KEPT = 1_000_000
_FEWEST_FOR_A_MAP = 500  # fewer targets would be a scatter of dots
_PIXELS = 600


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
    from tfield_jax.io.slices import Slice

    schema, preview = fitted.schema, Preview(fitted.schema, predictor)
    if targets is None and needed_covariates(schema):
        targets = fitted.sites
    elif targets is None:
        whole = Slice.of(schema, None)
        targets = whole.applied(whole.covering(fitted.posterior.x))
    for chunk in targets.chunks():
        preview(chunk)
    return preview.kept()


def _is_map(points: "np.ndarray") -> bool:
    """Whether many targets vary along just two coordinates, as when the others are held."""
    return len(points) >= _FEWEST_FOR_A_MAP and np.count_nonzero(np.ptp(points, axis=0)) == 2


def prediction_section(
    fitted: Adapter, asked: Mapping[str, Any], made: Preview | None = None, *, fade: bool = True
) -> Section:
    """Maps, or curves unless there are two coordinates, of what was `asked` for.

    `made` are predictions at hand. `fade` suits a bounding box, but not a region the user chose.
    """
    from tfield_jax.core.overview import Overview

    predictor, spread, posterior = fitted.predictor(**asked), asked["spread"], fitted.posterior
    pictured = fitted.pictured(asked)
    schema, labels = next(iter(pictured.values())), [each.label for each in pictured.values()]
    subject = "the underlying field" if asked.get("latent") else "a new measurement"
    overview = Overview(
        schema, spread.level, posterior.x, fitted.observed, subject, labels, posterior.non_detects
    )

    def own(columns: Columns) -> Columns:
        names = [name for name in _DRAWN if all(name + end in columns for end in pictured)]
        each = {name: [columns[name + end] for end in pictured] for name in names}
        return {n: np.column_stack(v) if len(v) > 1 else v[0] for n, v in each.items()}

    kept = made.kept() if made else None
    if len(schema.coordinates) > 2 and not (kept and _is_map(kept[0])):
        view = overview.over_data(
            lambda points, others: own(predictor(table_of(schema, points, others))),
            posterior.columns,
        )
    else:
        gridded = not needed_covariates(schema)
        if kept is None or len(kept[0]) < (_FEWEST_FOR_A_MAP if gridded else 1):
            kept, fade = mapped(fitted, predictor), gridded
        view = overview.at_points(kept[0], own(kept[1]), fade=fade)
    view = replace(view, exceedance=f"Chance of exceeding {number(spread.exceed or 0)}")
    answer = " ".join(_in_brief(each, view.interval) for each in view.quantities)
    picture = Picture.of(view.caption, MAPS, view)
    return Section("Predictions", pictures=[picture], conclusion=answer.strip())


def _in_brief(quantity: "Quantity", interval: str) -> str:
    """The span of the predictions that are not faded, and the one in their middle."""
    median, lower, upper = (np.ravel(quantity.columns[name]) for name in _DRAWN[:3])
    faded = False if quantity.remote is None else quantity.remote > quantity.remote.min()
    shown = np.flatnonzero(np.isfinite(median) & np.logical_not(faded))
    if not len(shown):
        return ""
    least, typical, greatest = shown[np.argsort(median[shown])][[0, len(shown) // 2, -1]]
    return (
        f"The predictions of {quantity.label} shown here run from {number(median[least])} to "
        f"{number(median[greatest])}. A typical one is {number(median[typical])}, with a "
        f"{interval} of {number(lower[typical])} to {number(upper[typical])}."
    )
