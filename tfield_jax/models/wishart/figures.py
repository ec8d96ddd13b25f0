"""Which picture suits a set of return levels, and what it needs to know of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np

from tfield_jax.core.description import percent
from tfield_jax.core.held_inputs import axes_of
from tfield_jax.core.overview import first_of
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.levels import Levels, Record, SiteMap, spans_decades
from tfield_jax.drawing.view import Axis
from tfield_jax.models.wishart.predictor import Response, WishartPredictor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Drawing = tuple[Callable[[], "Figure"], str]  # a figure that is yet to be drawn, and its caption

MOST_CURVES = 60
FEWEST_FOR_A_MAP = 7
_MOST_PERIODS_APART = 4  # more make a curve


@final
@dataclass(frozen=True)
class LevelSites:
    """Where return levels were found, and what they are called.

    Attributes:
        where: Their places, if they have any.
        names, records: Of gauged sites.
    """

    schema: Schema
    interval: str = "interval"
    where: SiteMap | None = None
    names: Sequence[str] = ()
    records: Sequence[Record | None] = ()

    @classmethod
    def of(
        cls, posterior: WishartPredictor, x: Any, sites: Any, response: Response, level: float
    ) -> Self:
        network, schema = posterior.network, posterior.schema_of(response)
        interval, frame = f"{percent(level)} interval", (schema.coordinates, schema.lonlat)
        if x is not None:
            points = posterior.coordinates_of(x)
            return cls(
                schema, interval, SiteMap(points, *frame, network.x, network.site_names, False)
            )
        chosen = network.find_sites(sites)
        names, points = [network.site_names[site] for site in chosen], network.x[chosen]
        records = [_record(posterior, site, network.find_response(response)) for site in chosen]
        where = SiteMap(points, *frame, points, names, True) if has_places(posterior) else None
        return cls(schema, interval, where, names, records)

    def levels(self, periods: Any, parts: Sequence[Any]) -> Levels:
        """The level, the ends of its interval and its median, under their names."""
        periods = np.ravel(periods)
        rows: Any = [p if p is None else np.asarray(p).reshape(len(periods), -1) for p in parts]
        return Levels(periods, *rows[:4], label=self.schema.label, interval=self.interval)  # type: ignore[misc]

    def picture(self, levels: Levels) -> Drawing:
        from tfield_jax.drawing import extremes

        count, where = levels.level.shape[1], self.where
        few = count < FEWEST_FOR_A_MAP
        if len(levels.periods) > (1 if few else _MOST_PERIODS_APART):
            return self.curves(levels)
        axes = 0 if where is None or few else where.points.shape[1]
        if where and axes == 2:
            caption = "" if where.gauged else "Black dots mark the gauges."
            return partial(extremes.level_maps, levels, where), caption
        positions, axis = np.arange(count), Axis("site", ticks=self.names)
        if where and axes == 1:
            positions, [axis] = np.ravel(where.points), axes_of(self.schema)
        gauged = where is None or where.gauged
        return partial(extremes.levels_by_site, levels, positions, axis, gauged), ""

    def curves(self, levels: Levels, maps: tuple[Levels, SiteMap] | None = None) -> Drawing:
        """Each site's frequency curve, under any `maps`."""
        from tfield_jax.drawing.frequency import frequency_figure

        count = levels.level.shape[1]
        names = [*(self.names or map(str, range(count)))][:MOST_CURVES]
        names = [f"Site {name}" if name.isdigit() else name for name in names]
        names = [""] if names == ["Site 0"] else names  # a lone gauge that was given no name
        records = [*(self.records or [None] * count)][:MOST_CURVES]
        draw = partial(frequency_figure, levels, names, records, maps)
        return draw, first_of(len(names), count, "sites")


def has_places(posterior: WishartPredictor) -> bool:
    return len(posterior.x) > 1 and bool(posterior.schema.coordinates)


def suits_a_surface(posterior: WishartPredictor) -> bool:
    """Whether a map between the gauges means anything. For rivers of all sizes it does not."""
    values = np.asarray(posterior.network.values)
    typical = np.ma.median(np.ma.masked_invalid(values), axis=0).filled(np.nan)
    return has_places(posterior) and not any(spans_decades(each[each != 0]) for each in typical.T)


def _record(posterior: WishartPredictor, site: int, response: int) -> Record | None:
    values = np.asarray(posterior.network.values[:, site, response])
    if not (seen := ~np.isnan(values)).any():
        return None
    censoring = posterior.network.censoring
    side = np.zeros(len(values)) if censoring is None else censoring.side[:, site, response]
    side = np.asarray(side)[seen]
    return Record(values[seen], side < 0, side > 0, posterior.model.minima)
