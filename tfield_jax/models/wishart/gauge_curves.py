"""A network as its gauges' frequency curves, for `plot`, notebooks and reports."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tfield_jax.drawing.levels import gumbel_variate, period_of
from tfield_jax.models.wishart.figures import FEWEST_FOR_A_MAP, MOST_CURVES, Drawing
from tfield_jax.models.wishart.levels import return_levels
from tfield_jax.models.wishart.predictor import WishartPredictor


def curve_periods(years: int, asked: Sequence[float] = ()) -> np.ndarray:
    """Periods that lie evenly on Gumbel paper, from the least of so many years to far beyond."""
    ends = np.array([1 + 0.5 / max(years, 10), max(200, 2 * years, *asked)])
    return period_of(np.linspace(gumbel_variate(ends[0]), gumbel_variate(ends[1]), 25))


def gauge_curves(
    posterior: WishartPredictor,
    periods: Sequence[float] = (),
    *,
    sites: Any = None,
    most: int = MOST_CURVES,
    mapped: bool = False,
    **asked: Any,
) -> Drawing:
    """The curves of these `sites`, or else of up to `most`, from long records to short.

    They reach to the `periods`, whose levels at all the gauges are `mapped` above them.
    """
    network, caption = posterior.network, ""
    years = np.isfinite(network.values[..., network.find_response(asked.get("response"))]).sum(0)
    if sites is None and len(years) > most:
        by_length = np.argsort(-years, kind="stable")
        sites = by_length[np.linspace(0, len(years) - 1, most).astype(int)]
        caption = f"These are {most} of the {len(years):,} gauges, from long records to short."
    found = return_levels(posterior, curve_periods(years.max(), periods), sites=sites, **asked)
    maps = None
    if mapped and len(years) >= FEWEST_FOR_A_MAP and network.x.shape[1] == 2:
        everywhere = return_levels(posterior, np.sort(periods)[-2:], **asked)
        maps = everywhere._sites.where and (everywhere._drawn(), everywhere._sites.where)
    draw, omitted = found._sites.curves(found._drawn(), maps)
    about = (
        "Frequency curves on Gumbel paper: the return level for each return period, with its "
        f"{found._sites.interval}. Dots are the recorded values at their plotting positions."
    )
    return draw, " ".join(filter(None, [about, caption, omitted]))
