"""What to show of predictions, by the number of inputs that vary. `plot` and reports share it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, final

import numpy as np

from tfield_jax.core.description import percent
from tfield_jax.core.errors import InputError
from tfield_jax.core.held_inputs import HeldInputs, axes_of, stated
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.ground import cells_over, remoteness
from tfield_jax.drawing.view import (
    MOST_INPUTS,
    MOST_MARKED_SITES,
    MOST_QUANTITIES,
    Axis,
    Columns,
    Quantity,
    View,
)

Predict = Callable[[np.ndarray, dict[str, np.ndarray]], Columns]  # of points and their covariates

MAP_CELLS = 12_000
_CURVE_POINTS, _SLICE_POINTS = 400, 100
_FEWEST_FOR_A_CURVE = 15


@final
@dataclass(frozen=True)
class Overview:
    """Makes views of one model's predictions. Columns with a second axis are several quantities.

    Attributes:
        sites, observed: The data, if they are known: a row of coordinates and a value each.
        subject: What is predicted, for the caption.
        labels: Of the quantities, if there are several.
        non_detects: True where `observed` is only a detection limit.
    """

    schema: Schema
    level: float
    sites: Any = None
    observed: Any = None
    subject: str = ""
    labels: Sequence[str] = ()
    non_detects: Any = None

    def over_data(
        self,
        predict: Predict,
        covariates: Mapping[str, Any],
        hold: Mapping[str, Any] | None = None,
        cells: int = MAP_CELLS,
    ) -> View:
        """Predictions over the range of the data, with the inputs that are not shown held fixed."""
        sites = np.asarray(self.sites)
        held = HeldInputs.of(self.schema, sites, covariates, hold or {})
        free = held.free

        def answers(points: np.ndarray) -> Columns:
            return predict(*held.around(points))

        data = self._near(held)
        if len(free) > 2:
            view = data._slices(answers, sites, free)
        elif not free:
            view = self.by_target(answers(np.zeros((1, 0))))
        else:
            if len(free) == 1:
                count = min(cells, _CURVE_POINTS)
                points = np.linspace(sites[:, free].min(0), sites[:, free].max(0), count)
            else:
                points = cells_over(sites[:, free], cells, self._on_globe(free))
            view = data._on_axes(points, answers(points), free, fade_by=sites)
        return view.with_backdrop().saying(held.sentence) if held.sentence else view

    def at_points(self, points: np.ndarray, columns: Columns, *, fade: bool = False) -> View:
        """Predictions at hand. `fade` suits a bounding box, but not a region the user chose."""
        located = np.isfinite(points).all(axis=1)
        if not located.any():
            raise InputError("There is nothing to draw: no target has all its coordinates.")
        names, first = self.schema.coordinates, points[located.argmax()]
        free = np.flatnonzero(np.ptp(points[located], axis=0)).tolist() or list(range(len(names)))
        fixed = {name: first[axis] for axis, name in enumerate(names) if axis not in free}
        data, sentence = self, ""
        if fixed:
            held = HeldInputs(self.schema, fixed, {}, f"At {stated(self.schema, fixed, 6)}.")
            data, sentence = self._near(held), held.sentence
        view = data._on_axes(points[:, free], columns, free, self.sites if fade else None)
        return (view.with_backdrop() if fixed or len(free) > 2 else view).saying(sentence)

    def by_target(self, columns: Columns, axis: Axis | None = None) -> View:
        """Predictions in their own order, for targets whose places are not known."""
        order = np.arange(len(columns["median"]), dtype=float)[:, None]
        bare = replace(self, sites=None, observed=None)
        return replace(bare._view("intervals", order, columns, []), axes=[axis or Axis("target")])

    def _near(self, held: HeldInputs) -> Self:
        """With only the data that lie close to the held coordinates."""
        if self.sites is None:
            return self
        near = held.near(self.sites)
        observed = None if self.observed is None else self.observed[near]
        below = None if self.non_detects is None else self.non_detects[near]
        return replace(self, sites=self.sites[near], observed=observed, non_detects=below)

    def _slices(
        self, answers: Callable[[np.ndarray], Columns], sites: np.ndarray, free: list[int]
    ) -> View:
        shown, inputs = free[:MOST_INPUTS], sites[:, free]
        along = np.linspace(inputs.min(axis=0), inputs.max(axis=0), _SLICE_POINTS)[:, : len(shown)]
        on_axis = np.eye(len(shown), len(free), dtype=bool)
        points = np.where(on_axis, along[..., None], np.median(inputs, axis=0))
        columns = {
            name: column.reshape(*along.shape, *column.shape[1:])
            for name, column in answers(points.reshape(-1, len(free))).items()
        }
        view = self._view("curves", along, columns, shown, leading=2)
        caption = "Each panel follows one input, with the others held at their medians."
        if self.observed is not None:
            caption += " The data lie off these lines."
        view = view.with_backdrop().saying(caption)
        return view.saying(first_of(len(shown), len(free), "inputs"))

    def _on_axes(
        self, points: np.ndarray, columns: Columns, free: list[int], fade_by: np.ndarray | None
    ) -> View:
        if len(free) != 2:
            joined = len(free) == 1 and len(np.unique(points)) == len(points) >= _FEWEST_FOR_A_CURVE
            shown = free[:MOST_INPUTS]
            view = self._view("curves" if joined else "intervals", points, columns, shown)
            return view.saying(first_of(len(shown), len(free), "inputs"))
        view = replace(self._view("maps", points, columns, free), lonlat=self._on_globe(free))
        if self.sites is not None and 0 < len(self.sites) <= MOST_MARKED_SITES:
            view = view.saying("Dots mark the data points.")
            if any(np.any(each.non_detects) for each in view.quantities):
                view = view.saying("White triangles mark non-detects.")
        if fade_by is None or not (far := remoteness(points, fade_by[:, free], view.lonlat)).any():
            return view
        view = replace(view, quantities=[replace(each, remote=far) for each in view.quantities])
        return view.saying(
            "Places far from any data are faded, and their values may lie beyond the colour scale."
        )

    def _view(
        self,
        kind: Literal["maps", "curves", "intervals"],
        points: np.ndarray,
        columns: Columns,
        free: list[int],
        leading: int = 1,
    ) -> View:
        """`leading` axes of the columns count targets, and any others quantities."""
        shape = np.shape(columns["median"])
        count = math.prod(shape[leading:])
        columns = {name: np.reshape(v, (*shape[:leading], count)) for name, v in columns.items()}
        labels = [self.schema.label] if count == 1 else self.labels
        if len(labels) != count:
            labels = [f"{self.schema.label} {index}" for index in range(count)]
        quantities = []
        for index, label in enumerate(labels[:MOST_QUANTITIES]):
            sites, observed = None if self.sites is None else self.sites[:, free], self.observed
            below = None
            if sites is not None and observed is not None:
                observed = observed.reshape(len(sites), count)[:, index]
                seen = ~np.isnan(observed)
                if self.non_detects is not None:
                    below = self.non_detects.reshape(len(sites), count)[seen, index]
                sites, observed = sites[seen], observed[seen]
            own = {name: column[..., index] for name, column in columns.items()}
            name = label if count > 1 else ""
            quantities.append(Quantity(label, points, own, sites, observed, below, name=name))
        interval, axes = f"{percent(self.level)} interval", axes_of(self.schema)
        caption = self.subject and f"The median and {interval} of {self.subject}."
        if caption and kind == "maps":
            caption += " The median is the best estimate; a wider interval means less certainty."
        view = View(kind, [axes[axis] for axis in free], quantities, interval, caption)
        return view.saying(first_of(len(quantities), count, "columns"))

    def _on_globe(self, free: list[int]) -> bool:
        return self.schema.lonlat and free == [0, 1]


def first_of(shown: int, count: int, things: str) -> str:
    """A caption's word on what was left out, if anything was."""
    return f"These are the first {shown} of {count:,} {things}." if shown < count else ""
