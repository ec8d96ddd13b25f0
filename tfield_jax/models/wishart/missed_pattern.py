"""A lasting pattern in the gauges' means that the model does not carry to ungauged sites.

One kernel serves both the means and each year's departures from them, and the years outweigh the
means in the fit. Where storms are local and the climate is smooth, as over a broad hill, the fitted
length-scale is the storms', and an ungauged site is given little more than the trend.
"""

import numpy as np
from scipy.spatial import KDTree

from tfield_jax.core.errors import warn
from tfield_jax.models.wishart.moments import Moments

_NEIGHBOURS, _FEWEST_GAUGES = 4, 12
_CLEARLY_WORSE = 1.4  # the ratio of the model's error to that of the neighbours' average
_LEAST_ERROR = 0.5  # that matters to a return level, in standard deviations of a year


def warn_of_missed_pattern(moments: Moments) -> None:
    """Predict each gauge's mean from the others', by the model and from its nearest neighbours."""
    records, points = moments.records, np.asarray(moments.records.prior.points)
    if len(np.unique(points, axis=0)) < _FEWEST_GAUGES:
        return
    means = np.asarray(moments.coefficients)[:, 0].mean(axis=0)  # less the trend, by response
    inverse = np.asarray(records.inverse)
    kriging_misses = means @ inverse.T @ inverse / np.sum(inverse**2, axis=0)

    distances, nearest = KDTree(points).query(points, _NEIGHBOURS + 1)
    others = nearest != np.arange(len(points))[:, None]
    weights = others / (distances**2 + 1e-6 * np.ptp(points, axis=0).max() ** 2)
    weights /= weights.sum(axis=1, keepdims=True)
    neighbours_misses = means - np.sum(weights * means[:, nearest], axis=-1)

    ours, theirs = (np.sqrt(np.mean(m**2, axis=1)) for m in (kriging_misses, neighbours_misses))
    yearly = np.sqrt(np.mean(records.site_variances + moments.squares, axis=(0, 2)) / records.df)
    if np.any((ours > _CLEARLY_WORSE * theirs) & (ours > _LEAST_ERROR * yearly)):
        warn(
            "The gauges' typical values form a smooth pattern, such as a hill would make, which "
            "the model misses because single years are much more local. Return levels at the "
            "gauges are sound, but at ungauged sites and on maps they are drawn toward the "
            "regional average, and so are too low where the pattern is high. Give the cause, such "
            "as elevation, as a covariate. Failing that, the trend 'spline' follows the pattern, "
            "though its intervals are too narrow."
        )
