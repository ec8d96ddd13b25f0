"""What a picture of predictions shows. Describing one does not load matplotlib."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self, final

import numpy as np

Columns = Mapping[str, Any]  # "median", "lower" and "upper", and perhaps "exceedance"

MOST_QUANTITIES = 6
MOST_INPUTS = 12
MOST_MARKED_SITES = 3000  # more would hide a map


@final
@dataclass(frozen=True)
class Axis:
    """An input. With `dates` its numbers are days since 1970; with `ticks`, positions in them."""

    name: str
    dates: bool = False
    ticks: Sequence[str] = ()


@final
@dataclass(frozen=True)
class Quantity:
    """The predictions of one thing, and its data.

    Attributes:
        points: A column for each axis of the view.
        columns: An entry for each point; in slices, for each point and axis.
        sites, observed: Where the data lie on those axes, and their values.
        non_detects: True where that value is only a detection limit.
        backdrop: The data differ from the predictions in some input that is not shown.
        remote: How far each point is faded, from `remoteness`.
        name: Tells it from the view's other quantities.
    """

    label: str
    points: np.ndarray
    columns: Columns
    sites: np.ndarray | None = None
    observed: np.ndarray | None = None
    non_detects: np.ndarray | None = None
    backdrop: bool = False
    remote: np.ndarray | None = None
    name: str = ""


@final
@dataclass(frozen=True)
class View:
    """Quantities on the same axes: as maps, or along each axis as curves or as separate intervals.

    Attributes:
        interval: Its name, such as "95% interval".
        exceedance: The title of the map of that column.
    """

    kind: Literal["maps", "curves", "intervals"]
    axes: Sequence[Axis]
    quantities: Sequence[Quantity]
    interval: str
    caption: str
    lonlat: bool = False
    exceedance: str = ""

    @classmethod
    def joined(cls, views: Mapping[str, Self]) -> Self:
        """Like views in one, each under its name."""
        named = [replace(q, name=name) for name, view in views.items() for q in view.quantities]
        return replace(next(iter(views.values())), quantities=named)

    def with_backdrop(self) -> Self:
        """The same, with data that differ from the predictions in an input that is not shown."""
        return replace(self, quantities=[replace(each, backdrop=True) for each in self.quantities])

    def saying(self, sentence: str) -> Self:
        """The same, with a longer caption."""
        return replace(self, caption=f"{self.caption} {sentence}".strip())
