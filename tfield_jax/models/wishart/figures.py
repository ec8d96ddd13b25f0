"""Which picture suits a set of return levels, and what it needs to know of them."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self, final

import numpy as np

from tfield_jax.core.description import percent
from tfield_jax.core.held_inputs import axes_of
from tfield_jax.core.overview import first_of
from tfield_jax.core.schema import Schema
from tfield_jax.drawing.view import Axis
from tfield_jax.models.wishart.posterior import WishartPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 12
_MOST_PERIODS_APART = 4  # more make a curve
_FEWEST_FOR_A_MAP = 7


@final
@dataclass(frozen=True)
class LevelSites:
    """Where return levels were found, and what they are called.

    Attributes:
        points, gauges: The coordinates of the levels' sites, and of the gauges if those differ.
        names, records: Of gauged sites. A record has its rarest value first.
    """

    schema: Schema
    interval: str = "interval"
    points: Any = None
    gauges: Any = None
    names: Sequence[str] = ()
    records: Sequence[np.ndarray] = ()

    @classmethod
    def of(
        cls, posterior: WishartPosterior, x: Any, sites: Any, response: Any, level: float
    ) -> Self:
        network, schema = posterior.network, posterior.schema_of(response)
        interval = f"{percent(level)} interval"
        if x is not None:
            return cls(schema, interval, posterior.coordinates_of(x), network.x)
        chosen, sign = network.find_sites(sites), 1 if posterior.model.minima else -1
        values = network.values[:, chosen, network.find_response(response)].T
        records = [sign * np.sort(sign * each[~np.isnan(each)]) for each in values]
        names = [network.site_names[site] for site in chosen]
        return cls(schema, interval, network.x[chosen], None, names, records)

    def picture(
        self, periods: np.ndarray, band: Sequence[np.ndarray]
    ) -> tuple[Callable[[], "Figure"], str]:
        """The drawing and its caption, for the level and its ends as (periods, sites)."""
        from tfield_jax.drawing import extremes

        count, schema = band[0].shape[1], self.schema
        words: dict[str, Any] = {"label": schema.label, "interval": self.interval}
        few = count < _FEWEST_FOR_A_MAP
        if len(periods) > (1 if few else _MOST_PERIODS_APART):
            names = [*(self.names or map(str, range(count)))][:_MOST_CURVES]
            names = [f"Site {name}" if name.isdigit() else name for name in names]
            sites: dict[str, Any] = {"names": names, "records": self.records}
            draw = functools.partial(extremes.level_curves, periods, band, **words, **sites)
            return draw, first_of(len(names), count, "sites")
        axes = 0 if self.points is None or few else self.points.shape[1]
        if axes == 2:
            frame: dict[str, Any] = {
                "coords": schema.coordinates,
                "lonlat": schema.lonlat,
                "sites": self.gauges,
            }
            draw = functools.partial(
                extremes.level_maps, self.points, periods, band, **words, **frame
            )
            return draw, "" if self.gauges is None else "Black dots mark the gauges."
        positions, axis = np.arange(count), Axis("site", ticks=self.names)
        if axes == 1:
            positions, [axis] = np.ravel(self.points), axes_of(schema)
        by_site = functools.partial(extremes.levels_by_site, positions, periods, band, **words)
        return functools.partial(by_site, axis=axis), ""
