"""What a picture of return levels shows. Describing one does not load matplotlib."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, final

import numpy as np

DECADE = 10


@final
@dataclass(frozen=True)
class Levels:
    """Return levels as (periods, sites), with the names of their quantity and their interval."""

    periods: np.ndarray
    level: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    median: np.ndarray | None
    label: str
    interval: str

    def at(self, sites: Any) -> Self:
        """Those of one site, or of some."""
        parts = {name: getattr(self, name) for name in ("level", "lower", "upper", "median")}
        return replace(self, **{k: v[:, sites] for k, v in parts.items() if v is not None})


@final
@dataclass(frozen=True)
class SiteMap:
    """Where levels are mapped, and the gauges with their ids. `gauged` if those are the same.

    `point_names` are the ids of ungauged sites, if they have any.
    """

    points: Any
    coords: Sequence[str]
    lonlat: bool
    gauges: Any
    names: Sequence[str]
    gauged: bool
    point_names: Sequence[str] = ()


@final
@dataclass(frozen=True)
class Record:
    """A gauge's years. Where `below` or `above`, the value is a limit and the truth lay there."""

    values: np.ndarray
    below: np.ndarray
    above: np.ndarray
    minima: bool = False

    @property
    def summary(self) -> str:
        limits = np.sum(self.below | self.above)
        return f"{len(self.values)} years" + f", {limits} censored" * bool(limits)

    def periods(self) -> np.ndarray:
        """The return period at which to plot each year.

        A year known only to have stayed under a threshold counts among the years of the floods
        above that threshold, as in the Kaplan-Meier estimator. If the threshold is high, the year
        itself has no place, and is NaN. Without such years these are nearly Gringorten's positions.
        """
        outward = -self.values if self.minima else self.values
        quiet = self.above if self.minima else self.below
        hidden = quiet & (outward > np.median(outward[~quiet] if (~quiet).any() else outward))
        order = np.lexsort((~quiet, outward))[::-1]
        left, placed = np.arange(len(order), 0, -1), ~hidden[order]
        unpassed = np.cumprod(np.append(1, np.where(placed, 1 - 1 / left, 1)[:-1]))
        periods = np.empty(len(order))
        periods[order] = np.where(placed, 1 / (1 - unpassed * (1 - 0.56 / (left + 0.12))), np.nan)
        return periods


def spans_decades(values: np.ndarray) -> bool:
    """Whether they are positive, and so unlike in size that only a log scale shows them all."""
    values = values[np.isfinite(values)]
    return bool(values.size and 0 < DECADE * values.min() < values.max())


def gumbel_variate(periods: np.ndarray) -> np.ndarray:
    """The axis of Gumbel paper, on which that distribution is a straight line."""
    return -np.log(-np.log1p(-1 / np.clip(periods, 1 + 1e-9, 1e15)))


def period_of(variate: np.ndarray) -> np.ndarray:
    return -1 / np.expm1(-np.exp(-np.clip(variate, -5, 35)))
