"""How high a real maximum can be expected to go, anywhere in a network's records.

The more years and gauges there are, the further their greatest event stands out, and the more so
under a heavy tail. So the ceiling is a far quantile of a regional GEV, fitted by L-moments.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from tfield_jax.numerics.l_moments import l_moments

FALSE_ALARMS = 0.005  # the chance that any value passes its ceiling, if the GEV were known
_USUAL_SHAPE, _ITS_WORTH = 0.13, 60  # the prior on the GEV's shape, in station-years
_LEAST_SHAPE = 0.02
_REGIONAL_WORTH = 15  # how many of a gauge's own years the other gauges' spread is worth
_SHORT_RECORD = 1.5  # a spread from n years is raised by exp(this/n), as it may be too low


def ceilings(values: Float[np.ndarray, "years sites"]) -> Float[np.ndarray, " sites"]:
    """The level at each gauge that hardly any clean network of this size passes anywhere.

    `values` has NaN for the gaps. A gauge with under 3 years has no ceiling.
    """
    counts = np.sum(~np.isnan(values), axis=0)
    found, used = np.full(len(counts), np.inf), counts >= 3
    if not used.any():
        return found
    years, (mean, spread, third) = counts[used], l_moments(values[:, used])
    # Like the index flood, but temperatures may lie either side of zero.
    size = np.abs(mean) if (mean > 0).all() or (mean < 0).all() else np.ones(len(mean))
    typical, skew = np.average([spread / size, third / size], axis=1, weights=years)
    # The mean of the gauges' own ratios would be too low where records are short.
    shape = _shape(skew / typical if typical > 0 else 0.0, years.sum())
    regional = size * typical
    spread = np.maximum(spread, spread + (regional - spread) / (1 + years / _REGIONAL_WORTH))
    period, gamma = years.sum() / FALSE_ALARMS, special.gamma(1 - shape)
    growth = (period**shape - gamma) / (gamma * (2**shape - 1))
    found[used] = mean + growth * spread * np.exp(_SHORT_RECORD / years)
    return found


def _shape(l_skewness: float, station_years: int) -> float:
    """The GEV's, by Hosking's approximation, drawn toward the usual one if the records are few."""
    ratio = 2 / (3 + l_skewness) - np.log(2) / np.log(3)
    shape = -7.859 * ratio - 2.9554 * ratio**2
    shape += (_USUAL_SHAPE - shape) * _ITS_WORTH / (_ITS_WORTH + station_years)
    return max(shape, _LEAST_SHAPE)
