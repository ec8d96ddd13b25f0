"""Values far below the rest of a gauge's record: the multiple Grubbs-Beck test."""

import numpy as np
from jaxtyping import Bool, Float

from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import as_real, special, stop_gradient, xp

SIGNIFICANCE = 0.005  # for each rank, as in Bulletin 17C's outward sweep
_SHORTEST_RECORD = 10
_NODES = np.linspace(-7, 4, 23).reshape(-1, 1, 1)  # in standard deviations of an order statistic


def low_outliers(
    values: Float[Array, "years gauges"], used: Bool[Array, "years gauges"]
) -> Bool[Array, "years gauges"]:
    """The highest value below the median that is too far below those above it, and all lower ones.

    Each is judged against the larger values alone, so that low values cannot mask each other.
    """
    ordered = xp.sort(xp.where(used, stop_gradient(values), np.inf), axis=0)
    chances = rank_chances(ordered)
    low = (chances < SIGNIFICANCE) & (used.sum(axis=0) >= _SHORTEST_RECORD)
    low &= ordered[: len(low)] < ordered[1 : len(low) + 1]  # ties stand or fall together
    highest = xp.max(xp.where(low, ordered[: len(low)], -np.inf), axis=0, initial=-np.inf)
    return used & (values <= highest)


def rank_chances(ordered: Float[Array, "years gauges"]) -> Float[Array, "ranks gauges"]:
    """For each rank up to the median, the chance of so low a value in a normal sample.

    `ordered` rises in each column, with infinity for what is lacking.
    """
    used, ranks = xp.isfinite(ordered), np.arange(1, len(ordered) // 2 + 1)[:, None]
    tested = 2 * ranks <= used.sum(axis=0)
    # Sums run down from the top, so that a far outlier costs the values above it no digits.
    top = xp.max(xp.where(used, ordered, -np.inf), axis=0)
    drops, count = xp.where(used, ordered - top, 0), xp.maximum(used.sum(axis=0), 2 * ranks + 2)
    count = xp.where(tested, xp.maximum(used.sum(axis=0), 4), count)
    above = count - ranks
    mean, square = (
        xp.cumsum(drops[::-1] ** power, axis=0)[::-1][1 : len(ranks) + 1] / above
        for power in (1, 2)
    )
    variance = (square - mean**2) * above / (above - 1)
    tested &= variance > 1e-6 * square
    statistic = (drops[: len(ranks)] - mean) / xp.sqrt(xp.where(tested, variance, 1))
    return xp.where(tested, _chance_below(statistic, ranks, count), 1.0)


def _chance_below(statistic: Array, rank: Array, count: Array) -> Array:
    """Given the value at `rank`, those above it are a truncated normal sample, whose mean and
    standard deviation are close to jointly normal. That chance is averaged over the value.
    """
    share, above = (rank - 0.375) / (count + 0.25), count - rank
    middle = special.ndtri(share)
    cut = middle + as_real(_NODES) * xp.sqrt(share * (1 - share) / (count + 2)) / _density(middle)
    beyond = special.ndtr(-cut)
    logs = (rank - 1) * xp.log1p(-xp.minimum(beyond, 1 - 1e-7)) + above * xp.log(beyond)
    weights = special.softmax(logs - cut**2 / 2, axis=0)

    mean = _density(cut) / beyond
    second, third = 1 + cut * mean, (2 + cut**2) * mean
    fourth, variance = 3 * second + cut**3 * mean, second - mean**2
    skewness = third - 3 * mean * second + 2 * mean**3
    kurtosis = fourth - 4 * mean * third + 6 * mean**2 * second - 3 * mean**4
    of_sd = (kurtosis / variance - variance * (above - 3) / (above - 1)) / (4 * above)
    centre = mean + statistic * xp.sqrt(xp.maximum(variance - of_sd, 0))
    spread = (variance + statistic * skewness / xp.sqrt(variance)) / above + statistic**2 * of_sd
    return xp.sum(weights * special.ndtr((centre - cut) / xp.sqrt(spread)), axis=0)


def _density(score: Array) -> Array:
    return xp.exp(-(score**2) / 2) / (2 * np.pi) ** 0.5
