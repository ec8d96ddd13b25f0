"""The sites that a network should gain, and what they would do for it."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, final

import numpy as np
from jaxtyping import Float, Int

from tfield_jax.core.description import TextTable
from tfield_jax.core.held_inputs import as_text, axes_of
from tfield_jax.core.plotting import plotted, require_host_to_plot
from tfield_jax.core.schema import Schema

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@final
@dataclass(frozen=True, repr=False, eq=False)
class SuggestedSites:
    """The new sites that `suggest_sites` chose, the most useful first.

    `np.asarray` gives their `places`.

    Attributes:
        rows: Their positions among the candidates.
        places: Their coordinates. A time counts in days, and a date from 1970.
        shares: The share of the targets' mean variance that each removes, after those before it.
        meaning: Which variance that is, in words.
        schema: The names and units of the data's columns.
        sites: The coordinates of the present sites.
        targets: The coordinates of the places where the uncertainty matters.
        before: Each target's variance without the new sites, as a multiple of the mean of these.
        after: Each target's variance with the new sites, as a multiple of that same mean.
    """

    rows: Int[np.ndarray, " count"]
    places: Float[np.ndarray, "count axes"]
    shares: Float[np.ndarray, " count"]
    meaning: str
    schema: Schema
    sites: Float[np.ndarray, "sites axes"]
    targets: Float[np.ndarray, "targets axes"]
    before: Float[np.ndarray, " targets"]
    after: Float[np.ndarray, " targets"]

    @property
    def share(self) -> float:
        """The share of the targets' mean variance that the new sites remove together."""
        return float(self.shares.sum())

    @property
    def headline(self) -> str:
        sites = f"{len(self)} new sites remove" if len(self) > 1 else "1 new site removes"
        count = np.isfinite(self.before).sum()
        return f"{sites} {_percent(self.share)} of {self.meaning}, over {count:,} targets."

    def table(self) -> TextTable:
        """A row for each site, for a person to read."""
        names, kinds = self.schema.coordinates, self.schema.times
        rows = [
            [
                row,
                *(
                    as_text(v, kinds.get(n, ""), digits=8)
                    for n, v in zip(names, place.flat, strict=True)
                ),
                _percent(share),
            ]
            for row, place, share in zip(self.rows, self.places, self.shares, strict=True)
        ]
        return TextTable(["row", *names, "removes"], rows)

    def plot(self) -> "Figure":
        """Draw the uncertainty without and with the new sites.

        With more than two inputs, it draws the share of the variance that they remove.

        Returns:
            A matplotlib figure.

        Example:
            >>> cells = np.random.default_rng(0).random((200, 2))
            >>> tj.suggest_sites(tj.krige(x, y), cells, count=3).plot().savefig("sites.png")
        """
        from tfield_jax.drawing.network import network_figure

        require_host_to_plot()
        return plotted(functools.partial(network_figure, self, axes_of(self.schema)), self.headline)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: Any) -> np.ndarray:
        return self.places[index]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.places, dtype, copy=copy)

    def __repr__(self) -> str:
        table = self.table()
        lines = [list(table.header), *table.cells()]
        widths = [max(map(len, column)) + 2 for column in zip(*lines, strict=True)]
        return "\n".join(
            [self.headline, *("".join(map(str.rjust, line, widths)) for line in lines)]
        )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
